"""Small samples, and dense textbook calibration to hold the package against."""

import numpy as np
import pyarrow as pa
from scipy.optimize import least_squares


def sample_columns(seed=0, n=240):
    random = np.random.default_rng(seed)
    home = np.sort(random.integers(0, n // 3, n))
    return {
        "id": np.arange(n),
        "home": home,
        "zone": np.array(["N", "S"])[home % 2],
        "sex": random.choice(["f", "m"], n),
        "age": random.choice(["young", "middle", "old"], n),
        "x": random.gamma(3, 2, n),
        "spread": random.uniform(0.5, 3, n),
        "y": random.normal(20, 5, n),
        "d": random.uniform(5, 15, n // 3)[home] * random.uniform(0.9, 1.1, n),
    }


def model_matrix(columns, terms):
    """Indicators times numbers, for terms such as ("sex", "x"); () is the intercept."""
    parts = []
    for term in terms:
        part = np.ones((len(columns["d"]), 1))
        for name in term:
            values = columns[name]
            own = values[:, None] == np.unique(values) if values.dtype.kind == "U" else values[:, None]
            part = (part[:, :, None] * own[:, None, :]).reshape(len(part), -1)
        parts.append(part)
    return np.hstack(parts)


def factor(v, distance, bounds):
    low, high = bounds or (-np.inf, np.inf)
    if distance == "logit":
        e = np.exp((high - low) / ((1 - low) * (high - 1)) * v)
        return (low * (high - 1) + high * (1 - low) * e) / (high - 1 + (1 - low) * e)
    return np.clip(np.exp(v) if distance == "raking" else 1 + v, low, high)


def dense_g(x, d, totals, distance="linear", bounds=None, sigma2=None, cluster=None):
    """g by a general root finder, on an orthonormal basis of the model matrix."""
    sigma2 = np.ones(len(d)) if sigma2 is None else sigma2
    unit = np.arange(len(d)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    member = np.eye(unit.max() + 1)[unit].T
    mass, spread = member @ d / member.sum(1), member @ sigma2 / member.sum(1)
    summed = member @ (d[:, None] * x) / mass[:, None]
    left, values, right = np.linalg.svd(summed, full_matrices=False)
    kept = values > 1e-10 * values[0]
    basis, goal = left[:, kept], right[kept] @ totals / values[kept]

    def g(multipliers):
        return factor(basis @ multipliers / spread, distance, bounds)

    found = least_squares(
        lambda at: basis.T @ (mass * g(at)) - goal, np.zeros(kept.sum()), xtol=1e-15, ftol=1e-15, gtol=None
    )
    assert found.cost < 1e-14
    return g(found.x)[unit]


def weights_of(design):
    return np.array(design.weights()["weight"])


def as_frame(columns, weights):
    """The sample as an aggregated frame, whose totals are those of `weights`."""
    return {"frame": pa.table({**columns, "units": weights}), "frame_weights": "units"}
