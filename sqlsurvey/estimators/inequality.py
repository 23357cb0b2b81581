"""The aggregates that depend on the order of the values: quantiles, poverty and inequality.

Their linearized variables are Osier's (2009). On replicates they are computed anew, the poverty line too.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from sqlglot import exp

from sqlsurvey.errors import warn
from sqlsurvey.estimators.distribution import Distribution
from sqlsurvey.estimators.domains import Domains, Reading
from sqlsurvey.estimators.measures import Fit, Measure, divided
from sqlsurvey.estimators.ranking import AT_MOST, BELOW, Ranking, strictly
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.fields import Field
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.checks import Check, enforce
from sqlsurvey.structure.products import Entry
from sqlsurvey.variance.spread import Replicates

NAMES = ("median", "quantile", "poverty_rate", "poverty_gap", "gini", "quintile_share_ratio")
_LINE = 0.6  # of the median, unless poverty_rate is given another share


class Ranked(Measure):
    """One of NAMES. `constant` is a quantile's probability, or the poverty line as a share of the median."""

    def __init__(self, reading: Reading, name: str, constant: float | None) -> None:
        super().__init__(reading)
        self.name = "quantile" if name == "median" else name
        self.constant = constant if constant is not None else 0.5 if name == "median" else _LINE

    @property
    def probs(self) -> list[float]:
        return {"quantile": [self.constant], "quintile_share_ratio": [0.2, 0.8]}.get(self.name, [])

    @property
    def is_extreme(self) -> bool:
        """The least or the greatest value, whose error no sample can tell."""
        return self.probs in ([0.0], [1.0])

    @classmethod
    def fit_all(cls, measures: Sequence["Ranked"], domains: Domains) -> list[Fit]:
        sample = domains.sample
        whole = _Rankings(measures, *domains.bind(domains.rows)[:2], domains.count, sample.weight)
        again = _Replicated(whole)
        fits = []
        for measure in measures:
            fit = _FITS[measure.name](measure, whole.within(measure), whole)
            slopes = [factor for _, factor in fit.terms] + [
                loadings.toarray()[0] for _, loadings in fit.shared
            ]
            smooth = np.asarray(np.isfinite(slopes).all(axis=0) & (not measure.is_extreme))
            terms = [(value, np.where(smooth, factor, 0.0)) for value, factor in fit.terms]
            fits.append(replace(fit, terms=terms, smooth=smooth, replicate=partial(again.value, measure)))
        return fits


class _Nation:
    """A variable on every row that has it, whatever the domain: where the poverty line is drawn."""

    def __init__(self, ranking: Ranking) -> None:
        self.ranking, [self.median] = ranking, ranking.quantiles([0.5])

    @cached_property
    def influence(self) -> tuple[tuple[Entry, ...], float]:
        """The median's linearized variable, as entries and their factor."""
        _, [half] = self.ranking.bound([f"{AT_MOST} - $half"], a=self.median, half=np.array([0.5]))
        return (Entry(sql.literal(0), half),), -self.ranking.sparsity(self.median)[0]


class _Rankings:
    """A call's variables in each domain and in the nation: once, or in each of `copies` replicates."""

    def __init__(
        self,
        measures: Sequence[Ranked],
        rows: Relation,
        domain: Expr,
        domains: int,
        weight: Expr,
        copy: Expr | None = None,
        copies: int = 1,
    ) -> None:
        self.measures, self.rows, self.domain, self.domains = measures, rows, domain, domains
        self._weight, self._copy, self._copies = weight, copy, copies
        self._within: dict[Reading, Ranking] = {}
        self._nations: dict[str, _Nation] = {}

    def within(self, measure: Ranked) -> Ranking:
        if (reading := measure.reading) not in self._within:
            group = self.domain
            if self._copy is not None:
                group = sql.build("$copy * $count + $own", copy=self._copy, count=self.domains, own=group)
            ranking = Ranking(self.rows, group, self._copies * self.domains, reading.values[0], self._weight)
            ranking.quantiles([p for item in self.measures if item.reading is reading for p in item.probs])
            self._within[reading] = ranking
        return self._within[reading]

    def nation(self, measure: Ranked) -> _Nation:
        [y] = measure.reading.fields
        if (key := y.sql.sql("duckdb")) not in self._nations:
            if isinstance(self.domain, exp.Literal) and measure.reading.filter is None:
                ranking = self.within(measure)
            elif self._copy is None:
                enforce(self.rows, [_finite(y)])
                ranking = Ranking(self.rows, sql.literal(0), 1, y.sql, self._weight)
            else:
                ranking = Ranking(self.rows, self._copy, self._copies, y.sql, self._weight)
            self._nations[key] = _Nation(ranking)
        return self._nations[key]

    def line(self, measure: Ranked) -> np.ndarray:
        return np.repeat(measure.constant * self.nation(measure).median, self.domains)

    def value(self, measure: Ranked) -> np.ndarray:
        ranking = self.within(measure)
        match measure.name:
            case "quantile":
                return ranking.quantiles(measure.probs)[0]
            case "poverty_rate":
                return ranking.poverty_rate(self.line(measure))
            case "poverty_gap":
                return 1 - divided(ranking.median_of_poor(self.line(measure)), self.line(measure))
            case "gini":
                return ranking.gini()
        return divided(*ranking.fifths[::-1])


class _Replicated:
    """The same rankings in all replicates, made when first needed and shared by the call's measures."""

    def __init__(self, whole: _Rankings) -> None:
        self._whole = whole
        self._rankings: _Rankings | None = None

    def value(self, measure: Ranked, replicates: Replicates) -> np.ndarray:
        whole = self._whole
        if self._rankings is None:
            replicates.check_room(8 * whole.domains)
            rows, copy, weight = replicates.expand(whole.rows)
            self._rankings = _Rankings(
                whole.measures, rows, whole.domain, whole.domains, weight, copy, replicates.count
            )
            if replicates.method == "jackknife" and any(item.name != "gini" for item in whole.measures):
                warn(
                    "The delete-one jackknife is not consistent for quantiles, or for indicators that rest "
                    "on them, so their errors can be far off. Use 'bootstrap', 'brr' or linearization."
                )
            if any(item.is_extreme for item in whole.measures):
                warn("Replicates cannot tell the error of a least or greatest value. Use p inside 0 to 1.")
        return self._rankings.value(measure).reshape(replicates.count, whole.domains)


def _finite(y: Field) -> Check:
    holds = sql.build("$y IS NULL OR abs($y) < $inf", y=y.sql, inf=np.inf)
    advice = "The poverty line rests on all rows, also outside the domain. Make those values NULL."
    return Check(holds, repr(y.name), "is infinite or undefined", advice)


def _quantile(measure: Ranked, ranking: Ranking, rankings: _Rankings) -> Fit:
    value = rankings.value(measure)
    rows, [reached] = ranking.bound([AT_MOST], a=value)
    step = ranking.sparsity(value)
    return Fit(value, rows, [(reached, -step), (measure.reading.one, measure.constant * step)])


def _through_line(
    measure: Ranked, rankings: _Rankings, slope: np.ndarray
) -> list[tuple[tuple[Entry, ...], object]]:
    """What every row of the nation adds to each domain's statistic, which has this slope in the line."""
    from scipy.sparse import coo_array

    entries, factor = rankings.nation(measure).influence
    places = (np.zeros(len(slope), dtype=int), np.arange(len(slope)))
    return [(entries, coo_array((slope * measure.constant * factor, places), shape=(1, len(slope))))]


def _poverty_rate(measure: Ranked, ranking: Ranking, rankings: _Rankings) -> Fit:
    value, line = rankings.value(measure), rankings.line(measure)
    rows, [poor] = ranking.bound([BELOW], a=strictly(line))
    terms = [(poor, 1 / ranking.size), (measure.reading.one, -value / ranking.size)]
    return Fit(value, rows, terms, _through_line(measure, rankings, ranking.near(line)[0]))


def _poverty_gap(measure: Ranked, ranking: Ranking, rankings: _Rankings) -> Fit:
    line = rankings.line(measure)
    middle = ranking.median_of_poor(line)
    templates = [BELOW, AT_MOST.replace("$a", "$middle")]
    rows, [poor, reached] = ranking.bound(templates, a=strictly(line), middle=middle)
    step = divided(ranking.sparsity(middle), line)
    slope = divided(middle, line**2) - ranking.near(line)[0] * ranking.size * step / 2
    terms = [(poor, -step / 2), (reached, step)]
    return Fit(1 - divided(middle, line), rows, terms, _through_line(measure, rankings, slope))


def _gini(measure: Ranked, ranking: Ranking, rankings: _Rankings) -> Fit:
    value, rows = rankings.value(measure), ranking.rows
    # Rows without weight have a linearized value too, which a calibration's regression may need.
    every = Distribution(rows, ranking.group, ranking.count, ranking.y, ranking.weight, weightless=True)
    steps, names = every.steps(), sql.fresh_list("step", 3)
    shortfall = sql.build("$y * $n - $amount", y=steps.value, n=steps.running, amount=steps.running_amount)
    query = sql.build(
        "SELECT $value AS $name FROM $steps",
        value=[steps.domain, steps.value, shortfall],
        name=names,
        steps=steps.query,
    )
    stored = rows.engine.materialize(query)
    on = sql.build("$a = $b AND $x = $y", a=ranking.group, b=names[0], x=ranking.y, y=names[1])
    terms = [
        (names[2], divided(2.0, ranking.size * ranking.amount)),
        (ranking.y, divided(-1 - value, ranking.amount)),
        (measure.reading.one, (1 - value) / ranking.size),
    ]
    return Fit(value, rows.joined(stored.table, on, stored), terms)


def _quintile_share_ratio(measure: Ranked, ranking: Ranking, rankings: _Rankings) -> Fit:
    value, (low, high) = rankings.value(measure), ranking.quantiles(measure.probs)
    near_low, near_high = ranking.near(low)[1], ranking.near(high)[1]
    top = "CASE WHEN $y > $high THEN $y - $near_high WHEN $y <= $high THEN 0 END"
    bottom = "CASE WHEN $y <= $low THEN $y - $near_low WHEN $y > $low THEN 0 END"
    rows, parts = ranking.bound([top, bottom], low=low, high=high, near_low=near_low, near_high=near_high)
    scale = divided(1.0, ranking.fifths[0])
    factors = [scale, -value * scale, 0.2 * (near_high - value * near_low) * scale]
    return Fit(value, rows, list(zip([*parts, measure.reading.one], factors, strict=True)))


_FITS = {
    "quantile": _quantile,
    "poverty_rate": _poverty_rate,
    "poverty_gap": _poverty_gap,
    "gini": _gini,
    "quintile_share_ratio": _quintile_share_ratio,
}
