"""Estimators that users write as functions of a Design. Each replicate gets a real one."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError, ExpressionError, SurveyError, listing, warn
from sqlsurvey.language import sql
from sqlsurvey.results.table import Table
from sqlsurvey.sampling.drawing import design_of
from sqlsurvey.sampling.sampler import REPLICATE, Samples
from sqlsurvey.simulate.population import Population
from sqlsurvey.simulate.running import Key, Results, Series

_COLUMNS = ("estimate", "se", "ci_low", "ci_high")
_PATIENCE = 10  # a function that fails on this many first replicates is taken to be wrong


class Functions:
    def __init__(self, population: Population, functions: Mapping[str, Callable[..., Any]]) -> None:
        self._population, self._functions = population, functions
        levels = population.domains.to_pylist() if population.by else [{}]
        self._domains = {tuple(row.values()): number for number, row in enumerate(levels)}
        self._failures: dict[str, tuple[int, SurveyError]] = {}

    def __call__(self, samples: Samples, numbers_: range, advance: Callable[[], None]) -> Results:
        shape = (len(self._domains), len(_COLUMNS), len(numbers_))
        found = {name: np.full(shape, np.nan) for name in self._functions}
        for at, number in enumerate(numbers_):
            rows = samples.rows.filtered(
                sql.build("$replicate = $number", replicate=REPLICATE, number=number)
            )
            design = None
            for name, function in self._functions.items():
                try:
                    if design is None:
                        design = design_of(self._population.sampler, replace(samples, rows=rows), "certainty")
                    result = function(design)
                except ExpressionError:
                    raise
                except SurveyError as error:
                    count, first = self._failures.get(name, (0, error))
                    self._failures[name] = count + 1, first
                    if count + 1 == number == _PATIENCE:
                        raise
                    continue
                for domain, values in self._read(name, result):
                    found[name][domain, :, at] = values
            advance()
        for name, domains in found.items():
            for domain, (estimate, se, low, high) in enumerate(domains):
                yield Key(name, domain), Series(estimate, {"own": se**2}, (low, high))

    def finish(self, results: Mapping[Key, Series], truth: float | None) -> dict[str, float]:
        """Report failures, and return the true value of each function that has one of its own."""
        for name, (count, error) in self._failures.items():
            if count == len(results[Key(name)].estimate):
                raise error
            warn(f"The function {name!r} failed in {count:,} replicates. The first time: {error}")
        if truth is not None:
            return dict.fromkeys(self._functions, float(truth))
        population = self._population
        for name in () if population.by else self._functions:
            mean = np.nanmean(results[Key(name)].estimate)
            if not 0.2 * abs(population.truth[0]) <= abs(mean) <= 5 * abs(population.truth[0]):
                warn(
                    f"The function {name!r} averages {mean:.6g}, but is measured against the "
                    f"{population.statistic} of {population.y.name!r}, {population.truth[0]:.6g}. If it "
                    "estimates something else, set statistic= or truth=."
                )
        return {}

    def _read(self, name: str, result: Any) -> list[tuple[int, list[float]]]:
        by = self._population.by
        if not isinstance(result, Table) or not {*_COLUMNS, *by} <= set(result.columns):
            grouped = f", by={by!r}" if by else ""
            raise DesignError(
                f"The function {name!r} must return Estimates, as design.total(y{grouped}) does; "
                f"it returned {type(result).__name__}" + (f" without {listing(by)}." if by else ".")
            )
        rows = result.to_pylist()
        keys = [tuple(row[column] for column in by) for row in rows]
        if len(set(keys)) < len(keys) or not set(keys) <= set(self._domains):
            raise DesignError(
                f"The function {name!r} returned {len(rows)} rows, but a study needs one for each of its "
                "domains. Estimate one statistic, and give the study the same by=."
            )
        return [
            (self._domains[key], [math.nan if row[column] is None else row[column] for column in _COLUMNS])
            for key, row in zip(keys, rows, strict=True)
        ]


def check_truth(truth: Any) -> None:
    if truth is not None and (not isinstance(truth, numbers.Real) or not math.isfinite(truth)):
        raise DesignError(f"truth must be a finite number, not {truth!r}.")
