"""Undo a sample's adjustments: z = w·u − Σ (weight before the step)·load·x′B, with each B solved in numpy."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry, combination, crossproduct, scaled
from sqlsurvey.structure.sample import Adjustment, Sample
from sqlsurvey.variance.linearized import Linearized


@dataclass(frozen=True, eq=False)
class Part:
    """Some of the components of z: the estimator's own, or the auxiliary variables of one adjustment."""

    entries: tuple[Entry, ...]
    size: int
    weight: Expr
    scope: Expr | None = None
    step: Adjustment | None = None

    @property
    def weighted(self) -> list[Entry]:
        return scaled(self.entries, self.weight)


class Residuals:
    """Every output's z as a combination of a few sparse parts, so that no domain needs a residual."""

    def __init__(self, sample: Sample, linearized: Linearized) -> None:
        self.rows = linearized.rows
        self._given = linearized.as_shared()
        self.parts = [
            Part(item.entries, item.loadings.shape[0], sample.weight, item.scope) for item in self._given
        ]
        self._moments: list[tuple[Adjustment, list[Any]]] = []
        carried: list[Expr | None] = [None] * len(self.parts)
        for step in reversed(sample.adjustments):
            x = scaled(step.entries, step.sensitivity)
            moments = [
                crossproduct(
                    self.rows,
                    x,
                    scaled(part.entries, sql.product_of([step.before, factor])),
                    (step.size, part.size),
                    within=step.cluster,
                ).tocsc()
                for part, factor in zip(self.parts, carried, strict=True)
            ]
            self._moments.append((step, moments))
            carried = [*(sql.product_of([factor, step.g]) for factor in carried), step.load]
            self.parts.append(
                Part(step.entries, step.size, sql.product_of([step.before, step.load]), step=step)
            )

    def loadings(self, outputs: np.ndarray) -> list[Any]:
        """For each part, components × outputs: sparse for the estimator's, and dense −B for a step's."""
        found = [item.loadings.tocsc()[:, outputs] for item in self._given]
        for step, moments in self._moments:
            sums = [dense(moment @ known) for moment, known in zip(moments, found, strict=True)]
            found.append(-step.solve(sum(sums[1:], sums[0])))
        return found

    def touching(self, outputs: np.ndarray) -> list[Any]:
        """For each part, the components whose rows are an output's own: all of each partition it meets."""
        from scipy.sparse import csr_array

        found = [_pattern(item.loadings.tocsc()[:, outputs]) for item in self._given]
        for step, moments in self._moments:
            met = sum(_pattern(moment) @ known for moment, known in zip(moments, found, strict=True))
            member = csr_array((np.ones(step.size), (np.arange(step.size), step.partitions)))
            found.append(_pattern(member @ _pattern(member.T @ met)))
        return found


def dense(matrix: Any) -> np.ndarray:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _pattern(matrix: Any) -> Any:
    pattern = matrix.copy()
    pattern.data = np.ones(len(pattern.data))
    return pattern


def residual(sample: Sample, value: Expr) -> tuple[Relation, Expr]:
    """e = u − x′B under the latest adjustment, for u = `value`. NULL is read as 0."""
    if not sample.adjustments:
        raise DesignError("Residuals belong to a calibration. Call calibrate() or assume_calibrated() first.")
    step, rows = sample.adjustments[-1], sample.rows
    response = [Entry(sql.literal(0), sql.product_of([step.before, value]))]
    moments = crossproduct(
        rows, scaled(step.entries, step.sensitivity), response, (step.size, 1), within=step.cluster
    )
    rows, fitted = combination(rows, step.entries, step.solve(moments.toarray())[:, 0])
    return rows, sql.build("coalesce($value, 0) - $fitted", value=value, fitted=fitted)
