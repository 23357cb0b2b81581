"""Counts, proportions, shares and share ratios: functions of the totals of a domain's classes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DesignError, one_of
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.functions import at_least_one
from sqlsurvey.estimators.measures import divided
from sqlsurvey.estimators.options import Options
from sqlsurvey.estimators.outcome import Labels, Membership, Outcome, numbers_of
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.results.estimates import Estimates, Numbers
from sqlsurvey.results.intervals import critical_values
from sqlsurvey.sources.fields import Field
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance.linearized import Linearized, Shared
from sqlsurvey.variance.spread import Replicates

MOST_RATIOS = 1_000_000


class Classes:
    """The cells (domain × class) that occur, and the total in each of some amounts.

    Totals are arrays of cells × amounts. A class is never a column of its own, however many there are.
    """

    def __init__(
        self, sample: Sample, estimator: str, classes: Any, amounts: Sequence[Field], options: Options
    ) -> None:
        self.fields = [sample.rows.field(text, f"{estimator}()") for text in at_least_one(classes, estimator)]
        self.sample, self.cells = sample, Domains.of(sample, options, self.fields)
        cells = self.cells
        readings = [cells.read([*self.fields, item]) for item in amounts] or [cells.read(self.fields)]
        self.present = [item.one for item in readings]
        self.amounts = [item.values[-1] for item in readings] if amounts else self.present
        cells.tally([*self.amounts], pool=True, parent_keys=len(cells.by) - len(self.fields))
        cells.keep(np.any([cells.n(one) > 0 for one in self.present], axis=0))
        self.parents, self.domains = cells.parents, len(np.unique(cells.parents))
        self.totals = np.column_stack([cells.total(amount) for amount in self.amounts])
        self.n = np.column_stack([cells.n(one) for one in self.present])

    def in_domain(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum over its domain. Cells are the last axis but one."""
        if not len(self.parents):
            return values
        starts = np.flatnonzero(np.diff(self.parents, prepend=-1))
        return np.add.reduceat(values, starts, axis=-2)[..., self.parents, :]

    def outcome(
        self,
        labels: Labels,
        cells: np.ndarray,
        function: Callable[[np.ndarray], np.ndarray],
        linearize: Callable[[Relation, list[Expr]], Linearized],
    ) -> Outcome:
        """`cells` gives the cell of each group of outputs; `function` maps totals to outputs × amounts."""
        pool, width = self.cells.pool, len(self.amounts)

        def replicated(replicates: Replicates) -> np.ndarray:
            rows, cell, _ = self.cells.bind(self.cells.rows)
            return function(replicates.totals(rows, cell, self.cells.count, self.amounts)).reshape(
                replicates.count, -1
            )

        def membership() -> Membership:
            rows, _, parent, _ = self.bind(self.cells.rows)
            places = self.parents[cells, None] * width + np.arange(width)
            return Membership(rows, parent, self.domains, self.present, places.ravel())

        def pooled() -> tuple[Sample, Linearized]:
            assert pool is not None
            return pool.sample, linearize(
                pool.sample.rows, [pool.sums[id(amount)] for amount in self.amounts]
            )

        linearized = cache(lambda: linearize(self.cells.rows, self.amounts))
        estimate, n = function(self.totals).ravel(), self.n[cells].ravel()
        return Outcome(
            self.sample, labels, estimate, n, linearized, replicated, membership, pooled if pool else None
        )

    def bind(
        self, rows: Relation, parameters: Sequence[np.ndarray] = ()
    ) -> tuple[Relation, Expr, Expr, list[Expr]]:
        """Each row's cell, domain and parameters."""
        rows, cell, [parent, *columns] = self.cells.bind(rows, [self.parents, *parameters])
        return rows, cell, sql.when(sql.build("$cell IS NOT NULL", cell=cell), parent), columns

    def whole_domain(
        self, parent: Expr, amounts: list[Expr], cells: np.ndarray, factors: np.ndarray
    ) -> Shared:
        """The domain's total of each amount, times `factors`, as part of each output."""
        width = len(amounts)
        components = (self.parents[cells, None] * width + np.arange(width)).ravel()
        return _shared(
            parent,
            amounts,
            self.domains,
            parent,
            components,
            np.arange(factors.size),
            factors.ravel(),
            factors.size,
        )


def _shared(
    index: Expr,
    amounts: list[Expr],
    count: int,
    scope: Expr,
    rows: Any,
    outputs: Any,
    factors: Any,
    size: int,
) -> Shared:
    from scipy.sparse import csc_array

    first = sql.build("$index * $width", index=index, width=len(amounts))
    entries = tuple(Entry(first, amount, at) for at, amount in enumerate(amounts))
    return Shared(
        entries, csc_array((np.nan_to_num(factors), (rows, outputs)), (count * len(amounts), size)), scope
    )


def _statistic(names: Sequence[str], repeats: int) -> tuple[str, pa.Array]:
    return "statistic", pa.array(list(names) * repeats, pa.string())


def counts_outcome(sample: Sample, variables: Any, options: Options) -> Outcome:
    table = Classes(sample, "counts", variables, [], options)
    cells = np.arange(table.cells.count)

    def linearize(rows: Relation, amounts: list[Expr]) -> Linearized:
        rows, cell, parent, _ = table.bind(rows)
        # The whole domain's rows are each class's rows, which only the lonely-unit rules can tell.
        touching = (
            [table.whole_domain(parent, amounts, cells, 0 * table.totals)]
            if sample.structure.minds_lonely
            else []
        )
        return Linearized(rows, len(cells), cell, tuple(amounts), tuple(touching), parent)

    return table.outcome(
        [*table.cells.labels(), _statistic(["count"], len(cells))], cells, lambda totals: totals, linearize
    )


def shares_outcome(table: Classes, names: Sequence[str]) -> Outcome:
    cells = np.arange(table.cells.count)

    def shares(totals: np.ndarray) -> np.ndarray:
        return divided(totals, table.in_domain(totals))

    def linearize(rows: Relation, amounts: list[Expr]) -> Linearized:
        scale = np.nan_to_num(divided(1.0, table.in_domain(table.totals)))
        rows, cell, parent, scales = table.bind(rows, list(scale.T))
        own = tuple(sql.product_of(pair) for pair in zip(amounts, scales, strict=True))
        whole = table.whole_domain(parent, amounts, cells, -shares(table.totals) * scale)
        return Linearized(rows, scale.size, cell, own, (whole,), parent)

    return table.outcome(
        [*table.cells.labels(len(names)), _statistic(names, len(cells))], cells, shares, linearize
    )


def amount_classes(
    sample: Sample, estimator: str, y: Any, classes: Any, options: Options
) -> tuple[Classes, list[str]]:
    amounts = [sample.rows.number(text, f"{estimator}()") for text in at_least_one(y, estimator)]
    return Classes(sample, estimator, classes, amounts, options), [item.name for item in amounts]


def share_ratios_outcome(table: Classes, names: Sequence[str]) -> Outcome:
    sizes, width = np.bincount(table.parents), len(names)
    if (count := int((sizes * (sizes - 1)).sum()) * width) > MOST_RATIOS:
        raise DesignError(
            f"That would be {count:,} share ratios; "
            f"the limit is {MOST_RATIOS:,}. Use fewer classes or domains."
        )
    peers = sizes[table.parents]
    top = np.repeat(np.arange(len(peers)), peers)
    base = (
        (np.cumsum(sizes) - sizes)[table.parents][top]
        + np.arange(len(top))
        - np.repeat(np.cumsum(peers) - peers, peers)
    )
    top, base = top[top != base], base[top != base]

    def ratios(totals: np.ndarray) -> np.ndarray:
        return divided(totals[..., top, :], totals[..., base, :])

    def linearize(rows: Relation, amounts: list[Expr]) -> Linearized:
        rows, cell, parent, _ = table.bind(rows)
        scale, outputs = divided(1.0, table.totals[base]), np.arange(count)
        components = np.concatenate(
            [(side[:, None] * width + np.arange(width)).ravel() for side in (top, base)]
        )
        factors = np.concatenate([scale.ravel(), (-ratios(table.totals) * scale).ravel()])
        parts = [
            _shared(cell, amounts, table.cells.count, parent, components, np.tile(outputs, 2), factors, count)
        ]
        if table.sample.structure.minds_lonely:
            parts.append(table.whole_domain(parent, amounts, top, np.zeros(scale.shape)))
        return Linearized(rows, count, shared=tuple(parts))

    keys = table.cells.labels()
    labels = [(name, column.take(np.repeat(top, width))) for name, column in keys]
    labels += [
        (f"{name}_base", column.take(np.repeat(base, width))) for name, column in keys[-len(table.fields) :]
    ]
    return table.outcome([*labels, _statistic(names, len(top))], top, ratios, linearize)


def estimate_proportions(sample: Sample, variables: Any, interval: str, options: Options) -> Estimates:
    one_of("interval", interval, ("wald", "logit", "beta"))
    table = Classes(sample, "proportions", variables, [], options)
    outcome = shares_outcome(table, ["proportion"])
    numbers = numbers_of(outcome, options)
    if interval != "wald":
        ends = (
            _logit_ends(numbers)
            if interval == "logit"
            else _beta_ends(numbers, table.in_domain(table.n).ravel())
        )
        numbers = replace(numbers, ends=ends)
    return Estimates(outcome.labels, numbers)


def _logit_ends(numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    from scipy.special import expit, logit

    p, critical = numbers.estimate, critical_values(numbers.level, numbers.df)
    margin = critical * divided(numbers.se, p * (1 - p))
    certain = ((p == 0) | (p == 1)) & np.isfinite(critical * numbers.se)
    low, high = (np.where(certain, p, expit(logit(p) + sign * margin)) for sign in (-1, 1))
    return low, high


def _beta_ends(numbers: Numbers, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Korn and Graubard's interval: Clopper and Pearson's, at the effective sample size."""
    from scipy.special import betaincinv

    p, se, tail = numbers.estimate, numbers.se, (1 - numbers.level) / 2
    critical = critical_values(numbers.level, numbers.df)
    shrinking = np.where(
        np.isposinf(numbers.df), 1.0, (critical_values(numbers.level, n - 1.0) / critical) ** 2
    )
    extreme = (p == 0) | (p == 1)
    size = np.where(extreme, n, divided(p * (1 - p), se**2) * shrinking)
    fixed = ~extreme & (se <= 1e-8 * p * (1 - p))  # by a census or a calibration: the size has no bound
    low = np.where(p == 0, 0.0, betaincinv(size * p, size * (1 - p) + 1, tail))
    high = np.where(p == 1, 1.0, betaincinv(size * p + 1, size * (1 - p), 1 - tail))
    low, high = (np.where(np.isfinite(critical * se), np.where(fixed, p, end), np.nan) for end in (low, high))
    return low, high
