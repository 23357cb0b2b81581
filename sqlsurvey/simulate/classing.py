"""Studies of imputation classes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from sqlsurvey.errors import DesignError, one_of
from sqlsurvey.language.arguments import Names, flag, listed, whole
from sqlsurvey.plans import Plan
from sqlsurvey.simulate.batch import Batch
from sqlsurvey.simulate.crossing import cross_tiers
from sqlsurvey.simulate.imputed_variance import VARIANCES, check_plan, check_theory, imputed_series
from sqlsurvey.simulate.imputing import Imputation, Tier
from sqlsurvey.simulate.mechanisms import Mechanism, checked_mechanism, response_probability
from sqlsurvey.simulate.nonresponse import respond
from sqlsurvey.simulate.population import Population
from sqlsurvey.simulate.running import Results, Settings, choices, run
from sqlsurvey.simulate.scores import Splitter, scores
from sqlsurvey.simulate.study import Study

_COUNTS = range(1, 16)
_MOST_CLASSES = 1000
_MOST_CATEGORIES = 100


def classes(
    population: Any,
    y: str,
    plan: Plan,
    *,
    response: Mechanism,
    x: Names,
    method: str = "score",
    score: str = "y",
    split: str = "quantile",
    classes: int | Iterable[int] = _COUNTS,
    impute: Names = "mean",
    min_donors: int = 2,
    drop: str = "least_significant",
    variance: Names = (),
    statistic: str = "mean",
    by: Names = None,
    weighted: bool = True,
    level: float = 0.95,
    replicates: int = 1000,
    seed: int,
    con: Any = None,
) -> Study:
    """Form imputation classes in each of many samples with nonresponse, and measure what they achieve.

    Args:
        population: any source with one row for each unit, and y on all of them.
        response: `MCAR`, `MAR` or `NMAR`.
        x: for "score", the predictors; for "cross", the categorical variables to cross.
        method: "score" cuts the sample along fitted scores. "cross" crosses x, and drops variables for the
            rows whose class has fewer than `min_donors` donors, or no more donors than recipients.
        score: "y" (linear prediction), "response" (logistic probability) or "both".
        split: "quantile" for classes of equal size, or "kmeans".
        classes: the numbers of classes to compare. One with too few donors joins the nearest.
        impute: inside classes, any of "mean", "hot_deck" and "reweight".
        drop: for "cross", "least_significant" by an F test among the respondents, or "last" in x.
        variance: as in `imputation`. Each takes the classes as given.
        statistic: "mean" or "total".
        by: columns whose domains are estimated one by one.
        weighted: whether scores, means and the choice of donors use the design weights.
        level: of the intervals whose coverage is counted.

    >>> study = ss.simulate.classes(ss.datasets.business_register(), "ln(turnover)", ss.plans.SRS(300),
    ...     response=ss.simulate.MAR(0.7, "ln(employees)"), x="ln(employees)", classes=[1, 5],
    ...     replicates=50, seed=1)
    >>> one, five = study.summary["relative_bias"]
    >>> five < one / 4
    True
    """
    settings, response = Settings(replicates, level), checked_mechanism(response)
    one_of("method", method, ("score", "cross"))
    one_of("score", score, ("y", "response", "both"))
    one_of("split", split, ("quantile", "kmeans"))
    one_of("drop", drop, ("least_significant", "last"))
    names = choices(impute, "impute", ("mean", "hot_deck", "reweight"))
    variances = choices(variance, "variance", VARIANCES, needed=False)
    check_theory(names, variances)
    fewest, weighted = whole(min_donors, "min_donors"), flag(weighted, "weighted")
    counts = sorted({whole(count, "Each entry of classes") for count in listed(classes, "classes")})
    if not counts or counts[-1] > _MOST_CLASSES:
        raise DesignError(
            f"classes takes numbers of classes from 1 to {_MOST_CLASSES}, such as range(1, 16)."
        )
    if method == "cross" and (score, split, counts) != ("y", "quantile", list(_COUNTS)):
        raise DesignError(
            "score=, split= and classes= belong to method='score'. Under 'cross', x makes the classes."
        )
    if method == "score" and drop != "least_significant":
        raise DesignError("drop= belongs to method='cross'. Leave it out.")
    if not (variables := listed(x, "x")):
        raise DesignError("classes needs x=: the variables that the classes are formed from.")
    universe = Population(population, y, plan, seed, statistic, by, con)
    check_plan(universe, variances)
    universe.values["response"] = [response_probability(universe, response)]
    if method == "score":
        universe.values["regressors"] = universe.regressors(variables)
        width = 3 * len(universe.values["regressors"])
        per_replicate = max(4 * counts[-1], width**2 // 3)
    else:
        coded = [universe.coded([text], "x", _MOST_CATEGORIES) for text in variables]
        universe.values["categories"], levels = (
            [code for code, _ in coded],
            [len(found) for _, found in coded],
        )
        width, per_replicate = 12 * len(levels), 6 * (1 + sum(levels)) ** 2

    def classings(batch: Batch, responded: np.ndarray) -> Iterator[tuple[int | None, list[Tier]]]:
        mass = batch.weight if weighted else np.ones(batch.size)
        if method == "cross":
            yield None, cross_tiers(batch, responded, mass, levels, fewest, drop == "least_significant")
            return
        splitter = Splitter(batch, scores(batch, responded, mass, score))
        for count in counts:
            label = splitter.quantiles(count) if split == "quantile" else splitter.kmeans(count)
            yield (
                count,
                [Tier(splitter.merged(label, count, responded, fewest), np.ones(batch.size, dtype=bool))],
            )

    def evaluate(batch: Batch) -> Results:
        responded = respond(batch)
        for count, tiers in classings(batch, responded):
            used = np.sum([_classes_used(batch, tier) for tier in tiers], axis=0)
            for name in names:
                imputation = Imputation(batch, responded, tiers, name, weighted)
                yield from imputed_series(universe, imputation, variances, count, used)

    series_count = len(names) * (len(counts) if method == "score" else 1)
    results = run(universe, settings, evaluate, series_count, 24 + width, per_replicate=per_replicate)
    ordered = dict(sorted(results.items(), key=lambda item: (names.index(item[0].estimator), item[0].domain)))
    return Study(universe, settings, ordered, note=repr(response))


def _classes_used(batch: Batch, tier: Tier) -> np.ndarray:
    serving = np.flatnonzero(tier.classes.sum(tier.serves))
    return np.bincount(batch.replicate[tier.classes.member[serving]], minlength=batch.count)
