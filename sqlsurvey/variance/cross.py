"""Covariances between the totals of many sparse variables: the variance formula as a bilinear form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from sqlsurvey.engines.base import Scratch
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import INDEX, Entry, crossproduct, long_totals, renamed, sparse_matrix
from sqlsurvey.structure.stages import Stage, Structure
from sqlsurvey.variance.diagonal import variance_of_totals

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_TOTAL = sql.fresh("total")
_PANEL = 32  # columns
_FULL_GROUP, _MANY_PAIRS = 6, 1_000_000
_Side = tuple[Expr, list[Expr], Expr, list[Expr]]  # a query of long totals, and its keys, index and values


@dataclass(frozen=True)
class Level:
    """Σ over the groups of `keys` (None: rows) and over `terms` of c · (Σ left·p)(Σ right·q)."""

    keys: tuple[Expr, ...] | None
    stage: Stage | None  # whose cells the coefficients read
    terms: tuple[tuple[Expr | None, Expr | None, Expr | None], ...]  # c, left, right; None is 1


def levels_of(structure: Structure) -> list[Level]:
    if structure.squares:
        return [Level(item.keys, None, ((None, item.coefficient, None),)) for item in structure.squares]
    return [level for stage in structure.stages for level in stage_levels(stage, structure.lonely_psu)]


def stage_levels(stage: Stage, lonely_psu: str) -> list[Level]:
    """Σ(1 − π)(p − p̄)(q − q̄), multiplied out into a sum over units and a sum over cells."""
    cells, own = stage.cells, stage.probability
    parts = {
        "c": cells.scale,
        "m": cells.m,
        "f": cells.fraction,
        "lonely": cells.lonely,
        "reach": cells.reach,
    }
    unit = cells.scale
    if lonely_psu == "adjust":
        alone = sql.build("$reach * (1 - $f)", **parts) if own is None else cells.reach
        unit = sql.build("CASE WHEN $lonely THEN $alone ELSE $c END", alone=alone, **parts)
    if own is None:
        return [
            Level(stage.unit_keys, stage, ((unit, None, None),)),
            Level(stage.cell_keys, stage, ((sql.build("-$c / $m", **parts), None, None),)),
        ]
    each, whole = sql.build("$c / $m", **parts), sql.build("-$c * (1 + $f) / $m", **parts)
    return [
        Level(stage.unit_keys, stage, ((unit, None, None), (sql.build("-$c", c=unit), own, None))),
        Level(stage.cell_keys, stage, ((whole, None, None), (each, own, None), (each, None, own))),
    ]


class Variables:
    """Weighted sparse variables, whose totals over the smallest groups are stored once."""

    def __init__(
        self,
        rows: Relation,
        structure: Structure,
        entries: Sequence[Entry],
        size: int,
        scope: Expr | None = None,
        partitions: np.ndarray | None = None,
    ) -> None:
        self.rows, self.entries, self.size = rows, entries, size
        self.partitions, self._structure = partitions, structure
        self.scope: list[Expr] = []
        if scope is not None:
            self.rows, self.scope = rows.define("scope", [scope])
        self.keys = structure.keys
        self.sums: list[tuple[Expr, Expr | None]] = [
            (_TOTAL, None),
            *((sql.fresh("total"), item) for item in structure.attributes),
        ]

    @cached_property
    def totals(self) -> Scratch:
        query = long_totals(self.rows.source, [*self.keys, *self.scope], self.entries, self.sums)
        return self.rows.engine.materialize(query)

    @cached_property
    def lines(self) -> int:
        """The number of rows of `totals`."""
        counted = sql.build("SELECT count(*) AS _n FROM $totals", totals=self.totals.table)
        return self.rows.engine.fetch(counted).column(0)[0].as_py()

    def variances(self) -> np.ndarray:
        """The diagonal alone, which is cheaper and cannot cancel. The structure must be of plain units."""
        totals = replace(self.rows, base=self.totals.table, layers=())
        return variance_of_totals(totals, self._structure, INDEX, self.size, [_TOTAL])[:, 0]

    def pooled(self, keys: Sequence[Expr], scoped: bool) -> Expr:
        if len(keys) == len(self.keys):
            return self.totals.table
        return sql.build(
            "SELECT $key, sum($total) AS $total FROM $totals GROUP BY $key",
            key=[*keys, *(self.scope if scoped else ()), INDEX],
            total=[name for name, _ in self.sums],
            totals=self.totals.table,
        )


def covariances(levels: Sequence[Level], left: Variables, right: Variables) -> tuple[Any, np.ndarray]:
    """The covariances, and the sizes of the terms of their diagonal, which bound its rounding.

    Where both sides have a scope, pairs from different scopes are left out. The rows of `left` must have
    the columns of `right`.
    """
    parts = [
        _by_row(level, left, right) if level.keys is None else _by_group(level, left, right)
        for level in levels
    ]
    return sum(parts[1:], parts[0]), np.sum([np.abs(part.diagonal()) for part in parts], axis=0)


def _by_row(level: Level, left: Variables, right: Variables) -> "csr_array":
    weight = sql.total_of(sql.product_of(term) for term in level.terms)
    rows = level.stage.join(left.rows) if level.stage else left.rows
    return crossproduct(rows, left.entries, right.entries, (left.size, right.size), weight)


def _by_group(level: Level, left: Variables, right: Variables) -> Any:
    keys, scoped = list(level.keys or ()), bool(left.scope and right.scope)
    sides: list[_Side] = []
    for side in (left, right):
        side_keys = [*keys, *(side.scope if scoped else ())]
        names = [name for name, _ in side.sums]
        totals = side.pooled(keys, scoped)
        if side is left and not sides:
            # The coefficients go on before the join multiplies the rows.
            column = {id(factor): name for name, factor in side.sums}
            names = list(sql.fresh_list("scaled", len(level.terms)))
            totals = sql.build(
                "SELECT $key, $value AS $name FROM $totals",
                key=[*side_keys, INDEX],
                value=[sql.product_of([c, column[id(factor)]]) for c, factor, _ in level.terms],
                name=names,
                totals=level.stage.with_cells(totals) if level.stage else totals,
            )
        sides.append(renamed(totals, side_keys, names))
    (left_totals, left_keys, row, scaled), (right_totals, right_keys, index, plain) = sides
    if _panels_pay(level, left, right):
        return _by_panel(sides[0], sides[1], left, right)
    column = {id(factor): name for name, (_, factor) in zip(plain, right.sums, strict=True)}
    products = (
        sql.product_of([value, column[id(term[2])]]) for value, term in zip(scaled, level.terms, strict=True)
    )
    query = sql.skeleton(
        "joined_products",
        row=row,
        column=index,
        product=sql.total_of(products),
        left=left_totals,
        right=right_totals,
        same_group=sql.same(left_keys, right_keys),
    )
    return sparse_matrix(left.rows.engine.fetch(query), (left.size, right.size))


def _panels_pay(level: Level, left: Variables, right: Variables) -> bool:
    """Whether groups hold so many of an adjustment's columns that pairing them singly is slower."""
    stage = level.stage
    if right.partitions is None or stage is None or len(level.terms) > 1:
        return False
    if (
        left.size * right.size < _MANY_PAIRS
    ):  # a small result stays in the processor's cache, and then pairs win
        return False
    groups = stage.unit_count if level.keys is stage.unit_keys else stage.cell_count
    each = min(right.lines / groups, right.size)
    return each >= _FULL_GROUP and min(left.lines, groups * left.size) * each >= _MANY_PAIRS


def _by_panel(left_side: _Side, right_side: _Side, left: Variables, right: Variables) -> Any:
    """Dense if the result is mostly filled, and sparse otherwise."""
    from scipy.sparse import bsr_array

    (left_totals, left_keys, row, [factor]), (right_totals, right_keys, column, [total, *_]) = (
        left_side,
        right_side,
    )
    # Columns of one partition occur together, so they share panels.
    place = np.argsort(np.argsort(np.asarray(right.partitions), kind="stable"))
    placed, panel, slot = sql.fresh("index"), sql.fresh("panel"), sql.fresh("slot")
    engine, width = left.rows.engine, min(_PANEL, right.size)
    places = engine.upload(
        pa.table({placed.name: np.arange(right.size), panel.name: place // width, slot.name: place % width})
    )
    found = engine.fetch(
        sql.skeleton(
            "panel_products",
            row=row,
            panel=panel,
            factor=factor,
            slot_total=sql.fresh_list("slot_total", width),
            left=left_totals,
            key=right_keys,
            slot=slot,
            slot_number=list(range(width)),
            total=total,
            right=right_totals,
            places=places.table,
            column=column,
            placed=placed,
            same_group=sql.same(left_keys, right_keys),
        )
    )
    if 4 * found.num_rows * width >= left.size * right.size:
        full = np.zeros((right.size + width, left.size))
        at, first = found.column(0).to_numpy(), found.column(1).to_numpy() * width
        owner = np.append(np.argsort(place), right.size + np.arange(width))  # the last panel has spare slots
        for number, values in enumerate(found.columns[2:]):
            full[owner[first + number], at] = values.to_numpy()
        return full[: right.size].T
    blocks = matrix(found, 2)[:, None, :]
    starts = np.searchsorted(found.column(0).to_numpy(), np.arange(left.size + 1))
    shape = (left.size, -(-right.size // width) * width)
    products = bsr_array((blocks, found.column(1).to_numpy(), starts), shape=shape).tocsr()
    products.eliminate_zeros()
    return products[:, place]
