"""Bellhouse's recursion, V = v + f · (the variances inside the units), unrolled over the cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Level(NamedTuple):
    """The cells of one stage, sorted so that the cells below each of them are neighbours."""

    fraction: np.ndarray  # what each cell passes down
    link: np.ndarray  # the parent unit's own probability, where units have one; else 1
    children: np.ndarray  # the number of cells of the next stage in each


def passed_down(levels: Sequence[Level]) -> list[np.ndarray]:
    """For each cell of each stage, the factor on the variances of the cells directly below it.

    >>> strata = Level(np.array([0.5, 0.1]), np.ones(2), np.array([2, 1]))
    >>> towns = Level(np.array([1.0, 0.2, 0.5]), np.ones(3), np.array([4, 4, 4]))
    >>> passed_down([strata, towns])[1].tolist()
    [0.5, 0.1, 0.05]
    """
    factors, inherited = [], np.ones(1)
    for number, level in enumerate(levels):
        factors.append(inherited * level.link * level.fraction)
        if number + 1 < len(levels):
            inherited = np.repeat(factors[-1], level.children)
    return factors
