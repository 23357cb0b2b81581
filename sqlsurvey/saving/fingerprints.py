"""Whether a source still holds what it held. Only standard digests are used, so any machine agrees."""

import hashlib
import os
from collections.abc import Sequence

from sqlglot import exp

from sqlsurvey.errors import DataError, listing
from sqlsurvey.files import Staged, paths
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.saving.columns import engine_types
from sqlsurvey.saving.document import Record
from sqlsurvey.sources.relation import Relation

# Reading every value as text is slow, so a file above this is known by its bytes alone.
_MOST_CELLS = 1_000_000
_CELL = "coalesce(CAST(length($text) AS TEXT) || ':' || $text, '-')"
# Engines share no way to read hexadecimal, so the digest's letters become digits.
_DIGEST = "CAST(translate(substring(md5($row), 1, 18), 'abcdef', '012345') AS BIGINT)"
_SUM = f"CAST(sum(CAST({_DIGEST} AS DECIMAL(38, 0))) AS TEXT)"


def file_digest(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}.") from None


def fingerprint(rows: Relation, staged: Staged | None = None) -> Record:
    """Of a table in any order of its rows; or, with `staged`, of files."""
    count = _count(rows)
    found: Record = {"rows": count, "columns": list(rows.fields)}
    if staged is not None:
        found["bytes_sha256"] = _bytes(staged)
    # A database file changes whenever any of its tables does.
    if staged is None or staged.form == "DuckDB" or count * len(rows.fields) <= _MOST_CELLS:
        found["values_md5_sum"] = _values(rows, ordered=staged is not None)
    return found


def difference(saved: Record, rows: Relation, staged: Staged | None = None) -> str | None:
    """How a source differs from its fingerprint, if it does."""
    columns: Sequence[str] = saved["columns"]
    if gone := [name for name in columns if name not in rows.fields]:
        return f"it no longer has {listing(map(repr, gone))}"
    if added := [name for name in rows.fields if name not in columns]:
        return f"it has gained {listing(map(repr, added))}"
    if (count := _count(rows)) != saved["rows"]:
        return f"it had {saved['rows']:,} rows, and has {count:,}"
    if staged is not None and _bytes(staged) == saved["bytes_sha256"]:
        return None
    if "values_md5_sum" not in saved:
        return "its contents differ"
    if _values(rows, staged is not None, columns) == saved["values_md5_sum"]:
        return None
    return "some values differ" + ", or the order of the rows" * (staged is not None)


def _count(rows: Relation) -> int:
    return rows.aggregate([], [sql.build("count(*)")]).column(0)[0].as_py()


def _bytes(staged: Staged) -> str:
    """Folders such as region=01 are data too. For one file, this is what `sha256sum` prints."""
    assert staged.source is not None
    originals = staged.originals
    folders = paths.partitions(staged.source.path, paths.expand(staged.source.path))
    digests = [file_digest(file) for file in originals if os.path.exists(file)]
    if len(digests) == 1 and not folders[0]:
        return digests[0]
    named = [f"{name}={value}" for folder in folders for name, value in folder.items()]
    return hashlib.sha256("\n".join([*digests, *named]).encode()).hexdigest()


def _values(rows: Relation, ordered: bool, names: Sequence[str] | None = None) -> str:
    types, values = engine_types(rows), []
    for name in rows.fields if names is None else names:
        value = rows.fields[name].sql
        if types.get(name) == "TIMESTAMP WITH TIME ZONE":  # whose text depends on the machine's zone
            value = exp.Anonymous(this="epoch_us", expressions=[value])
        values.append(value)
    if ordered:
        rows, place = rows.numbered()
        values.append(place)
    rows, texts = rows.define("text", [sql.build("CAST($value AS TEXT)", value=value) for value in values])
    cells: list[Expr] = [sql.build(_CELL, text=text) for text in texts]
    row = exp.Anonymous(this="concat", expressions=cells)
    return rows.aggregate([], [sql.build(_SUM, row=row)]).column(0)[0].as_py() or "0"
