"""Rao and Scott's second-order test of independence."""

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DataError, DesignError, warn
from sqlsurvey.estimators.classes import Classes, shares_outcome
from sqlsurvey.estimators.imputed import withheld
from sqlsurvey.estimators.options import Options
from sqlsurvey.estimators.outcome import design_degrees, spread_of
from sqlsurvey.language import sql
from sqlsurvey.results.estimates import MOST_COVARIANCES, labelled_table
from sqlsurvey.results.statements import Computed
from sqlsurvey.sources.arrays import matrix, nullable
from sqlsurvey.structure.sample import Sample


def rao_scott(sample: Sample, a: str, b: str, options: Options) -> Computed:
    from scipy.special import fdtrc

    if options.deff or options.level != Options.level:
        raise DesignError(
            "chi_square() gives a p-value, with no interval or design effect. Leave out level and deff."
        )
    if options.df not in (None, "design"):
        warn("chi_square() always takes its degrees of freedom from the design, so df was not used.")
    table = Classes(sample, "chi_square", [a, b], [], options)
    if not table.cells.count:
        raise DataError(f"No row of the domain has both {a!r} and {b!r}.")
    if table.cells.count > MOST_COVARIANCES:
        raise DesignError(
            f"The test has {table.cells.count:,} cells; the limit is {MOST_COVARIANCES:,}. Merge levels."
        )
    outcome = shares_outcome(table, ["proportion"])
    covariance = spread_of(outcome).covariance(np.arange(table.cells.count))
    degrees = design_degrees(sample, outcome.membership())
    keys = table.cells.labels()
    levels = _level_numbers(table)
    firsts = np.flatnonzero(np.diff(table.parents, prepend=-1))
    results = []
    for first, last in zip(firsts, [*firsts[1:], table.cells.count], strict=True):
        part = slice(first, last)
        rows, columns = (np.unique(side[part], return_inverse=True)[1] for side in levels)
        n = int(table.n[part].sum())
        statistic, df1 = _corrected(rows, columns, outcome.estimate[part], covariance[part, part], n)
        results.append((statistic, df1, df1 * degrees[first], n))
    statistic, df1, df2, sizes = np.array(results).T
    if np.isnan(statistic).any() and not withheld(sample, None, 1)[0]:
        problem = f"{a!r} and {b!r} each need two levels with weight, and the cells a sampling error"
        if len(keys) == 2:
            raise DataError(f"There is nothing to test: {problem}.")
        warn(f"The test is NULL in {np.isnan(statistic).sum()} of the domains: {problem}.")
    numbers = {
        "statistic": statistic,
        "df1": df1,
        "df2": df2,
        "p_value": fdtrc(df1, np.where(df2 > 0, df2, np.nan), statistic),
    }
    labels = [(name, column.take(firsts)) for name, column in keys[:-2]]
    measures = [(name, nullable(values)) for name, values in numbers.items()]
    return Computed(labelled_table([*labels, *measures, ("n", pa.array(sizes.astype(np.int64)))]))


def _level_numbers(table: Classes) -> np.ndarray:
    """Each cell's two levels. Only the engine knows which values are one, as under a collation."""
    rows, cell, _ = table.cells.bind(table.cells.rows)
    a, b = table.cells.keys[-2:]
    query = sql.build(
        "SELECT dense_rank() OVER (ORDER BY $a) AS _a, dense_rank() OVER (ORDER BY $b) AS _b "
        "FROM (SELECT DISTINCT $cell AS _cell, $a, $b FROM $rows WHERE $cell IS NOT NULL) ORDER BY _cell",
        a=a,
        b=b,
        cell=cell,
        rows=rows.source,
    )
    return matrix(rows.engine.fetch(query)).T


def _corrected(
    rows: np.ndarray, columns: np.ndarray, p: np.ndarray, covariance: np.ndarray, n: int
) -> tuple[float, float]:
    """Pearson's statistic over the trace of the design effects, and Satterthwaite's degrees of freedom."""
    height, width = rows.max() + 1, columns.max() + 1
    expected = np.outer(np.bincount(rows, p), np.bincount(columns, p))
    if min(height, width) < 2 or not (expected > 0).all() or not np.isfinite(covariance).all():
        return np.nan, np.nan
    if height * width > MOST_COVARIANCES:
        raise DesignError(
            f"The table has {height} × {width} cells; the limit is {MOST_COVARIANCES:,}. Merge levels."
        )
    observed = np.zeros((height, width))
    observed[rows, columns] = p
    pearson = n * ((observed - expected) ** 2 / expected).sum()
    steps = [np.diff(np.eye(size), axis=1) for size in (height, width)]
    contrasts = np.kron(*steps)[rows * width + columns]  # empty cells have no part in G
    scaled = contrasts * np.divide(1, p, out=np.zeros_like(p), where=p != 0)[:, None]
    effects = (
        n
        * np.linalg.pinv(contrasts.T @ scaled, hermitian=True, rcond=1e-13)
        @ (scaled.T @ covariance @ scaled)
    )
    trace = np.trace(effects)
    return (pearson / trace, trace**2 / np.sum(effects * effects.T)) if trace > 1e-12 else (np.nan, np.nan)
