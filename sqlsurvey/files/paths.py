"""Which files a path stands for, and in what format they are."""

import glob
import os
import re
from urllib.parse import unquote

from sqlsurvey.errors import DataError, did_you_mean, listing

_EXTENSIONS = {
    "Parquet": ".parquet .parq .pq",
    "CSV": ".csv .tsv .tab .txt .psv .csv.gz .tsv.gz .tab.gz .txt.gz .psv.gz",
    "Excel": ".xlsx .xlsm .xlsb .xls .ods",
    "SPSS": ".sav .zsav .por",
    "Stata": ".dta",
    "SAS": ".sas7bdat .xpt",
    "DuckDB": ".duckdb .ddb .db",
    "Arrow": ".arrow .arrows .feather .ipc",
    "JSON": ".json .jsonl .ndjson .json.gz .jsonl.gz .ndjson.gz",
}
_FORMATS = {extension: name for name, extensions in _EXTENSIONS.items() for extension in extensions.split()}
_WILDCARD = re.compile(r"[*?[]")
_QUERY = re.compile(
    r"[\s(]*(--|/\*.*?\*/\s|(select|with|from|values|table|pivot|unpivot)[\s(*])", re.IGNORECASE | re.DOTALL
)
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NULL_PARTITIONS = ("NULL", "__HIVE_DEFAULT_PARTITION__")


def extension(path: str) -> str:
    """The extension in lower case, with `.gz` as a part of it."""
    stem, last = os.path.splitext(path.lower())
    return os.path.splitext(stem)[1] + last if last == ".gz" else last


def has_data_extension(path: str) -> bool:
    return extension(path) in _FORMATS


def looks_like_path(text: str) -> bool:
    """Whether a string names files, as opposed to a table or a query.

    >>> looks_like_path("waves/*.csv"), looks_like_path("SELECT * FROM people")
    (True, False)
    """
    if os.path.exists(os.path.expanduser(text)):
        return True
    if _QUERY.match(text):
        return False
    return extension(text) in _FORMATS or "*" in text or "?" in text


def escape(path: str) -> str:
    """A pattern that matches this one file, whatever its name holds."""
    return _WILDCARD.sub(r"[\g<0>]", path)


def root(path: str) -> str:
    """The longest leading part of a path or glob that exists as it is written."""
    while not os.path.exists(path) and path != os.path.dirname(path):
        path = os.path.dirname(path)
    return path


def is_data(path: str, below: str) -> bool:
    """Leave out the markers, checksums and lock files that other programs put beside the data."""
    parts = os.path.relpath(path, below).split(os.sep)
    return not any(part.startswith((".", "_", "~$")) and "=" not in part for part in parts)


def matches(path: str) -> list[str]:
    """The files that a file name, a folder or a glob stands for just now; perhaps none."""
    if os.path.isfile(path):
        return [path]
    base = root(path)
    found = set()
    for match in glob.glob(glob.escape(base) + path[len(base) :], recursive=True):
        if not os.path.isdir(match):
            found.add(match)
            continue
        for folder, _, names in os.walk(match, followlinks=True):
            found.update(os.path.join(folder, name) for name in names if extension(name) in _FORMATS)
    return sorted(file for file in found if is_data(file, base))


def expand(path: str) -> list[str]:
    """The files that a path stands for; at least one."""
    if os.path.isfile(path):
        return [path]
    base = root(path)
    if os.path.isdir(os.path.join(base, "_delta_log")):
        raise DataError(
            f"{base} is a Delta table, whose files may hold deleted rows. "
            "Open it on a connection, and pass that as con=."
        )
    if files := matches(path):
        return files
    if os.path.isdir(path):
        raise DataError(f"The folder {path} holds no data files.")
    if os.path.exists(path):
        raise DataError(f"{path} is not a regular file. Save the data in a file first.")
    if _WILDCARD.search(path[len(base) :]):
        raise DataError(f"No file matches {path}.")
    hint = ""
    if base == os.path.dirname(path) and os.path.isdir(base) and os.access(base, os.R_OK):
        near = [name for name in sorted(os.listdir(base)) if extension(name) in _FORMATS]
        hint = " " + did_you_mean(os.path.basename(path), near) if near else ""
    raise DataError(f"The file {path} does not exist.{hint}")


def _format_by_content(path: str) -> str:
    try:
        with open(path, "rb") as file:
            start = file.read(512)
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from error
    if start.startswith(b"PAR1"):
        return "Parquet"
    if start[8:12] == b"DUCK":
        return "DuckDB"
    if extension(path) in ("", ".dat", ".data", ".asc", ".gz", ".dat.gz"):
        return "CSV"
    raise DataError(
        f"The format of {path} is not known. The extensions that can be read: {listing(_FORMATS, 50)}."
    )


def format_of(files: list[str]) -> str:
    """The one format that the files share."""
    examples = {_FORMATS.get(extension(file)) or _format_by_content(file): file for file in files}
    if len(examples) > 1:
        raise DataError(
            f"The files are of several formats: {listing(examples.values())}. "
            "Choose one with a pattern such as folder/**/*.parquet."
        )
    return next(iter(examples))


def partitions(path: str, files: list[str]) -> list[dict[str, str | None]]:
    """Each file's `name=value` folders, if the path leads through any."""
    base = root(path)
    if not any("=" in os.path.dirname(file)[len(base) :] for file in files):
        return [{} for _ in files]
    found: list[dict[str, str | None]] = []
    for file in files:
        pairs = [part.split("=") for part in os.path.dirname(file).split(os.sep) if part.count("=") == 1]
        found.append({unquote(k): None if v in _NULL_PARTITIONS else unquote(v) for k, v in pairs if k})
        if found[-1].keys() != found[0].keys():
            raise DataError(
                f"{files[0]} and {file} are not partitioned by the same columns. "
                "Move the stray file, or leave it out with a pattern."
            )
    return found


def integer_partitions(found: list[dict[str, str | None]]) -> list[str]:
    """The partition columns that hold integers, as opposed to codes such as 01."""
    return [
        name
        for name in found[0]
        if all(_INTEGER.fullmatch(value) for folder in found if (value := folder[name]) is not None)
    ]
