"""The units that get one g each, when they are rows: g as SQL given λ, and the solver's passes over them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import ONE, Entry
from sqlsurvey.weighting.binding import Binding, only
from sqlsurvey.weighting.distances import Distance
from sqlsurvey.weighting.layout import Layout
from sqlsurvey.weighting.pools import PooledSystem
from sqlsurvey.weighting.systems import System
from sqlsurvey.weighting.tally import Tally, grouping_sets

_MOST_STORED = 20_000_000  # up to this many rows, a narrow copy is quicker to scan again than the source
_CHEAP_SUMS = 30  # up to this many, Newton's matrix comes along with every pass


@dataclass(frozen=True, eq=False)
class Start:
    """What a solve starts from: any weight on the rows, and for trimming, their present g."""

    weight: Expr
    distance: Distance
    level: Expr | None = None


@dataclass(frozen=True, eq=False)
class Applied:
    """Rows that have x and g."""

    rows: Relation
    entries: tuple[Entry, ...]
    g: Expr
    sensitivity: Expr
    cluster: tuple[Expr, ...] | None = None


def traits(distance: Distance, sigma2: Expr | None, level: Expr | None, weights: list[Expr]) -> list[Expr]:
    """A unit's gain, which turns x′λ into the v of F(v); under trimming also its level and limits.

    `weights` are the extremes of the unit's starting weights, all of which must end inside the bounds.
    """
    gain = ONE if sigma2 is None else sql.build("1 / $sigma2", sigma2=sigma2)
    if level is None:
        return [gain]
    template = "CASE WHEN $d > 0 THEN $near / $d WHEN $d < 0 THEN $far / $d ELSE $open END"
    lows = [sql.build(template, d=d, near=distance.low, far=distance.high, open=-math.inf) for d in weights]
    highs = [sql.build(template, d=d, near=distance.high, far=distance.low, open=math.inf) for d in weights]
    return [
        sql.build("coalesce(sign($d), 0) * abs($level) * $gain", d=weights[0], level=level, gain=gain),
        level,
        sql.build("greatest($a, $b)", a=lows[0], b=lows[-1]) if lows[1:] else lows[0],
        sql.build("least($a, $b)", a=highs[0], b=highs[-1]) if highs[1:] else highs[0],
    ]


def row_traits(binding: Binding, start: Start) -> list[Expr]:
    return traits(start.distance, binding.sigma2, start.level, [start.weight])


def apply_to_rows(binding: Binding, layout: Layout, start: Start, multipliers: np.ndarray) -> Applied:
    """Join the rows to their cells' coefficients. No solve, and no scan."""
    gain, *own = row_traits(binding, start)
    coefficients = layout.coefficients(multipliers)
    if gain is ONE and [list(item) for item in coefficients] == [[()]]:
        factors = start.distance.values(coefficients[0][()])[0]
        rows, entries, [[g]] = layout.with_entries(binding, [[factors]])
    else:
        rows, entries, columns = layout.with_entries(binding, [list(item.values()) for item in coefficients])
        rows, [v] = rows.define("score", [_score(binding.values, gain, coefficients, columns)])
        g = start.distance.trees(v, tuple(own))[0]
    rows, [g] = rows.define("g", [only(binding.scope, g, 1.0)])
    return Applied(rows, entries, g, gain)


def pooled_rows(binding: Binding, tally: Tally, distance: Distance) -> PooledSystem:
    """The pools' traits are the numeric products, and then those of `row_traits` unless they are just 1."""
    from scipy.sparse import csr_array

    assert tally.pools is not None
    pools, layout, products = tally.pools, tally.layout, list(binding.values)
    values = np.column_stack([np.ones(len(pools.mass)), pools.traits[:, : len(products) - 1]])
    terms = layout.model.spanning
    indices = np.column_stack([layout.lookups[0].indices[term][pools.cell] for term in terms])
    data = values[:, [products.index(term.numeric) for term in terms]]
    starts = np.arange(0, indices.size + 1, len(terms))
    x = csr_array((data.ravel(), indices.ravel(), starts), shape=(len(values), layout.spanned))
    gain, *own = list(pools.traits[:, len(products) - 1 :].T) or [values[:, 0]]
    return PooledSystem(x, pools.mass, gain, distance, tuple(own))


class RowSystem(System):
    """Rows that stay in the engine. Each evaluation is one grouped pass."""

    def __init__(self, binding: Binding, tally: Tally, start: Start) -> None:
        self._layout, self.distance, self._products = tally.layout, start.distance, list(binding.values)
        self.unit_count = int(tally.counts[self._layout.spans[binding.model.terms[0]]].sum())
        numbers = [[np.arange(lookup.size, dtype=np.int32)] for lookup in self._layout.lookups]
        rows, cells = self._layout.attach(binding, numbers)
        wanted = [
            [found[0] for found in cells],
            list(binding.values.values())[1:],
            [start.weight, *row_traits(binding, start)],
        ]
        names: list[list[Expr]] = [list(sql.fresh_list("unit", len(values))) for values in wanted]
        query = sql.build(
            "SELECT $value AS $name FROM $rows",
            value=list(itertools.chain(*wanted)),
            name=list(itertools.chain(*names)),
            rows=rows.filtered(binding.scope).source,
        )
        self._rows = replace(rows, base=query, layers=())
        if not start.distance.exact and self.unit_count <= _MOST_STORED:
            stored = rows.engine.materialize(query)
            self._rows = replace(self._rows, base=stored.table, holds=(stored,))
        self._cells, self._values, self._traits = names[0], [ONE, *names[1]], names[2]
        self._initial = tally.sums[0][: self._layout.spanned]
        self._last: tuple[np.ndarray | None, _Sums] | None = None
        margins, products = len(self._layout.lookups), len(binding.values)
        self.costly_curvature = margins > 1 or products * (products + 1) // 2 > _CHEAP_SUMS

    def totals(self, multipliers: np.ndarray) -> np.ndarray:
        if self.distance.neutral and not multipliers.any():
            return self._initial
        return self._sums(multipliers, not (self.costly_curvature or self.distance.exact)).totals

    def curvature(self, multipliers: np.ndarray | None) -> Any:
        return self._sums(multipliers, True).curvature

    def extremes(self, multipliers: np.ndarray) -> tuple[float, float]:
        return self._sums(multipliers, False).extremes

    def _sums(self, multipliers: np.ndarray | None, curved: bool) -> "_Sums":
        last = self._last
        if last is None or last[0] is not multipliers or (curved and last[1].curvature is None):
            last = self._last = (multipliers, self._pass(multipliers, curved))
        return last[1]

    def _pass(self, multipliers: np.ndarray | None, curved: bool) -> "_Sums":
        rows, layout, cells, values = self._rows, self._layout, self._cells, self._values
        weight, gain, *own = self._traits
        g: Expr = ONE
        slope: Expr = ONE
        if multipliers is not None:
            coefficients, columns = layout.coefficients(multipliers), []
            for lookup, cell, item in zip(layout.lookups, cells, coefficients, strict=True):
                arrays = [np.arange(lookup.size, dtype=np.int32), *item.values()]
                rows, found = rows.lookup(pa.table(arrays, names=["cell"] * len(arrays)), [cell])
                columns.append(found)
            score = _score(dict(zip(self._products, values, strict=True)), gain, coefficients, columns)
            rows, [v] = rows.define("score", [score])
            g, slope = self.distance.trees(v, tuple(own))
        rows, [g, slope] = rows.define("g", [g, sql.product_of([weight, gain, slope])])
        pairs = list(itertools.combinations_with_replacement(range(len(values)), 2)) if curved else []
        products = [sql.product_of([weight, g, value]) for value in values]
        products += [sql.product_of([slope, values[a], values[b]]) for a, b in pairs]
        margins = [[cell] for cell in cells] + [
            list(pair) for pair in itertools.combinations(cells, 2) if curved
        ]
        query = sql.skeleton(
            "newton_pass",
            cell=cells,
            g=sql.when(sql.build("$weight <> 0", weight=weight), g),
            product=products,
            name=sql.fresh_list("sum", len(products)),
            rows=rows.source,
            grouping_sets=grouping_sets(margins),
        )
        return _Sums(layout, self._products, pairs, matrix(rows.engine.fetch(query)))


class _Sums:
    """The result of a pass, sorted into constraints."""

    def __init__(
        self, layout: Layout, products: list[tuple[str, ...]], pairs: list[tuple[int, int]], found: np.ndarray
    ) -> None:
        from scipy.sparse import csr_array

        count, size = len(layout.lookups), layout.spanned
        grouped = ~np.isnan(found[:, :count])
        cells, sums = np.nan_to_num(found[:, :count]).astype(np.int64), found[:, count + 2 :]
        self.extremes = (np.fmin.reduce(found[:, count]).item(), np.fmax.reduce(found[:, count + 1]).item())
        terms = [
            (at, lookup.indices[term], products.index(term.numeric))
            for at, lookup in enumerate(layout.lookups)
            for term in layout.model.spanning
            if term in lookup.indices
        ]
        keys = grouped.sum(axis=1)
        sets = {
            (a, b): np.flatnonzero(grouped[:, a] & grouped[:, b] & (keys == len({a, b})))
            for a, b in itertools.product(range(count), repeat=2)
        }
        self.totals = np.zeros(size)
        for at, indices, value in terms:
            own = sets[at, at]
            self.totals += np.bincount(indices[cells[own, at]], sums[own, value], size)
        self.curvature = None
        if pairs:
            column = {pair: len(products) + at for at, pair in enumerate(pairs)}
            parts = []
            for (a, left, first), (b, right, second) in itertools.product(terms, repeat=2):
                own, pair = sets[a, b], (min(first, second), max(first, second))
                parts.append((sums[own, column[pair]], left[cells[own, a]], right[cells[own, b]]))
            data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
            self.curvature = csr_array((data, (rows, columns)), shape=(size, size))


def _score(
    values: Mapping[tuple[str, ...], Expr],
    gain: Expr,
    coefficients: list[dict[tuple[str, ...], Any]],
    columns: list[list[Expr]],
) -> Expr:
    """gain·x′λ, from the columns that hold `coefficients`."""
    terms = [
        sql.product_of([column, values[names] if names else None])
        for item, found in zip(coefficients, columns, strict=True)
        for names, column in zip(item, found, strict=True)
    ]
    return sql.product_of([None if gain is ONE else gain, sql.total_of(terms)])
