"""The aggregates that are smooth functions of totals: their values, and their linearized variables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sqlsurvey.estimators.domains import Domains, Reading
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry
from sqlsurvey.variance.spread import Replicates


@dataclass(frozen=True, eq=False)
class Fit:
    """A measure in each domain. Its linearized variable is the sum of what `terms` and `shared` give."""

    value: np.ndarray
    rows: Relation  # `Domains.rows`, with whatever the expressions below need
    terms: list[
        tuple[Expr, np.ndarray]
    ]  # a row-level value, NULL off the measure's rows, and each domain's factor
    # For rows outside a domain that move it too: entries, and a sparse components × domains array of factors.
    shared: list[tuple[tuple[Entry, ...], Any]] = field(default_factory=list)
    # On replicates, either a function of the totals of the terms' values, or a way to replicates × domains.
    of_totals: Callable[[np.ndarray], np.ndarray] | None = None
    replicate: Callable[[Replicates], np.ndarray] | None = None
    smooth: np.ndarray | bool = True  # false in a domain where it has a value but no linearized variable


class Measure(ABC):
    """One number for each domain, from the rows of a reading."""

    linear = False  # whether the first pass gives all that its variance needs

    def __init__(self, reading: Reading) -> None:
        self.reading = reading

    @property
    def summed(self) -> list[Expr]:
        """What the first pass must total."""
        return [self.reading.one, *self.reading.values]

    @classmethod
    @abstractmethod
    def fit_all(cls, measures: Sequence[Any], domains: Domains) -> list[Fit]:
        """Fit all of a call's measures of this class, so that they can share passes."""


class Total(Measure):
    """Σ w y for the reading's value `at`, or for None the count Σ w. Over no rows it is `empty`."""

    linear = True

    def __init__(self, reading: Reading, at: int | None, empty: float) -> None:
        super().__init__(reading)
        self.at, self.empty = at, empty

    @property
    def summed(self) -> list[Expr]:
        return [self.reading.one if self.at is None else self.reading.values[self.at]]

    @classmethod
    def fit_all(cls, measures: Sequence["Total"], domains: Domains) -> list[Fit]:
        return [measure._fit(domains) for measure in measures]

    def _fit(self, domains: Domains) -> Fit:
        [summed], known, empty = self.summed, domains.n(self.reading.one) > 0, self.empty

        def of_totals(totals: np.ndarray) -> np.ndarray:
            return np.where(known, totals[..., 0], empty)

        value = of_totals(domains.total(summed)[:, None])
        return Fit(value, domains.rows, [(summed, np.ones(domains.count))], of_totals=of_totals)


class Mean(Measure):
    linear = True

    def __init__(self, reading: Reading, at: int) -> None:
        super().__init__(reading)
        self.at = at

    @property
    def summed(self) -> list[Expr]:
        return [self.reading.one, self.reading.values[self.at]]

    @classmethod
    def fit_all(cls, measures: Sequence["Mean"], domains: Domains) -> list[Fit]:
        fits = []
        for measure in measures:
            one, y = measure.summed
            size = domains.total(one)
            mean = divided(domains.total(y), size)
            terms = [(one, divided(-mean, size)), (y, divided(1.0, size))]
            fits.append(Fit(mean, domains.rows, terms, of_totals=lambda t: divided(t[..., 1], t[..., 0])))
        return fits


class Comoment(Measure):
    """The population covariance of two values of a reading, from a second pass around their means."""

    def __init__(self, reading: Reading, first: int, second: int) -> None:
        super().__init__(reading)
        self.pair = (reading.values[first], reading.values[second])

    @classmethod
    def fit_all(cls, measures: Sequence["Comoment"], domains: Domains) -> list[Fit]:
        sizes = {id(y): domains.total(item.reading.one) for item in measures for y in item.pair}
        values = sql.distinct(y for item in measures for y in item.pair)
        means = [np.nan_to_num(divided(domains.total(y), sizes[id(y)])) for y in values]
        rows, domain, centres = domains.bind(domains.rows, means)
        rows, centred = rows.define(
            "centred", [sql.build("$y - $c", y=y, c=c) for y, c in zip(values, centres, strict=True)]
        )
        deviation = dict(zip(map(id, values), centred, strict=True))
        pairs = [[deviation[id(y)] for y in item.pair] for item in measures]
        bases = [
            [item.reading.one, a, b, sql.product_of([a, b])]
            for item, (a, b) in zip(measures, pairs, strict=True)
        ]
        totals = domains.sum_up(rows, domain, [value for basis in bases for value in basis])
        fits = []
        for basis, own in zip(bases, np.split(totals, len(bases), axis=1), strict=True):
            value, (size, a, b, _) = _covariance(own), own.T
            a, b = divided(a, size), divided(b, size)
            factors = [divided(top, size) for top in (a * b - value, -b, -a, 1.0)]
            fits.append(Fit(value, rows, list(zip(basis, factors, strict=True)), of_totals=_covariance))
        return fits


def _covariance(totals: np.ndarray) -> np.ndarray:
    a, b, product = (divided(totals[..., at], totals[..., 0]) for at in (1, 2, 3))
    # A constant deviates from its rounded mean by one constant, and must come out as exactly 0.
    return np.where(np.abs(product - a * b) <= 1e-12 * np.abs(product), 0.0, product - a * b)


def divided(top: Any, bottom: Any) -> np.ndarray:
    """NaN where the divisor is 0."""
    return top / np.where(bottom == 0, np.nan, bottom)
