import numpy as np
import pyarrow as pa
import pytest
from scipy.special import expit
from weighting_cases import model_matrix, sample_columns, weights_of

import sqlsurvey as ss

pytestmark = pytest.mark.filterwarnings("error::sqlsurvey.SurveyWarning")
DATA = sample_columns(5, 90)
DATA["answered"] = np.random.default_rng(5).random(90) < expit(DATA["x"] / 4 - 0.5)
DATA["in_scope"] = DATA["id"] % 9 > 0
METHODS = [({"classes": "age"}, [("age",)]), ({"model": "sex + x"}, [(), ("x",), ("male",)])]


def dense_weights(d, x, answered, logistic):
    if not logistic:
        return d * answered * (x @ ((x.T @ d) / (x.T @ (d * answered))))
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        p = expit(x @ beta)
        beta += np.linalg.solve((x.T * d * p * (1 - p)) @ x, x.T @ (d * (answered - p)))
    return d * answered / expit(x @ beta)


@pytest.mark.parametrize(("options", "terms"), METHODS)
def test_weights_and_the_variance_by_numerical_differentiation(options, terms):
    y = np.where(DATA["answered"], DATA["y"], np.nan)
    design = ss.Design(pa.table({**DATA, "y": y}), weights="d")
    adjusted = design.adjust_nonresponse("answered", eligible="in_scope", **options)
    x = model_matrix({**DATA, "male": 1.0 * (DATA["sex"] == "m")}, terms)

    def weights(d):
        return dense_weights(d * DATA["in_scope"], x, DATA["answered"], "model" in options)

    kept = DATA["answered"] & DATA["in_scope"]
    np.testing.assert_allclose(weights_of(adjusted), weights(DATA["d"])[kept], rtol=1e-8)
    nudges = 1e-5 * np.diag(DATA["d"])
    z = np.array([(weights(DATA["d"] + h) - weights(DATA["d"] - h)) @ DATA["y"] / 2e-5 for h in nudges])
    total = adjusted.total("y")
    assert total["se"] == pytest.approx([np.sqrt(90 * z.var(ddof=1))], rel=1e-6)
    assert total["n"] == [kept.sum()]


@pytest.mark.parametrize("options", [{"classes": "group"}, {"model": "x"}])
@pytest.mark.parametrize("size", [4000, 200])
def test_the_variance_is_fair_in_simulation(options, size):
    """Each run is a stratum and a domain. With 160 of 200 units drawn, nonresponse is most of the error."""
    random, runs, n = np.random.default_rng(6), 600, 160
    x = random.normal(size=size)
    group, y = x > 0, 10 + 2 * x + random.normal(size=size)
    chance = expit(0.8 + 0.7 * x) if "model" in options else np.where(group, 0.8, 0.5)
    drawn = np.concatenate([random.choice(size, n, replace=False) for _ in range(runs)])
    rows = {"run": np.repeat(np.arange(runs), n), "x": x[drawn], "group": group[drawn], "y": y[drawn]}
    rows["answered"] = random.random(runs * n) < chance[drawn]
    by_run = {**options, "classes": ["run", *filter(None, [options.get("classes")])]}
    design = ss.Design(pa.table(rows), strata="run", fpc=str(size))
    means = design.adjust_nonresponse("answered", **by_run).mean("y", by="run")
    estimates, errors = np.array(means["estimate"]), np.array(means["se"])
    # Three Monte Carlo standard errors of a variance and of a coverage from 600 runs.
    assert np.mean(errors**2) / np.mean((estimates - y.mean()) ** 2) == pytest.approx(1, abs=0.175)
    assert np.mean(abs(estimates - y.mean()) < 1.96 * errors) == pytest.approx(0.95, abs=0.027)


def test_a_level_in_which_everyone_responds():
    rows = {"h": [*"aaaabbb"], "answered": [1, 1, 0, 0, 1, 1, 1], "y": [1, 2, 3, 4, 5, 7, 9]}
    design = ss.Design(rows, weights="10")
    modelled = design.adjust_nonresponse("answered", model="h")
    assert weights_of(modelled) == pytest.approx([20, 20, 10, 10, 10])
    classed = design.adjust_nonresponse("answered", classes="h")
    assert modelled.total("y")["se"] == pytest.approx(classed.total("y")["se"])


def test_refusals_and_warnings():
    rows = {"h": [*"aaabbc"], "answered": [1, 1, 0, 1, 0, None], "code": [1, 1, 2, 1, 2, 3]}
    design = ss.Design(rows, weights="10")
    with pytest.raises(ss.DataError, match=r"missing.*eligible="):
        design.adjust_nonresponse("answered")
    with pytest.raises(ss.DataError, match="neither 0 nor 1"):
        design.adjust_nonresponse("code")
    for options in ({"classes": "h"}, {"model": "h"}):
        with pytest.raises(ss.DataError, match=r"Nobody responded in \[h = 'c'"):
            design.adjust_nonresponse("code = 1", **options)
    with pytest.warns(ss.SurveyWarning, match=r"One respondent.*h = 'b'"):
        adjusted = design.adjust_nonresponse("answered", classes="h", eligible="answered IS NOT NULL")
    assert weights_of(adjusted) == pytest.approx([15, 15, 20])
    assert "3 of 5 eligible" in adjusted.summary()
