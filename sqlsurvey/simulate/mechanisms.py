"""Response mechanisms: each sampled unit answers by itself, with a probability that the population fixes."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sqlsurvey.errors import DataError, DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import Names, listed
from sqlsurvey.language.sql import Expr
from sqlsurvey.simulate.population import Population


@dataclass(frozen=True)
class MCAR:
    """Missing completely at random: every unit responds with probability `rate`.

    >>> ss.simulate.MCAR(0.7)
    MCAR(rate=0.7)
    """

    rate: float

    def __post_init__(self) -> None:
        _check_rate(self.rate)


@dataclass(frozen=True)
class MAR:
    """Missing at random: the log odds of responding change by `slope` per standard deviation of `on`.

    With several columns, `slope` is one number for all or one for each. The population's mean probability
    is `rate`.

    >>> ss.simulate.MAR(0.7, on=["age", "income"], slope=[1, -0.5]).on
    ('age', 'income')
    """

    rate: float
    on: Names
    slope: float | Sequence[float] = 1.0

    def __post_init__(self) -> None:
        _check_rate(self.rate)
        on, slopes = listed(self.on, "on"), listed(self.slope, "slope")
        if not on:
            raise DesignError("MAR needs on=: the columns that response depends on. For none, use MCAR.")
        if len(slopes) not in (1, len(on)):
            raise DesignError(
                f"MAR has {len(on)} columns but {len(slopes)} slopes. Give one, or one for each."
            )
        for slope in slopes:
            _check_slope(slope)
        if not isinstance(self.on, str):
            object.__setattr__(self, "on", tuple(on))
        object.__setattr__(self, "slope", tuple(slopes) if len(slopes) > 1 else slopes[0])


@dataclass(frozen=True)
class NMAR:
    """Not missing at random: the log odds of responding change by `slope` per standard deviation of y itself.

    >>> ss.simulate.NMAR(0.7, slope=-1)
    NMAR(rate=0.7, slope=-1)
    """

    rate: float
    slope: float = 1.0

    def __post_init__(self) -> None:
        _check_rate(self.rate)
        _check_slope(self.slope)


Mechanism = MCAR | MAR | NMAR


def checked_mechanism(response: Any) -> Mechanism:
    if not isinstance(response, Mechanism):
        raise DesignError(
            f"response must be ss.simulate.MCAR(rate), MAR(rate, on) or NMAR(rate); not {response!r}."
        )
    return response


def response_probability(population: Population, response: Mechanism) -> Expr:
    if isinstance(response, MCAR):
        return sql.literal(float(response.rate))
    on = listed(response.on, "on") if isinstance(response, MAR) else [population.y.name]
    slopes = listed(response.slope, "slope")
    terms = []
    for text, slope in zip(on, slopes * (len(on) // len(slopes)), strict=True):
        value, spread = population.standardized(text, "on")
        if not spread:
            raise DataError(f"Response cannot depend on {text!r}, which is constant. Use MCAR.")
        terms.append(sql.product_of([sql.literal(float(slope)), value]))
    if response.rate == 1:
        return sql.literal(1.0)

    def probability(intercept: float) -> Expr:
        template = "1 / (1 + exp(least(-($intercept + $score), 700)))"
        return sql.build(template, intercept=float(intercept), score=sql.total_of(terms))

    def excess(intercept: float) -> float:
        return population.facts([sql.build("avg($p)", p=probability(intercept))])[0] - response.rate

    from scipy.optimize import brentq

    reach = 4.0
    while excess(-reach) > 0 or excess(reach) < 0:
        reach *= 4
    return probability(brentq(excess, -reach, reach, xtol=1e-10))


def _check_rate(rate: Any) -> None:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 < float(rate) <= 1:
        raise DesignError(f"The response rate must be above 0 and at most 1 (70% is 0.7), not {rate!r}.")


def _check_slope(slope: Any) -> None:
    if not isinstance(slope, numbers.Real) or not math.isfinite(slope):
        raise DesignError(f"slope must be a finite number, not {slope!r}.")
