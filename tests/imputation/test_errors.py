import numpy as np
import pytest

import sqlsurvey as ss

pytestmark = pytest.mark.filterwarnings("error::sqlsurvey.SurveyWarning")
N = 90


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(3)
    x = random.gamma(4, 2, N)
    y = 3 + 2 * x + random.normal(0, 3, N)
    return {
        "id": np.arange(N),
        "psu": np.arange(N) // 5,
        "c": random.choice(["a", "b"], N),
        "g": random.choice(["p", "q", "r"], N),
        "w": random.uniform(5, 20, N),
        "x": x,
        "y": np.where(random.random(N) < 0.35, np.nan, y),
    }


@pytest.fixture(scope="module")
def imputed(data):
    return ss.Design(data, ids="psu", weights="w", fpc="40").impute("y", "ratio", x="x", classes="c")


def domain_means(data, w, method, weighted, held=None):
    """Impute and estimate under the weights w. `held` scales the donors' part in the fit alone."""
    y, missing = data["y"].copy(), np.isnan(data["y"])
    x = {"mean": np.ones((N, 1)), "ratio": data["x"][:, None]}.get(method, np.c_[np.ones(N), data["x"]])
    h, fitting = np.ones((N, 1)) if method == "ratio" else x, held * (data["w"] if weighted else 1)
    for level in "ab":
        gives, takes = (data["c"] == level) & ~missing, (data["c"] == level) & missing
        own = (h * fitting[:, None])[gives].T
        y[takes] = x[takes] @ np.linalg.solve(own @ x[gives], own @ y[gives])
    return np.array([np.average(y, weights=w * (data["g"] == level)) for level in "pqr"])


@pytest.mark.parametrize(
    ("method", "weighted"), [("mean", True), ("ratio", True), ("regression", True), ("regression", False)]
)
def test_covariances_equal_those_of_numerical_derivatives(data, method, weighted):
    design = ss.Design(data, ids="psu", weights="w")
    x = None if method == "mean" else "x"
    result = design.impute("y", method, x=x, classes="c", weighted=weighted).mean("y", by="g")
    donors = np.array([np.sum(~np.isnan(data["y"]) & (data["c"] == level)) for level in data["c"]])
    enlarging, totals = np.sqrt(donors / (donors - 1 - (method == "regression"))), []
    for psu in range(18):
        step = 1e-5 * (data["psu"] == psu)
        up, down = (
            domain_means(data, data["w"] * (1 + own), method, weighted, 1 + own * enlarging)
            for own in (step, -step)
        )
        totals.append((up - down) / 2e-5)
    assert result.vcov() == pytest.approx(18 * np.cov(np.array(totals).T), rel=1e-6)
    assert result["se"] == pytest.approx(np.sqrt(18 * np.var(totals, axis=0, ddof=1)), rel=1e-6)


def test_a_census_keeps_the_variance_of_nonresponse(data):
    seen = data["y"][~np.isnan(data["y"])]
    census, share = ss.Design(data, fpc=str(N)), 1 / len(seen) - 1 / N
    assert census.impute("y", "mean").mean("y")["se"][0] ** 2 == pytest.approx(share * seen.var(ddof=1))
    drawn = (N - len(seen)) / N**2
    found = census.impute("y", "hot_deck", seed=1).mean("y")["se"][0] ** 2
    assert found == pytest.approx((share + drawn) * seen.var(ddof=1))


@pytest.mark.parametrize(
    ("method", "x"),
    [("mean", None), ("ratio", "x"), ("regression", "x"), ("hot_deck", None), ("previous", "2 * x")],
)
def test_variances_are_fair_in_a_simulation(method, x):
    """Each of 1,000 populations is a stratum and a class, so one call holds all the repeats."""
    random, repeats, n, size = np.random.default_rng(11), 1000, 80, 160  # so both parts of the variance count
    aux = random.gamma(9, 1, (repeats, size))
    y = 2 * aux + np.sqrt(aux) * random.normal(0, 1, aux.shape)
    inside = random.random(aux.shape) < 0.6
    answers = random.random((repeats, n)) < 0.6
    rows = {"k": np.arange(repeats)[:, None] * np.ones(n, int), "x": aux[:, :n], "inside": inside[:, :n]}
    rows["y"] = np.where(answers, y[:, :n], np.nan)
    design = ss.Design({name: value.ravel() for name, value in rows.items()}, strata="k", fpc=str(size))
    seed = 1 if method == "hot_deck" else None
    result = design.impute("y", method, x=x, classes="k", seed=seed).mean("y", by="k", where="inside")
    errors = np.array(result["estimate"]) - np.average(y, axis=1, weights=inside)
    # A mean square of 1,000 normal errors has a relative standard error of 4.5%.
    assert np.mean(np.square(result["se"])) / np.mean(errors**2) == pytest.approx(1, abs=3 * 0.045)
    assert np.mean(np.abs(errors) < 1.96 * np.array(result["se"])) == pytest.approx(0.95, abs=0.025)


def test_linear_expressions_and_derived_columns_keep_their_errors(imputed):
    total = imputed.total("y", where="g = 'p'")["se"][0]
    derived = imputed.with_columns(a="y * 12", b="-(a / 4)").with_columns(a="0", y="0")
    assert derived.total("b", where="g = 'p'")["se"] == pytest.approx([3 * total])
    same = ["sum(CASE WHEN g = 'p' THEN y ELSE 0 END)", "sum(y + y - y) FILTER (WHERE g = 'p')"]
    assert imputed.estimate(same)["se"] == pytest.approx([total] * 2)
    assert imputed.ratio("y", "x")["se"] == pytest.approx(imputed.estimate("avg(y) / avg(x)")["se"])


def test_covariances_agree_with_variances(imputed):
    whole = imputed.total("y")["se"]
    assert imputed.total("y", by="g").contrast([1, 1, 1])["se"] == pytest.approx(whole)
    rolled = imputed.query("SELECT g, sum(y) FROM sample GROUP BY ROLLUP (g)")
    assert rolled.vcov()[:3, 3].sum() == pytest.approx(whole[0] ** 2)
    assert imputed.subset("g = 'q'").mean("y")["se"] == pytest.approx(imputed.mean("y", by="g")["se"][1:2])


@pytest.mark.parametrize(("method", "options"), [("ratio", {"x": "x"}), ("hot_deck", {"seed": 2})])
def test_errors_of_two_imputed_columns_go_together(data, method, options):
    design = ss.Design(data, fpc="120").with_columns(twin="y")
    both = design.impute("y", method, **options).impute("twin", method, **options)
    one, added, taken = both.estimate(["sum(y)", "sum(y + twin)", "sum(y) - sum(twin)"])["se"]
    assert (added, taken) == pytest.approx((2 * one, 0), abs=1e-5 * one)


def test_what_never_read_the_column_is_untouched(data, imputed):
    plain = ss.Design(data, ids="psu", weights="w", fpc="40")
    with pytest.warns(ss.SurveyWarning, match="var_pop"):
        mixed = imputed.estimate(["avg(x)", "count(y)", "var_pop(y)"])
    assert mixed["se"] == pytest.approx([*plain.estimate(["avg(x)", "count(*)"])["se"], None])
    assert imputed.quantile("x", 0.5)["se"] == pytest.approx(plain.quantile("x", 0.5)["se"])
    assert imputed.proportions("y_imputed")["se"][0] > 0


USES = {
    "square": lambda d: d.mean("y * y"),
    "logarithm": lambda d: d.with_columns(z="ln(y)").with_columns(y="1").mean("z"),
    "rounding": lambda d: d.mean("CAST(y AS BIGINT)"),
    "divisor": lambda d: d.mean("x / y"),
    "case": lambda d: d.total("CASE WHEN y > 20 THEN x END"),
    "sd": lambda d: d.sd("y"),
    "correlation": lambda d: d.estimate("corr(x, y)"),
    "by": lambda d: d.mean("x", by="y > 20"),
    "where": lambda d: d.mean("x", where="y > 20"),
    "filter": lambda d: d.estimate("count(*) FILTER (WHERE y > 20)"),
    "count_if": lambda d: d.estimate("count_if(y > 20)"),
    "query": lambda d: d.query("SELECT avg(x) FROM sample WHERE y > 20"),
    "subset": lambda d: d.with_columns(big="y > 20").subset("big").with_columns(big="1").mean("x"),
    "join": lambda d: d.with_columns(k="y > 20").join({"k": [True, False], "v": [1, 2]}, on="k").mean("v"),
    "classes": lambda d: d.proportions("y > 20", interval="beta"),
    "quantile": lambda d: d.quantile("y", 0.5),
    "regression": lambda d: d.regress("x ~ y"),
    "chain": lambda d: d.with_columns(z="if(id % 4 > 0, x, NULL)").impute("z", "ratio", x="y").mean("z"),
    "gini": lambda d: d.estimate("gini(y)"),
    "calibration": lambda d: d.calibrate("y", totals={"1": 1100, "y": 21000}).mean("x"),
    "replicates": lambda d: d.replicate("jackknife").estimate("median(y)"),
    "dropped donors": lambda d: d.adjust_nonresponse("id % 5 > 0").mean("y"),
    "overlap": lambda d: ss.change(d, d, "avg(after.y) - avg(before.x)"),
}


@pytest.mark.parametrize("use", USES)
def test_every_other_use_has_an_estimate_and_no_error(imputed, use):
    with pytest.warns(ss.SurveyWarning, match="no standard error.* was imputed"):
        result = USES[use](imputed)
    assert None not in result["estimate"]
    assert set(result["se"]) == set(result["ci_low"]) == {None}
    assert np.isnan(result.vcov()).all()


def test_a_test_and_a_linearized_variable_are_withheld_too(imputed):
    with pytest.warns(ss.SurveyWarning, match="'y' was imputed"):
        assert imputed.chi_square("g", "y > 20")["p_value"] == [None]
    with pytest.raises(ss.DesignError, match="'y' was imputed"):
        imputed.linearized("var_pop(y)")


def test_the_linearized_variable_holds_the_donors_term(data):
    design = ss.Design(data, weights="w").impute("y", "regression", x="x")
    values = np.array(design.linearized("sum(y)")["linearized"]) * data["w"]
    assert design.total("y")["se"][0] ** 2 == pytest.approx(N * values.var(ddof=1))


def test_nearest_neighbours_and_lone_donors_give_no_error(data):
    with pytest.warns(ss.SurveyWarning, match="nearest neighbour"):
        assert ss.Design(data, weights="w").impute("y", "nearest", x="x").mean("y")["se"] == [None]
    design = ss.Design({"y": [1, None, 2, 5, None], "c": list("aabbb")}, weights="3")
    with pytest.warns(ss.SurveyWarning, match="too few"):
        lone, other = design.impute("y", "mean", classes="c").total("y", by="c")["se"]
    assert lone is None and other > 0


def test_unit_and_item_nonresponse_in_a_census_add_up(data):
    census = ss.Design(data, fpc=str(N)).adjust_nonresponse("id % 3 > 0")
    seen = data["y"][~np.isnan(data["y"]) & (data["id"] % 3 > 0)]
    found = census.impute("y", "mean").mean("y")["se"][0] ** 2
    # The two parts differ in how they allow for one degree of freedom.
    assert found == pytest.approx((1 / len(seen) - 1 / N) * seen.var(ddof=1), rel=1 / len(seen))


@pytest.mark.parametrize("first", [True, False])
def test_calibration_takes_away_the_error_of_x_and_leaves_that_of_imputing(data, first):
    design, known = ss.Design(data, weights="10"), {"1": 900, "x": 10 * data["x"].sum()}
    if first:
        design = design.calibrate("x", totals=known).impute("y", "regression", x="x")
    else:
        design = design.impute("y", "regression", x="x").calibrate("x", totals=known)
    # Both are then the regression estimator from the respondents alone.
    answered = ss.Design(data, weights="10").subset("y IS NOT NULL").calibrate("x", totals=known).total("y")
    result = design.total("y")
    assert result["estimate"] == pytest.approx(answered["estimate"])
    assert result["se"] == pytest.approx(answered["se"], rel=1 / np.isfinite(data["y"]).sum())


def test_the_jackknife_of_a_total_equals_its_linearization(imputed):
    replicated, linearized = (own.total("y", by="g") for own in (imputed.replicate("jackknife"), imputed))
    assert replicated["se"] == pytest.approx(linearized["se"])
    assert replicated.vcov() == pytest.approx(linearized.vcov())


def test_published_replicates_account_for_imputation_too(data):
    design = ss.Design(data, ids="psu", weights="w")
    table = design.replicate("jackknife").replicate_weights(keep="y")
    published = ss.ReplicateDesign(table, weights="weight", replicates="replicate_.*", method="jackknife")
    found, expected = (own.impute("y", "mean").total("y")["se"] for own in (published, design))
    assert found == pytest.approx(expected)
