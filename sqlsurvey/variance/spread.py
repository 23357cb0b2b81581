"""Sampling errors behind one interface, whether they come from linearization or from replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation


@dataclass(frozen=True, eq=False)
class Spread:
    """The variance of each output, and a way to the covariances of any of them."""

    variances: np.ndarray
    covariance: Callable[[np.ndarray], np.ndarray]
    left_out: np.ndarray | None = None  # for each output, the replicates in which it is undefined


class Replicates(Protocol):
    """What estimators need of `Sample.replicates`. All weights are final: each adjustment has been redone."""

    @property
    def method(self) -> str: ...

    @property
    def count(self) -> int: ...

    @property
    def degrees_of_freedom(self) -> int | None:
        """One number for every domain, or None where each counts its own units and strata."""

    def totals(self, rows: Relation, group: Expr, groups: int, values: Sequence[Expr]) -> np.ndarray:
        """Σ weight × value, as replicates × groups × values. A NULL group or value adds nothing."""

    def check_room(self, each: int) -> None:
        """Refuse to hold this many numbers for each replicate, if they would not fit."""

    def expand(self, rows: Relation) -> tuple[Relation, Expr, Expr]:
        """Each row once for each replicate, never stored; with the replicate's number and its weight."""

    def spread(self, estimates: np.ndarray, replicated: np.ndarray) -> Spread:
        """From the full-sample estimates, and replicates × outputs with NaN where one is undefined."""
