"""Replicate weights that are columns of the data."""

import math
import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from sqlsurvey.errors import DesignError, listing, one_of, warn
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import listed
from sqlsurvey.language.sql import Expr
from sqlsurvey.sources.arrays import matrix
from sqlsurvey.sources.fields import Field
from sqlsurvey.sources.relation import Relation
from sqlsurvey.structure.checks import Check, enforce, present
from sqlsurvey.structure.describing import describe_sample
from sqlsurvey.structure.products import ONE
from sqlsurvey.structure.sample import Sample
from sqlsurvey.variance.replication.weights import ReplicateWeights, Rule, read_rho

METHODS = ("brr", "jackknife", "dagjk", "bootstrap", "sdr", "other")
_MOST_SUMS = 2000  # in one statement
_ROUNDED = 1e-5  # of the largest singular value: published weights have few digits
_GLANCED_ROWS, _GLANCED_COLUMNS = 1000, 16
_SLICE = 8192  # rows that numpy holds at a time


def published_sample(
    rows: Relation, weights: Any, replicates: Any, method: str, rho: Any, scale: Any, rscales: Any, mse: bool
) -> Sample:
    one_of("method", method, METHODS)
    if weights is None:
        raise DesignError("weights must name the column of full-sample weights.")
    fields = _fields(rows, replicates, rows.number(weights, "weights"))
    coefficients = _coefficients(method, len(fields), read_rho(rho, method), scale, rscales)
    sample = describe_sample(rows, weights=weights)
    _warn_of_factors(sample, fields[:_GLANCED_COLUMNS])
    rule = Rule(method, coefficients, mse, sample.structure.row_count)
    return replace(sample, replicates=Published(rule, rows, fields))


def _warn_of_factors(sample: Sample, fields: Sequence[Field]) -> None:
    """Some files publish factors, and those taken for weights give errors that are far off."""
    query = sql.build(
        "SELECT avg(_full) AS _full, avg(_summed) AS _summed "
        "FROM (SELECT $weight AS _full, $summed AS _summed FROM $rows LIMIT $n)",
        weight=sample.weight,
        summed=sql.total_of(item.sql for item in fields),
        rows=sample.rows.source,
        n=_GLANCED_ROWS,
    )
    weight, summed = matrix(sample.rows.engine.fetch(query))[0]
    if 0.5 < (mean := summed / len(fields)) < 1.5 and weight > 3 * mean:
        warn(
            f"The replicate columns look like factors: on the first rows they average {mean:.3g}, and the "
            f"weights {weight:,.4g}. replicates takes complete weights, so multiply each factor by the "
            "weight, as in ['weight * factor_1', 'weight * factor_2']."
        )


def _fields(rows: Relation, replicates: Any, weight: Field) -> list[Field]:
    names = listed(replicates, "replicates")
    if isinstance(replicates, str | re.Pattern):
        try:
            pattern = re.compile(replicates)
        except re.error as error:
            raise DesignError(
                f"replicates={replicates!r} is no regular expression: {error}. Write one such as "
                "'rep[0-9]+', or give a list of columns."
            ) from None
        names = [name for name in rows.fields if pattern.fullmatch(name)]
        if len(names) < 2:
            matched = f"only {names[0]!r}" if names else "no column"
            raise DesignError(
                f"replicates={pattern.pattern!r} matches {matched}. It is a regular expression for whole "
                f"names, such as 'rep[0-9]+'. The columns are {listing(rows.fields, 20)}."
            )
    if len(names) < 2:
        raise DesignError(
            f"replicates takes two or more columns of weights, or one regular expression; not {replicates!r}."
        )
    fields = [rows.number(name, "replicates") for name in names]
    seen = set()
    for item in fields:
        if item.name == weight.name:
            raise DesignError(
                f"replicates includes {item.name!r}, the full-sample weight. Leave it out; in a regular "
                "expression, ask for at least one digit with [0-9]+."
            )
        if item.name in seen:
            raise DesignError(f"replicates names {item.name!r} twice. Name each column once.")
        seen.add(item.name)
    return fields


def _coefficients(method: str, count: int, rho: float, scale: Any, rscales: Any) -> np.ndarray:
    if scale is None:
        scale = {
            "brr": 1 / (count * (1 - rho) ** 2),
            "jackknife": (count - 1) / count if rscales is None else 1.0,
            "dagjk": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "sdr": 4 / count,
            "other": 1.0,
        }[method]
    elif not _is_size(scale) or scale == 0:
        raise DesignError(f"scale must be a positive number, such as 4 / 80; not {scale!r}.")
    elif rho and not math.isclose(scale, 1 / (count * (1 - rho) ** 2), rel_tol=1e-3):
        warn(
            f"scale={scale:g} takes the place of the factor that rho={rho:g} implies. Give only one of them."
        )
    each = [1.0] if rscales is None else listed(rscales, "rscales")
    if len(each) not in (1, count) or not all(map(_is_size, each)) or not any(each):
        raise DesignError(
            f"rscales takes one number for each of the {count} replicates, 0 or more and not all 0; "
            f"it has {len(each)}: {listing(each)}."
        )
    return float(scale) * np.broadcast_to(np.array(each, dtype=float), count)


def _is_size(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) < math.inf


class Published(ReplicateWeights):
    """The columns are wide, so they are read only when needed, and checked in the scan that sums them."""

    def __init__(self, rule: Rule, rows: Relation, fields: Sequence[Field]) -> None:
        super().__init__(rule)
        self._rows, self._fields = rows, fields
        self._weights = [_unguarded(item.sql, rows) for item in fields]
        self._checked = False

    @property
    def degrees_of_freedom(self) -> int:
        if self.method == "dagjk":
            return self.count - 1
        return (self._count_rank() if self._rows.volatile else self._rank) - 1

    @cached_property
    def _rank(self) -> int:
        return self._count_rank()

    def _count_rank(self) -> int:
        # In SQL the cross product would take a sum for each pair of columns.
        gram, names = np.zeros((self.count, self.count)), sql.fresh_list("weight", self.count)
        query = sql.build(
            "SELECT $w AS $name FROM $rows", w=self._weights, name=names, rows=self._rows.source
        )
        with self._rows.engine.stream(query) as batches:
            for batch in batches:
                for start in range(0, batch.num_rows, _SLICE):
                    part = matrix(pa.Table.from_batches([batch.slice(start, _SLICE)]))
                    gram += part.T @ part
        if not np.isfinite(gram).all():
            self._explain()
        squares = np.linalg.eigvalsh(gram)
        return int((squares > _ROUNDED**2 * squares.max()).sum())

    def _totals(self, rows: Relation, group: Expr, groups: int, values: Sequence[Expr]) -> np.ndarray:
        # A value that is 1 or NULL is grouped by, which saves a product and a sum for each replicate.
        flags = [at for at, value in enumerate(values) if _is_flag(value)]
        amounts = [at for at in range(len(values)) if at not in flags]
        rows, named = rows.filtered(sql.build("$group IS NOT NULL", group=group)).define("value", values)
        rows, weights = rows.define("weight", self._weights)
        gap = sql.build("max(CASE WHEN $gap THEN 1 ELSE 0 END)", gap=self._gap(weights))
        totals, step = np.zeros((self.count, groups, len(values))), max(1, _MOST_SUMS // self.count)
        for start in range(0, max(1, len(amounts)), step):
            own, keyed = amounts[start : start + step], flags if start == 0 else []
            sums = [sql.build("sum($w * $x)", w=w, x=named[at]) for at in own for w in weights]
            sums += [sql.build("sum($w)", w=w) for w in weights] if keyed else []
            found = rows.aggregate([group, *(named[at] for at in keyed)], [gap, *sums])
            numbers = np.array(
                [column.cast(pa.float64()).fill_null(0).to_numpy() for column in found.columns]
            )
            places, (marks, gaps, blocks) = (
                numbers[0].astype(int),
                np.split(numbers[1:], len(keyed) + np.arange(2)),
            )
            if gaps.any() or not np.isfinite(blocks).all():
                self._explain()
            blocks = blocks.reshape(len(sums) // self.count, self.count, len(places))
            parts = [*blocks[: len(own)], *(blocks[-1] * mark for mark in marks)]
            for at, part in zip([*own, *keyed], parts, strict=True):
                np.add.at(totals[..., at].T, places, part.T)
        return totals

    def _expand(self, rows: Relation) -> tuple[Relation, Expr, Expr]:
        self._check()
        number = sql.fresh("replicate")
        copies = sql.numbers(number, self.count)
        rows = rows.layered(
            lambda source: sql.build("SELECT * FROM $rows CROSS JOIN $copies", rows=source, copies=copies)
        )
        rows, [weight] = rows.define("weight", [_bisected(number, self._weights, 0)])
        return rows, number, weight

    def _columns(self, rows: Relation) -> tuple[Relation, list[Expr]]:
        self._check()
        return rows, list(self._weights)

    @staticmethod
    def _gap(weights: Sequence[Expr]) -> Expr:
        return sql.any_of(sql.build("$w IS NULL", w=weight) for weight in weights)

    def _check(self) -> None:
        if self._checked and not self._rows.volatile:
            return
        sound = sql.build(
            "bool_and((abs($sum) < $inf) IS TRUE)", sum=sql.total_of(self._weights), inf=math.inf
        )
        if not self._rows.aggregate([], [sound]).column(0)[0].as_py():
            self._explain()
        self._checked = True

    def _explain(self) -> None:
        checks = []
        for item in self._fields:
            advice = "A row that a replicate leaves out has the weight 0."
            finite = sql.build("abs($w) < $inf", w=item.sql, inf=math.inf)
            checks.append(replace(present(item, "The replicate weight"), advice=advice))
            checks.append(Check(finite, f"The replicate weight {item.name!r}", "is not finite", advice))
        enforce(self._rows, checks)


def _unguarded(number: Expr, rows: Relation) -> Expr:
    """A column without the test that turns its NaN into NULL: here a NaN should show in the sum."""
    column = number.find(exp.Column)
    if column is not None and number.this == rows.engine.without_nan(column, rows.volatile):
        return sql.double(column)
    return number


def _is_flag(value: Expr) -> bool:
    if isinstance(value, exp.Case) and not value.args.get("default"):
        return all(_is_flag(branch.args["true"]) for branch in value.args["ifs"])
    return value is ONE


def _bisected(number: Expr, values: Sequence[Expr], first: int) -> Expr:
    """values[number − first], in a few comparisons however many there are."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return sql.build(
        "CASE WHEN $number < $middle THEN $low ELSE $high END",
        number=number,
        middle=first + half,
        low=_bisected(number, values[:half], first),
        high=_bisected(number, values[half:], first + half),
    )
