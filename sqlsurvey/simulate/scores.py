"""Imputation classes by the score method, formed anew in each replicate."""

import numpy as np

from sqlsurvey.simulate.batch import Batch, Groups
from sqlsurvey.simulate.linear import cell_totals, divided, solve

_NEWTON_STEPS = 25
_LLOYD_STEPS = 100


def scores(batch: Batch, responded: np.ndarray, mass: np.ndarray, score: str) -> np.ndarray:
    """A row for each score: predicted y, estimated response probability, or both."""
    found = []
    if score != "response":
        known = mass * responded
        found.append(_fitted(batch, known, known * batch.values["y"][0]))
    if score != "y":
        found.append(_propensity(batch, responded, mass))
    return np.array(found)


def _fitted(batch: Batch, mass: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """x′B in each replicate, where (Σ mass·x·x′) B = Σ x·moments."""
    x = batch.values["regressors"]
    gram = np.empty((len(x), len(x), batch.count))
    for i, j in zip(*np.triu_indices(len(x)), strict=True):
        gram[i, j] = gram[j, i] = batch.total(mass * x[i] * x[j])
    coefficients, _ = solve(gram, np.array([[batch.total(row * moments)] for row in x]))
    return (x * coefficients[:, 0][:, batch.replicate]).sum(0)


def _propensity(batch: Batch, responded: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Logistic regression. Where x separates the respondents, the steps run out with the order settled."""
    odds, moving = np.zeros(batch.size), np.ones(batch.size, dtype=bool)
    probability = np.full(batch.size, 0.5)
    for _ in range(_NEWTON_STEPS):
        step = _fitted(batch, mass * probability * (1 - probability), mass * (responded - probability))
        odds += step * moving
        probability = 1 / (1 + np.exp(-np.clip(odds, -30, 30)))
        moving &= batch.replicates.shared(np.abs(step) > 1e-7) > 0
        if not moving.any():
            break
    return probability


class Splitter:
    def __init__(self, batch: Batch, values: np.ndarray) -> None:
        self._batch, self._values = batch, values
        self._shares = _shares(batch.replicates, values[0])
        sizes = batch.replicates.shared(np.ones(batch.size))
        centred = [row - batch.replicates.shared(row) / sizes for row in values]
        self._standard = np.array(
            [divided(row, np.sqrt(batch.replicates.shared(row**2) / sizes), 0) for row in centred]
        )

    def quantiles(self, count: int) -> np.ndarray:
        """Classes of equal size. Two scores make about √count bands by the first, cut by the second."""
        label = (self._shares * count).astype(np.int64)
        if len(self._values) == 1:
            return label
        bands = round(np.sqrt(count))
        band = label * bands // count
        first, stop = (-(-edge * count // bands) for edge in (band, band + 1))
        inside = _shares(self._batch.replicates.split(band), self._values[1])
        return first + (inside * (stop - first)).astype(np.int64)

    def kmeans(self, count: int) -> np.ndarray:
        """Lloyd's algorithm on the standardized scores, from the classes of equal size."""
        label, rows = self.quantiles(count), np.arange(self._batch.size)
        for _ in range(_LLOYD_STEPS):
            replicate, points = self._batch.replicate[rows], self._standard[:, rows]
            centres = _centres(replicate, self._batch.count, label[rows], count, points)
            nearest = _nearest(np.nan_to_num(centres, nan=np.inf), replicate, points)
            changed = np.bincount(replicate, nearest != label[rows], self._batch.count) > 0
            label[rows] = nearest
            if not len(rows := rows[changed[replicate]]):
                break
        return label

    def merged(self, label: np.ndarray, count: int, responded: np.ndarray, fewest: int) -> Groups:
        """The classes, after each with too few donors has joined the nearest that has enough."""
        batch = self._batch
        enough = cell_totals(batch.replicate, batch.count, label, count, responded[None])[0] >= fewest
        short = np.flatnonzero(~enough[batch.replicate, label])
        centres = _centres(batch.replicate, batch.count, label, count, self._standard)
        replicate, label = batch.replicate[short], label.copy()
        label[short] = _nearest(
            np.where(enough, centres, np.inf), replicate, centres[:, replicate, label[short]]
        )
        return batch.replicates.split(label)


def _shares(groups: Groups, values: np.ndarray) -> np.ndarray:
    """The share of its group that lies below each row. Equal values all get the share at their middle."""
    order = np.lexsort((values, groups.index))
    group, value = groups.index[order], values[order]
    is_first = np.ones(len(order), dtype=bool)
    is_first[1:] = (group[1:] != group[:-1]) | (value[1:] != value[:-1])
    edges = np.append(np.flatnonzero(is_first), len(order))
    middle = ((edges[:-1] + edges[1:]) / 2)[np.cumsum(is_first) - 1]
    sizes = groups.sizes
    shares = np.empty(len(order))
    shares[order] = (middle - (np.cumsum(sizes) - sizes)[group]) / sizes[group]
    return shares


def _centres(
    replicate: np.ndarray, replicates: int, label: np.ndarray, count: int, points: np.ndarray
) -> np.ndarray:
    """Scores × replicates × classes; NaN for an empty class."""
    totals = cell_totals(replicate, replicates, label, count, np.vstack([np.ones(len(label)), points]))
    return divided(totals[1:], totals[0])


def _nearest(centres: np.ndarray, replicate: np.ndarray, points: np.ndarray) -> np.ndarray:
    best, label = np.full(len(replicate), np.inf), np.zeros(len(replicate), dtype=np.int64)
    for number in range(centres.shape[2]):
        distance = ((points - np.ascontiguousarray(centres[:, :, number])[:, replicate]) ** 2).sum(0)
        np.putmask(label, distance < best, number)
        np.minimum(best, distance, out=best)
    return label
