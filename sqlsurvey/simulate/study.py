"""What a simulation returns."""

import html
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from sqlsurvey.errors import DesignError, listing, one_of, warn
from sqlsurvey.facade.design import Design
from sqlsurvey.language.arguments import whole
from sqlsurvey.results.table import Table
from sqlsurvey.sampling.drawing import design_of
from sqlsurvey.simulate import measures, plots
from sqlsurvey.simulate.population import Population
from sqlsurvey.simulate.running import Key, Series, Settings
from sqlsurvey.sources.arrays import nullable

_BRIEF = (
    "estimator",
    "classes",
    "relative_bias",
    "mse",
    "relative_rmse",
    "variance_method",
    "variance_bias",
    "coverage",
)


class Study:
    """The results of `full_response`, `imputation` or `classes`.

    >>> study = ss.simulate.full_response({"y": range(1, 101)}, "y", ss.plans.SRS(10), replicates=50, seed=1)
    >>> study.summary["truth"], len(study.draws)
    ([5050.0], 50)
    """

    def __init__(
        self,
        population: Population,
        settings: Settings,
        results: Mapping[Key, Series],
        note: str = "",
        truths: Mapping[str, float] | None = None,
    ) -> None:
        self._population, self._settings, self._results = population, settings, results
        self._truths = {
            key: (truths or {}).get(key.estimator, population.truth[key.domain]) for key in results
        }
        self._title = f"{population.statistic.capitalize()} of {population.y.name}"
        self._setting = ", ".join(
            part
            for part in (repr(population.sampler.plan), note, f"{settings.replicates:,} replicates")
            if part
        )
        self._rows = [(key, row) for key in results for row in self._measures(key)]
        self._warn_of_gaps()

    @cached_property
    def summary(self) -> Table:
        """A row for each estimator, domain, number of classes and variance method.

        Biases and `relative_rmse` are percentages, and `coverage` is a fraction. Each measure has its Monte
        Carlo standard error in `<name>_mcse`. `replicates` counts those in which the estimate exists.
        """
        names = dict.fromkeys(name for _, row in self._rows for name in row)
        columns = {
            name: pa.array([row.get(name) for _, row in self._rows], from_pandas=True) for name in names
        }
        columns = {
            name: item.cast(pa.float64()) if item.type == pa.null() else item
            for name, item in columns.items()
        }
        return self._table(columns, np.array([key.domain for key, _ in self._rows]), after=1)

    @cached_property
    def draws(self) -> Table:
        """A row for each replicate and estimator (and domain, and number of classes).

        `variance`, `ci_low` and `ci_high` are by the first variance method. With several methods, each also
        has its column `variance_<method>`.
        """
        count, results = self._settings.replicates, self._results
        absent = np.full(count, np.nan)

        def column(values: list[np.ndarray]) -> pa.Array:
            return nullable(np.column_stack(values).ravel())

        columns = {
            "replicate": pa.array(np.repeat(np.arange(1, count + 1), len(results))),
            "estimator": pa.array([key.estimator for key in results] * count),
        }
        if (used := [item.classes_used for item in results.values() if item.classes_used is not None]) != []:
            counts = [
                found if key.classes is None else np.full(count, key.classes)
                for key, found in zip(results, used, strict=True)
            ]
            columns["classes"] = column(counts).cast(pa.int64())
        columns["estimate"] = column([item.estimate for item in results.values()])
        columns["relative_error"] = column([self._relative_errors(key) for key in results])
        methods = dict.fromkeys(method for item in results.values() for method in item.variances)
        if methods:
            firsts = [next(iter(item.variances.values()), absent) for item in results.values()]
            ends = [self._interval(item, first) for item, first in zip(results.values(), firsts, strict=True)]
            columns["variance"] = column(firsts)
            columns["ci_low"], columns["ci_high"] = (column([end[side] for end in ends]) for side in (0, 1))
        for method in methods if len(methods) > 1 else ():
            columns[f"variance_{method}"] = column(
                [item.variances.get(method, absent) for item in results.values()]
            )
        return self._table(columns, np.tile([key.domain for key in results], count), after=2)

    def design(self, replicate: int) -> Design:
        """The sample of one replicate, counted from 1, with y on every row. The first is that of `ss.draw`.

        >>> study = ss.simulate.full_response({"y": range(100)}, "y", ss.plans.SRS(10), replicates=5, seed=1)
        >>> study.design(3).total("y")["estimate"][0] == study.draws["estimate"][2]
        True
        """
        number = whole(replicate, "replicate")
        if number > self._settings.replicates:
            raise DesignError(f"There is no replicate {number}: the study has {self._settings.replicates:,}.")
        sampler = self._population.sampler
        return design_of(sampler, sampler.select(range(number, number + 1)), "certainty")

    def plot(self, kind: str | None = None) -> Any:
        """A matplotlib Figure.

        Args:
            kind: "errors" is the distribution of the relative error; "classes" is relative bias and RMSE
                against the number of classes, and the default where that varies; "variance" is the bias of
                each variance estimator, and the coverage of its intervals.

        >>> study = ss.simulate.full_response({"y": range(100)}, "y", ss.plans.SRS(10), replicates=50, seed=1)
        >>> study.plot().savefig("errors.png")
        """
        counts = {key.classes for key in self._results}
        kind = one_of(
            "kind", kind or ("classes" if len(counts) > 1 else "errors"), ("errors", "classes", "variance")
        )
        heading = plots.Heading(self._title, self._setting)
        if kind == "errors":
            return plots.errors([self._panel(key) for key in self._results], heading)
        if kind == "classes":
            if counts == {None}:
                raise DesignError("plot('classes') needs a study of classes by the score method.")
            lines: dict[str, dict[int | None, dict[str, Any]]] = {}
            for key, row in self._rows:
                lines.setdefault(self._label(key._replace(classes=None)), {})[key.classes] = row
            return plots.by_classes({label: list(rows.values()) for label, rows in lines.items()}, heading)
        rows = [(self._label(key), row) for key, row in self._rows if "variance_method" in row]
        if not rows:
            raise DesignError(
                "plot('variance') needs a study that estimates variances. Run it with variance=."
            )
        return plots.variances(rows, self._settings.level, heading)

    def to_text(self) -> str:
        """The main measures as `print` shows them, with all rows."""
        return f"{self._title}: {self._setting}\n{self._brief().to_text()}"

    def __repr__(self) -> str:
        return f"{self._title}: {self._setting}\n{self._brief()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(f'{self._title}: {self._setting}')}</p>{self._brief()._repr_html_()}"

    def _brief(self) -> Table:
        table = self.summary.to_arrow()
        return Table(
            table.select(
                [at for at, name in enumerate(table.column_names) if name in _BRIEF or at in self._by_places]
            )
        )

    @property
    def _by_places(self) -> range:
        return range(1, 1 + len(self._population.by))

    def _table(self, columns: dict[str, pa.Array], domains: np.ndarray, after: int) -> Table:
        table = pa.table(columns)
        for at, name in enumerate(self._population.by):
            free = name if name.lower() not in columns else f"by_{name}"
            table = table.add_column(after + at, free, self._population.domains.column(at).take(domains))
        return Table(table)._protecting(self._population.sampler.inputs)

    def _measures(self, key: Key) -> list[dict[str, Any]]:
        series, truth = self._results[key], float(self._truths[key])
        row: dict[str, Any] = {"estimator": key.estimator}
        if series.classes_used is not None:
            row["classes"] = key.classes or float(series.classes_used.mean())
        row |= {"truth": truth, "replicates": int(np.sum(~np.isnan(series.estimate)))}
        row |= measures.accuracy(series.estimate, truth)
        return [
            {
                **row,
                "variance_method": method,
                **measures.honesty(series.estimate, variances, self._interval(series, variances), truth),
            }
            for method, variances in series.variances.items()
        ] or [row]

    def _interval(self, series: Series, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if series.interval is not None:
            return series.interval
        margin = self._settings.quantile * np.sqrt(np.maximum(variances, 0))
        return series.estimate - margin, series.estimate + margin

    def _relative_errors(self, key: Key) -> np.ndarray:
        truth = self._truths[key]
        return (self._results[key].estimate - truth) * (100 / abs(truth) if truth else np.nan)

    def _domain(self, key: Key) -> str:
        values = (column[key.domain].as_py() for column in self._population.domains.columns)
        return " / ".join("NULL" if value is None else str(value) for value in values)

    def _name(self, key: Key) -> str:
        return key.estimator + (f", {key.classes} class{'es' * (key.classes > 1)}" if key.classes else "")

    def _label(self, key: Key) -> str:
        return self._name(key) + (f" in {self._domain(key)}" if self._population.by else "")

    def _panel(self, key: Key) -> plots.Panel:
        return plots.Panel(self._name(key), self._domain(key), self._relative_errors(key))

    def _warn_of_gaps(self) -> None:
        gaps = {key: np.isnan(series.estimate).sum() for key, series in self._results.items()}
        if found := [f"{self._label(key)} ({count:,})" for key, count in gaps.items() if count]:
            warn(
                f"Some of the {self._settings.replicates:,} replicates give no estimate, and are left out "
                f"of the measures: {listing(found)}. That happens when a sample has no respondent, nobody in "
                "a domain, or too few units for a fit. A larger n helps."
            )
        negative = [
            f"{self._label(key)} by {method!r} ({count:,})"
            for key, series in self._results.items()
            for method, variances in series.variances.items()
            if (count := np.sum(variances < -1e-12 * series.estimate**2))
        ]
        if negative:
            warn(
                f"Some of the {self._settings.replicates:,} replicates give a negative variance estimate: "
                f"{listing(negative)}. They count in the variance's measures, and their intervals have no "
                "width, which lowers the coverage."
            )
        if zero := [self._label(key) for key, truth in self._truths.items() if truth == 0]:
            warn(f"The true value is 0 for {listing(zero)}, so the relative measures are NULL. Use mse.")
