import numpy as np
import pytest
from scipy import stats

import sqlsurvey as ss
from sqlsurvey.planning import comparison_size, detectable_difference, power, precision, sample_size

Z = stats.norm.ppf(0.975)
FIELD = {"deff": 1.8, "response_rate": 0.7, "persons": 1.4}


def test_textbook_sizes():
    assert sample_size(proportion=0.5, margin=0.05) == 385
    assert sample_size(proportion=0.5, margin=0.05, population=1000) == 278
    assert sample_size(proportion=0.5, margin=0.05, level=0.99) == 664
    assert comparison_size(0.25, proportion=0.5, power=0.9, pooled=True) == 154  # 76.7 in each group
    assert comparison_size(1, sd=2, sides=1) == 99


def test_the_four_ways_to_state_an_aim_agree():
    aims = {"se": 2, "margin": 2 * Z, "cv": 0.04, "relative_margin": 0.04 * Z}
    assert {sample_size(sd=30, mean=-50, **{name: aim}) for name, aim in aims.items()} == {225}


@pytest.mark.parametrize("population", [None, 900])
def test_the_size_is_the_smallest_that_is_precise_enough(population):
    given = {"proportion": 0.2, "population": population, **FIELD}
    n = sample_size(relative_margin=0.15, **given)
    assert precision(n, **given).relative_margin <= 0.15 < precision(n - 1, **given).relative_margin
    assert precision(900, sd=1, population=900).se == 0


def test_another_cluster_size_keeps_the_homogeneity():
    n = sample_size(sd=10, se=0.5, cluster_size=12, deff_cluster_size=20, **FIELD)
    deff = 1 + 0.8 / (20 * 1.4 - 1) * (12 * 1.4 - 1)
    assert n == 12 * np.ceil(400 * deff / (0.7 * 1.4) / 12)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "given", [{"sd": (1, 2)}, {"proportion": 0.3}, {"proportion": 0.3, "pooled": True, "sides": 1}]
)
def test_size_power_and_difference_invert_each_other(given, sign):
    given = {**given, **FIELD, "share": 0.3, "alpha": 0.1}
    n = comparison_size(sign * 0.1, power=0.9, **given)
    assert power(n - 1, sign * 0.1, **given) < 0.9 <= power(n, sign * 0.1, **given)
    least = detectable_difference(n, power=0.9, decrease=sign < 0, **given)
    assert least == pytest.approx(sign * 0.1, rel=2e-3)
    assert power(n, least, **given) == pytest.approx(0.9)


def test_power_is_the_rate_at_which_a_pooled_test_rejects():
    random = np.random.default_rng(1)
    first, second = random.binomial(500, 0.2, 40_000) / 500, random.binomial(1500, 0.25, 40_000) / 1500
    common = (first + 3 * second) / 4
    rejected = (second - first) / np.sqrt(common * (1 - common) * (1 / 500 + 1 / 1500)) > Z
    assert power(2000, 0.05, proportion=0.2, share=0.25, pooled=True) == pytest.approx(
        rejected.mean(), abs=0.01
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sample_size(proportion=0.5), "exactly one of margin="),
        (lambda: sample_size(proportion=0.5, sd=1, se=0.1), "exactly one of proportion="),
        (lambda: sample_size(proportion=50, se=0.1), "between 0 and 1"),
        (lambda: sample_size(proportion=0.5, margin=3), "as 0.03"),
        (lambda: sample_size(sd=1, cv=0.1), "mean="),
        (lambda: sample_size(sd=1, se=float("nan")), "se must be"),
        (lambda: sample_size(sd=1, se=1, response_rate=80), "response_rate"),
        (lambda: sample_size(sd=1, se=1, deff_cluster_size=8), "cluster_size"),
        (lambda: sample_size(sd=1, se=1, deff=0.5, deff_cluster_size=2, cluster_size=9), "would be -3"),
        (lambda: precision(20, sd=1, population=10), "more than the population"),
        (lambda: comparison_size(0, sd=1), "difference of 0"),
        (lambda: comparison_size(0.6, proportion=0.5), "would be 1.1"),
        (lambda: power(10, 1, sd=1, pooled=True), "proportions"),
        (lambda: power(10, 1, sd=1, sides=3), "1 or 2"),
        (lambda: detectable_difference(4, proportion=0.9), "larger sample"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(ss.DesignError, match=words):
        call()
