"""Cross products of sparse matrices that have a row for each sample row, and so are never built."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import floats
from sqlsurvey.sources.relation import Relation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

INDEX = sql.fresh("index")
ONE = sql.literal(1.0)
_MOST_PAIRS = 900  # sums in one statement; more of them are slow to plan


@dataclass(frozen=True, eq=False)
class Entry:
    """On each row, `value` stands in column `index` + `offset`. If either is NULL the row has no such entry.

    Entries that use the very same tree object for an index or a value share its computation.
    """

    index: Expr
    value: Expr = ONE
    offset: int = 0

    def column(self, index: Expr | None = None) -> Expr:
        """The column's number, from the index itself or from a name that it was given."""
        index = self.index if index is None else index
        return sql.build("$index + $offset", index=index, offset=self.offset) if self.offset else index


def scaled(entries: Sequence[Entry], factor: Expr | None) -> list[Entry]:
    """The entries times a row-level factor."""
    if factor is None:
        return list(entries)
    values = {id(entry.value): sql.product_of([factor, entry.value]) for entry in entries}
    return [Entry(entry.index, values[id(entry.value)], entry.offset) for entry in entries]


def crossproduct(
    rows: Relation,
    left: Sequence[Entry],
    right: Sequence[Entry],
    shape: tuple[int, int],
    weight: Expr | None = None,
    within: Sequence[Expr] | None = None,
) -> "csr_array":
    """Σ weight·l·r′ over the rows; or with `within`, Σ (Σ weight·l)(Σ r)′ over the groups of those keys."""
    if within is None:
        step = max(1, _MOST_PAIRS // len(right))
        parts = [
            _row_products(rows.source, left[at : at + step], right, weight)
            for at in range(0, len(left), step)
        ]
        return sparse_matrix(pa.concat_tables(rows.engine.fetch(part) for part in parts), shape)
    keyed, keys = rows.define("group", within)
    sides = []
    for entries in (scaled(left, weight), right):
        value = sql.fresh("value")
        sides.append(renamed(long_totals(keyed.source, keys, entries, [(value, None)]), keys, [value]))
    (left_totals, left_keys, row, [a]), (right_totals, right_keys, column, [b]) = sides
    query = sql.skeleton(
        "joined_products",
        row=row,
        column=column,
        product=sql.product_of([a, b]),
        left=left_totals,
        right=right_totals,
        same_group=sql.same(left_keys, right_keys),
    )
    return sparse_matrix(rows.engine.fetch(query), shape)


def long_totals(
    source: Expr, keys: Sequence[Expr], entries: Sequence[Entry], sums: Sequence[tuple[Expr, Expr | None]]
) -> Expr:
    """A query of the key columns, INDEX, and for each (name, factor) of `sums`, Σ factor·value."""
    indices = sql.distinct(entry.index for entry in entries)
    places = [entry.column() for entry in entries]
    values = [[sql.product_of([factor, entry.value]) for entry in entries] for _, factor in sums]
    if 2 * len(indices) <= len(entries):
        # Entries that share an index are summed side by side first, and only those sums are stacked.
        name: dict[int, Expr] = {id(index): sql.fresh("index") for index in indices}
        pooled: list[list[Expr]] = [list(sql.fresh_list("sum", len(entries))) for _ in sums]
        source = sql.build(
            "SELECT $key, sum($value) AS $total FROM (SELECT *, $index AS $name FROM $rows) GROUP BY $key",
            key=[*keys, *name.values()],
            value=[value for row in values for value in row],
            total=[total for row in pooled for total in row],
            index=indices,
            name=list(name.values()),
            rows=source,
        )
        places, values = [entry.column(name[id(entry.index)]) for entry in entries], pooled
    names = [total for total, _ in sums]
    stacked = sql.stack(source, keys, [(INDEX, places), *zip(names, values, strict=True)])
    return sql.skeleton("long_totals", key=keys, index=INDEX, value=names, present=names[0], entries=stacked)


def combination(rows: Relation, entries: Sequence[Entry], coefficients: np.ndarray) -> tuple[Relation, Expr]:
    """Σ value × coefficients[column] on each row, with one join for each distinct index."""
    terms = []
    for index in sql.distinct(entry.index for entry in entries):
        sharing = [entry for entry in entries if entry.index is index]
        if isinstance(index, exp.Literal):
            found = [sql.literal(float(coefficients[int(index.name) + entry.offset])) for entry in sharing]
        else:
            count = len(coefficients) - max(entry.offset for entry in sharing)
            shifted = [coefficients[entry.offset : entry.offset + count] for entry in sharing]
            table = pa.table([np.arange(count), *shifted], names=["index", *["coefficient"] * len(sharing)])
            rows, found = rows.lookup(table, [index])
        terms += [
            sql.build("coalesce($c * $x, 0)", c=c, x=entry.value)
            for c, entry in zip(found, sharing, strict=True)
        ]
    return rows, sql.total_of(terms)


def renamed(
    totals: Expr, keys: Sequence[Expr], values: Sequence[Expr]
) -> tuple[Expr, list[Expr], Expr, list[Expr]]:
    """A table of long totals under new names, ready to join another: query, keys, index, values."""
    names: list[Expr] = [sql.fresh(column.name.split("_")[1]) for column in (*keys, INDEX, *values)]
    query = sql.build(
        "SELECT $old AS $new FROM $totals", old=[*keys, INDEX, *values], new=names, totals=totals
    )
    return query, names[: len(keys)], names[len(keys)], names[len(keys) + 1 :]


def sparse_matrix(triples: pa.Table, shape: tuple[int, int]) -> "csr_array":
    """The matrix of fetched (row, column, value) triples. Repeats are added."""
    from scipy.sparse import csr_array

    places = tuple(np.asarray(triples.column(side).to_numpy(), dtype=np.int64) for side in (0, 1))
    return csr_array((floats(triples.column(2)), places), shape=shape)


def _row_products(source: Expr, left: Sequence[Entry], right: Sequence[Entry], weight: Expr | None) -> Expr:
    """Pool the rows that have the same indices first, so that only the pools are turned into pairs."""
    parts = sql.distinct(part for entry in (*left, *right) for part in (entry.index, entry.value))
    name: dict[int, Expr] = {id(part): sql.fresh("x") for part in parts}
    factor = sql.fresh("weight")
    named = sql.build(
        "SELECT $part AS $name, $weight AS $factor FROM $rows",
        part=parts,
        name=list(name.values()),
        weight=ONE if weight is None else weight,
        factor=factor,
        rows=source,
    )
    pairs = [(a, b) for a in left for b in right]
    sums: dict[frozenset[int], tuple[Expr, Expr]] = {}
    for a, b in pairs:
        product = sql.product_of([factor, name[id(a.value)], name[id(b.value)]])
        sums.setdefault(frozenset((id(a.value), id(b.value))), (sql.fresh("sum"), product))
    pools = sql.build(
        "SELECT $index, sum($product) AS $name FROM $rows GROUP BY $index",
        index=sql.distinct(name[id(entry.index)] for entry in (*left, *right)),
        product=[product for _, product in sums.values()],
        name=[total for total, _ in sums.values()],
        rows=named,
    )
    row, column, value = sql.fresh("row"), sql.fresh("column"), sql.fresh("value")
    stacked = sql.stack(
        pools,
        [],
        [
            (row, [a.column(name[id(a.index)]) for a, _ in pairs]),
            (column, [b.column(name[id(b.index)]) for _, b in pairs]),
            (value, [sums[frozenset((id(a.value), id(b.value)))][0] for a, b in pairs]),
        ],
    )
    return sql.build(
        "SELECT CAST($row AS BIGINT) AS _row, "
        "CAST($column AS BIGINT) AS _column, sum($value) AS _product FROM $pairs "
        "WHERE $row IS NOT NULL AND $column IS NOT NULL AND $value IS NOT NULL GROUP BY $row, $column",
        row=row,
        column=column,
        value=value,
        pairs=stacked,
    )
