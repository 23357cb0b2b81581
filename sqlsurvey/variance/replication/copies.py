"""One adjustment on the rows of all replicates, inside the engine: its g as SQL, and the solver's passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE, Entry, combination, crossproduct, scaled
from sqlsurvey.weighting.distances import Distance
from sqlsurvey.weighting.systems import System
from sqlsurvey.weighting.units import traits


@dataclass(frozen=True, eq=False)
class Model:
    """What an adjustment's g depends on, as columns of the sample's rows."""

    entries: tuple[Entry, ...]
    size: int
    sigma2: Expr | None
    cluster: tuple[Expr, ...] | None

    @property
    def keys(self) -> list[Expr]:
        """Rows that agree in these get one g."""
        parts = [part for entry in self.entries for part in (entry.index, entry.value, self.sigma2)]
        return list(self.cluster or sql.distinct(part for part in parts if part and part is not ONE))


@dataclass(frozen=True, eq=False)
class Solve:
    """One solve of all replicates. Arrays are replicates × constraints."""

    distance: Distance
    multipliers: np.ndarray
    reached: np.ndarray


@dataclass(frozen=True, eq=False)
class Copies:
    """Replicate weights on rows: one column and the replicate's `number`, or else a column for each."""

    rows: Relation
    count: int
    number: Expr | None
    weights: Sequence[Expr]
    factors: Sequence[Expr]  # the replicate's weight over the full sample's, before any adjustment

    def entries(self, model: Model) -> list[Entry]:
        """x, in columns of the replicate's own."""
        moved = {
            id(entry.index): sql.build(
                "$at + $number * $size", at=entry.index, number=self.number, size=model.size
            )
            for entry in model.entries
        }
        return [replace(entry, index=moved[id(entry.index)]) for entry in model.entries]

    def scores(self, model: Model, multipliers: np.ndarray) -> tuple[Relation, list[Expr]]:
        """x′λ beside each weight, from a replicates × constraints array."""
        if self.number is not None:
            rows, score = combination(self.rows, self.entries(model), multipliers.ravel())
            return rows.define("score", [score])
        rows, terms = self.rows, []
        table = pa.table(
            [np.arange(model.size), *multipliers], names=["index", *["coefficient"] * self.count]
        )
        for entry in model.entries:
            rows, found = rows.lookup(table, [entry.column()])
            terms.append([sql.build("coalesce($c * $x, 0)", c=c, x=entry.value) for c in found])
        return rows.define("score", [sql.total_of(own) for own in zip(*terms, strict=True)])

    def totals(self, model: Model, weight: Expr) -> np.ndarray:
        """Σ weight·x, replicate after replicate."""
        shape = (self.count * model.size, 1)
        return crossproduct(self.rows, self.entries(model), [Entry(sql.literal(0))], shape, weight).toarray()[
            :, 0
        ]


@dataclass(frozen=True, eq=False)
class Fitted:
    """Beside each weight: F, F′, and what multiplies both w·x·x′ and F′ in Newton's matrix."""

    rows: Relation
    g: list[Expr]
    slopes: list[Expr]
    gains: list[Expr]


def fitted(
    copies: Copies, model: Model, distance: Distance, multipliers: np.ndarray, levels: Sequence[Expr] | None
) -> Fitted:
    """`levels` are the g that trimming starts from. A cluster's sums are windows, so nothing is stored."""
    rows, scores = copies.scores(model, multipliers)
    keys = [*([] if copies.number is None else [copies.number]), *(model.cluster or ())]

    windows: list[tuple[Expr, Expr]] = []

    def over(aggregate: str, **values: Any) -> Expr:
        window = sql.build(f"{aggregate} OVER (PARTITION BY $key)", key=keys, **values)
        windows.append((sql.fresh("cluster"), window))
        return windows[-1][0]

    sigma2 = over("avg($s)", s=model.sigma2) if model.cluster and model.sigma2 else model.sigma2
    parts: list[list[Expr]] = []
    for at, (w, factor, score) in enumerate(zip(copies.weights, copies.factors, scores, strict=True)):
        level, share = None if levels is None else levels[at], ONE
        # A unit that stands for several copies of itself is trimmed as each of them would be.
        single = [sql.build("$w / nullif($factor, 0)", w=w, factor=factor)]
        if model.cluster is not None:
            share = sql.build("coalesce(1 / nullif($mass, 0), 0)", mass=over("avg($w)", w=w))
            score = sql.product_of([share, over("sum($w * $score)", w=w, score=score)])
            if level is not None:
                single = [over(f"{end}(nullif($d, 0))", d=single[0]) for end in ("min", "max")]
        gain, *own = traits(distance, sigma2, level, single)
        parts.append([sql.product_of([gain, score]), sql.product_of([gain, share]), *own])
    rows, named = rows.named(windows).define("trait", [part for own in parts for part in own])
    parts = [named[at : at + len(parts[0])] for at in range(0, len(named), len(parts[0]))]
    g, slopes = zip(*(distance.trees(v, tuple(own)) for v, _, *own in parts), strict=True)
    rows, named = rows.define("g", g)
    return Fitted(rows, named, list(slopes), [own[1] for own in parts])


class OutOfPasses(Exception):
    """A solve has used up its passes over the rows. This is where it stood."""

    def __init__(self, multipliers: np.ndarray, totals: np.ndarray) -> None:
        self.multipliers, self.totals = multipliers, totals


class CopiedSystem(System):
    """All replicates as the blocks of one problem. Each evaluation is one pass over their rows."""

    costly_curvature = True
    passes_left: float = math.inf

    def __init__(
        self, copies: Copies, model: Model, distance: Distance, levels: Sequence[Expr] | None, row_count: int
    ) -> None:
        self._copies, self._model, self._levels = copies, model, levels
        self.distance, self.unit_count = distance, row_count
        [self._weight] = copies.weights

    def totals(self, multipliers: np.ndarray) -> np.ndarray:
        found = self._fitted(multipliers)
        weight = sql.product_of([self._weight, *found.g])
        totals = replace(self._copies, rows=found.rows).totals(self._model, weight)
        self.passes_left -= 1
        if self.passes_left <= 0:
            raise OutOfPasses(multipliers, totals)
        return totals

    def curvature(self, multipliers: np.ndarray | None) -> Any:
        copies, model = self._copies, self._model
        size, entries = copies.count * model.size, copies.entries(model)
        found = self._fitted(np.zeros(size) if multipliers is None else multipliers)
        weight = sql.product_of([self._weight, *found.gains, *([] if multipliers is None else found.slopes)])
        if model.cluster is None:
            return crossproduct(found.rows, entries, entries, (size, size), weight)
        assert copies.number is not None
        within = [copies.number, *model.cluster]
        return crossproduct(found.rows, entries, scaled(entries, self._weight), (size, size), weight, within)

    def extremes(self, multipliers: np.ndarray) -> tuple[float, float]:
        found = self._fitted(multipliers)
        ends = [sql.build(end, g=found.g[0]) for end in ("min($g)", "max($g)")]
        least, most = matrix(found.rows.aggregate([], ends, sql.build("$w <> 0", w=self._weight)))[0]
        return float(least), float(most)

    def _fitted(self, multipliers: np.ndarray) -> Fitted:
        each = multipliers.reshape(self._copies.count, -1)
        return fitted(self._copies, self._model, self.distance, each, self._levels)
