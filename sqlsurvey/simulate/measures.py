"""Monte Carlo measures, each with its own standard error. NaN is a measure that does not exist."""

import math

import numpy as np

_ROUNDING = 1e-12


def accuracy(estimates: np.ndarray, truth: float) -> dict[str, float]:
    """Of the estimates that exist.

    >>> accuracy(np.array([9.0, 13.0]), 10)["relative_bias"]
    10.0
    """
    errors = estimates[~np.isnan(estimates)] - truth
    percent = 100 / abs(truth) if truth else math.nan
    mse = _mean(errors**2)
    slope = 1 / (2 * math.sqrt(mse)) if mse else 0
    return {
        "relative_bias": percent * _mean(errors),
        "relative_bias_mcse": percent * _error(errors),
        "mse": mse,
        "mse_mcse": _error(errors**2),
        "relative_rmse": percent * math.sqrt(mse),
        "relative_rmse_mcse": percent * slope * _error(errors**2),
    }


def honesty(
    estimates: np.ndarray, variances: np.ndarray, interval: tuple[np.ndarray, np.ndarray], truth: float
) -> dict[str, float]:
    """Of the variance estimates, against the variance of the estimates over the replicates."""
    known = ~np.isnan(estimates) & ~np.isnan(variances)
    estimates, variances, count = estimates[known], variances[known], known.sum()
    squares = (estimates - _mean(estimates)) ** 2 * (count / (count - 1) if count > 1 else math.nan)
    target = _mean(squares)
    slack = _ROUNDING * abs(truth)
    scale = 1 / target if target > slack**2 else math.nan
    ratio, misses = _mean(variances) * scale, (variances - target) ** 2
    covered = (interval[0][known] - slack <= truth) & (truth <= interval[1][known] + slack)
    # The target is itself an estimate, so its error is part of each standard error.
    return {
        "variance_bias": 100 * (ratio - 1),
        "variance_bias_mcse": 100 * scale * _error(variances - ratio * squares),
        "variance_mse": _mean(misses),
        "variance_mse_mcse": _error(misses - 2 * (_mean(variances) - target) * squares),
        "coverage": _mean(covered),
        "coverage_mcse": _error(covered),
    }


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def _error(values: np.ndarray) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan
