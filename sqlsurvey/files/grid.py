"""The text cells of one or more files as a single table that remembers where each row came from."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import duckdb
from duckdb import CaseExpression, CoalesceOperator, ColumnExpression, ConstantExpression, Expression

from sqlsurvey.files.cells import NOT_NUMBER, Shape, call
from sqlsurvey.files.layout import column_names
from sqlsurvey.files.spelling import tidy
from sqlsurvey.files.workspace import TextTable, Workspace

PART = ColumnExpression("part")
ROW = ColumnExpression("file_row_number")
POSITION = ColumnExpression("position")
CELL = ColumnExpression("cell")
PREVIEW_ROWS = 2000


@dataclass
class Column:
    """A column of text, and what is known about it."""

    name: str
    key: str
    named: bool
    marked_text: bool = False
    decimal: str | None = None
    declared: str | None = None
    shape: Shape = Shape(0)  # noqa: RUF009
    numbers: int = 0
    words: int = 0
    merges: bool = False  # two of its spellings are one number

    @property
    def text(self) -> Expression:
        """Its cells."""
        return ColumnExpression(self.key)

    @property
    def is_numeric(self) -> bool:
        """Whether every cell is a number or missing."""
        return self.numbers > 0 and not self.words

    def has(self, shapes: Shape) -> Expression:
        """True on the cells that have any of these shapes."""
        return call("has_shape", self.text, shapes.value)

    def has_word(self) -> Expression:
        """True on the cells that are neither a number nor missing."""
        return self.has(NOT_NUMBER & ~(Shape.MISSING | Shape.ERROR))


@dataclass(frozen=True)
class Place:
    """A row of one of the files."""

    table: TextTable
    row: int

    @property
    def line(self) -> int | None:
        """Its line, in a format that has lines."""
        return self.table.line_of(self.row) if self.table.line_of else None

    def __str__(self) -> str:
        line = self.line
        return f"{self.table.where}, " + (f"line {line}" if line else f"record {self.row + 1}")


class Grid:
    """Tables stacked by column name, with tidy cells and without empty rows."""

    def __init__(
        self, space: Workspace, where: str, tables: list[TextTable], partitions: list[dict[str, str | None]]
    ) -> None:
        self.space, self.where, self.tables = space, where, tables
        self._columns: dict[str, Column] = {}
        self.files = [self._store(part, folders) for part, folders in enumerate(partitions)]
        self.columns = list(self._columns.values())
        self.rows = space.scan(self.files, numbered=True).filter(ColumnExpression("filled"))

    @functools.cached_property
    def number_shapes(self) -> Shape:
        """The shapes in all columns of numbers, once they are profiled."""
        shapes = Shape(0)
        for column in self.columns:
            if column.is_numeric and Shape.LEADING_ZERO not in column.shape:
                shapes |= column.shape
        return shapes

    def first(self, column: Column, condition: Expression) -> tuple[Place, str] | None:
        """The first row that meets a condition, and the column's cell there."""
        found = self.rows.filter(condition).select(PART, ROW, column.text).limit(1).fetchall()
        return (Place(self.tables[found[0][0]], found[0][1]), found[0][2]) if found else None

    def cells(self, columns: Sequence[Column], *, preview: bool = False) -> duckdb.DuckDBPyRelation:
        """The cells that are not empty, as POSITION in `columns` and CELL: one query serves a wide file."""
        rows = self.rows.select(*(column.text for column in columns))
        rows = rows.limit(PREVIEW_ROWS) if preview else rows
        positions = call("unnest", call("range", len(columns))).alias("position")
        texts = call("unnest", call("list_value", *(column.text for column in columns))).alias("cell")
        return rows.select(positions, texts).filter(CELL.isnotnull())

    def _column(self, name: str, *, named: bool = True) -> Column:
        return self._columns.setdefault(name.casefold(), Column(name, f"c{len(self._columns)}", named))

    def _store(self, part: int, folders: dict[str, str | None]) -> str:
        table = self.tables[part]
        values: dict[str, Expression] = {}
        for position, name in enumerate(column_names(table.names, self.space.warnings, table.where)):
            column = self._column(name, named=bool(tidy(table.names[position])))
            column.marked_text |= position in table.text
            if position in table.points:
                column.decimal = self.space.options.get("decimal", ".")
            value = ColumnExpression(table.rows.columns[position])
            values[column.key] = value if table.exact and position in table.text else call("tidy", value)
        rows = table.rows.select(*(value.alias(key) for key, value in values.items()))
        filled = CoalesceOperator(*map(ColumnExpression, values)).isnotnull()
        kept = {key: self._without_na(ColumnExpression(key)) for key in values}
        for name, text in folders.items():
            kept.setdefault(self._column(name).key, ConstantExpression(text).cast(rows.types[0]))
        path = self.space.new_file()
        extra = {"part": ConstantExpression(part), "filled": filled}
        stored = rows.select(*(value.alias(key) for key, value in (kept | extra).items()))
        try:
            stored.write_parquet(path)
        except (duckdb.InvalidInputException, duckdb.NotImplementedException):
            if table.repaired is None:
                raise
            self.tables[part] = dataclasses.replace(table, rows=table.repaired(), repaired=None)
            return self._store(part, folders)
        return path

    def _without_na(self, value: Expression) -> Expression:
        words = self.space.options.get("na")
        if not words:
            return value
        numbers = []
        for word in words:
            with contextlib.suppress(ValueError):
                numbers.append(float(word))
        missing = call("is_declared_missing", value, words, numbers)
        return CaseExpression(missing, ConstantExpression(None)).otherwise(value)
