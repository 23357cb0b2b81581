"""What the three examples of the GENESIS paper found, on populations that fit its regression tables."""

import numpy as np
import pytest

from sqlsurvey.plans import SRS
from sqlsurvey.simulate import MAR, classes, full_response, imputation


def with_intercept(size):
    random = np.random.default_rng(2)
    x = random.gamma(2, 2.4, size)
    return {"x": x, "y": 22.5 + 1.3 * x + random.normal(0, 3.4, size)}


def test_auxiliary_information_brings_the_mse_to_four_tenths():
    random = np.random.default_rng(1)
    x = random.normal(30.7, 4.2, 1000)
    population = {"x": x, "y": 3.3 + 0.9 * x + random.normal(0, 3.07, 1000)}
    estimators = ["ht", "ratio", "regression"]
    summary = full_response(
        population, "y", SRS(100), x="x", estimators=estimators, replicates=3000, seed=1
    ).summary
    assert np.abs(summary["relative_bias"]).max() < 0.1
    assert np.array(summary["mse"][1:]) / summary["mse"][0] == pytest.approx([0.4, 0.4], abs=0.05)


def test_only_regression_imputation_is_unbiased():
    options = {"response": MAR(0.7, "x", 2), "methods": ["mean", "ratio", "regression"], "x": "x", "seed": 1}
    mean, ratio, regression = imputation(with_intercept(1000), "y", SRS(100), **options).summary[
        "relative_bias"
    ]
    assert ratio < -mean < -3
    assert abs(regression) < 0.5


def test_the_bias_levels_off_after_five_classes():
    options = {"response": MAR(0.7, "x", 2), "x": "x", "classes": [1, 5, 15], "replicates": 50, "seed": 1}
    one, five, fifteen = classes(with_intercept(2000), "y", SRS(500), **options).summary["relative_bias"]
    assert abs(five - fifteen) < 0.1 * (one - five)
