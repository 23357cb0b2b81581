"""Imputation classes by cross-classification, formed anew in each replicate."""

from collections.abc import Sequence

import numpy as np

from sqlsurvey.simulate.batch import Batch, Groups
from sqlsurvey.simulate.imputing import Tier
from sqlsurvey.simulate.linear import divided, solve


def cross_tiers(
    batch: Batch, responded: np.ndarray, mass: np.ndarray, levels: Sequence[int], fewest: int, by_test: bool
) -> list[Tier]:
    """Cross all variables; for the rows whose class fails a constraint, drop one and try again.

    A class needs `fewest` donors, and more donors than the recipients who still wait in it. After the last
    variable, the whole sample serves whoever is left.
    """
    codes = batch.values["categories"].astype(np.int64)
    active = np.ones((len(levels), batch.count), dtype=bool)
    tests = _Tests(batch, responded, mass, levels) if by_test and len(levels) > 1 else None
    waiting, tiers = np.ones(batch.size, dtype=bool), []
    for left in range(len(levels), 0, -1):
        classes: Groups = batch.replicates
        for code, used in zip(codes, active, strict=True):
            classes = classes.split(code * used[batch.replicate])
        donors = classes.shared(responded)
        serves = waiting & (donors >= fewest) & (donors > classes.shared(waiting & ~responded))
        tiers.append(Tier(classes, serves))
        waiting = waiting & ~serves
        if not waiting.any():
            return tiers
        dropped = tests.least_significant(active) if tests and left > 1 else left - 1
        active[dropped, np.arange(batch.count)] = False
    return [*tiers, Tier(batch.replicates, waiting)]


class _Tests:
    """Partial F tests in the additive model of the respondents' y."""

    def __init__(self, batch: Batch, responded: np.ndarray, mass: np.ndarray, levels: Sequence[int]) -> None:
        mass = mass * responded
        y = batch.values["y"][0]
        y = y - divided(batch.replicates.shared(mass * y), batch.replicates.shared(mass), 0)
        size, starts = 1 + sum(levels), np.cumsum([1, *levels[:-1]])
        columns = [
            np.zeros(batch.size, dtype=np.int64),
            *(batch.values["categories"].astype(np.int64) + starts[:, None]),
        ]

        def sums(place: np.ndarray, places: int, values: np.ndarray) -> np.ndarray:
            return np.bincount(place * batch.count + batch.replicate, values, places * batch.count)

        gram = np.sum([sums(a * size + b, size**2, mass) for a in columns for b in columns], axis=0)
        self._gram = gram.reshape(size, size, batch.count)
        self._moments = np.sum([sums(a, size, mass * y) for a in columns], axis=0).reshape(
            size, 1, batch.count
        )
        self._squares, self._donors = batch.total(mass * y * y), batch.total(responded)
        self._variable = np.repeat(np.arange(len(levels)), levels)

    def least_significant(self, active: np.ndarray) -> np.ndarray:
        from scipy.special import fdtrc

        residual, rank = self._fit(active)
        freedom = np.maximum(self._donors - rank, 1)
        noise = np.maximum(residual, 1e-12 * self._squares) / freedom
        p_values, statistics = np.full(active.shape, -1.0), np.zeros(active.shape)
        for at in range(len(active)):
            without, smaller = self._fit(active & (np.arange(len(active)) != at)[:, None])
            lost = np.maximum(rank - smaller, 1)
            statistics[at] = divided(np.maximum(without - residual, 0) / lost, noise, 0) * (rank > smaller)
            p_values[at] = np.where(active[at], fdtrc(lost, freedom, statistics[at]), -1)
        # Where p-values underflow alike, the smaller F loses; then the later variable.
        return np.lexsort((-statistics, p_values), axis=0)[-1]

    def _fit(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual sum of squares, and the number of coefficients."""
        used = np.vstack([np.ones(active.shape[1], dtype=bool), active[self._variable]])
        gram, moments = self._gram * used * used[:, None], self._moments * used[:, None]
        # Solving for the matrix's own columns gives a projection, whose trace is the rank.
        solution, _ = solve(gram, np.concatenate([moments, gram], axis=1))
        explained = (solution[:, 0] * moments[:, 0]).sum(0)
        return self._squares - explained, np.einsum("iir->r", solution[:, 1:]).round()
