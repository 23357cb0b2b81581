"""The estimators, as methods of a design."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from sqlsurvey.engines.base import recording
from sqlsurvey.estimators import functions
from sqlsurvey.estimators.options import Options
from sqlsurvey.estimators.outcome import Membership, design_degrees, finish
from sqlsurvey.facade.base import DesignBase
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import Names
from sqlsurvey.results.estimates import Estimates
from sqlsurvey.results.table import Table
from sqlsurvey.structure.products import ONE
from sqlsurvey.structure.sample import Sample

Df = float | str | None
Result = TypeVar("Result", bound=Table)


class EstimatorMethods(DesignBase):
    @property
    def degrees_of_freedom(self) -> int:
        """First-stage units less first-stage strata, among those that hold a row of the design's subset.

        >>> ss.Design({"h": [1, 1, 1, 2, 2]}, strata="h", weights="4").degrees_of_freedom
        3
        """
        sample = self._current()
        members = Membership(sample.rows, sql.when(sample.subset, sql.literal(0)), 1, [ONE])
        return int(design_degrees(sample, members)[0])

    def estimate(
        self,
        expressions: Names | Mapping[str, str],
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """Estimate any differentiable SQL expression of aggregates. Each stands for its population value.

        Args:
            expressions: one expression, a list, or `{name: expression}`.
            by: the columns whose combinations are the domains. NULL is a group of its own.
            where: a condition that narrows every domain.
            level: the coverage of the intervals.
            df: None for normal intervals; "design" or a number for Student's.
            deff: add the design effect.
            missing: what NULLs in a source column do: "warn", "fail" or "ignore". Their rows are left out.

        >>> design = ss.Design({"y": [1, 10, 100]}, weights="5")
        >>> round(design.estimate("exp(avg(ln(y)))")["estimate"][0], 6)
        10.0
        """
        options = Options(by, where, level, df, deff, missing)
        return self._run(
            lambda sample: finish(functions.expression_outcome(sample, expressions, options), options)
        )

    def total(
        self,
        y: Names,
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """The population total of each variable. The other arguments are as in `estimate`.

        >>> ss.Design({"y": [1, 3]}, weights="5").total("y")["estimate"]
        [20.0]
        """
        return self._simple("total", y, Options(by, where, level, df, deff, missing))

    def mean(
        self,
        y: Names,
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """The population mean of each variable. The other arguments are as in `estimate`.

        >>> ss.Design({"y": [1, 3]}, weights="5").mean("y")["estimate"]
        [2.0]
        """
        return self._simple("mean", y, Options(by, where, level, df, deff, missing))

    def variance(
        self,
        y: Names,
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """The population variance of each variable, with the factor n/(n − 1). The other arguments are as in `estimate`.

        >>> ss.Design({"y": [1, 3]}, weights="5").variance("y")["estimate"]
        [2.0]
        """
        return self._simple("variance", y, Options(by, where, level, df, deff, missing))

    def sd(
        self,
        y: Names,
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """The root of `variance`. The other arguments are as in `estimate`.

        >>> ss.Design({"y": [1, 3]}, weights="5").sd("y")["estimate"]
        [1.414...]
        """
        return self._simple("sd", y, Options(by, where, level, df, deff, missing))

    def ratio(
        self,
        numerator: Names,
        denominator: Names,
        *,
        by: Names = None,
        where: str | None = None,
        level: float = 0.95,
        df: Df = None,
        deff: bool = False,
        missing: str = "warn",
    ) -> Estimates:
        """The ratio of two totals, over the rows that have both. The other arguments are as in `estimate`.

        >>> ss.Design({"y": [2, 7], "x": [1, 2]}, weights="5").ratio("y", "x")["estimate"]
        [3.0]
        """
        options = Options(by, where, level, df, deff, missing)
        return self._run(
            lambda sample: finish(functions.ratio_outcome(sample, numerator, denominator, options), options)
        )

    def linearized(
        self,
        expression: str,
        keep: Names = (),
        *,
        by: Names = None,
        where: str | None = None,
        missing: str = "warn",
    ) -> Table:
        """The `keep` columns and each row's `linearized` value, without the weight; 0 outside the domain.

        With `by`, a row has the value for its own domain's statistic.

        >>> ss.Design({"y": [1, 3]}, weights="2").linearized("avg(y)")["linearized"]
        [-0.25, 0.25]
        """
        rows, value = functions.linearized_variable(
            self._current(), expression, Options(by, where, missing=missing)
        )
        return self._per_row(rows, keep, {"linearized": value})

    def _simple(self, estimator: str, y: Names, options: Options) -> Estimates:
        return self._run(
            lambda sample: finish(functions.simple_outcome(sample, estimator, y, options), options)
        )

    def _run(self, estimator: Callable[[Sample], Result]) -> Result:
        sample = self._current()
        with recording() as statements:
            result: Any = estimator(sample)
        sample.rows.check_files()
        result._statements, result._check, result._volatile = (
            statements,
            sample.check_unchanged,
            sample.rows.volatile,
        )
        return self._result(result)
