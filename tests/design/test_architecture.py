"""Rows stay in the engine, and work does not multiply with the domains. No clock is involved."""

import duckdb
import pytest

import sqlsurvey as ss
from sqlsurvey.engines.duck import DuckEngine

PEOPLE = """
SELECT i % 4 AS h, i % 24 AS psu, i // 48 AS home, i % 5 AS few, i % 50 AS many, ['f', 'm'][1 + i // 24 % 2]
AS sex,
       10 + i % 7 AS w, 1 + hash(i) % 1000 / 7 AS y, i AS id
FROM range({}) t(i)
"""


def raked(design, **options):
    return design.calibrate(
        "sex + C(h)", frame=design.data, frame_weights="w * 1.1", distance="raking", **options
    )


WORK = {
    "mean": lambda design, by: design.mean("y", by=by, deff=True, df="design"),
    "moments": lambda design, by: design.estimate("corr(y, w)", by=by).vcov(),
    "proportions": lambda design, by: design.proportions("sex", by=by),
    "quantile": lambda design, by: design.quantile("y", [0.2, 0.5], by=by),
    "regress": lambda design, by: design.regress("y ~ sex", by=by),
    "query": lambda design, by: design.query(f"SELECT {by}, sum(y) FROM sample GROUP BY ROLLUP (1)"),
    "raked": lambda design, by: raked(design).mean("y", by=by),
    "poverty": lambda design, by: design.estimate(["poverty_rate(y)", "gini(y)"], by=by),
    "jackknife": lambda design, by: raked(design.replicate("jackknife")).mean("y", by=by),
    "change": lambda design, by: ss.change(design, design, "sum(after.y) - sum(before.w)", by=by),
}


@pytest.mark.parametrize("name", WORK)
def test_what_python_sees_depends_on_neither_rows_nor_domains(name, monkeypatch):
    fetch, fetched = DuckEngine.fetch, []

    def counting(engine, query):
        table = fetch(engine, query)
        fetched.append(table.num_rows)
        return table

    def rows_fetched(rows, by):
        with duckdb.connect() as con:
            table = con.sql(PEOPLE.format(rows)).to_arrow_table()
        fetched.clear()
        WORK[name](ss.Design(table, ids=["psu", "home"], strata="h", weights="w", fpc=["12", "9000"]), by)
        return list(fetched)

    monkeypatch.setattr(DuckEngine, "fetch", counting)
    small = rows_fetched(1200, "few")
    assert rows_fetched(12_000, "few") == small
    assert len(rows_fetched(1200, "many")) == len(small)


def test_requests_that_cannot_fit_are_refused_with_the_limit():
    design = ss.Design(PEOPLE.format(6000), weights="w")
    totals = design.total("y", by="id")
    with pytest.raises(ss.DesignError, match=r"6,000 estimates.*limit is 5,000"):
        totals.vcov()
    assert totals.contrast([1, -1] + [0] * 5998)["se"][0] > 0
    with pytest.raises(ss.DesignError, match=r"limit is 2,000.*from id"):
        design.regress("y ~ C(id)")
    with pytest.raises(ss.DesignError, match="limit is 1,000,000"):
        design.share_ratios("y", "id")
