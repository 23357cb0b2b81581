import numpy as np
import pytest
from numpy.testing import assert_allclose

import sqlsurvey as ss

random = np.random.default_rng(1)
OLD = {
    "id": np.arange(40),
    "h": np.arange(40) % 2,
    "g": random.choice(["a", "b"], 40),
    "y": random.normal(50, 9, 40),
}
NEW = {**OLD, "y": OLD["y"] + random.normal(2, 1, 40)}
DIFFERENCE = "sum(after.y) - sum(before.y)"


def design(columns, rows=slice(None), **arguments):
    return ss.Design(
        {name: values[rows] for name, values in columns.items()},
        **{"ids": "id", "strata": "h", "weights": "5", **arguments},
    )


def test_a_full_panel_is_one_sample_of_differences():
    direct = design({**OLD, "y": NEW["y"] - OLD["y"]}).total("y", by="g", df="design")
    result = ss.change(design(OLD), design(NEW), DIFFERENCE, by="g", df="design")
    for name in ("estimate", "se", "ci_low"):
        assert_allclose(result[name], direct[name], rtol=1e-9)
    assert_allclose(result.vcov(), direct.vcov(), rtol=1e-8)


def test_ids_that_repeat_across_strata_are_matched_with_their_stratum():
    designs = [design(columns, ids="id // 2") for columns in (OLD, NEW)]
    assert ss.change(*designs, DIFFERENCE)["se"] == pytest.approx(
        ss.change(design(OLD), design(NEW), DIFFERENCE)["se"]
    )


def test_partial_overlap_follows_berger_and_priam():
    before, after = design(OLD, slice(0, 30)), design(NEW, slice(10, 40))
    totals = np.column_stack([-OLD["y"] * (OLD["id"] < 30), NEW["y"] * (OLD["id"] >= 10)])
    groups = np.digitize(OLD["id"], [10, 30]) * 2 + OLD["h"]
    rho = np.corrcoef((totals - np.array([totals[groups == group].mean(axis=0) for group in groups])).T)[0, 1]
    first, second = before.total("y")["se"][0], after.total("y")["se"][0]
    assert ss.change(before, after, DIFFERENCE)["se"][0] ** 2 == pytest.approx(
        first**2 + second**2 + 2 * rho * first * second
    )
    assert ss.change(before, after, DIFFERENCE, independent=True)["se"][0] == pytest.approx(
        np.hypot(first, second)
    )


def test_calibrated_samples_are_correlated_through_their_residuals():
    def calibrated(columns):
        return design(columns).calibrate("g - 1", totals={"g": {"a": 90, "b": 110}})

    direct = calibrated({**OLD, "y": NEW["y"] - OLD["y"]}).total("y")
    assert ss.change(calibrated(OLD), calibrated(NEW), DIFFERENCE)["se"] == pytest.approx(direct["se"])


def test_a_domain_of_one_sample_alone_has_a_total_of_zero_in_the_other():
    after = design(NEW).with_columns(g="CASE WHEN id < 6 THEN 'new' ELSE g END")
    row = ss.change(design(OLD), after, DIFFERENCE, by="g").to_pylist()[-1]
    direct = after.total("y", where="g = 'new'").to_pylist()[0]
    assert (row["g"], row["estimate"], row["se"]) == (
        "new",
        pytest.approx(direct["estimate"]),
        pytest.approx(direct["se"]),
    )


@pytest.mark.parametrize(
    ("expression", "arguments", "words"),
    [
        ("sum(y) - sum(before.y)", {}, r"before\.y"),
        ("sum(after.y - before.y)", {}, "one sample"),
        ("sum(after.y)", {}, "only one"),
        (DIFFERENCE, {"ids": None}, "need ids"),
        (DIFFERENCE, {"ids": "id::TEXT"}, "same kind"),
    ],
)
def test_refusals(expression, arguments, words):
    with pytest.raises(ss.SurveyError, match=words):
        ss.change(design(OLD), design(NEW, **arguments), expression)
