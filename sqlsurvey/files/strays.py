"""Rows and cells that are not data: units below the header, a total at the end, a word among numbers."""

import math
import re
import unicodedata
from collections.abc import Iterator

from duckdb import ConstantExpression, Expression

from sqlsurvey.errors import DataError
from sqlsurvey.files.cells import Shape, call
from sqlsurvey.files.grid import PART, ROW, Column, Grid, Place
from sqlsurvey.files.spelling import MISSING, is_number

_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt):?", re.IGNORECASE)
_FOOTNOTE = re.compile(r"(sources?|notes?|quelle|fonte|fuente)\s?:|[*©]+\s*\w", re.IGNORECASE)
_FOOTER_ROWS = 3
_MANY_NUMBERS = 10
_MOST_LEVELS = 500
_ACCOUNTANTS_NEGATIVE = r"\(\d[\d.,]*\)|\d[\d.,]*-"


def _edge_rows(grid: Grid, *, last: bool) -> Iterator[tuple[int, int, list[tuple[Column, str]]]]:
    """The first row, or the last few, of each file that people may have edited: part, row and cells."""
    for part, table in enumerate(grid.tables):
        if table.line_of is None or table.exact:
            continue
        rows = grid.space.scan([grid.files[part]], numbered=True)
        columns = [column for column in grid.columns if column.key in rows.columns]
        rows = rows.filter("filled").select(ROW, *(column.text for column in columns))
        if last:
            final = rows.aggregate("max(file_row_number)").fetchall()[0][0] or 0
            rows = rows.filter(ROW > ConstantExpression(final - 10 * _FOOTER_ROWS))  # noqa: SIM300
        for row, *texts in rows.fetchall()[-_FOOTER_ROWS:] if last else rows.limit(1).fetchall():
            yield part, row, [(column, text) for column, text in zip(columns, texts, strict=True) if text]


def _is_stray_word(grid: Grid, column: Column, text: str) -> bool:
    """Whether this is the file's one word in a column of numbers."""
    is_word = not is_number(text) and text.lower() not in MISSING
    return is_word and 0 < column.words <= len(grid.tables) and column.numbers >= 2 * column.words


def _refusal(place: Place, column: Column, text: str, what: str) -> DataError:
    line = place.line
    return DataError(
        f"{place.table.where}, line {line} looks like {what}: it has {text[:60]!r} in column "
        f"{column.name!r}. Leave it out with skip=[{line}]. "
        f"If it is data, pass types={{{column.name!r}: 'text'}}."
    )


def refuse_second_header(grid: Grid) -> None:
    """Refuse a first row that has words where all other rows have numbers."""
    if len(grid.columns) < 2 or not any(column.words and column.numbers for column in grid.columns):
        return
    for part, row, filled in _edge_rows(grid, last=False):
        if any(is_number(text) for _, text in filled):
            continue
        for column, text in filled:
            if not column.declared and _is_stray_word(grid, column, text):
                what = "units or a second header (header= chooses the line of names)"
                raise _refusal(Place(grid.tables[part], row), column, text, what)


def refuse_footer(grid: Grid, values: dict[str, Expression]) -> None:
    """Refuse a row of totals, which would count everything twice, and a note below the table."""
    for part, row, filled in _edge_rows(grid, last=True):
        place = Place(grid.tables[part], row)
        for column, text in filled:
            if column.declared:
                continue
            stray = _is_stray_word(grid, column, text)
            if _TOTAL.fullmatch(text) and (stray or _adds_up(grid, part, row, values)):
                raise _refusal(place, column, text, "a row of totals")
            if len(filled) == 1 < len(grid.columns) and (_FOOTNOTE.match(text) or (stray and " " in text)):
                raise _refusal(place, column, text, "a note below the table")


def _adds_up(grid: Grid, part: int, row: int, values: dict[str, Expression]) -> bool:
    numbers = [call("as_double", values[column.key]) for column in grid.columns if column.is_numeric]
    if not numbers or row < 2:
        return False
    rows = grid.rows.filter(ConstantExpression(part) == PART)
    own = rows.filter(ConstantExpression(row) == ROW).select(*numbers).fetchall()[0]
    above = rows.filter(ConstantExpression(row) > ROW)
    sums = above.aggregate([call("sum", number) for number in numbers]).fetchall()[0]  # type: ignore[arg-type]
    return any(a and b and math.isclose(a, b, rel_tol=1e-3) for a, b in zip(own, sums, strict=True))


def note_words_among_numbers(grid: Grid, column: Column) -> None:
    """Say why a column that is mostly measurements stays text, and refuse a repeated header."""
    if not column.numbers:
        return
    odd = call("regexp_full_match", column.text, _ACCOUNTANTS_NEGATIVE)
    if column.numbers >= 2 * column.words:
        repeated = grid.first(column, call("lower", column.text) == call("lower", column.name))
        if repeated and repeated[0].line:
            raise _refusal(repeated[0], column, repeated[1], "the header again")
        if _is_measurement(grid, column):
            # 2A and 65+ are codes, in the company of other codes.
            odd = column.has_word() & ~call("regexp_full_match", column.text, r"\d+[A-Z+]")
    if found := grid.first(column, odd):
        place, text = found[0], found[1][:60]
        grid.space.warnings.append(
            f"{place}: {text!r} is not a number, so column {column.name!r} is read as text. Correct it; "
            f"if it means missing, pass na=[{text!r}]; for codes, pass types={{{column.name!r}: 'text'}}."
        )


def _is_measurement(grid: Grid, column: Column) -> bool:
    if Shape.LEADING_ZERO in column.shape:
        return False
    if column.shape & (Shape.FRACTION | Shape.POINT_OR_THOUSANDS | Shape.COMMA_OR_THOUSANDS):
        return True
    return len(grid.rows.select(column.text).distinct().limit(_MANY_NUMBERS)) == _MANY_NUMBERS


def note_near_duplicates(grid: Grid) -> None:
    """Point out levels such as North and NORTH, which would be two strata or two domains."""
    if grid.tables[0].exact:
        return
    texts = [item for item in grid.columns if not item.declared and (item.marked_text or item.words)]
    categories = [column for column, _ in _levels(grid, texts, preview=True)]
    for column, levels in _levels(grid, categories, preview=False):
        spellings: dict[str, str] = {}
        for level in sorted(levels):
            key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
            other = spellings.setdefault(key, level)
            if other != level and len(key) > 2:
                grid.space.warnings.append(
                    f"{grid.where}: column {column.name!r} has both {other[:60]!r} and {level[:60]!r}. "
                    f"Correct one, or confirm that they differ with types={{{column.name!r}: 'text'}}."
                )
                break


def _levels(grid: Grid, columns: list[Column], *, preview: bool) -> list[tuple[Column, list[str]]]:
    """The distinct values of those columns that have few."""
    if not columns:
        return []
    distinct = grid.cells(columns, preview=preview).distinct()
    lists = distinct.aggregate(f"position, min(cell, {_MOST_LEVELS})").order("position").fetchall()
    return [(columns[position], levels) for position, levels in lists if len(levels) < _MOST_LEVELS]
