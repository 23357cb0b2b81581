"""The table that every look-up returns."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from sqlsurvey import files
from sqlsurvey.errors import ExpressionError, did_you_mean, require
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.results import display
from sqlsurvey.sources.opening import relation_of
from sqlsurvey.sources.relation import Relation


class Table:
    """A result. One with a row for each sample row stays in the engine until it is read or written.

    Arrow, pandas, polars and DuckDB all accept it as it is, and it can be the source of a design.

    >>> table = ss.Design({"id": [1, 2], "w": [3.0, 5.0]}, weights="w").weights(keep="id")
    >>> table.to_pylist()
    [{'id': 1, 'weight': 3.0}, {'id': 2, 'weight': 5.0}]
    >>> table["weight"], len(table)
    ([3.0, 5.0], 2)
    """

    def __init__(self, table: pa.Table) -> None:
        self._table = table
        self._protected: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        return list(self._table.column_names)

    def to_arrow(self) -> pa.Table:
        """All rows, as an Arrow table."""
        return self._table

    def to_pandas(self) -> Any:
        """All rows, as a pandas DataFrame."""
        require("pandas", "pandas")
        return self.to_arrow().to_pandas()

    def to_polars(self) -> Any:
        """All rows, as a polars DataFrame."""
        return require("polars", "polars").from_arrow(self.to_arrow())

    def to_pylist(self) -> list[dict[str, Any]]:
        """All rows, each as a dictionary."""
        return self.to_arrow().to_pylist()

    def to_text(self) -> str:
        """All rows, laid out as `print` lays out the first ones."""
        return display.as_text(self._whole_view(), widest=None)

    def head(self, n: int = 10) -> "Table":
        """The first rows."""
        return Table(self._table.slice(0, n))

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write a file in the format of its extension: .csv, .tsv, .json, .parquet, .xlsx or .html.

        The file appears whole or not at all, and a file that the design reads is never overwritten.
        """
        files.write(self._table.to_reader(), path, protect=self._protected)

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    def __len__(self) -> int:
        return self._table.num_rows

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.to_pylist())

    def __getitem__(self, name: str) -> list[Any]:
        """One column, as a list."""
        if name not in self.columns:
            raise ExpressionError(
                f"The table has no column {name!r}. {did_you_mean(str(name), self.columns)}"
            )
        return self.to_arrow()[name].to_pylist()

    def __repr__(self) -> str:
        return display.as_text(self._view())

    def _repr_html_(self) -> str:
        return display.as_html(self._view())

    def _view(self) -> display.View:
        return display.plain_view(self._table.slice(0, display.MOST_ROWS), self._table.num_rows)

    def _whole_view(self) -> display.View:
        table = self.to_arrow()
        return display.plain_view(table, table.num_rows)

    def _protecting(self, paths: tuple[str, ...]) -> Any:
        self._protected = paths
        return self


class LazyTable(Table):
    """Columns over a relation's rows, computed anew each time that they are read."""

    def __init__(self, rows: Relation, columns: Mapping[str, Expr], check: Callable[[], None]) -> None:
        self._rows, self._columns, self._check = rows, dict(columns), check
        self._protected = ()

    @property
    def columns(self) -> list[str]:
        return list(self._columns)

    def to_arrow(self) -> pa.Table:
        return self._rows.engine.fetch(self._query())

    def to_native(self) -> Any:
        """A lazy DuckDB relation or Spark DataFrame. Keep this object for as long as you use it."""
        return self._rows.engine.native(self._query())

    def head(self, n: int = 10) -> Table:
        query = sql.build("SELECT * FROM $rows LIMIT $n", rows=self._query(), n=int(n))
        return Table(self._rows.engine.fetch(query))

    def write(self, path: str | os.PathLike[str]) -> None:
        with self._rows.engine.stream(self._query()) as batches:
            files.write(batches, path, protect=self._protected)

    def __len__(self) -> int:
        self._check()
        return self._rows.aggregate([], [sql.build("count(*)")]).column(0)[0].as_py()

    def _query(self) -> Expr:
        self._check()
        return self._rows.select(self._columns)

    def _view(self) -> display.View:
        return display.plain_view(self.head(10).to_arrow(), len(self))

    def _as_relation(self) -> Relation:
        rows = self._rows
        self._check()
        return relation_of(
            rows.engine, rows.select(self._columns, ordered=False), rows.holds, rows.volatile, rows.inputs
        )
