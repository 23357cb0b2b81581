"""SPSS, Stata and SAS files, with their value labels and declared missing values."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from sqlsurvey.errors import DataError, require
from sqlsurvey.files import paths
from sqlsurvey.files.spelling import tidy

if TYPE_CHECKING:
    import pyarrow as pa

    from sqlsurvey.files.workspace import Workspace

CHUNK_CELLS = 4_000_000
_READERS = {".zsav": "read_sav", ".xpt": "read_xport"}  # the others are named after their extension
_EXACT_INTEGERS = 2.0**53


def find_catalog(path: str, options: dict[str, Any]) -> str | None:
    """The file of value labels that belongs to a SAS file."""
    folder = os.path.dirname(path)
    if "catalog" in options:
        if options.get("labels") is False:
            raise DataError("catalog= has no use with labels=False. Leave one of them out.")
        catalog = os.path.join(folder, os.path.expanduser(options["catalog"]))
        if not os.path.isfile(catalog):
            raise DataError(f"The catalog {catalog} does not exist.")
        return catalog
    usual = (os.path.splitext(path)[0] + ".sas7bcat", os.path.join(folder, "formats.sas7bcat"))
    return next((catalog for catalog in usual if os.path.isfile(catalog)), None)


def read_labelled(space: Workspace, files: list[str], form: str) -> pa.RecordBatchReader:
    """The rows of the files, with labels in place of codes where every code has one."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    # The first pass learns the types, and which codes occur; the second applies that.
    parts: list[str] = []
    schemas = []
    labels: dict[str, dict[Any, str]] = {}
    codes: dict[str, set[Any]] = {}
    fractional: set[str] = set()
    spellings: dict[str, str] = {}
    for path in files:
        for chunk, known in _chunks(space, path, form):
            names = [spellings.setdefault(name.casefold(), name) for name in chunk.column_names]
            for name, original, column in zip(names, chunk.column_names, chunk.columns, strict=True):
                _merge_labels(labels.setdefault(name, {}), known.get(original, {}), name, path)
                seen = codes.setdefault(name, set())
                is_text = pa.types.is_string(column.type)
                if (labels[name] and is_text) or (len(seen) <= len(labels[name]) + 1000 and not is_text):
                    seen.update(
                        pc.unique(column)
                        .drop_null()[: None if is_text else len(labels[name]) + 1001]
                        .to_pylist()
                    )
                if pa.types.is_floating(column.type):
                    whole = pc.and_(
                        pc.equal(pc.floor(column), column), pc.less(pc.abs(column), _EXACT_INTEGERS)
                    )
                    if pc.all(whole).as_py() is False:
                        fractional.add(name)
            parts.append(space.new_file())
            pq.write_table(chunk.rename_columns(names), parts[-1])
            schemas.append(chunk.rename_columns(names).schema)
    try:
        stored = pa.unify_schemas(schemas, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise DataError(
            f"The files {files[0]} to {files[-1]} give a column different types: {error}."
        ) from error
    declared = space.declared_types(stored.names, files[0])
    maps = {
        field.name: _label_map(labels[field.name], codes[field.name])
        for field in stored
        if labels[field.name]
        and declared.get(field.name, "VARCHAR") == "VARCHAR"
        and (pa.types.is_string(field.type) or set() < codes[field.name] <= labels[field.name].keys())
    }

    def final_type(field: pa.Field) -> pa.DataType:
        if field.name in maps:
            return pa.string()
        if pa.types.is_null(field.type):
            return pa.float64()
        return pa.int64() if pa.types.is_floating(field.type) and field.name not in fractional else field.type

    schema = pa.schema([(field.name, final_type(field)) for field in stored])

    def final_column(table: pa.Table, field: pa.Field) -> pa.Array:
        if field.name not in table.column_names:
            return pa.nulls(table.num_rows, final_type(field))
        column = table[field.name]
        if field.name not in maps:
            return column.cast(final_type(field))
        mapping = maps[field.name]
        positions = pc.index_in(column.cast(field.type), pa.array(list(mapping), field.type))
        return pa.array(mapping.values(), pa.string()).take(positions)

    def batches() -> Iterator[pa.RecordBatch]:
        for part in parts:
            with pq.ParquetFile(part) as file:
                table = file.read()
            yield from pa.table([final_column(table, field) for field in stored], schema=schema).to_batches()

    return pa.RecordBatchReader.from_batches(schema, batches())


def _merge_labels(labels: dict[Any, str], more: dict[Any, str], name: str, path: str) -> None:
    for code, label in more.items():
        code = tidy(code) if isinstance(code, str) else code
        if tidy(label) and labels.setdefault(code, tidy(label)) != tidy(label):
            raise DataError(
                f"{path} labels {name} = {code} as {label!r}, and an earlier file as {labels[code]!r}. "
                "Pass labels=False to keep the codes."
            )


def _label_map(labels: dict[Any, str], codes: set[Any]) -> dict[Any, str]:
    """A text for each code that occurs. Codes that share a label stay apart, as `label (code)`."""
    texts = dict(zip(codes, codes, strict=True)) | labels
    uses = Counter(texts.values())
    return {
        code: texts[code] if uses[texts[code]] == 1 else f"{texts[code]} ({str(code).removesuffix('.0')})"
        for code in codes
    }


def _chunks(space: Workspace, path: str, form: str) -> Iterator[tuple[pa.Table, dict[str, dict[Any, str]]]]:
    """A file's rows in pieces, and its labels by variable. Declared missing values are NULL."""
    import pyarrow as pa

    pyreadstat = require("pyreadstat", "stats")
    extension = paths.extension(path)
    reader = getattr(pyreadstat, _READERS.get(extension, f"read_{extension[1:]}"))
    options = {"output_format": "dict"}
    if "encoding" in space.options:
        if extension == ".por":
            raise DataError(
                f"encoding= does not apply to {path}: a portable file has its own character table."
            )
        options["encoding"] = space.options["encoding"]
    try:
        _, meta = reader(path, metadataonly=True, **options)
        labels = meta.variable_value_labels if space.options.get("labels", True) else {}
        if (
            form == "SAS"
            and space.options.get("labels", True)
            and (catalog := find_catalog(path, space.options))
        ):
            _, book = pyreadstat.read_sas7bcat(catalog, **options)
            formats = {name.upper(): values for name, values in book.value_labels.items()}
            labels = {
                name: formats.get((kind or "").upper().rstrip("0123456789."), {})
                for name, kind in (meta.original_variable_types | meta.variable_to_label).items()
            }
        size, offset = CHUNK_CELLS // max(len(meta.column_names), 1) + 1, 0
        while True:
            data, _ = reader(path, row_offset=offset, row_limit=size, **options)
            kinds = meta.readstat_variable_types
            chunk = pa.table({name: _array(values, kinds[name]) for name, values in data.items()})
            yield chunk, labels
            offset += chunk.num_rows
            if chunk.num_rows < size or offset == meta.number_rows:
                return
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise DataError(
            f"{path} cannot be read as a {form} file: {error}. "
            "If it is whole and of that format, name its encoding, as in encoding='cp1252'."
        ) from error


def _array(values: list[Any], kind: str) -> pa.Array:
    import pyarrow as pa

    if kind == "string":
        return pa.array(
            [tidy(value) or None if isinstance(value, str) else None for value in values], pa.string()
        )
    array = pa.array(values, from_pandas=True)
    return pa.nulls(len(array)) if array.null_count == len(array) else array
