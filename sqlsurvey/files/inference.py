"""The type of each column of text, decided from all of its cells."""

import duckdb
from duckdb import CaseExpression, ConstantExpression, Expression

from sqlsurvey.errors import DataError
from sqlsurvey.files import cells, strays
from sqlsurvey.files.cells import NOT_NUMBER, Shape, call
from sqlsurvey.files.grid import CELL, POSITION, PREVIEW_ROWS, Column, Grid

_ABSENT = Shape.MISSING | Shape.ERROR
_SURE = {".": Shape.POINT, ",": Shape.COMMA}
_UNSURE = {".": Shape.POINT_OR_THOUSANDS, ",": Shape.COMMA_OR_THOUSANDS}
_OTHER = {".": ",", ",": "."}
_DATE_FORMATS = ("%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y", "%d-%b-%Y")
_TYPE_WORDS = {"DOUBLE": "a number", "BIGINT": "an integer", "BOOLEAN": "true or false"}


def typed(grid: Grid) -> duckdb.DuckDBPyRelation:
    """The table with its proper names and types."""
    declared = grid.space.declared_types((column.name for column in grid.columns), grid.where)
    for column in grid.columns:
        column.declared = declared.get(column.name)
    undecided = [
        column
        for column in grid.columns
        if column.declared != "VARCHAR" and (column.declared or not column.marked_text)
    ]
    # A column that starts with words is text whatever follows. Any other is examined to its end.
    _profile(grid, undecided, preview=True)
    if len(grid.rows) > PREVIEW_ROWS:
        _profile(grid, [column for column in undecided if column.declared or not _is_prose(column)])
    _find_merges(
        grid, [column for column in undecided if column.is_numeric and Shape.TRAILING_ZERO in column.shape]
    )
    strays.refuse_second_header(grid)
    values = {column.key: _value(grid, column) for column in grid.columns}
    strays.refuse_footer(grid, values)
    strays.note_near_duplicates(grid)
    kept = [column for column in grid.columns if column.named or grid.first(column, column.text.isnotnull())]
    return grid.rows.select(*(values[column.key].alias(column.name) for column in kept))


def misfit(where: object, name: str, text: str, kind: str) -> DataError:
    """The refusal of a value that is not of its column's declared type."""
    expected = _TYPE_WORDS.get(kind) or f"a date in the form {kind if '%' in kind else 'YYYY-MM-DD'}"
    return DataError(
        f"{where}: {text!r} in column {name!r} is not {expected}. Correct it, or change the column's "
        "entry in types=. In a text file or a sheet, na= names values that mean missing."
    )


def _is_prose(column: Column) -> bool:
    return Shape.WORD in column.shape and column.words > column.numbers + 10


def _profile(grid: Grid, columns: list[Column], *, preview: bool = False) -> None:
    """Note the shapes that each column holds."""
    if not columns:
        return
    shapes = grid.cells(columns, preview=preview).select(POSITION, call("shape", CELL).alias("shape"))
    for column in columns:
        column.shape, column.numbers, column.words = Shape(0), 0, 0
    for position, bits, count in shapes.aggregate("position, shape, count(*)").fetchall():
        column, shape = columns[position], Shape(bits)
        column.shape |= shape
        if not shape & NOT_NUMBER:
            column.numbers += count
        elif not shape & _ABSENT:
            column.words += count


def _find_merges(grid: Grid, columns: list[Column]) -> None:
    """Note the columns that hold a pair such as 10.1 and 10.10."""
    if not columns:
        return
    fractions = grid.cells(columns).filter(call("regexp_full_match", CELL, r"\d{1,4}\.\d{0,3}[1-9]0*"))
    pairs = fractions.aggregate("position, min(cell) <> max(cell) AS merges", "position, rtrim(cell, '0')")
    for (position,) in pairs.filter("merges").select(POSITION).distinct().fetchall():
        columns[position].merges = True


def _value(grid: Grid, column: Column) -> Expression:
    text = call("unguard", column.text) if grid.tables[0].delimiter else column.text
    if column.declared == "VARCHAR" or (column.marked_text and not column.declared):
        return text
    present = column.shape & ~_ABSENT
    value = None
    if column.declared:
        value = _declared(grid, column, column.declared)
    elif column.shape and not present:
        # Nothing but NA may be a region; any other sign of a missing value belongs to numbers.
        if grid.first(column, column.text != ConstantExpression("NA")):
            value = call("as_double", column.text)
    elif present == Shape.TRUTH:
        value = cells.parse(column.text, "BOOLEAN")
    elif present == Shape.DATE:
        value = _date(grid, column)
    elif column.is_numeric and not _is_code(grid, column):
        value = _number(grid, column)
    elif column.words:
        strays.note_words_among_numbers(grid, column)
    if value is None:
        return text
    if Shape.ERROR in column.shape and (found := grid.first(column, column.has(Shape.ERROR))):
        grid.space.warnings.append(
            f"{found[0]}: column {column.name!r} holds the spreadsheet error {found[1]}, which is read as "
            f"missing. Correct it, or confirm that with na=[{found[1]!r}]."
        )
    return value


def _is_code(grid: Grid, column: Column) -> bool:
    """Whether reading the cells as numbers would lose a digit, or merge two of them."""
    shape = column.shape & ~_ABSENT
    if Shape.LEADING_ZERO in shape or shape == Shape.CODE_OR_EXPONENT:
        return True
    if Shape.LONG in shape and not shape & (Shape.FRACTION | _UNSURE["."] | _UNSURE[","]):
        overflow = column.has(Shape.LONG) & cells.parse(column.text, "BIGINT").isnull()
        return grid.first(column, overflow) is not None
    unlike_a_code = ~call("regexp_full_match", column.text, r"\d{1,4}(?:\.\d{1,4})?|\D*")
    return column.merges and grid.first(column, unlike_a_code) is None


def _number(grid: Grid, column: Column) -> Expression | None:
    mark = _decimal_mark(grid, column)
    if column.shape & _SURE[_OTHER[mark]]:
        if column.shape & (_SURE[mark] | _UNSURE[mark]):
            raise _mixed_marks(grid, column, mark)
        return None
    fractional = column.shape & (Shape.FRACTION | Shape.CODE_OR_EXPONENT | _UNSURE[mark])
    function = "as_double" if fractional else "as_bigint" if Shape.LONG in column.shape else "as_whole"
    return call(function, _plain_number(column, mark))


def _plain_number(column: Column, mark: str) -> Expression:
    text = call("undecorate", column.text) if Shape.DECORATED in column.shape else column.text
    if mark == "," or column.shape & (Shape.GROUPED | Shape.COMMA_OR_THOUSANDS):
        return call("with_point", text, mark)
    return text


def _decimal_mark(grid: Grid, column: Column) -> str:
    """The option; else what the column shows; else what the rest of the file shows; else a refusal."""
    if given := column.decimal or grid.space.options.get("decimal"):
        return given
    shape, delimiter = column.shape, grid.tables[0].delimiter
    in_file = {mark for mark, sure in _SURE.items() if grid.number_shapes & sure}
    if Shape.POINT in shape:
        mark = "."
    elif Shape.COMMA in shape:
        # Beside decimal points, a quoted "1,2" is a list of answers.
        mark = "." if delimiter == "," and "." in in_file and not column.declared else ","
        if mark == ".":
            return mark
    elif Shape.COMMA_OR_THOUSANDS in shape:
        mark = "," if in_file == {","} else "."
    elif in_file == {"."} or (delimiter != ";" and "," not in in_file) or delimiter == ",":
        mark = "."
    else:
        mark = ","
    thousands = _UNSURE[_OTHER[mark]]
    if (
        shape & thousands
        and Shape.GROUPED not in shape
        and (found := grid.first(column, column.has(thousands)))
    ):
        place, text = found
        used = _OTHER[mark]
        raise DataError(
            f"{place}: {text!r} in column {column.name!r} is ambiguous. Pass decimal={mark!r} if it is "
            f"{text.replace(used, '')}, with a thousands separator, or decimal={used!r} if it is "
            f"{text.replace(used, '.')}; for a code, pass types={{{column.name!r}: 'text'}}."
        )
    return mark


def _mixed_marks(grid: Grid, column: Column, mark: str) -> DataError:
    ours, theirs = (
        grid.first(column, column.has(shapes))
        for shapes in (_SURE[mark] | _UNSURE[mark], _SURE[_OTHER[mark]])
    )
    assert ours and theirs
    return DataError(
        f"Column {column.name!r} mixes decimal points and decimal commas: {ours[1]!r} ({ours[0]}) and "
        f"{theirs[1]!r} ({theirs[0]}). Correct the file; for codes, pass types={{{column.name!r}: 'text'}}."
    )


def _date(grid: Grid, column: Column) -> Expression | None:
    """Dates, if just one format fits them all. Others stay text, which loses nothing."""
    dates = grid.rows.filter(~column.has(_ABSENT)).select(column.text).distinct()

    def fitting(kinds: tuple[str, ...]) -> list[str]:
        counts = [call("count", cells.parse(column.text, kind)) for kind in ("VARCHAR", *kinds)]
        total, *parsed = dates.aggregate(counts).fetchall()[0]  # type: ignore[arg-type]
        return [kind for kind, count in zip(kinds, parsed, strict=True) if count == total]

    kinds = fitting(("DATE", "TIMESTAMP"))[:1] or fitting(_DATE_FORMATS)
    if len(kinds) > 1 and (found := grid.first(column, ~column.has(_ABSENT))):
        grid.space.warnings.append(
            f"{found[0]}: the date {found[1]!r} in column {column.name!r} may have the day or the month "
            f"first, so the column stays text. Pass types={{{column.name!r}: {kinds[0]!r}}} or {kinds[1]!r}."
        )
    return cells.parse(column.text, kinds[0]) if len(kinds) == 1 else None


def _declared(grid: Grid, column: Column, kind: str) -> Expression:
    text = column.text
    if kind in ("DOUBLE", "BIGINT"):
        mark = _decimal_mark(grid, column)
        foreign = column.has(NOT_NUMBER | _SURE[_OTHER[mark]])
        text = CaseExpression(~foreign, _plain_number(column, mark))
    value = cells.parse(text, kind)
    if found := grid.first(column, value.isnull() & ~column.has(_ABSENT)):
        raise misfit(found[0], column.name, found[1], kind)
    return value
