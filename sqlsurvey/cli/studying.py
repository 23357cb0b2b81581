"""The commands under `simulate`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import sqlsurvey as ss
from sqlsurvey.cli import values
from sqlsurvey.cli.commands import given, option, refuse
from sqlsurvey.cli.outputs import Files, Format, Output, Plot, check_format, deliver, write_plot
from sqlsurvey.cli.reading import Reading
from sqlsurvey.cli.sampling import Plan, Seed
from sqlsurvey.cli.values import Texts
from sqlsurvey.errors import one_of

Population = Annotated[str, typer.Argument(help="The file with a row for each unit.", metavar="POPULATION")]
Y = Annotated[str, typer.Argument(help="The variable to estimate.", metavar="Y")]
Auxiliaries = Annotated[Texts, option("Auxiliary variables.", "COLUMNS", "--x", "-x")]
Response = Annotated[
    str, option("A rate such as 0.7; or 'MAR(0.7, on=age, slope=-1)', or 'NMAR(0.7)'.", "MECHANISM")
]
Variances = Annotated[
    Texts, option("naive, naive_jackknife, rao, sarndal, shao_steel, shao_steel_model, rao_shao.", "NAMES")
]
Weighted = Annotated[bool | None, option("Whether imputation uses the design weights (default).")]


@dataclass(frozen=True)
class Study:
    """Study"""

    seed: Seed
    replicates: Annotated[int | None, option("The number of samples; 1000 by default.", "N")] = None
    statistic: Annotated[str | None, option("total or mean.", "NAME")] = None
    by: Annotated[Texts, option("Domains.", "COLUMNS")] = None
    level: Annotated[float | None, option("Of the intervals; 0.95 by default.", "NUMBER")] = None
    format: Format = None
    output: Output = None
    draws: Annotated[str | None, option("Write each replicate's estimates.", "FILE")] = None
    plot: Plot = None
    kind: Annotated[str | None, option("Of the plot: errors, classes or variance.", "NAME")] = None

    def run(
        self, module: Callable[..., Any], population: str, y: str, plan: Plan, reading: Reading, **own: Any
    ) -> None:
        check_format(self.format, self.output)
        self._check_kind(module, own)
        files, chosen = Files([self.output, self.draws], self.plot), plan.built()
        source = files.input(reading.source(population))
        files.check()
        common = given(
            replicates=self.replicates, statistic=self.statistic, by=values.columns(self.by), level=self.level
        )
        study = module(source, y, chosen, seed=self.seed, **common, **given(**own))
        if self.draws is not None:
            study.draws.write(self.draws)
        if self.plot is not None:
            write_plot(study.plot(self.kind), self.plot)
        if self.output is None and self.format in (None, "table"):
            print(study.to_text())
        else:
            deliver(study.summary, self.format, self.output)

    def _check_kind(self, module: Callable[..., Any], own: dict[str, Any]) -> None:
        """A plot that cannot be drawn is refused before the study runs."""
        if self.plot is None:
            refuse({"kind": self.kind}, "without --plot")
        if self.kind is not None:
            kinds = ["errors"]
            kinds += ["classes"] * (module is ss.simulate.classes and own["method"] != "cross")
            kinds += ["variance"] * (module is ss.simulate.full_response or own["variance"] is not None)
            one_of("kind", self.kind, kinds)


def _mechanism(text: str) -> Any:
    if "(" not in text and not text[:1].isalpha():
        return ss.simulate.MCAR(values.number(text, "--response"))
    makers = {name: getattr(ss.simulate, name) for name in ("MCAR", "MAR", "NMAR")}
    return values.constructed(text, "--response", makers)


def full_response(
    population: Population,
    y: Y,
    *,
    estimators: Annotated[
        Texts, option("ht (default), hajek, ratio, regression, separate_ratio, separate_regression.", "NAMES")
    ] = None,
    x: Auxiliaries = None,
    variance: Annotated[Texts, option("linearization (default), jackknife, bootstrap.", "NAMES")] = None,
    resamples: Annotated[int | None, option("The size of each bootstrap.", "N")] = None,
    sigma2: Annotated[str | None, option("To which the residual variance is proportional.", "COLUMN")] = None,
    plan: Plan,
    study: Study,
    reading: Reading,
) -> None:
    """Compare estimators, and their variance estimators, when everybody responds.

    $ sqlsurvey simulate full-response register.csv turnover -n 200 --x employees
        --estimators ht,ratio,regression --replicates 200 --seed 1 --plot errors.png
    """
    lists = {"estimators": values.items(estimators), "x": values.items(x), "variance": values.items(variance)}
    study.run(
        ss.simulate.full_response, population, y, plan, reading, resamples=resamples, sigma2=sigma2, **lists
    )


def imputation(
    population: Population,
    y: Y,
    *,
    response: Response,
    methods: Annotated[list[str], option("previous, mean, ratio, regression, hot_deck, nearest.", "NAMES")],
    x: Auxiliaries = None,
    variance: Variances = None,
    classes: Annotated[Texts, option("Impute inside the cells of these.", "COLUMNS")] = None,
    weighted: Weighted = None,
    previous: Annotated[str | None, option("The earlier value of y.", "COLUMN")] = None,
    distance: Annotated[str | None, option("euclidean, manhattan, maximum, mahalanobis.", "NAME")] = None,
    plan: Plan,
    study: Study,
    reading: Reading,
) -> None:
    """Compare imputation methods under a mechanism of nonresponse.

    $ sqlsurvey simulate imputation register.csv turnover -n 200 --response "MAR(0.7, on=employees)"
        --methods mean,ratio --x employees --variance naive,sarndal --replicates 200 --seed 1
    """
    own = {
        "response": _mechanism(response),
        "methods": values.items(methods),
        "x": values.items(x),
        "variance": values.items(variance),
        "classes": values.columns(classes),
        "weighted": weighted,
        "previous": previous,
        "distance": distance,
    }
    study.run(ss.simulate.imputation, population, y, plan, reading, **own)


def classes(
    population: Population,
    y: Y,
    *,
    response: Response,
    x: Annotated[list[str], option("The predictors, or the variables to cross.", "COLUMNS", "--x", "-x")],
    method: Annotated[str | None, option("score (default) or cross.", "NAME")] = None,
    score: Annotated[str | None, option("y (default), response or both.", "NAME")] = None,
    split: Annotated[str | None, option("quantile (default) or kmeans.", "NAME")] = None,
    classes: Annotated[Texts, option("The numbers of classes; 1-15 by default.", "NUMBERS")] = None,
    impute: Annotated[Texts, option("mean (default), hot_deck, reweight.", "NAMES")] = None,
    min_donors: Annotated[int | None, option("In each class; 2 by default.", "N")] = None,
    drop: Annotated[str | None, option("For cross: least_significant (default) or last.", "RULE")] = None,
    variance: Variances = None,
    weighted: Weighted = None,
    plan: Plan,
    study: Study,
    reading: Reading,
) -> None:
    """Compare ways to form imputation classes, and their number.

    $ sqlsurvey simulate classes register.csv turnover -n 300 --response "MAR(0.7, on=employees)"
        --x employees --classes 1-8 --replicates 100 --seed 1 --plot classes.png
    """
    own = {
        "response": _mechanism(response),
        "x": values.items(x),
        "method": method,
        "score": score,
        "split": split,
        "classes": values.whole_numbers(classes, "--classes"),
        "impute": values.items(impute),
        "min_donors": min_donors,
        "drop": drop,
        "variance": values.items(variance),
        "weighted": weighted,
    }
    study.run(ss.simulate.classes, population, y, plan, reading, **own)
