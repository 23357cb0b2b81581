"""The variance formulas in dense numpy, to test the SQL against. It shares no code with it."""

import numpy as np


def variance(z, stages, lonely="fail", touched=None):
    """Bellhouse's recursion on weighted values z (rows × statistics), as a covariance matrix.

    A stage is (strata, ids, f), each with a value for every row. `touched` marks each statistic's rows.
    """
    z = z.reshape(len(z), -1)
    touched = np.ones(z.shape, bool) if touched is None else touched.reshape(z.shape)

    def inside(rows, depth):
        strata, ids, f = stages[depth]
        cells = []
        for stratum in np.unique(strata[rows]):
            cell = rows[strata[rows] == stratum]
            units = [cell[ids[cell] == unit] for unit in np.unique(ids[cell])]
            cells.append((units, np.array([f[unit[0]] for unit in units]), touched[cell].any(axis=0)))
        alone = [len(units) == 1 and pi[0] < 1 for units, pi, _ in cells]
        met = np.array([hit for _, _, hit in cells], dtype=float)
        with np.errstate(all="ignore"):
            centre = z[rows].sum(axis=0) / (np.array([len(units) for units, _, _ in cells]) @ met)
            borrowed = met.sum(axis=0) / (~np.array(alone) @ met)
        nothing = np.where(met.any(axis=0), np.nan if depth == 0 else 0.0, 0.0)
        borrowed = np.sqrt(np.where(np.isfinite(borrowed), borrowed, nothing))
        here, below = np.zeros((2, z.shape[1], z.shape[1]))
        for (units, pi, hit), is_alone in zip(cells, alone, strict=True):
            totals, m = np.array([z[unit].sum(axis=0) for unit in units]), len(units)
            if is_alone and lonely == "adjust":
                deviation = np.where(hit, totals[0] - centre, 0)
                here += (1 - pi[0]) * np.outer(deviation, deviation)
            elif m > 1:
                deviations = totals - totals.mean(axis=0)
                here += m / (m - 1) * (deviations.T * (1 - pi)) @ deviations
            if depth + 1 < len(stages):
                below += sum(p * inside(unit, depth + 1) for unit, p in zip(units, pi, strict=True))
        return (here * np.outer(borrowed, borrowed) if lonely == "average" else here) + below

    return inside(np.arange(len(z)), 0)


def regression_residuals(u, x, d):
    """u − xB, with B from least squares under the weights d."""
    root = np.sqrt(d)[:, None]
    return u - x @ np.linalg.lstsq(x * root, u * root, rcond=1e-11)[0]


def indicators(values):
    """A column for each distinct value, in ascending order."""
    return (values[:, None] == np.unique(values)).astype(float)


def quantile(y, w, p, rule="math"):
    values = np.unique(y)
    shares = np.cumsum([w[y == value].sum() for value in values]) / w.sum()
    if rule == "linear":
        return np.interp(p, shares, values)
    return values[np.argmax(shares >= min(p, 1) - 1e-12)]
