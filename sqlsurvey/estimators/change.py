"""A function of aggregates from two samples, which may share units."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlsurvey.engines.connecting import own_engine
from sqlsurvey.errors import DataError, ExpressionError
from sqlsurvey.estimators.catalogue import Catalogue
from sqlsurvey.estimators.domains import Domains
from sqlsurvey.estimators.functions import Measured, Statistic, named_expressions
from sqlsurvey.estimators.measures import Total, divided
from sqlsurvey.estimators.options import Options
from sqlsurvey.estimators.outcome import (
    Labels,
    degrees_of_freedom,
    simple_random_variance,
    spread_of,
    warn_undefined,
)
from sqlsurvey.language import aggregates, calculus, sql
from sqlsurvey.language.calculus import Formula
from sqlsurvey.language.parsing import parse_expression, shown
from sqlsurvey.language.sql import Expr
from sqlsurvey.results.estimates import Estimates, Numbers
from sqlsurvey.sources.fields import NUMERIC
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance.overlap import Overlap, matching_keys

SIDES = ("before", "after")


def estimate_change(
    samples: Sequence[Sample], expressions: Any, independent: bool, options: Options
) -> Estimates:
    matching = None if independent else matching_keys(samples)
    catalogues = [
        Catalogue(Domains.of(sample, options), [side]) for sample, side in zip(samples, SIDES, strict=True)
    ]
    statistics = [_read(name, text, catalogues) for name, text in named_expressions(expressions)]
    # A measure's variable is twice its place in its catalogue, plus its side.
    measured = [
        Measured(
            catalogue, [[place // 2 for place in item.places if place % 2 == side] for item in statistics]
        )
        for side, catalogue in enumerate(catalogues)
    ]
    keys, places = _common_domains([item.domains for item in measured])
    count, width = int(np.concatenate(places).max(initial=-1)) + 1, len(statistics)
    outputs = [(place[:, None] * width + np.arange(width)).ravel() for place in places]

    def widened(values: np.ndarray, at: np.ndarray, size: int, absent: float) -> np.ndarray:
        wide = np.full(size, absent)
        wide[at] = values
        return wide

    values = {
        2 * at + side: widened(value, places[side], count, 0.0 if isinstance(measure, Total) else np.nan)
        for side in (0, 1)
        for at, (measure, value) in enumerate(
            zip(catalogues[side].measures, measured[side].values, strict=True)
        )
    }

    def evaluate(known: dict[int, np.ndarray]) -> np.ndarray:
        return np.stack(
            [calculus.evaluate(item.formula, [known[at] for at in item.places]) for item in statistics],
            axis=-1,
        )

    estimate = evaluate(values)
    slopes = [calculus.gradient(item.formula, [values[at] for at in item.places]) for item in statistics]
    outcomes = []
    for side, place in enumerate(places):

        def varying(own: Sequence[np.ndarray], side: int = side, place: np.ndarray = place) -> np.ndarray:
            fixed = {at: value[place] for at, value in values.items()}
            return evaluate(fixed | {2 * at + side: value for at, value in enumerate(own)})

        own_slopes = [
            [slope[place] for at, slope in zip(item.places, found, strict=True) if at % 2 == side]
            for item, found in zip(statistics, slopes, strict=True)
        ]
        outcomes.append(
            measured[side].outcome([item.name for item in statistics], estimate[place], own_slopes, varying)
        )

    def both(parts: Any, absent: float = 0.0) -> np.ndarray:
        return np.array(
            [widened(part, at, count * width, absent) for part, at in zip(parts, outputs, strict=True)]
        )

    if matching is not None:
        outcomes = [
            replace(item, accounts=item.accounts and item.accounts.overlapping()) for item in outcomes
        ]
    spreads = [spread_of(outcome) for outcome in outcomes]
    variances = both(spread.variances for spread in spreads)
    variance, overlap = variances.sum(axis=0), None
    if matching is not None and all(np.isfinite(outcome.estimate).any() for outcome in outcomes):
        overlap = Overlap(
            samples, matching, [outcome.linearized() for outcome in outcomes], outputs, count * width
        )
        variance = np.maximum(variance + 2 * overlap.correlations() * np.sqrt(variances.prod(axis=0)), 0)

    def covariance(rows: np.ndarray) -> np.ndarray:
        total = np.zeros((len(rows), len(rows)))
        for spread, at in zip(spreads, outputs, strict=True):
            own = widened(np.arange(len(at)), at, count * width, -1)[rows].astype(int)
            if len(present := np.flatnonzero(own >= 0)):
                total[np.ix_(present, present)] += spread.covariance(own[present])
        if overlap is None:
            return total
        between = overlap.cross_correlations(rows) * np.sqrt(np.outer(*variances[:, rows]))
        return total + between + between.T

    labels = [(name, column.take(np.repeat(np.arange(count), width))) for name, column in keys]
    labels.append(("statistic", pa.array([item.name for item in statistics] * count, pa.string())))
    n, known = (
        both(outcome.n for outcome in outcomes).sum(axis=0).astype(np.int64),
        np.isfinite(estimate.ravel()),
    )
    warn_undefined(labels, ~known & (n > 0))
    variance[~known] = np.nan
    numbers = Numbers(
        estimate=np.where(known, estimate.ravel(), np.nan),
        se=np.sqrt(variance),
        n=n,
        level=options.level,
        df=both((degrees_of_freedom(outcome, options.df) for outcome in outcomes), np.inf).min(axis=0),
        covariance=covariance,
        deff=divided(variance, both(map(simple_random_variance, outcomes)).sum(axis=0))
        if options.deff
        else None,
    )
    return Estimates(labels, numbers)


def _read(name: str, text: str, catalogues: Sequence[Catalogue]) -> Statistic:
    def leaf(node: Expr) -> Formula | None:
        if not aggregates.is_aggregate(node):
            return catalogues[0].leaf(node)
        named = {column.parts[0].name.lower() if column.table else "" for column in node.find_all(exp.Column)}
        if len(named) != 1 or not named <= set(SIDES):
            raise ExpressionError(
                f"{shown(node)} must name its columns as before.y, "
                "or all as after.y: an aggregate belongs to one "
                "sample. A size is count(before.*)."
            )
        side = SIDES.index(named.pop())
        return _renumbered(catalogues[side].aggregate(aggregates.read_call(node)), side)

    statistic = Statistic.of(name, calculus.formula_of(parse_expression(text), leaf))
    if len({place % 2 for place in statistic.places}) < 2:
        raise ExpressionError(
            f"{text!r} uses only one of the samples. For that, call estimate() on its design."
        )
    return statistic


def _renumbered(node: Formula, side: int) -> Formula:
    if node[0] == "variable":
        return calculus.variable(2 * node[1] + side)
    return node if node[0] == "number" else (node[0], *(_renumbered(operand, side) for operand in node[1:]))


def _common_domains(sides: Sequence[Domains]) -> tuple[Labels, list[np.ndarray]]:
    """The domains of either sample in order, and where each sample's own stand among them."""
    for first, second in zip(*(domains.by for domains in sides), strict=True):
        if first.kind != second.kind and not (first.kind in NUMERIC and second.kind in NUMERIC):
            raise DataError(
                f"by {first.name!r} is {first.kind} before and {second.kind} after. Cast it to one type."
            )
    if not sides[0].by:
        return [], [np.zeros(1, dtype=int)] * 2
    engine, keys = own_engine(), sql.fresh_list("key", len(sides[0].by))
    names = [*(key.name for key in keys), "_side", "_own"]
    tables = [
        engine.upload(
            pa.table([*item.table.columns, np.full(item.count, side), np.arange(item.count)], names=names)
        )
        for side, item in enumerate(sides)
    ]
    template = "SELECT $key, dense_rank() OVER (ORDER BY $key) - 1 AS _common FROM $both ORDER BY _side, _own"
    found = engine.fetch(sql.build(template, key=keys, both=sql.union_all([table.table for table in tables])))
    common = found["_common"].to_numpy()
    firsts = np.unique(common, return_index=True)[1]
    labels = [
        (item.name, column.take(firsts)) for item, column in zip(sides[0].by, found.columns, strict=False)
    ]
    return labels, np.split(common, [sides[0].count])
