"""A small table of estimates, and SQL expressions over it as numpy arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import ExpressionError
from sqlsurvey.gvf.models import Model
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import listed
from sqlsurvey.sources.arrays import matrix, nullable
from sqlsurvey.sources.opening import open_source


def fetched(source: Any, con: Any) -> pa.Table:
    rows = open_source(source, con, "estimates")
    return rows.engine.fetch(rows.select({name: item.sql for name, item in rows.fields.items()}))


def extended(table: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    """The table with more columns. Those of the same names make way, and NaN becomes NULL."""
    kept = {name: table[name] for name in table.column_names if name.lower() not in columns}
    added = {name: nullable(own) if own.dtype == float else own for name, own in columns.items()}
    return pa.table(kept | added)


def numbers(table: pa.Table, expressions: Sequence[str], role: str) -> np.ndarray:
    """Rows × expressions, with NaN where one is NULL, infinite or undefined."""
    if not expressions:
        return np.empty((table.num_rows, 0))
    rows = open_source(table)
    values = [sql.build("TRY($x)", x=rows.number(text, role).sql) for text in expressions]
    found = matrix(rows.engine.fetch(rows.select({f"v{at}": value for at, value in enumerate(values)})))
    return np.where(np.isfinite(found), found, np.nan)


def keys(table: pa.Table, by: Sequence[str]) -> pa.Table:
    """Each row's group, under the names that the result gives to its columns."""
    rows = open_source(table)
    fields = [rows.field(text, "by") for text in by]
    return (
        rows.engine.fetch(rows.select({item.name: item.sql for item in fields})) if by else table.select([])
    )


def as_tuples(table: pa.Table) -> list[tuple[Any, ...]]:
    columns = [column.to_pylist() for column in table.columns]
    return list(zip(*columns, strict=True)) if columns else [()] * table.num_rows


def predictors(model: Model, table: pa.Table) -> np.ndarray:
    terms = numbers(table, listed(model.terms, "terms"), "the model's terms")
    return np.column_stack([np.ones(table.num_rows), terms]) if model.intercept else terms


def read_by(table: pa.Table, expressions: Sequence[str], role: str) -> set[str]:
    rows = open_source(table)
    return {column.name for text in expressions for column in rows.field(text, role).columns}


def check_model(model: Model, table: pa.Table) -> None:
    terms = read_by(table, listed(model.terms, "terms"), "the model's terms")
    back = read_by(extended(table, {"fitted": np.zeros(table.num_rows)}), [model.cv], "the model's cv")
    if (terms | back) & {"se", "cv"}:
        raise ExpressionError("A new estimate has no se or cv, so only a model's response may use them.")
    if "fitted" not in back:
        raise ExpressionError(f"cv={model.cv!r} must use `fitted`, the prediction, as in 'exp(fitted)'.")


def to_cv(model: Model, table: pa.Table, fitted: np.ndarray) -> np.ndarray:
    """Predictions as CVs; NaN where there is none, or a negative one."""
    cv = numbers(extended(table, {"fitted": fitted}), [model.cv], "the model's cv")[:, 0]
    return np.where(cv >= 0, cv, np.nan)
