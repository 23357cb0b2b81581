"""Designs that were saved in each format version still load. Never write these files again."""

import json
from pathlib import Path

import pytest

import sqlsurvey as ss
from sqlsurvey.saving.document import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_design_of_each_version_gives_the_numbers_that_it_gave(version):
    folder = Path(__file__).with_name(f"format_{version}")
    assert json.loads((folder / "design.json").read_bytes())["format_version"] == version
    expected = json.loads((folder / "expected.json").read_bytes())
    design = ss.load(folder / "design.json")
    totals = design.total(["y", "z"], by="kind")
    assert design.weights()["weight"] == pytest.approx(expected["weights"], rel=1e-9)
    assert (totals["kind"], totals["statistic"]) == (expected["kind"], expected["statistic"])
    for name in ("estimate", "se"):
        assert totals[name] == pytest.approx(expected[name], rel=1e-9)
