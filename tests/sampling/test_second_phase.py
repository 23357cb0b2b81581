import itertools

import numpy as np
import pytest

import sqlsurvey as ss

RANDOM = np.random.default_rng(5)
N1, N = 60, 400
GROUP = np.repeat([0, 1, 2], [30, 20, 10])
Y = RANDOM.normal(10 + 5 * GROUP, 2)
CHOSEN = np.isin(np.arange(N1), np.r_[0:6, 30:38, 50:54])
ROWS = {"g": GROUP, "chosen": CHOSEN, "y": np.where(CHOSEN, Y, np.nan), "pair": np.arange(N1) // 2}


def test_double_sampling_for_stratification_has_raos_variance():
    total = ss.Design(ROWS, fpc=str(N)).second_phase("chosen", strata="g").total("y")
    n, m = np.bincount(GROUP), np.bincount(GROUP, CHOSEN)
    parts = [Y[CHOSEN & (group == GROUP)] for group in range(3)]
    means, spreads = np.array([[part.mean(), part.var(ddof=1)] for part in parts]).T
    share = n / N1
    inside = (N - 1) / N * ((n - 1) / (N1 - 1) - (m - 1) / (N - 1)) @ (share * spreads / m)
    between = (N - N1) / (N * (N1 - 1)) * share @ (means - share @ means) ** 2
    assert total["estimate"][0] == pytest.approx(N * share @ means)
    assert total["se"][0] ** 2 == pytest.approx(N**2 * (inside + between))
    assert total["n"] == [18]


def test_over_all_second_phases_the_variance_is_the_firsts_plus_the_seconds():
    rows = {"psu": [1, 1, 2, 3, 3], "y": [1.0, 2, 30, 2, 7], "id": [0, 1, 2, 3, 4]}
    first = ss.Design(rows, ids="psu", fpc="8")
    totals = [
        first.second_phase(f"id IN {chosen}").total("y").to_pylist()[0]
        for chosen in itertools.combinations(range(5), 4)
    ]
    expected = first.total("y")["se"][0] ** 2 + np.var([row["estimate"] for row in totals])
    assert np.mean([row["se"] ** 2 for row in totals]) == pytest.approx(expected)


def test_a_negative_variance_estimate_is_no_standard_error():
    rows = {"psu": [1, 1, 2, 3, 3], "y": [4.0, 1, 9, 2, 7], "id": [0, 1, 2, 3, 4]}
    with pytest.warns(ss.SurveyWarning, match="two-phase estimate is negative"):
        total = ss.Design(rows, ids="psu", fpc="8").second_phase("id <> 1").total("y")
    assert total["se"] == [None]


def test_poisson_after_poisson_is_poisson():
    twice = ss.Design(ROWS, probs="0.2", pps="poisson").second_phase("chosen", probs="0.3", ids="pair")
    t = np.where(CHOSEN, Y, 0) / 0.06
    expected = 0.7 * (np.bincount(ROWS["pair"], t) ** 2).sum() + 0.8 * 0.3 * (t**2).sum()
    assert twice.total("y")["se"][0] ** 2 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"selected": "chosen AND g < 2", "strata": "g"}, "0 of the 10 units of stratum '2'"),
        ({"selected": "chosen", "strata": "g", "probs": "0.5"}, "not both"),
        ({"selected": "y > 12"}, "is missing"),
        ({"selected": "g > 5"}, "true on no row"),
        ({"selected": "chosen", "probs": "2"}, "is above 1"),
        ({"selected": "chosen", "ids": "g"}, "differs inside 3"),
        ({"selected": "pair = 0", "ids": "pair"}, "variance cannot be estimated"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ss.SurveyError, match=message):
        ss.Design(ROWS, fpc=str(N)).second_phase(**arguments)


def test_a_contrast_with_a_negative_variance_has_no_standard_error():
    rows = {"psu": [1, 1, 2, 3, 3], "y": [4.0, 1, 9, 2, 7], "id": [0, 1, 2, 3, 4]}
    design = ss.Design(rows, ids="psu", fpc="8").second_phase("id <> 1")
    totals = design.total("y", by="id")
    assert None not in totals["se"]
    with pytest.warns(ss.SurveyWarning, match="variance is negative"):
        whole = totals.contrast([1, 1, 1, 1])
    assert whole["se"] == whole["p_value"] == [None]
    assert design.total(["y", "y / 3"], where="id = 0").contrast([1, -3])["se"][0] < 1e-5
