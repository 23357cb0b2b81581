"""What all replicate weights share: the variance formula, and the limits on size."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import flag
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.variance.spread import Spread

MOST_TOTALS = 50_000_000  # replicates × domains × sums; that is 400 MB
MOST_COPIES = 2_000_000_000  # rows × replicates that one pass may read
MOST_COLUMNS = 5000
_FEWER = "Use fewer replicates, as in replicate('dagjk', replicates=50), or linearization"


@dataclass(frozen=True, eq=False)
class Rule:
    """V = Σ coefficient·(θ_r − θ₀)², around the full-sample estimate under `mse`, or else their mean."""

    method: str
    coefficients: np.ndarray
    mse: bool
    row_count: int

    def __post_init__(self) -> None:
        flag(self.mse, "mse")


class ReplicateWeights(ABC):
    """The `Replicates` of a sample. The rows given to any method must have grown from that sample's."""

    def __init__(self, rule: Rule) -> None:
        self.rule, self.method, self.count = rule, rule.method, len(rule.coefficients)

    @property
    @abstractmethod
    def degrees_of_freedom(self) -> int | None: ...

    def totals(self, rows: Relation, group: Expr, groups: int, values: Sequence[Expr]) -> np.ndarray:
        self.check_room(groups * len(values))
        rows, [group] = rows.define("group", [group])
        distinct = sql.distinct(values)
        totals = self._totals(rows, group, groups, distinct)
        if len(distinct) == len(values):
            return totals
        place = {id(value): at for at, value in enumerate(distinct)}
        return totals[..., [place[id(value)] for value in values]]

    def expand(self, rows: Relation) -> tuple[Relation, Expr, Expr]:
        if (copies := self.rule.row_count * self.count) > MOST_COPIES:
            raise DesignError(
                f"This would read each of {self.rule.row_count:,} rows for each of {self.count:,} "
                f"replicates, {copies:,} in all; the limit is {MOST_COPIES:,}. {_FEWER}."
            )
        return self._expand(rows)

    def columns(self, rows: Relation) -> tuple[Relation, list[Expr]]:
        """Each replicate's weight as a column of its own."""
        if self.count > MOST_COLUMNS:
            raise DesignError(
                f"A table of {self.count:,} replicate weights is too wide; the limit is {MOST_COLUMNS:,}. "
                "Use fewer replicates, as in replicate('dagjk', replicates=50)."
            )
        return self._columns(rows)

    def check_room(self, each: int) -> None:
        if self.count * each > MOST_TOTALS:
            raise DesignError(
                f"{self.count:,} replicates of {each:,} sums each make {self.count * each:,} numbers; "
                f"the limit is {MOST_TOTALS:,}. {_FEWER}; or ask for fewer domains at a time."
            )

    def spread(self, estimates: np.ndarray, replicated: np.ndarray) -> Spread:
        coefficients = self.rule.coefficients
        counted = (coefficients > 0)[:, None]
        defined = np.isfinite(replicated) & counted
        known = np.isfinite(estimates) & (defined.any(axis=0) | ~counted.any())
        deviations = np.where(defined, replicated, 0.0)
        deviations -= np.where(known, estimates, 0.0)
        deviations *= defined
        if not self.rule.mse:
            deviations -= deviations.sum(axis=0) / np.maximum(defined.sum(axis=0), 1)
            deviations *= defined
        deviations *= np.sqrt(coefficients)[:, None]
        deviations[:, ~known] = np.nan
        return Spread(
            np.einsum("ij,ij->j", deviations, deviations),
            lambda outputs: deviations[:, outputs].T @ deviations[:, outputs],
            np.where(np.isfinite(estimates), counted.sum() - defined.sum(axis=0), 0),
        )

    @abstractmethod
    def _totals(self, rows: Relation, group: Expr, groups: int, values: Sequence[Expr]) -> np.ndarray:
        """As `totals`, where `group` is a column and no value is repeated."""

    @abstractmethod
    def _expand(self, rows: Relation) -> tuple[Relation, Expr, Expr]: ...

    @abstractmethod
    def _columns(self, rows: Relation) -> tuple[Relation, list[Expr]]: ...


def read_rho(rho: Any, method: str) -> float:
    """Fay's factor."""
    if isinstance(rho, bool) or not isinstance(rho, int | float | np.number) or not 0 <= rho < 1:
        raise DesignError(f"rho is Fay's factor: a number from 0 to below 1, such as 0.5; not {rho!r}.")
    if rho and method != "brr":
        raise DesignError(
            f"rho is Fay's factor for method='brr', and has no part in {method!r}. Leave it out."
        )
    return float(rho)
