"""Quantiles with Woodruff's intervals."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DesignError, one_of
from sqlsurvey.estimators.distribution import Distribution
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.functions import at_least_one
from sqlsurvey.estimators.measures import divided
from sqlsurvey.estimators.options import Options, is_number
from sqlsurvey.estimators.outcome import Membership, Outcome, numbers_of
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import listed
from sqlsurvey.results.estimates import Estimates
from sqlsurvey.results.intervals import critical_values
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance.linearized import Linearized
from sqlsurvey.variance.spread import Replicates


def estimate_quantiles(sample: Sample, variables: Any, probs: Any, rule: str, options: Options) -> Estimates:
    one_of("rule", rule, ("math", "linear"))
    wanted = listed(probs, "probs")
    if not wanted or not all(is_number(p) and 0 <= p <= 1 for p in wanted):
        raise DesignError(f"probs takes numbers from 0 to 1, such as [0.25, 0.5]; not {probs!r}.")
    fields = [sample.rows.number(text, "quantile()") for text in at_least_one(variables, "quantile")]
    domains = Domains.of(sample, options)
    readings = [domains.read([item]) for item in fields]
    domains.tally([value for item in readings for value in (item.one, *item.values)])
    rows, domain, _ = domains.bind(domains.rows)
    distributions = [
        Distribution(rows, domain, domains.count, item.values[0], sample.weight) for item in readings
    ]
    each = [item for item in readings for _ in wanted]
    p = np.tile(np.array(wanted, dtype=float), (domains.count, len(fields)))

    def inverse(*shares: np.ndarray) -> np.ndarray:
        """Q at each of some domains × statistics arrays, in one pass for each variable."""
        blocks = np.split(np.stack(shares, axis=1), len(fields), axis=2)
        shape = (domains.count, len(shares), len(wanted))
        found = (
            item.quantiles(block.reshape(domains.count, shape[1] * shape[2]), rule)
            for item, block in zip(distributions, blocks, strict=True)
        )
        return np.concatenate([block.reshape(shape) for block in found], axis=2).swapaxes(0, 1)

    [quantiles] = inverse(p)
    # The error of a quantile is that of the share at or below it, carried back through the distribution.
    rows, domain, limits = domains.bind(domains.rows, list(np.nan_to_num(quantiles).T))
    template = "CASE WHEN $y <= $limit THEN $yes WHEN $y > $limit THEN $no END"
    below = [
        sql.build(template, y=item.values[0], limit=limit, yes=1.0, no=0.0)
        for item, limit in zip(each, limits, strict=True)
    ]
    sizes = np.column_stack([domains.total(item.one) for item in each])
    shares = np.where(np.isnan(quantiles), np.nan, divided(domains.sum_up(rows, domain, below), sizes))

    @cache
    def linearized() -> Linearized:
        bound, _, factors = domains.bind(
            rows, list(np.nan_to_num(np.hstack([shares, divided(1.0, sizes)])).T)
        )
        parts = zip(below, factors[: len(each)], factors[len(each) :], strict=True)
        values = tuple(
            sql.build("($x - $share) * $scale", x=x, share=share, scale=scale) for x, share, scale in parts
        )
        return Linearized(bound, shares.size, domain, values)

    def replicated(replicates: Replicates) -> np.ndarray:
        totals = replicates.totals(rows, domain, domains.count, [*below, *(item.one for item in each)])
        return divided(*np.split(totals, 2, axis=2)).reshape(replicates.count, -1)

    names = [item.name for item in fields for _ in wanted] * domains.count
    labels = [
        *domains.labels(len(each)),
        ("statistic", pa.array(names, pa.string())),
        ("prob", pa.array(p.ravel())),
    ]
    n = np.column_stack([domains.n(item.one) for item in each]).ravel()
    members = Membership(rows, domain, domains.count, [item.one for item in each])
    share = numbers_of(
        Outcome(sample, labels, shares.ravel(), n, linearized, replicated, lambda: members), options
    )
    critical = critical_values(options.level, share.df)
    margin = (critical * share.se).reshape(p.shape)
    low, high = (ends.ravel() for ends in inverse(p - margin, p + margin))
    se = (high - low) / (2 * critical)
    stretch, covariance = np.nan_to_num(divided(se, share.se)), share.covariance
    numbers = replace(
        share,
        estimate=quantiles.ravel(),
        se=se,
        ends=(low, high),
        covariance=lambda rows: covariance(rows) * np.outer(stretch[rows], stretch[rows]),
    )
    return Estimates(labels, numbers)
