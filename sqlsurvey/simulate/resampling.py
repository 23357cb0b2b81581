"""The jackknife and the Rao-Wu bootstrap of first-stage units, by the rules of `Design.replicate`.

A resample in which the estimate is undefined is left out.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from sqlsurvey.errors import DesignError
from sqlsurvey.sampling.sampler import Sampler
from sqlsurvey.simulate.batch import Batch
from sqlsurvey.simulate.linear import Estimate, cell_totals

_MOST_TOTALS = 500_000
_Totals = tuple[np.ndarray, np.ndarray]


def check_resampling(sampler: Sampler, methods: Iterable[str]) -> None:
    for method in methods if sampler.as_squares else ():
        raise DesignError(
            f"variance={method!r} resamples units within strata, which does not fit Poisson, "
            "Rao-Hartley-Cochran or two-phase sampling. Use a linearized variance with this plan."
        )


def jackknife(batch: Batch, estimate: Estimate) -> np.ndarray:
    units, strata, fraction = batch.first_stage
    m = strata.sizes
    by_unit = np.argsort(units.index, kind="stable")
    sorted_units = units.index[by_unit]
    sorted_strata = strata.index[sorted_units]
    replicate = batch.replicate[units.member]
    sorted_replicates = replicate[sorted_units]

    def without(part: slice, cell: np.ndarray, cells: int, columns: np.ndarray) -> _Totals:
        def sums(group_of_row: np.ndarray, groups: np.ndarray) -> np.ndarray:
            """The totals of some neighbouring groups, from their own rows alone."""
            low, high = groups[0], groups[-1] + 1
            span = slice(*np.searchsorted(group_of_row, [low, high]))
            rows = by_unit[span]
            found = cell_totals(group_of_row[span] - low, high - low, cell[rows], cells, columns[:, rows])
            return found[:, groups - low]

        stratum = strata.index[part]
        size = m[stratum][:, None]
        change = sums(sorted_strata, stratum) - size * sums(sorted_units, np.arange(units.count)[part])
        return sums(sorted_replicates, replicate[part]) + change / np.maximum(size - 1, 1), replicate[part]

    step = max(1, _MOST_TOTALS // estimate.width)
    parts = (slice(start, start + step) for start in range(0, units.count, step))
    values = np.concatenate([estimate.resampled(partial(without, part)) for part in parts])
    factor = (1 - fraction) * (1 - 1 / m[strata.index])
    return np.bincount(
        replicate, factor * np.nan_to_num(values - estimate.value[replicate]) ** 2, batch.count
    )


def bootstrap(batch: Batch, estimate: Estimate, resamples: int) -> np.ndarray:
    units, strata, fraction = batch.first_stage
    m = strata.sizes[strata.index]
    first = np.searchsorted(strata.index, strata.index)
    replicate = batch.replicate[units.member]
    drawers = np.flatnonzero(np.arange(units.count) > first)  # m − 1 in each stratum
    place = drawers - np.searchsorted(replicate, replicate[drawers])
    shrink = np.sqrt(1 - fraction) * (m > 1)

    def weighted(factor: np.ndarray, cell: np.ndarray, cells: int, columns: np.ndarray) -> _Totals:
        return cell_totals(batch.replicate, batch.count, cell, cells, columns * factor), np.arange(
            batch.count
        )

    squares = np.zeros(batch.count)
    for number in range(resamples):
        random = batch.random_at(place, replicate[drawers], "bootstrap", number)
        hits = np.bincount(first[drawers] + (random * m[drawers]).astype(np.int64), minlength=units.count)
        factor = 1 + shrink * (hits * m / np.maximum(m - 1, 1) - 1)
        factor *= m / strata.shared(factor)  # under unequal probabilities they do not sum to m by themselves
        values = estimate.resampled(partial(weighted, factor[units.index]))
        squares += np.nan_to_num(values - estimate.value) ** 2
    return squares / (resamples - 1)
