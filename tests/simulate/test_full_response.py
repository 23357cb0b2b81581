import io

import numpy as np
import pyarrow as pa
import pytest

import sqlsurvey as ss
from sqlsurvey import progress
from sqlsurvey.engines.base import recording
from sqlsurvey.plans import PPS, SRS, Cluster, Poisson, RaoHartleyCochran, Stratified, Systematic, TwoPhase
from sqlsurvey.simulate import full_response, measures, running

N = 360
RANDOM = np.random.default_rng(3)
TOWN = np.repeat(np.arange(30), [8, 16] * 15)
X = np.r_[RANDOM.gamma(4, 2, N - 2), 90, 150]
Y = 20 + 2 * X + RANDOM.normal(0, 4, 30)[TOWN] + RANDOM.normal(0, 2, N) * np.sqrt(X)
POPULATION = pa.table(
    {"y": Y, "x": X, "town": TOWN, "h": np.array(["a", "b", "c"])[TOWN // 10], "odd": np.arange(N) % 2 == 1}
)
PLANS = [
    SRS(60),
    PPS("x", 60),
    PPS("x", 60, replace=True),
    Poisson("x", 60),
    RaoHartleyCochran("x", 50),
    Stratified("h", 60, "neyman", on="x"),
    Cluster("town", 8),
    Cluster("town", 15, SRS(4)),
    Cluster("town", 12, PPS("x", 4, replace=True)),
    Cluster("town", 15, Poisson("x", 3)),
    Stratified("h", 15, plan=Cluster("town", within=SRS(3), size="x")),
    Cluster("town", 12, RaoHartleyCochran("x", 3), size="1"),
    TwoPhase(SRS(120), Stratified("x > 8", 40)),
    TwoPhase(SRS(120), PPS("x", 40)),
    TwoPhase(Cluster("town", 20), PPS("x", 60, replace=True)),
]


def draws_of(study, estimator, replicate):
    return [row for row in study.draws if (row["estimator"], row["replicate"]) == (estimator, replicate)]


def assert_same(rows, estimates, variance="variance"):
    assert [row["estimate"] for row in rows] == pytest.approx(estimates["estimate"], rel=1e-8)
    assert [row[variance] for row in rows] == pytest.approx(np.square(estimates["se"]), rel=1e-7)


@pytest.mark.filterwarnings("ignore:.*give a negative variance estimate")
@pytest.mark.parametrize("plan", PLANS, ids=repr)
def test_each_plan_is_unbiased_and_agrees_with_its_design(plan):
    study = full_response(POPULATION, "y", plan, replicates=900, seed=1)
    [row] = study.summary
    assert abs(row["relative_bias"]) < 3.5 * row["relative_bias_mcse"]
    assert abs(row["variance_bias"]) < 3.5 * row["variance_bias_mcse"]
    assert_same(draws_of(study, "ht", 900), study.design(900).total("y"))


def test_systematic_variance_is_right_for_a_random_order():
    shuffled = {"y": RANDOM.normal(10, 1, 30_000)}
    [row] = full_response(shuffled, "y", Systematic(10), replicates=1000, seed=1).summary
    assert abs(row["variance_bias"]) < 3.5 * row["variance_bias_mcse"]


def test_the_first_replicate_is_the_sample_of_draw():
    study = full_response(POPULATION, "y", PLANS[1], replicates=3, seed=4)
    assert_same(draws_of(study, "ht", 1), ss.draw(POPULATION, PLANS[1], seed=4).total("y"))


MODELS = {
    "hajek": ("1", {}),
    "ratio": ("x - 1", {"sigma2": "x"}),
    "regression": ("x + odd", {}),
    "separate_ratio": ("x:h - 1", {"sigma2": "x"}),
    "separate_regression": ("(x + odd):h + h", {}),
}


@pytest.mark.filterwarnings("ignore:Some weights changed sign")
@pytest.mark.parametrize(("statistic", "by"), [("total", None), ("mean", "x > 7")])
def test_assisted_estimators_are_the_calibrations_of_a_design(statistic, by):
    plan = Stratified("h", 60, plan=PPS("sqrt(x)"))
    study = full_response(
        POPULATION,
        "y",
        plan,
        x=["x", "odd"],
        estimators=list(MODELS),
        statistic=statistic,
        by=by,
        replicates=3,
        seed=2,
    )
    design = study.design(2)
    for name, (model, options) in MODELS.items():
        calibrated = design.calibrate(model, frame=POPULATION, **options)
        assert_same(draws_of(study, name, 2), getattr(calibrated, statistic)("y", by=by))


def test_regression_with_sigma2_and_a_text_variable():
    study = full_response(
        POPULATION, "y", SRS(50), x=["x", "h"], estimators="regression", sigma2="x", replicates=1, seed=2
    )
    assert_same(
        draws_of(study, "regression", 1),
        study.design(1).calibrate("x + h", frame=POPULATION, sigma2="x").total("y"),
    )


@pytest.mark.filterwarnings("ignore:Some weights changed sign", "ignore:Replicates use the first stage")
@pytest.mark.parametrize("plan", [PLANS[2], PLANS[5], PLANS[10]], ids=repr)
def test_the_jackknife_is_that_of_a_design(plan):
    options = {"x": "x", "estimators": ["ht", "regression"], "statistic": "total", "variance": "jackknife"}
    study = full_response(POPULATION, "y", plan, replicates=3, seed=2, **options)
    design = study.design(2).replicate("jackknife")
    assert_same(draws_of(study, "ht", 2), design.total("y"))
    assert_same(draws_of(study, "regression", 2), design.calibrate("x", frame=POPULATION).total("y"))


@pytest.mark.parametrize("plan", [PLANS[1], PLANS[7]], ids=repr)
def test_the_bootstrap_is_that_of_a_design_but_for_its_random_numbers(plan):
    options = {"variance": "bootstrap", "resamples": 2000}
    study = full_response(POPULATION, "y", plan, replicates=1, seed=2, **options)
    expected = study.design(1).replicate("bootstrap", replicates=2000, seed=1).total("y")
    # Each has a relative standard error of about √(2/2000), so this is 3.5 of their difference.
    assert study.draws["variance"] == pytest.approx(np.square(expected["se"]), rel=0.16)


def test_resampled_variances_are_nearly_unbiased():
    options = {"variance": ["jackknife", "bootstrap"], "resamples": 20, "replicates": 1000, "seed": 1}
    for row in full_response(POPULATION, "y", PLANS[5], **options).summary:
        assert abs(row["variance_bias"]) < 3.5 * row["variance_bias_mcse"]


def test_a_function_meets_the_same_samples():
    estimators = ["ht", {"own": lambda design: design.total("y", by="odd")}]
    study = full_response(POPULATION, "y", SRS(40), estimators=estimators, by="odd", replicates=3, seed=1)
    assert study.summary["estimator"] == ["ht", "ht", "own", "own"]
    for measure in ("mse", "variance_bias", "coverage"):
        assert study.summary[measure][:2] == pytest.approx(study.summary[measure][2:])


def test_functions_that_fail_or_estimate_something_else():
    calls = []

    def sometimes(design):
        calls.append(1)
        if len(calls) == 2:
            raise ss.CalibrationError("No weights.")
        return design.mean("y")

    with pytest.warns(ss.SurveyWarning) as caught:
        study = full_response(POPULATION, "y", SRS(40), estimators={"f": sometimes}, replicates=3, seed=1)
    assert study.summary["replicates"] == [2]
    assert all(any(text in str(item.message) for item in caught) for text in ("No weights", "truth="))
    median = {"median": lambda design: design.quantile("y", 0.5)}
    assert full_response(POPULATION, "y", SRS(40), estimators=median, truth=35, replicates=1, seed=1).summary[
        "truth"
    ] == [35]


def test_batches_change_nothing(monkeypatch):
    def draws():
        options = {"variance": ["jackknife", "bootstrap"], "resamples": 5, "replicates": 20, "seed": 1}
        return full_response(POPULATION, "y", Cluster("town", 6, SRS(5)), **options).draws.to_pandas()

    whole = draws()
    monkeypatch.setattr(running, "MOST_ROWS", 400)
    np.testing.assert_allclose(draws().iloc[:, 2:], whole.iloc[:, 2:])


def test_statements_do_not_grow_with_the_replicates():
    def statements(replicates):
        with recording() as found:
            full_response("SELECT range AS y FROM range(200000)", "y", SRS(20), replicates=replicates, seed=1)
        return len(found)

    assert statements(2000) < 2 * statements(10) < 100


def test_progress_adds_up_and_can_stop_the_study():
    seen = []
    with progress.listening(lambda label, fraction: seen.append((label, fraction))):
        full_response(POPULATION, "y", SRS(5), estimators=["ht", "hajek"], replicates=10, seed=1)
    assert [fraction for label, fraction in seen if label == "Simulating"] == [0.5, 1]

    def stop(label, fraction):
        if label == "Simulating":
            raise KeyboardInterrupt

    with progress.listening(stop), pytest.raises(KeyboardInterrupt):
        full_response(POPULATION, "y", SRS(5), seed=1)


def test_monte_carlo_errors_match_the_spread_between_studies():
    random, rows = np.random.default_rng(1), []
    for _ in range(400):
        samples = random.gamma(4, 1, (500, 10))
        means, variances = samples.mean(1), 1.3 * samples.var(1, ddof=1) / 10
        interval = means - 2 * np.sqrt(variances), means + 2 * np.sqrt(variances)
        rows.append(measures.accuracy(means, 4) | measures.honesty(means, variances, interval, 4))
    for name in (name for name in rows[0] if not name.endswith("_mcse")):
        claimed = np.mean([row[f"{name}_mcse"] for row in rows])
        assert claimed == pytest.approx(np.std([row[name] for row in rows]), rel=0.15)
    assert np.mean([row["variance_bias"] for row in rows]) == pytest.approx(30, abs=1.5)


def test_empty_poisson_samples_count_for_ht_and_are_left_out_of_ratios():
    with pytest.warns(ss.SurveyWarning, match=r"ratio \(\d+\)"):
        study = full_response(
            POPULATION, "y", Poisson("1", 1), x="x", estimators=["ht", "ratio"], replicates=300, seed=1
        )
    assert study.summary["replicates"] == [300, 300 - study.draws["estimate"].count(0)]


def test_a_census_has_no_error():
    [row] = full_response(POPULATION, "y", SRS(N), replicates=3, seed=1).summary
    assert (row["mse"], row["coverage"], row["variance_bias"]) == (pytest.approx(0, abs=1e-12), 1, None)


def test_plots_keep_dollar_signs_as_text():
    population = {"$\\y{$": Y, "g": np.where(X > 7, "$\\a{$", "b")}
    study = full_response(population, "$\\y{$", SRS(40), by="g", replicates=30, seed=1)
    assert "relative_bias" in repr(study)
    for kind in (None, "variance"):
        figure = study.plot(kind)
        figure.savefig(io.BytesIO(), dpi=20)
        assert len(figure.axes) == 2
    with pytest.raises(ss.DesignError, match="score method"):
        study.plot("classes")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": "ratio"}, "needs x="),
        ({"estimators": "separate_ratio", "x": "x"}, "must be Stratified"),
        ({"estimators": "greg"}, "not known"),
        ({"estimators": {"f": lambda design: 1.0}}, "must return Estimates"),
        ({"estimators": {"f": lambda design: design.total(["x", "y"])}}, "returned 2 rows"),
        ({"y": "nullif(town, 3)"}, "is missing"),
        ({"replicates": 0}, "whole number"),
        ({"level": 95}, "between 0 and 1"),
        ({"statistic": "median"}, "not known"),
        ({"resamples": 50}, "size of a bootstrap"),
        ({"plan": Poisson("x", 9), "variance": "jackknife"}, "does not fit Poisson"),
        ({"plan": SRS(N + 1)}, "larger than the population"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ss.SurveyError, match=message):
        full_response(POPULATION, **{"y": "y", "plan": SRS(20), "replicates": 2, "seed": 1, **options})


def test_negative_variance_estimates_are_pointed_out():
    population = {"psu": np.arange(60) // 5, "y": 100 + np.cos(np.arange(60))}
    plan = ss.plans.TwoPhase(ss.plans.Cluster("psu", 6), ss.plans.Stratified("y > 100", 12))
    with pytest.warns(ss.SurveyWarning, match="negative variance estimate: ht by 'linearization'"):
        study = ss.simulate.full_response(population, "y", plan, replicates=20, seed=1)
    assert min(study.draws["variance"]) < 0
