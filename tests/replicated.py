"""Small samples for the tests of replication, and the variance formula on a dense matrix of weights."""

import numpy as np
import pyarrow as pa

import sqlsurvey as ss


def clustered(seed=1, sizes=(4, 3, 6, 5), households=3):
    """Strata of `sizes` units, households of two, unequal weights, and rows in random order."""
    random = np.random.default_rng(seed)
    h = np.repeat(np.arange(len(sizes)), np.array(sizes) * households * 2)
    psu = np.concatenate([np.repeat(np.arange(m), households * 2) for m in sizes])
    n = len(h)
    x = random.gamma(4, 1, n)
    columns = {
        "id": np.arange(n),
        "h": h,
        "psu": psu,
        "hh": np.arange(n) // 2,
        "size": np.array(sizes)[h] * (2.0 + h),
        "w": random.uniform(5, 15, n // 2).repeat(2) * random.uniform(0.9, 1.1, n),
        "x": x,
        "y": np.round(np.exp(random.normal(2, 0.6, n)) + x, 1),
        "z": (random.random(n) < 0.4).astype(float),
        "g": random.choice(["a", "b"], n),
        "k": random.choice(["p", "q", "r"], n),
        "s": random.uniform(1, 2, n),
        "r": (random.random(n // 2) < 0.85).repeat(2),
    }
    order = random.permutation(n)
    return {name: values[order] for name, values in columns.items()}


def design_of(columns, **changes):
    return ss.Design(pa.table(columns), **{"ids": "psu", "strata": "h", "weights": "w", **changes})


def weights_of(design):
    """The final weights, and the rows × replicates matrix."""
    table = design.replicate_weights().to_arrow()
    found = np.column_stack([column.to_numpy() for column in table.columns])
    return found[:, 0], found[:, 1:]


def replicated_covariance(statistic, weight, replicates, scales, mse=True):
    estimate = np.atleast_1d(statistic(weight))
    each = np.array([np.atleast_1d(statistic(column)) for column in replicates.T])
    deviations = each - (estimate if mse else each.mean(axis=0))
    return estimate, (deviations.T * scales) @ deviations
