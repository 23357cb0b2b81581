"""Critical values and p-values. Infinite degrees of freedom mean the normal law, and 0 gives NaN."""

import math
from statistics import NormalDist

import numpy as np


def critical_values(level: float, df: np.ndarray) -> np.ndarray:
    values = np.full(len(df), NormalDist().inv_cdf((1 + level) / 2))
    if (finite := ~np.isposinf(df)).any():
        from scipy.special import stdtrit

        values[finite] = stdtrit(np.where(df[finite] > 0, df[finite], np.nan), (1 + level) / 2)
    return values


def p_values(estimate: np.ndarray, se: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Two-sided, against 0."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.abs(estimate / se)
    values = np.array([math.erfc(item / math.sqrt(2)) for item in ratio])
    if (finite := ~np.isposinf(df)).any():
        from scipy.special import stdtr

        values[finite] = 2 * stdtr(np.where(df[finite] > 0, df[finite], np.nan), -ratio[finite])
    return values
