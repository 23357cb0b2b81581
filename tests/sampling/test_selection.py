"""Inclusion frequencies of the SQL that `draw` runs, over many replicates."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from sqlsurvey import plans
from sqlsurvey.language import sql
from sqlsurvey.sampling import methods
from sqlsurvey.sampling.allocation import apportioned
from sqlsurvey.sampling.numbering import numbered
from sqlsurvey.sampling.sampler import REPLICATE, Sampler
from sqlsurvey.sources.opening import open_source

N, R = 48, 2000
ID = np.arange(N)
X = np.r_[np.random.default_rng(1).uniform(1, 5, N - 4), 14, 20, 90, 200]
TOWN = np.repeat(np.arange(12), [2, 6] * 6)
FRAME = pa.table({"id": ID, "x": X, "h": np.where(ID < 16, "a", "b"), "town": TOWN})


def capped(size, n):
    pi = np.zeros(len(size))
    while (free := pi < 1).any():
        pi[free] = (n - (~free).sum()) * size[free] / size[free].sum()
        if pi.max() <= 1:
            break
        pi = np.minimum(pi, 1)
    return pi


def selected(plan, numbers=range(1, R + 1)):
    sampler = Sampler(open_source(FRAME), plan, 7)
    samples = sampler.select(numbers)
    query = samples.rows.select({"r": REPLICATE, "id": sql.column("id"), "w": sampler.weight}, ordered=False)
    table = samples.rows.engine.fetch(query).sort_by([("r", "ascending"), ("id", "ascending")])
    return [column.to_numpy() for column in table.columns]


ROWS_IN_TOWN = np.bincount(TOWN)[TOWN]
KNOWN = [
    (plans.SRS(6), np.full(N, 6 / N), 6),
    (plans.SRS(30), np.full(N, 30 / N), 30),
    (plans.Systematic(7, order="x"), np.full(N, 7 / N), 7),
    (plans.PPS("x", 2), capped(X, 2), 2),
    (plans.PPS("x", 10), capped(X, 10), 10),
    (plans.PPS("x", 5, replace=True), 5 * X / X.sum(), 5),
    (plans.Poisson("x", 10), capped(X, 10), None),
    (plans.Stratified("h", allocation={"a": 5, "b": 3}), np.where(ID < 16, 5 / 16, 3 / 32), 8),
    (plans.Stratified("h", 9, plan=plans.PPS("x")), np.r_[capped(X[:16], 3), capped(X[16:], 6)], 9),
    (plans.Cluster("town", 3), np.full(N, 3 / 12), None),
    (plans.Cluster("town", 4, plans.SRS(3)), np.minimum(1, 3 / ROWS_IN_TOWN) / 3, None),
    (
        plans.Cluster("town", 4, plans.SRS(2), size="x"),
        capped(np.bincount(TOWN, X), 4)[TOWN] * 2 / ROWS_IN_TOWN,
        8,
    ),
    (plans.Stratified("h", 6, plan=plans.Cluster("town", within=plans.SRS(2))), 1 / ROWS_IN_TOWN, 12),
    (plans.TwoPhase(plans.SRS(20), plans.SRS(5)), np.full(N, 5 / N), 5),
]


@pytest.mark.parametrize(("plan", "pi", "size"), KNOWN, ids=[repr(case[0]) for case in KNOWN])
def test_units_come_as_often_as_their_weights_say(plan, pi, size):
    replicate, unit, weight = selected(plan)
    np.testing.assert_allclose(weight, 1 / pi[unit], rtol=1e-9)
    repeats = getattr(plan, "replace", False)
    spread = np.sqrt(pi * (1 - (pi / size if repeats else pi)) / R)
    assert np.all(np.abs(np.bincount(unit, minlength=N) / R - pi) <= 4 * spread + 1e-12)
    if size:
        assert set(np.bincount(replicate)[1:]) == {size}
    assert repeats or len(np.unique(replicate * N + unit)) == len(unit)


@pytest.mark.parametrize(
    "plan",
    [
        plans.RaoHartleyCochran("sqrt(x)", 7),
        plans.TwoPhase(plans.SRS(24), plans.Stratified("h", 8, "neyman", on="x")),
        plans.TwoPhase(plans.Cluster("town", 6), plans.PPS("x", 6)),
        plans.Cluster("town", 5, plans.Stratified("id % 2", 2)),
    ],
    ids=repr,
)
def test_random_weights_average_one(plan):
    replicate, unit, weight = selected(plan, range(1, 1501))
    weights = np.zeros((1500, N))
    weights[replicate - 1, unit] = weight
    assert np.all(np.abs(weights.mean(0) - 1) <= 4 * weights.std(0) / np.sqrt(1500))


@pytest.mark.parametrize(
    ("plan", "joint"), [(plans.SRS(12), 12 * 11 / N / (N - 1)), (plans.Poisson("1", 9), (9 / N) ** 2)]
)
def test_pairs_come_as_often_as_theory_says(plan, joint):
    replicate, unit, _ = selected(plan)
    taken = np.zeros((R, N))
    taken[replicate - 1, unit] = 1
    pairs = (taken.T @ taken / R)[np.triu_indices(N, 1)]
    assert np.abs(pairs - joint).max() < 4.8 * np.sqrt(joint * (1 - joint) / R)


def test_a_replicate_does_not_depend_on_its_batch():
    plan = plans.TwoPhase(
        plans.Cluster("town", 8, plans.SRS(4)), plans.Stratified("h", 8, plan=plans.PPS("x"))
    )
    replicate, unit, _ = selected(plan, range(1, 9))
    assert unit[replicate == 6].tolist() == selected(plan, range(6, 7))[1].tolist()


@pytest.mark.parametrize("large", [0, 10**9])
def test_the_shortcut_of_studies_picks_what_the_sql_picks(monkeypatch, large):
    monkeypatch.setattr("sqlsurvey.sampling.sampler._LARGE", large)
    plan = plans.Stratified("h", allocation={"a": 2, "b": 10})
    expected = selected(plan, range(1, 200))[1]
    monkeypatch.setitem(
        methods._METHODS, "srs", lambda drawing: methods._srs(replace(drawing, batched=False))
    )
    assert selected(plan, range(1, 200))[1].tolist() == expected.tolist()


@pytest.mark.parametrize("numbers", [range(1, 2), range(1, 50)])
def test_srs_that_runs_out_of_draws_goes_on_to_the_same_sample(monkeypatch, numbers):
    expected = selected(plans.SRS(12), numbers)[1]
    monkeypatch.setitem(methods._METHODS, "srs", lambda drawing: methods._srs(drawing, spare=0.1))
    assert selected(plans.SRS(12), numbers)[1].tolist() == expected.tolist()


def test_rows_are_numbered_on_an_engine_whose_ids_have_gaps(monkeypatch):
    rows = open_source(FRAME)
    monkeypatch.setattr(rows.engine, "row_id", lambda: sql.build("row_number() OVER () * 20000"))
    rank = sql.fresh("rank")
    result = numbered(rows.engine, rows.source, [sql.column("x")], rank)
    query = sql.build(
        "SELECT id FROM $rows WHERE $rank BETWEEN 0 AND 47 ORDER BY $rank", rows=result.source, rank=rank
    )
    assert rows.engine.fetch(query)["id"].to_pylist() == np.argsort(X).tolist()


def test_apportioned_numbers_are_whole_bounded_and_sum_to_n():
    random = np.random.default_rng(2)
    parents = np.repeat(np.arange(300), 6)
    most = random.integers(1, 40, 1800).astype(float)
    least = np.minimum(2, most)
    totals = random.integers(np.bincount(parents, least), np.bincount(parents, most) + 1)
    counts = apportioned(random.lognormal(0, 2, 1800), least, most, parents, totals)
    assert np.bincount(parents, counts).tolist() == totals.tolist()
    assert np.all((least <= counts) & (counts <= most))
