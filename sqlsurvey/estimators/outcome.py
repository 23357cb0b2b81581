"""What every estimator produces, and the one way from there to a table of estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import listing, warn
from sqlsurvey.estimators import imputed
from sqlsurvey.estimators.domains import by_number
from sqlsurvey.estimators.measures import divided
from sqlsurvey.estimators.options import Options
from sqlsurvey.language import sql
from sqlsurvey.language.sql import Expr
from sqlsurvey.results.estimates import Estimates, Numbers
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.products import Entry, crossproduct
from sqlsurvey.structure.sample import Sample
from sqlsurvey.structure.stages import Square
from sqlsurvey.variance import kernel
from sqlsurvey.variance.linearized import Linearized
from sqlsurvey.variance.spread import Replicates, Spread

Labels = list[tuple[str, Any]]


@dataclass(frozen=True, eq=False)
class Membership:
    """Which rows each output rests on: those of a domain where one of `present` is not NULL."""

    rows: Relation
    domain: Expr
    domains: int
    present: list[Expr]
    places: np.ndarray | None = (
        None  # for each output, domain·len(present) + which; None if that is its number
    )

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        return values.ravel() if self.places is None else values.ravel()[self.places]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Point estimates, and what their errors would need. Only what is asked for is ever computed."""

    sample: Sample
    labels: Labels
    estimate: np.ndarray
    n: np.ndarray
    linearized: Callable[[], Linearized]
    replicated: Callable[[Replicates], np.ndarray]  # replicates × outputs
    membership: Callable[[], Membership]
    pooled: Callable[[], tuple[Sample, Linearized]] | None = None  # a quicker way to the same variances
    smooth: np.ndarray | None = None  # false where the statistic has no derivative
    accounts: imputed.Accounts | None = None  # without them, what read an imputed column gets no error


def spread_of(outcome: Outcome) -> Spread:
    sample, accounts = outcome.sample, outcome.accounts
    if not sample.imputations:
        return _sampling_spread(outcome)
    reasons = imputed.withheld(sample, accounts, len(outcome.estimate))
    for reason in dict.fromkeys(reasons[reasons != ""]):
        rows = named(outcome.labels, reasons == reason)
        warn(f"There is no standard error for {rows}: {reason}. {imputed.WHAT_WORKS}")
    spread = _sampling_spread(replace(outcome, estimate=np.where(reasons == "", outcome.estimate, np.nan)))
    if (reasons != "").all():
        return spread
    return Spread(
        np.where(reasons == "", spread.variances + imputed.uncounted_variances(sample, accounts), np.nan),
        lambda outputs: (
            spread.covariance(outputs) + imputed.uncounted_covariance(sample, [accounts], outputs)
        ),
    )


def _sampling_spread(outcome: Outcome) -> Spread:
    sample, known = outcome.sample, np.isfinite(outcome.estimate)
    if not known.any():
        return Spread(np.full(len(known), np.nan), lambda outputs: np.full((len(outputs),) * 2, np.nan))
    if sample.replicates is not None:
        return replicated_spread(
            sample.replicates, outcome.labels, outcome.estimate, outcome.replicated(sample.replicates)
        )
    variances = kernel.variances(*(outcome.pooled() if outcome.pooled else (sample, outcome.linearized())))
    if np.isnan(variances[known]).any():
        reason = (
            "its unbiased two-phase estimate is negative, as it can be with few units. Merge small domains."
            if sample.structure.squares
            else "all strata there are lonely, "
            "so lonely_psu='average' has none to borrow from. Try 'adjust', "
            "or collapse_strata()."
        )
        warn(f"There is no standard error for {named(outcome.labels, known & np.isnan(variances))}: {reason}")
    if outcome.smooth is not None and (corner := known & ~outcome.smooth).any():
        warn(
            f"There is no standard error for {named(outcome.labels, corner)}: "
            "it has no derivative at this value."
        )
        known &= outcome.smooth
    variances[~known] = np.nan
    return Spread(variances, lambda outputs: kernel.covariance(sample, outcome.linearized(), outputs))


def replicated_spread(
    replicates: Replicates, labels: Labels, estimate: np.ndarray, replicated: np.ndarray
) -> Spread:
    spread = replicates.spread(estimate, replicated)
    if spread.left_out is not None and spread.left_out.any():
        warn(
            f"Up to {spread.left_out.max():,} of the {replicates.count:,} replicates were left out for "
            f"{named(labels, spread.left_out > 0)}: "
            "the statistic is undefined in them, as when a domain has no "
            "weight there. Its standard error may be too small. Merge small domains, or use replicates that "
            "leave no weight at 0, such as Fay's."
        )
    return spread


def warn_undefined(labels: Labels, undefined: np.ndarray) -> None:
    if undefined.any():
        warn(
            f"The estimate is NULL for {named(labels, undefined)}: it is undefined there, as after a "
            "division by 0, or where an aggregate has too few rows."
        )


def numbers_of(outcome: Outcome, options: Options) -> Numbers:
    warn_undefined(outcome.labels, ~np.isfinite(outcome.estimate) & (outcome.n > 0))
    spread = spread_of(outcome)
    return Numbers(
        estimate=np.where(np.isfinite(outcome.estimate), outcome.estimate, np.nan),
        se=np.sqrt(spread.variances),
        n=outcome.n,
        level=options.level,
        df=degrees_of_freedom(outcome, options.df),
        covariance=spread.covariance,
        deff=divided(spread.variances, simple_random_variance(outcome)) if options.deff else None,
    )


def finish(outcome: Outcome, options: Options) -> Estimates:
    return Estimates(outcome.labels, numbers_of(outcome, options))


def named(labels: Labels, mask: np.ndarray) -> str:
    """Some rows of a result, for a message."""
    places = np.flatnonzero(mask)
    rows = [", ".join(f"{name} {column[int(at)].as_py()!r}" for name, column in labels) for at in places[:3]]
    return listing(f"({row})" for row in rows) + (f" and {len(places) - 3:,} more" if len(places) > 3 else "")


def degrees_of_freedom(outcome: Outcome, df: float | str | None) -> np.ndarray:
    """For each output; infinite for the normal law."""
    if df != "design":
        return np.full(len(outcome.estimate), np.inf if df is None else float(df))
    return design_degrees(outcome.sample, outcome.membership())


def design_degrees(sample: Sample, members: Membership) -> np.ndarray:
    """First-stage units less first-stage strata, among those that hold an output's rows."""
    shape = (members.domains, len(members.present))
    if sample.replicates is not None and sample.replicates.degrees_of_freedom is not None:
        return members.spread_out(np.full(shape, float(sample.replicates.degrees_of_freedom)))
    stage, domain = sample.structure.simplest.stages[0], sql.fresh("domain")
    held = sql.fresh_list("held", len(members.present))
    source = sql.build(
        "SELECT *, $number AS $domain, $present AS $held FROM $rows WHERE $number IS NOT NULL",
        number=members.domain,
        domain=domain,
        present=members.present,
        held=held,
        rows=members.rows.source,
    )
    if stage.unit_keys is not None:
        template = "SELECT $key, max($held) AS $held FROM $rows GROUP BY $key"
        source = sql.build(template, key=[*stage.unit_keys, domain], held=held, rows=source)
    query = sql.skeleton(
        "degrees_of_freedom", stratum=stage.cell_keys, domain=domain, held=held, units=source
    )
    found, degrees = members.rows.engine.fetch(query), np.zeros(shape)
    degrees[found.column(0).to_numpy()] = matrix(found, 1)
    return members.spread_out(degrees)


def simple_random_variance(outcome: Outcome) -> np.ndarray:
    """V₀ of the design effect, or 0 where there is none."""
    sample, members = outcome.sample, outcome.membership()
    if not len(outcome.estimate):
        return np.zeros(0)
    templates = ("count($x)", "sum($w * $x)")
    tallies = [sql.build(template, w=sample.weight, x=x) for template in templates for x in members.present]
    n, size = map(
        members.spread_out,
        np.split(by_number(members.rows, members.domain, members.domains, tallies), 2, axis=1),
    )
    linearized, first = outcome.linearized(), [Entry(sql.literal(0))]
    totals = np.zeros(linearized.size)
    for part in linearized.as_shared():
        sums = crossproduct(linearized.rows, first, part.entries, (1, part.loadings.shape[0]), sample.weight)
        totals += (sums @ part.loadings).toarray()[0]
    means = np.nan_to_num(divided(totals, size))
    if members.places is None and not linearized.shared:
        linearized, means = _centred(linearized, means), np.zeros_like(means)
    # Σ w u² is the variance of a design that has just one square for each row.
    rows, [inverse] = linearized.rows.define(
        "inverse", [sql.build("coalesce(1 / nullif($w, 0), 0)", w=sample.weight)]
    )
    plain = replace(
        sample, adjustments=(), structure=replace(sample.structure, squares=(Square(None, inverse),))
    )
    raw = kernel.variances(plain, replace(linearized, rows=rows))
    squares = raw - size * means**2
    # What is constant up to rounding has no variance to compare with.
    scale = np.maximum(1e-12 * raw, 1e-26 * divided(np.nan_to_num(outcome.estimate) ** 2, np.abs(size)))
    variance = np.where(squares > scale, divided((size - n) * squares, n - 1), 0)
    return np.where((variance > 0) & (size - n > 1e-12 * n), variance, 0)


def _centred(linearized: Linearized, means: np.ndarray) -> Linearized:
    assert linearized.domain is not None
    means = means.reshape(-1, len(linearized.values))
    table = pa.table([np.arange(len(means)), *means.T], names=["domain", *["mean"] * means.shape[1]])
    rows, centres = linearized.rows.lookup(table, [linearized.domain])
    pairs = zip(linearized.values, centres, strict=True)
    values = tuple(sql.build("$u - $mean", u=value, mean=mean) for value, mean in pairs)
    return replace(linearized, rows=rows, values=values)
