"""Any differentiable function of aggregates, by domain. Totals, means and ratios are short cases of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DesignError, ExpressionError
from sqlsurvey.estimators import imputed
from sqlsurvey.estimators.catalogue import Catalogue
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.measures import Fit, Total, divided
from sqlsurvey.estimators.options import Options
from sqlsurvey.estimators.outcome import Membership, Outcome
from sqlsurvey.language import calculus, sql
from sqlsurvey.language.arguments import listed
from sqlsurvey.language.calculus import Formula
from sqlsurvey.language.parsing import find_name, parse_expression, shown
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry, combination
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance.linearized import Linearized, Shared
from sqlsurvey.variance.spread import Replicates


@dataclass(frozen=True)
class Statistic:
    """A formula whose variables are the measures at `places` of a catalogue."""

    name: str
    formula: Formula
    places: tuple[int, ...]
    factor: Callable[[np.ndarray], np.ndarray] | None = None  # a function of n that counts as a constant

    @classmethod
    def of(cls, name: str, formula: Formula, factor: Any = None) -> "Statistic":
        """Number the variables from 0, so that formulas of one shape are differentiated once."""
        places: dict[int, int] = {}

        def walk(node: Formula) -> Formula:
            if node[0] == "variable":
                return calculus.variable(places.setdefault(node[1], len(places)))
            return node if node[0] == "number" else (node[0], *map(walk, node[1:]))

        renumbered = walk(formula)
        if not places:
            raise ExpressionError(
                f"{name!r} holds no aggregate, so there is nothing to estimate. Try sum(...) or avg(...)."
            )
        return cls(name, renumbered, tuple(places), factor)


class Measured:
    """A catalogue's measures in every domain. `groups` has the places of each statistic's measures."""

    def __init__(self, catalogue: Catalogue, groups: Sequence[Sequence[int]]) -> None:
        self.domains = domains = catalogue.domains
        self.groups, measures = groups, catalogue.measures
        self.present = [_either([measures[at].reading.one for at in group]) for group in groups]
        summed = [value for measure in measures for value in measure.summed]
        is_imputed = bool(domains.sample.imputations)
        domains.tally(summed, self.present, pool=not is_imputed and all(item.linear for item in measures))
        fits: dict[int, Fit] = {}
        for kind in dict.fromkeys(type(measure) for measure in measures):
            places = [at for at, measure in enumerate(measures) if type(measure) is kind]
            fits.update(zip(places, kind.fit_all([measures[at] for at in places], domains), strict=True))
        self.fits = [fits[at] for at in range(len(measures))]
        self._ledger = imputed.Ledger(domains, measures, self.fits) if is_imputed else None
        self.fits = self._ledger.fits if self._ledger else self.fits
        self.values = [fit.value for fit in self.fits]
        self.n = np.column_stack([domains.n(present) for present in self.present])

    def outcome(
        self,
        names: Sequence[str],
        estimate: np.ndarray,
        slopes: Sequence[Sequence[np.ndarray]],
        function: Callable[[Sequence[np.ndarray]], np.ndarray],
    ) -> Outcome:
        """`function` gives `estimate` (domains × statistics) from the measures; `slopes` follow `groups`."""
        domains = self.domains
        smooth = np.column_stack(
            [np.all(np.isfinite([*own, estimate[:, at]]), axis=0) for at, own in enumerate(slopes)]
        )
        for at, group in enumerate(self.groups):
            for place in group:
                smooth[:, at] &= self.fits[place].smooth
        slopes = [[np.where(smooth[:, at], slope, 0.0) for slope in own] for at, own in enumerate(slopes)]

        def pooled() -> tuple[Sample, Linearized]:
            assert domains.pool is not None
            return domains.pool.sample, self._linearized(domains.pool.sample.rows, slopes, domains.pool.sums)

        return Outcome(
            domains.sample,
            [*domains.labels(len(names)), ("statistic", pa.array(list(names) * domains.count, pa.string()))],
            estimate.ravel(),
            self.n.ravel(),
            cache(lambda: self._linearized(self._rows(), slopes, None)),
            lambda replicates: function(self._replicated(replicates)).reshape(replicates.count, -1),
            lambda: Membership(*domains.bind(domains.rows)[:2], domains.count, self.present),
            pooled if domains.pool else None,
            smooth.ravel(),
            accounts=self._ledger.accounts(self.groups, slopes) if self._ledger else None,
        )

    def _rows(self) -> Relation:
        rows = self.domains.rows
        for fit in self.fits:
            rows = rows.merged(fit.rows)
        return rows

    def _linearized(self, rows: Relation, slopes: Any, sums: Mapping[int, Expr] | None) -> Linearized:
        """The chain rule: u = Σ (slope of the formula) × (the measure's own linearized variable)."""
        terms: list[dict[int, tuple[Expr, np.ndarray]]] = [{} for _ in self.groups]
        for own, (group, factors) in zip(terms, zip(self.groups, slopes, strict=True), strict=True):
            for place, slope in zip(group, factors, strict=True):
                for value, factor in self.fits[place].terms:
                    known = own.get(id(value), (value, 0.0))[1]
                    own[id(value)] = (
                        value if sums is None else sums[id(value)],
                        known + slope * np.nan_to_num(factor),
                    )
        rows, domain, factors = self.domains.bind(
            rows, [factor for own in terms for _, factor in own.values()]
        )
        remaining, values = iter(factors), []
        for own, group in zip(terms, self.groups, strict=True):
            products = [sql.product_of([next(remaining), value]) for value, _ in own.values()]
            values.append(
                sql.total_of(products) if len(group) == 1 or len(products) == 1 else _sum_of_known(products)
            )
        size = self.domains.count * len(self.groups)
        return Linearized(rows, size, domain, tuple(values), tuple(self._shared(slopes, size)))

    def _shared(self, slopes: Any, size: int) -> Iterator[Shared]:
        found: dict[int, Shared] = {}
        for at, (group, factors) in enumerate(zip(self.groups, slopes, strict=True)):
            for place, slope in zip(group, factors, strict=True):
                for entries, loadings in self.fits[place].shared:
                    from scipy.sparse import coo_array

                    given = loadings.tocoo()
                    parts = [
                        (
                            np.nan_to_num(given.data) * slope[given.col],
                            given.row,
                            given.col * len(self.groups) + at,
                        )
                    ]
                    if id(entries) in found:
                        known = found[id(entries)].loadings.tocoo()
                        parts.append((known.data, known.row, known.col))
                    data, row, column = map(np.concatenate, zip(*parts, strict=True))
                    found[id(entries)] = Shared(
                        entries, coo_array((data, (row, column)), (given.shape[0], size)).tocsc()
                    )
        return iter(found.values())

    def _replicated(self, replicates: Replicates) -> list[np.ndarray]:
        values = sql.distinct(value for fit in self.fits if fit.of_totals for value, _ in fit.terms)
        place = {id(value): at for at, value in enumerate(values)}
        if values:
            rows, domain, _ = self.domains.bind(self._rows())
            totals = replicates.totals(rows, domain, self.domains.count, values)
        found = []
        for fit in self.fits:
            if fit.of_totals is not None:
                found.append(fit.of_totals(totals[..., [place[id(value)] for value, _ in fit.terms]]))
            elif fit.replicate is not None:
                found.append(fit.replicate(replicates))
        return found


def _either(ones: list[Expr]) -> Expr:
    ones = sql.distinct(ones)
    return ones[0] if len(ones) == 1 else sql.build("coalesce($first, $x)", first=ones[0], x=ones[1:])


def _sum_of_known(values: list[Expr]) -> Expr:
    """NULL only if all are."""
    known = sql.any_of(sql.build("$x IS NOT NULL", x=value) for value in values)
    return sql.when(known, sql.total_of(sql.build("coalesce($x, 0)", x=value) for value in values))


def outcome_of(
    catalogue: Catalogue, statistics: Sequence[Statistic], null_without_rows: bool = True
) -> Outcome:
    measured = Measured(catalogue, [statistic.places for statistic in statistics])
    factors = [
        item.factor(n) if item.factor else np.ones(len(n))
        for item, n in zip(statistics, measured.n.T, strict=True)
    ]
    for statistic, factor, n in zip(statistics, factors, measured.n.T, strict=True):
        measures = [catalogue.measures[place] for place in statistic.places]
        # No rows make a count of 0; of anything else they say nothing.
        if null_without_rows and not all(isinstance(item, Total) and item.at is None for item in measures):
            factor[n == 0] = np.nan

    def function(values: Sequence[np.ndarray]) -> np.ndarray:
        found = (calculus.evaluate(item.formula, [values[at] for at in item.places]) for item in statistics)
        return np.stack([value * factor for value, factor in zip(found, factors, strict=True)], axis=-1)

    with np.errstate(invalid="ignore"):
        slopes = [
            [
                slope * factor
                for slope in calculus.gradient(item.formula, [measured.values[at] for at in item.places])
            ]
            for item, factor in zip(statistics, factors, strict=True)
        ]
    return measured.outcome([item.name for item in statistics], function(measured.values), slopes, function)


def named_expressions(expressions: Any) -> list[tuple[str, str]]:
    pairs = (
        expressions.items()
        if isinstance(expressions, Mapping)
        else ((text, text) for text in listed(expressions, "expressions"))
    )
    found = [(str(name), text) for name, text in pairs]
    if not found:
        raise ExpressionError("Give at least one expression, such as 'avg(income)'.")
    return found


def expression_outcome(sample: Sample, expressions: Any, options: Options) -> Outcome:
    catalogue = Catalogue(Domains.of(sample, options))
    statistics = []
    for name, text in named_expressions(expressions):
        is_column = isinstance(text, str) and find_name(text, sample.rows.fields)
        tree = sql.column(text) if is_column else parse_expression(text)
        statistics.append(
            Statistic.of(
                name if isinstance(name, str) else shown(tree), calculus.formula_of(tree, catalogue.leaf)
            )
        )
    return outcome_of(catalogue, statistics)


def _unbiasing(n: np.ndarray) -> np.ndarray:
    return divided(n, n - 1.0)


_SIMPLE: dict[str, tuple[str, Any]] = {
    "total": ("sum", None),
    "mean": ("avg", None),
    "variance": ("var_pop", _unbiasing),
    "sd": ("stddev_pop", lambda n: np.sqrt(_unbiasing(n))),
}


def simple_outcome(sample: Sample, estimator: str, variables: Any, options: Options) -> Outcome:
    aggregate, factor = _SIMPLE[estimator]
    fields = [sample.rows.number(text, f"{estimator}()") for text in at_least_one(variables, estimator)]
    catalogue = Catalogue(Domains.of(sample, options))
    return outcome_of(
        catalogue, [Statistic.of(y.name, catalogue.formula(aggregate, [y]), factor) for y in fields]
    )


def ratio_outcome(sample: Sample, numerator: Any, denominator: Any, options: Options) -> Outcome:
    tops, bottoms = (
        [sample.rows.number(text, "ratio()") for text in at_least_one(side, "ratio")]
        for side in (numerator, denominator)
    )
    count = max(len(tops), len(bottoms))
    if {len(tops), len(bottoms)} - {1, count}:
        raise DesignError(
            f"ratio() got {len(tops)} numerators and {len(bottoms)} denominators. Give one, or as many."
        )
    catalogue, statistics = Catalogue(Domains.of(sample, options)), []
    for at in range(count):
        pair = [tops[at % len(tops)], bottoms[at % len(bottoms)]]
        totals = [catalogue.measure(Total, catalogue.domains.read(pair), side, 0.0) for side in (0, 1)]
        statistics.append(Statistic.of(f"{pair[0].name}/{pair[1].name}", ("truediv", *totals)))
    return outcome_of(catalogue, statistics)


def at_least_one(variables: Any, estimator: str) -> list[Any]:
    if not (found := listed(variables, f"{estimator}()")):
        raise DesignError(f"{estimator}() needs at least one variable.")
    return found


def linearized_variable(sample: Sample, expression: str, options: Options) -> tuple[Relation, Expr]:
    """u on every row of the sample: that of the row's own domain."""
    if not isinstance(expression, str):
        raise ExpressionError("linearized() takes one expression, as text.")
    outcome = expression_outcome(sample, expression, options)
    if outcome.smooth is not None and not outcome.smooth.all():
        raise ExpressionError(
            f"{expression!r} is undefined, or has no derivative, in some domain. Narrow it with where=."
        )
    imputed.check_linearized(sample, outcome.accounts, expression)
    linearized = outcome.linearized()
    rows, parts = (
        linearized.rows,
        [sql.build("coalesce($u, 0)", u=sql.when(_known(linearized.domain), linearized.values[0]))],
    )
    for shared in linearized.shared:
        if linearized.size > 1:
            raise DesignError(
                f"Every row moves {expression!r} in every domain. Ask for one domain, with where=."
            )
        entries: Sequence[Entry] = shared.entries
        rows, part = combination(rows, entries, shared.loadings.toarray()[:, 0])
        parts.append(part)
    return rows, sql.total_of(parts)


def _known(value: Expr | None) -> Expr:
    return sql.build("$x IS NOT NULL", x=value)
