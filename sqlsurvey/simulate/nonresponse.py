"""Studies of imputation methods."""

from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError, one_of, warn
from sqlsurvey.language import sql
from sqlsurvey.language.arguments import Names, flag, listed
from sqlsurvey.language.sql import Expr
from sqlsurvey.plans import Plan
from sqlsurvey.simulate.batch import Batch
from sqlsurvey.simulate.imputed_variance import VARIANCES, check_plan, check_theory, imputed_series
from sqlsurvey.simulate.imputing import DISTANCES, Imputation, Tier
from sqlsurvey.simulate.mechanisms import Mechanism, checked_mechanism, response_probability
from sqlsurvey.simulate.population import Population
from sqlsurvey.simulate.running import Results, Settings, choices, run
from sqlsurvey.simulate.study import Study

_METHODS = ("previous", "mean", "ratio", "regression", "hot_deck", "nearest")
_MOST_CLASSES = 100_000


def imputation(
    population: Any,
    y: str,
    plan: Plan,
    *,
    response: Mechanism,
    methods: Names,
    x: Names = None,
    variance: Names = (),
    statistic: str = "mean",
    by: Names = None,
    classes: Names = None,
    weighted: bool = True,
    previous: str | None = None,
    distance: str | None = None,
    level: float = 0.95,
    replicates: int = 1000,
    seed: int,
    con: Any = None,
) -> Study:
    """Draw many samples, let some units fail to report y, impute it, and measure the imputed estimators.

    All methods meet the same samples and the same nonresponse.

    Args:
        population: any source with one row for each unit, and y on all of them.
        response: `MCAR`, `MAR` or `NMAR`.
        methods: any of "previous", "mean", "ratio", "regression", "hot_deck" and "nearest".
        x: variables known on all sampled units. "ratio" and "previous" take the first, the others all.
        variance: any of "naive", "naive_jackknife", "rao", "sarndal", "shao_steel", "shao_steel_model" and
            "rao_shao". "previous" and "nearest" take the naive ones alone.
        statistic: "mean" or "total".
        by: columns whose domains are estimated one by one. Imputation does not know of them.
        classes: columns inside whose cells to impute. A class with too few donors is imputed from all.
        weighted: whether means, fits and the choice of donors use the design weights.
        previous: the earlier value of y, if it is not the first x.
        distance: for "nearest", on standardized x: "euclidean" (the default), "manhattan", "maximum" or
            "mahalanobis".
        level: of the intervals whose coverage is counted.

    >>> study = ss.simulate.imputation(ss.datasets.people(), "income", ss.plans.SRS(200), methods="mean",
    ...     response=ss.simulate.MCAR(0.6), variance=["naive", "rao"], replicates=300, seed=1)
    >>> naive, rao = study.summary["coverage"]
    >>> naive < 0.85 < 0.9 < rao
    True
    """
    settings, response = Settings(replicates, level), checked_mechanism(response)
    names, variances = choices(methods, "methods", _METHODS), choices(variance, "variance", VARIANCES, False)
    weighted = flag(weighted, "weighted")
    check_theory(names, variances)
    for argument, value, method in (("previous", previous, "previous"), ("distance", distance, "nearest")):
        if value is not None and method not in names:
            raise DesignError(f"{argument}= belongs to the method {method!r}. Ask for it, or leave it out.")
    metric = one_of("distance", "euclidean" if distance is None else distance, DISTANCES)
    universe = Population(population, y, plan, seed, statistic, by, con)
    check_plan(universe, variances)
    _ask_for_auxiliaries(universe, names, listed(x, "x"), previous, metric)
    universe.values["response"] = [response_probability(universe, response)]
    if grouping := listed(classes, "classes"):
        universe.values["class"] = [universe.coded(grouping, "classes", _MOST_CLASSES)[0]]
    size = len(universe.values.get("regressors", ()))

    def evaluate(batch: Batch) -> Results:
        responded = respond(batch)
        for name in names:
            tiers = _tiers(batch, responded, size + 1 if name == "regression" else 2)
            yield from imputed_series(
                universe, Imputation(batch, responded, tiers, name, weighted, metric), variances
            )

    results = run(universe, settings, evaluate, len(names), 16 + (1 + bool(grouping)) * (size + 2) ** 2)
    return Study(universe, settings, results, note=repr(response))


def respond(batch: Batch) -> np.ndarray:
    return batch.random("response") < batch.values["response"][0]


def _tiers(batch: Batch, responded: np.ndarray, fewest: int) -> list[Tier]:
    if "class" not in batch.values:
        return [Tier(batch.replicates, np.ones(batch.size, dtype=bool))]
    classes = batch.replicates.split(batch.values["class"][0])
    enough = classes.shared(responded) >= fewest
    return [Tier(classes, enough), Tier(batch.replicates, ~enough)]


def _ask_for_auxiliaries(
    universe: Population, names: list[str], x: list[str], previous: str | None, distance: str
) -> None:
    users = [name for name in names if name in ("ratio", "regression", "nearest")]
    users += ["previous"] if "previous" in names and previous is None else []
    if users and not x:
        raise DesignError(f"The method {users[0]!r} needs x=: a variable that is known on all sampled units.")
    if x and not users:
        warn("x= is used by none of these methods. To impute within its categories, pass it as classes=.")
    if "previous" in names:
        universe.values["previous"] = [universe.number(previous or x[0], "previous")]
    if "ratio" in names:
        universe.values["ratio"] = [universe.number(x[0], "x")]
    regressors = universe.regressors(x) if {"regression", "nearest"} & set(names) else []
    if "regression" in names:
        universe.values["regressors"] = regressors
    if "nearest" in names:
        places = regressors[1:] or regressors
        universe.values["places"] = _whitened(universe, places) if distance == "mahalanobis" else places


def _whitened(universe: Population, columns: list[Expr]) -> list[Expr]:
    """Coordinates in which the Euclidean distance is Mahalanobis's."""
    products = [sql.build("covar_pop($a, $b)", a=a, b=b) for a in columns for b in columns]
    spreads, axes = np.linalg.eigh(universe.facts(products).reshape(len(columns), -1))
    return [
        sql.total_of(
            sql.product_of([sql.literal(loading / np.sqrt(spread)), column])
            for loading, column in zip(axis, columns, strict=True)
        )
        for spread, axis in zip(spreads, axes.T, strict=True)
        if spread > 1e-10
    ] or columns
