"""The description of a file source, and the checks on its options."""

import io
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from sqlsurvey.errors import DataError, listing, one_of
from sqlsurvey.files import paths

_SHEET_OPTIONS = ("types", "decimal", "na", "header", "skip")
_OPTIONS = {
    "CSV": (*_SHEET_OPTIONS, "encoding", "delimiter"),
    "Excel": (*_SHEET_OPTIONS, "sheet"),
    "SPSS": ("types", "encoding", "labels"),
    "Stata": ("types", "encoding", "labels"),
    "SAS": ("types", "encoding", "labels", "catalog"),
    "DuckDB": ("types", "table"),
    "JSON": ("types", "na"),
    "Parquet": ("types",),
    "Arrow": ("types",),
}
_TYPE_NAMES = {
    "VARCHAR": "text varchar str string category",
    "BIGINT": "integer bigint int int32 int64",
    "DOUBLE": "number double float float64 real numeric decimal",
    "BOOLEAN": "boolean bool",
    "DATE": "date",
    "TIMESTAMP": "timestamp datetime",
}
_TYPES = {name: sql for sql, names in _TYPE_NAMES.items() for name in names.split()}


@dataclass(frozen=True)
class FileSource:
    """Files and the options to read them with; `read(source.path, **source.options)` makes it again."""

    path: str
    options: dict[str, Any] = field(default_factory=dict, hash=False)


def read(
    path: str | os.PathLike[str],
    *,
    types: Mapping[str, str | type] | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    na: str | float | Iterable[str | float] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    skip: int | Iterable[int] | None = None,
    table: str | None = None,
    labels: bool | None = None,
    catalog: str | None = None,
) -> FileSource:
    """Name a file, a glob or a folder as a source, with explicit reading options.

    A plain path serves wherever a source is asked for. Use this where a file is ambiguous.

    Args:
        path: CSV, TSV, Parquet, Excel, SPSS, Stata, SAS, DuckDB, Arrow or JSON files.
        types: by column, "text", "integer", "number", "boolean", "date", "timestamp", or the
            format of a date, such as "%d/%m/%Y".
        encoding: the character encoding, such as "cp1250".
        delimiter: the character between fields.
        decimal: "." or ","; the other one then separates thousands.
        na: values that mean missing in every column.
        sheet: a sheet's name, or its position from 1.
        header: the line, from 1, that holds the column names.
        skip: the numbers of lines below the header to leave out.
        table: the table or view of a DuckDB database file.
        labels: False keeps the codes of SPSS, Stata and SAS files in place of their labels.
        catalog: the SAS file of value labels, relative to the data's folder.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sample.csv")
    ...     _ = path.write_text("region;weight\\n1;1,234\\n")
    ...     read(path, decimal=",", types={"region": "text"}).options
    {'types': {'region': 'VARCHAR'}, 'decimal': ','}
    """
    given = {
        "types": types,
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "na": na,
        "sheet": sheet,
        "header": header,
        "skip": skip,
        "table": table,
        "labels": labels,
        "catalog": catalog,
    }
    absolute = _absolute(path)
    form = paths.format_of(paths.expand(absolute))
    options = {}
    for name, value in given.items():
        if value is None:
            continue
        if name not in _OPTIONS[form]:
            raise DataError(
                f"{name}= does not apply to {absolute}. {form} files take {listing(_OPTIONS[form])}."
            )
        options[name] = _CHECKS[name](name, value)
    return FileSource(absolute, options)


def source_files(source: FileSource) -> list[str]:
    """The user's own files behind a source."""
    return paths.expand(source.path)


def _absolute(path: object) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DataError(f"A path is needed, not {path!r:.60}.")
    text = os.fsdecode(path)
    if re.match(r"\w\w+://", text):
        raise DataError(
            f"{text} is not a local file. Download it, or read it on your own connection and pass con=."
        )
    return os.path.abspath(os.path.expanduser(text))


def _types(option: str, value: object) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise DataError(f'{option}= maps column names to types, as in types={{"region": "text"}}.')
    checked = {}
    for column, kind in value.items():
        name = kind.__name__ if isinstance(kind, type) else str(kind)
        if "%" not in name and name.lower() not in _TYPES:
            usual = [names.split()[0] for names in _TYPE_NAMES.values()]
            one_of(f"{option}[{column!r}]", name, usual, DataError)
        checked[column] = _TYPES.get(name.lower(), name)
    return checked


def _encoding(option: str, value: Any) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=_name(option, value))
    except LookupError as error:
        raise DataError(f"{option}={value!r} is not known. Examples: 'utf-8', 'cp1252', 'cp1250'.") from error
    return value


def _delimiter(option: str, value: Any) -> str:
    value = "\t" if value in ("\\t", "tab") else value
    if not isinstance(value, str) or len(value) != 1 or value in '"\r\n\0':
        raise DataError(f"{option}={value!r} must be one character, such as ',', ';' or '\\t'.")
    return value


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str | Mapping) else [value]


def _na(option: str, value: object) -> list[str]:
    items = _several(value)
    if not all(isinstance(item, str | int | float) for item in items):
        raise DataError(f"{option}= takes a value or a list of values, as in na=['-99', 'refused'].")
    return [str(item).strip() for item in items]


def _position(option: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise DataError(f"{option}={value!r} must be a whole number, counted from 1.")
    return value


def _name(option: str, value: object) -> str:
    if not isinstance(value, str | os.PathLike) or not value:
        raise DataError(f"{option}={value!r} must be a name.")
    return os.fsdecode(value)


def _flag(option: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise DataError(f"{option}={value!r} must be True or False.")
    return value


_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "types": _types,
    "encoding": _encoding,
    "delimiter": _delimiter,
    "decimal": lambda option, value: one_of(option, value, ".,", DataError),
    "na": _na,
    "sheet": lambda option, value: value if isinstance(value, str) else _position(option, value),
    "header": _position,
    "skip": lambda option, value: sorted({_position(option, line) for line in _several(value)}),
    "table": _name,
    "labels": _flag,
    "catalog": _name,
}
