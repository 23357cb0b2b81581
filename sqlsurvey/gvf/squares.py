"""Weighted least squares on a few points, with the usual measures of fit."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Squares:
    beta: np.ndarray
    root: np.ndarray  # root·root′ is (X′WX)⁻¹
    sigma: float
    df: int
    measures: dict[str, float]

    def leverage(self, x: np.ndarray) -> np.ndarray:
        """The variance of each row's prediction, over σ²."""
        return np.square(x @ self.root).sum(axis=1)


def least_squares(x: np.ndarray, y: np.ndarray, w: np.ndarray, intercept: bool) -> Squares | None:
    """None if the columns of x are collinear."""
    (n, size), scaled = x.shape, x * np.sqrt(w)[:, None]
    # The columns of a model such as 1, Y, Y² differ by many orders of magnitude.
    lengths = np.linalg.norm(scaled, axis=0)
    left, values, right = np.linalg.svd(scaled / np.where(lengths > 0, lengths, 1), full_matrices=False)
    if values[-1] <= 1e-10 * values[0]:
        return None
    root = right.T / values / lengths[:, None]
    beta = root @ (left.T @ (np.sqrt(w) * y))
    residual, df = w @ (y - x @ beta) ** 2, n - size
    total = w @ (y - intercept * np.average(y, weights=w)) ** 2
    with np.errstate(divide="ignore", invalid="ignore"):
        unexplained = residual / total
        deviance = n * (np.log(2 * np.pi * residual / n) + 1) - np.log(w).sum()
    measures = {
        "r2": 1 - unexplained,
        "adjusted_r2": 1 - unexplained * (n - intercept) / df,
        "aic": deviance + 2 * (size + 1),
        "bic": deviance + np.log(n) * (size + 1),
    }
    return Squares(beta, root, float(np.sqrt(residual / df)), df, measures)
