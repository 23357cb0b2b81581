"""Random multistage samples, with what the oracle needs to know about them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest

import sqlsurvey as ss


@dataclass
class Drawn:
    columns: dict
    arguments: dict
    stages: list

    def __getitem__(self, name):
        return self.columns[name]

    def design(self, **changes):
        return ss.Design(pa.table(self.columns), **{**self.arguments, **changes})


def random_sample(seed, depth=2, smallest=2, brewer=False, rows_are_units=False):
    """Strata at every stage, ids that repeat elsewhere, some census cells, unequal weights, shuffled rows."""
    random, rows = np.random.default_rng(seed), []

    def draw(path):
        if len(path) == 3 * depth:
            rows.extend([path] * (1 if rows_are_units else random.integers(1, 4)))
            return
        for stratum in range(random.integers(1, 3) + 2 * (not path)):
            m = random.integers(smallest, 5 if depth < 3 else 3)
            f = m / (m + random.choice([0, 1, 5, 40]))
            for unit in range(m):
                draw((*path, stratum, unit, random.uniform(0.05, 0.95) if brewer else f))

    draw(())
    table = random.permutation(np.array(rows))
    stages = [
        (table[:, at].astype(int), table[:, at + 1].astype(int), table[:, at + 2])
        for at in range(0, 3 * depth, 3)
    ]
    count, columns = len(table), {}
    for number, stage in enumerate(stages):
        columns |= dict(zip((f"h{number}", f"id{number}", f"f{number}"), stage, strict=True))
    columns |= {
        "w": random.uniform(5, 30, count),
        "x": random.uniform(1, 9, count),
        "g": random.choice(["a", "b", "c"], count, p=[0.6, 0.3, 0.1]),
        "k": random.choice(["u", "v"], count),
    }
    columns["y"] = columns["x"] * 2 + random.normal(10, 3, count)
    arguments = {
        name: [f"{stem}{at}" for at in range(depth)]
        for name, stem in (("strata", "h"), ("ids", "id"), ("fpc", "f"))
    }
    if rows_are_units:
        arguments["ids"][-1] = None
    return Drawn(columns, {**arguments, "weights": "w", "pps": "brewer" if brewer else None}, stages)


def close(row, **tolerance):
    """A result's row, to compare with: its floats approximately, and its labels exactly."""
    if isinstance(row, dict):
        return dict(zip(row, close(tuple(row.values()), **tolerance), strict=True))
    return tuple(pytest.approx(value, **tolerance) if isinstance(value, float) else value for value in row)


def numbers(result, name):
    return np.array([np.nan if value is None else value for value in result[name]], dtype=float)
