import numpy as np
import pytest
from scipy import stats

import sqlsurvey as ss

pytestmark = pytest.mark.filterwarnings("error::sqlsurvey.SurveyWarning")
RANDOM = np.random.default_rng(2)
Y = np.geomspace(100, 20_000, 40)
CV = np.sqrt(0.004 + 5 / Y) * RANDOM.lognormal(0, 0.06, 40)
KNOWN = {"estimate": Y, "se": CV * Y, "n": RANDOM.integers(5, 50, 40), "kind": ["b", "a"] * 20}
FORMS = {
    "log": (np.log(CV**2), lambda y: [np.log(y)], lambda f, y: np.exp(f / 2)),
    "inverse": (CV**2, lambda y: [1 / y], lambda f, y: np.sqrt(f)),
    "inverse_square": (CV**2, lambda y: [1 / y, 1 / y**2], lambda f, y: np.sqrt(f)),
    "quadratic": (CV * Y, lambda y: [y, y**2], lambda f, y: f / y),
    "inverse_linear": (CV, lambda y: [1 / y, y], lambda f, y: f),
}


@pytest.mark.parametrize("weights", [None, "n"])
@pytest.mark.parametrize("name", FORMS)
def test_standard_models_equal_the_normal_equations(name, weights):
    response, terms, back = FORMS[name]
    x, w = np.column_stack([np.ones(40), *terms(Y)]), KNOWN["n"] if weights else np.ones(40)
    inverse, df = np.linalg.inv(x.T @ (x * w[:, None])), 40 - x.shape[1]
    beta = inverse @ x.T @ (w * response)
    squares = w @ (response - x @ beta) ** 2
    fit = ss.gvf.fit(KNOWN, name, weights=weights)
    assert fit.coefficients["coefficient"] == pytest.approx(beta, rel=1e-7, abs=0)
    assert fit.coefficients["se"] == pytest.approx(
        np.sqrt(squares / df * inverse.diagonal()), rel=1e-7, abs=0
    )

    r2 = 1 - squares / (w @ (response - np.average(response, weights=w)) ** 2)
    deviance = -2 * stats.norm.logpdf(response, x @ beta, np.sqrt(squares / 40 / w)).sum()
    expected = [r2, 1 - (1 - r2) * 39 / df, deviance + 2 * (41 - df), deviance + np.log(40) * (41 - df)]
    [summary] = fit.summary
    assert [summary[key] for key in ("r2", "adjusted_r2", "aic", "bic")] == pytest.approx(expected)

    new = np.array([1, *terms(800.0)])
    for interval, noise in (("confidence", 0), ("prediction", 1 / 30 if weights else 1)):
        margin = stats.t.ppf(0.9, df) * np.sqrt(squares / df * (new @ inverse @ new + noise))
        [row] = fit.predict({"estimate": [800], "n": [30]}, interval=interval, level=0.8)
        ends = back(new @ beta + margin * np.array([-1, 0, 1]), 800)
        assert [row["cv_low"], row["cv"], row["cv_high"], row["se"]] == pytest.approx([*ends, 800 * ends[1]])


def test_each_group_has_its_own_function():
    fit = ss.gvf.fit(KNOWN, by="kind")
    alone = ss.gvf.fit({"y": Y[1::2], "error": CV[1::2]}, estimate="y", se="error * y")
    assert fit.coefficients["kind"] == ["a", "a", "b", "b"]
    assert fit.predict({"kind": ["b", "a"], "estimate": [900, 900]})["cv"][1:] == pytest.approx(
        alone.predict(900)["cv"]
    )
    with pytest.raises(ss.DataError, match="kind = 'c'"):
        fit.predict({"kind": ["c"], "estimate": [900]})


def test_a_model_of_ones_own_may_fall_and_use_other_columns():
    model = ss.gvf.Model("1/cv^2", "n", cv="1/sqrt(fitted)", intercept=False)
    n, precision = KNOWN["n"], 1 / CV**2
    fit = ss.gvf.fit(KNOWN, model)
    assert fit.summary["r2"] == pytest.approx([(n @ precision) ** 2 / (n @ n) / (precision @ precision)])
    [row] = fit.predict({"estimate": [900], "n": [20]}, interval="confidence")
    assert row["cv_low"] < row["cv"] == pytest.approx((20 * (n @ precision) / (n @ n)) ** -0.5)
    assert row["cv"] < row["cv_high"]


def test_comparing_says_when_criteria_do_not_compare():
    with pytest.warns(ss.SurveyWarning, match="differ in their response"):
        table = ss.gvf.compare(KNOWN, by="kind")
    assert table["model"] == [*FORMS] * 2 and table["kind"] == ["a"] * 5 + ["b"] * 5
    alike = ss.gvf.compare(KNOWN, ["inverse", ss.gvf.Model("cv * cv", [], cv="sqrt(fitted)")])
    assert alike["aic"][0] < alike["aic"][1] and alike["cv_error"][0] < alike["cv_error"][1]


def test_outliers_are_dropped_and_the_rest_refitted():
    fit = ss.gvf.fit({**KNOWN, "se": np.where(np.arange(40) == 7, 9, 1) * CV * Y})
    assert np.argmax(fit.residuals["residual"]) == 7
    clean = ss.gvf.fit({name: np.delete(values, 7) for name, values in KNOWN.items()})
    refitted = fit.drop_outliers()
    assert refitted.coefficients["coefficient"] == pytest.approx(clean.coefficients["coefficient"])
    # A point's residual from the fit without it is its studentized residual.
    studentized = refitted.residuals["residual"][7]
    counts = [fit.drop_outliers(studentized * k, studentized=True).summary["points"] for k in (0.999, 1.001)]
    assert counts == [[39], [40]]
    assert all(ss.gvf.fit({"estimate": Y, "se": Y**0.5}).drop_outliers(0.1).residuals["used"])


def test_huge_totals_lose_no_digits():
    small, huge = (ss.gvf.fit({"estimate": k * Y, "se": k * CV * Y}, "quadratic") for k in (1, 1e9))
    assert huge.predict(900e9)["cv"] == pytest.approx(small.predict(900)["cv"], rel=1e-10)


def test_doubtful_rows_and_predictions_are_reported():
    known = {"estimate": [0, None, 5, 10, 20, 40, 80], "se": [1, 1, 1e-14, 6, 8, 9, 3]}
    with pytest.warns(ss.SurveyWarning, match="3 of the estimates were left out"):
        fit = ss.gvf.fit(known, "inverse")
    with pytest.warns(ss.SurveyWarning, match="no CV for -1, 1e"):
        assert fit.predict([-1, 1e6], interval="prediction")["cv_low"] == [None, None]
    with pytest.warns(ss.SurveyWarning, match="extrapolated for 5"):
        assert fit.predict(5)["cv"][0] > 0.6
    assert fit.predict(60, interval="prediction", level=0.99)["cv_low"] == [0]


@pytest.mark.parametrize("weights", [None, "1/cv^4"])
def test_a_plot_shows_each_groups_points_and_function(weights):
    fit = ss.gvf.fit(KNOWN, "inverse", by="kind", weights=weights)
    panels = fit.plot().axes
    assert [panel.get_title("left") for panel in panels[::2]] == ["kind = 'a'", "kind = 'b'"]
    assert np.asarray(panels[0].collections[0].get_offsets()) == pytest.approx(np.c_[Y, CV][1::2])
    assert panels[0].lines[0].get_ydata()[0] == pytest.approx(fit.residuals["fitted_cv"][1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ss.gvf.fit(KNOWN, "cubic"), "not known"),
        (lambda: ss.gvf.fit(KNOWN, "cv ~ estimate"), "Model"),
        (lambda: ss.gvf.fit({"estimate": [1]}), "'se'"),
        (lambda: ss.gvf.fit(KNOWN, by="estimate > 19000"), "needs more than 2 estimates"),
        (lambda: ss.gvf.fit({"estimate": [5] * 4, "se": [1, 2, 3, 4]}), "collinear"),
        (lambda: ss.gvf.fit(KNOWN, weights="n - 20"), "not above 0"),
        (lambda: ss.gvf.fit(KNOWN, ss.gvf.Model("cv", "se", cv="fitted")), "only a model's response"),
        (lambda: ss.gvf.fit(KNOWN, ss.gvf.Model("cv", "n", cv="n")), "must use `fitted`"),
        (lambda: ss.gvf.fit(KNOWN).predict(900, level=0.9), "interval"),
        (lambda: ss.gvf.fit(KNOWN).drop_outliers(-1), "cut"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ss.SurveyError, match=words):
        call()
