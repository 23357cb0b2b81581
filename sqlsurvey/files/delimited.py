"""CSV and TSV files as tables of text."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import duckdb

from sqlsurvey.errors import DataError
from sqlsurvey.files import layout, paths
from sqlsurvey.files.decoding import transcode
from sqlsurvey.files.layout import Record
from sqlsurvey.files.spelling import GUARDED, is_number, tidy
from sqlsurvey.files.workspace import TextTable, Workspace

_DELIMITERS = "\t;|,"  # a tie goes to the one that is rarer inside values
_HEAD_CHARACTERS = 1 << 18
_LONGEST_RECORD = 2_000_000
_QUOTED = re.compile(r' ?"((?:[^"]++|"")*+)" *')
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)
_GUARD = re.compile(f"^'({GUARDED})")


@dataclass(frozen=True)
class _Body:
    """The rows of a transcoded file, below the header."""

    original: str
    path: str
    delimiter: str
    width: int
    offset: int
    first_line: int

    def records(self) -> Iterator[Record]:
        with open(self.path, "rb") as file:
            file.seek(self.offset)
            yield from _records((line.decode() for line in file), self.delimiter, self.first_line)

    def line_of(self, row: int) -> int:
        """The line of a row as the engine counts them: it passes over empty lines, if it can tell."""
        rows = (record for record in self.records() if self.width == 1 or record.cells != [""])
        return next(itertools.islice(rows, row, None)).line


def read_delimited(space: Workspace, path: str) -> TextTable:
    """Split a file into columns of text."""
    copy = space.new_file()
    line = space.options.get("header")
    transcode(path, copy, space.options.get("encoding"), space.options.get("skip", ()))
    lines = _head(copy, line or 1)
    delimiter = space.options.get("delimiter")
    if lines and (declared := _SEPARATOR_LINE.fullmatch(lines[0])):
        delimiter = delimiter or declared[1]
        lines[0] = "\n"
    start = (line or 1) - 1
    delimiter = delimiter or _find_delimiter(lines[start:] or lines)
    records = _first_records(lines[start:] or lines, delimiter, start + 1 if lines[start:] else 1)
    header = layout.find_header(records, path, line)
    if header.broken:
        raise _open_quote(path, header)
    # A delimiter may end the header, or the rows, or both.
    named = max(position for position, cell in enumerate(header.cells, 1) if tidy(cell))
    below = [record for record in records if record.line > header.line]
    width = min(max(named, layout.usual_width(below)), len(header.cells))
    body = _Body(
        path, copy, delimiter, width, _hide_header(copy, header, delimiter, width), header.last_line + 1
    )
    quoted, bare_na_is_missing = _quoting(lines[header.last_line :], header, delimiter)
    nulls = ["", "NA"] if bare_na_is_missing else [""]
    return TextTable(
        where=path,
        names=[_GUARD.sub(r"\1", cell) for cell in header.cells[:width]],
        rows=_split(space, body, nulls),
        repaired=lambda: _repaired(space, body, nulls),
        line_of=body.line_of,
        text=quoted,
        delimiter=delimiter,
    )


def _head(path: str, header_line: int) -> list[str]:
    with open(path, encoding="utf-8", newline="\n") as file:
        return list(itertools.islice(file, header_line + layout.HEAD_RECORDS)) + file.readlines(
            _HEAD_CHARACTERS
        )


def _records(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Record]:
    """Split lines as the engine does. This sees only a file's start, or finds the line for a message."""
    numbered = enumerate(lines, first_line)
    for line, text in numbered:
        if '"' not in text:
            yield Record(line, text.rstrip("\n").split(delimiter), line)
            continue
        cells: list[str] = []
        quoted, last_line, position, broken = set(), line, 0, False
        while position < len(text) and not broken:
            if not text.startswith(('"', ' "') if delimiter != " " else '"', position):
                end = text.find(delimiter, position)
                end = len(text) - 1 if end < 0 else end
                cells.append(text[position:end])
            elif field := _QUOTED.match(text, position):
                end = field.end(1) + 1 if delimiter == " " else field.end()
                quoted.add(len(cells))
                cells.append(field[1].replace('""', '"'))
                broken = text[end] not in (delimiter, "\n")
            else:
                broken = True
                for last_line, more in numbered:  # noqa: B007
                    text += more
                    if '"' in more or len(text) > _LONGEST_RECORD:
                        broken = len(text) > _LONGEST_RECORD
                        break
                if broken:
                    cells.append(text[position : position + 40])
                continue
            position = end + 1
        yield Record(line, cells, last_line, frozenset(quoted), broken)


def _first_records(lines: Sequence[str], delimiter: str, first_line: int = 1) -> list[Record]:
    records = (record for record in _records(lines, delimiter, first_line) if record.filled)
    return list(itertools.islice(records, layout.HEAD_RECORDS))


def _find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that gives most lines the same number of fields, a line of names among them."""

    def merit(delimiter: str) -> tuple[bool, int]:
        records = [record for record in _first_records(lines, delimiter) if not record.broken]
        split = [record for record in records if len(record.cells) > 1]
        width = layout.usual_width(split)
        regular = [record for record in split if len(record.cells) == width]
        if not split or (2 * len(split) <= len(records) and split[-1] is not records[-1]):
            return False, 0
        # Decimal commas split every line but the header.
        return not all(is_number(cell) for cell in split[0].filled), len(regular)

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if merits[best][0]:
        return best
    # One column, perhaps of decimal commas; or no header at all, which is refused later.
    first = next((line for line in lines if line.strip()), "")
    present = [delimiter for delimiter in _DELIMITERS if delimiter in first]
    return present[0] if present else "\t" if merits[","][1] else ","


def _hide_header(path: str, header: Record, delimiter: str, width: int) -> int:
    """Overwrite the title and the header with one plain line, and return the offset of the rows."""
    with open(path, "rb+") as file:
        offset = sum(len(line) for line in itertools.islice(file, header.last_line))
        file.seek(0)
        file.write((delimiter * (width - 1) + "\n").encode().rjust(offset, b"_"))
    return offset


def _quoting(lines: Sequence[str], header: Record, delimiter: str) -> tuple[set[int], bool]:
    """The columns that quotes mark as text, and whether a bare NA is missing there, as in files from R.

    Quotes mean nothing in a file that puts them around everything.
    """
    if not any('"' in line for line in lines):
        return set(), False
    quoted: dict[int, set[str]] = {}
    bare: dict[int, set[str]] = {}
    for record in _records(lines, delimiter):
        for position, cell in enumerate(record.cells):
            if cell.strip():
                (quoted if position in record.quoted else bare).setdefault(position, set()).add(cell)
    by_choice = {
        position: [cell for cell in cells if not any(mark in cell for mark in f'{delimiter},"\n')]
        for position, cells in quoted.items()
    }
    words = any(cell[0].isalpha() and cell != "NA" for cells in by_choice.values() for cell in cells)
    if not bare and (header.quoted or words):
        return set(), False
    text = {
        position for position, cells in by_choice.items() if cells and bare.get(position, set()) <= {"NA"}
    }
    bare_words = any(
        cell[0].isalpha() and cell not in ("NA", "NaN", "Inf", "TRUE", "FALSE")
        for cells in bare.values()
        for cell in cells
    )
    return text, bool(header.quoted) and not bare_words


def _split(
    space: Workspace, body: _Body, nulls: list[str], *, parallel: bool = True
) -> duckdb.DuckDBPyRelation:
    return space.con.read_csv(
        paths.escape(body.path),
        auto_detect=False,
        header=True,
        columns={f"field{position}": "VARCHAR" for position in range(body.width)},
        sep=body.delimiter,
        quotechar='"',
        escapechar='"',
        na_values=nulls,
        allow_quoted_nulls=False,
        hive_partitioning=False,
        parallel=parallel,
    )


def _repaired(space: Workspace, body: _Body, nulls: list[str]) -> duckdb.DuckDBPyRelation:
    """The rows of a file that the engine refused, or else the line that is at fault."""
    _empty_blank_lines(space, body)
    copy = space.new_file()
    try:
        _split(space, body, nulls).write_parquet(copy)
    except (duckdb.InvalidInputException, duckdb.NotImplementedException):
        for record in body.records():
            _check(body, record)
        # The parallel reader gives up on some line breaks inside quotes. The serial one comes only
        # after our own check, because it drops all that follows an open quote without a word.
        return _split(space, body, nulls, parallel=False)
    return space.scan([copy])


def _empty_blank_lines(space: Workspace, body: _Body) -> None:
    """Empty the lines of mere spaces or delimiters, which the engine takes for ragged rows."""
    blank = re.compile(b"\n(?:[ \t]|\xc2\xa0|%s)+(?=\n)" % re.escape(body.delimiter.encode()))
    repaired = space.new_file()
    with open(body.path, "rb") as source, open(repaired, "wb") as target:
        target.write(source.read(body.offset))
        while chunk := source.read(1 << 20) + source.readline():
            target.write(blank.sub(b"\n", b"\n" + chunk)[1:])
    os.replace(repaired, body.path)


def _check(body: _Body, record: Record) -> None:
    if record.broken:
        raise _open_quote(body.original, record)
    if (len(record.cells) < body.width and record.cells != [""]) or any(record.cells[body.width :]):
        shown = body.delimiter.join(record.cells)
        advice = f"put a value that holds {body.delimiter!r} in quotes, " * (len(record.cells) > body.width)
        raise DataError(
            f"{body.original}, line {record.line} is ragged: it has {len(record.cells)} fields and the "
            f"header has {body.width} ({shown[:80]!r}). Correct the line, {advice}or leave it out with "
            f"skip=[{record.line}]. If the file is split wrongly, pass delimiter= or header=."
        )


def _open_quote(path: str, record: Record) -> DataError:
    return DataError(
        f"{path}, line {record.line}: a quote opens at {record.cells[-1][:40]!r} and does not close at "
        'the end of its field. Write a quote inside a value twice (""), or leave the line out with '
        f"skip=[{record.line}]."
    )
