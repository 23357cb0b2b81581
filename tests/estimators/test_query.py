"""On a census with weights of 1, a query gives what DuckDB gives for the same text."""

import math

import duckdb
import numpy as np
import oracle
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import close, random_sample

import sqlsurvey as ss

pytestmark = pytest.mark.filterwarnings("ignore::sqlsurvey.SurveyWarning")
random = np.random.default_rng(0)
CENSUS = pa.table(
    {
        "region": random.choice(["north", "south", "east", None], 90).tolist(),
        "sex": random.choice(["f", "m"], 90).tolist(),
        "age": random.integers(15, 80, 90),
        "income": pa.array(random.gamma(2, 100, 90), mask=random.random(90) < 0.2),
        "hours": random.uniform(1, 40, 90),
    }
)
AGGREGATES = [
    "count(*)",
    "count(region)",
    "sum(income)",
    "avg(income) / 12",
    "count_if(income > 200)",
    "sum(income) / nullif(sum(hours), 0)",
    "sum(hours) FILTER (WHERE age > 70)",
    "coalesce(sum(hours) FILTER (age > 70), 0) / sum(hours)",
    "avg(CASE WHEN sex = 'f' THEN income END)",
    "100.0 * sum(CASE WHEN age < 30 THEN 1 ELSE 0 END) / count(*)",
    "var_pop(hours)",
    "covar_pop(income, hours)",
    "ln(sum(age * age))",
    "geomean(hours)",
    "avg(age // 10 + age % 3)",
    "quantile_disc(hours, 0.3)",
]
KEYS = ["region", "sex", "age // 20", "CASE WHEN age < 40 THEN 'young' ELSE 'old' END", "income IS NULL"]
WHERES = [
    "",
    "WHERE age BETWEEN 20 AND 60",
    "WHERE region IN ('north', 'east') OR income > 300",
    "WHERE region LIKE '%th'",
    "WHERE age > 99",
]


@pytest.fixture(scope="module")
def census():
    with duckdb.connect() as con:
        con.from_arrow(CENSUS).create("sample")
        yield con, ss.Design(CENSUS, fpc="1")


def agree(census, text, ordered=False):
    con, design = census
    result, relation = design.query(text), con.sql(text)
    width = len(set(result["statistic"])) or 1
    keys = result.columns[: len(relation.columns) - width]  # keys that the SELECT leaves out come after these
    rows = result.to_pylist()
    ours = [
        (*(rows[at][key] for key in keys), *(row["estimate"] for row in rows[at : at + width]))
        for at in range(0, len(rows), width)
    ]
    theirs = [
        tuple(None if isinstance(v, float) and not math.isfinite(v) else v for v in row)
        for row in relation.fetchall()
    ]
    if not ordered:
        ours, theirs = (
            sorted(
                side,
                key=lambda row: (repr(row[: len(keys)]), [(v is None, v or 0) for v in row[len(keys) :]]),
            )
            for side in (ours, theirs)
        )
    assert ours == [close(row, rel=1e-9, abs=1e-9) for row in theirs], text
    assert all(row["se"] in (0, None) for row in rows)


@st.composite
def queries(draw):
    keys = draw(st.lists(st.sampled_from(KEYS), max_size=2, unique=True))
    values = draw(st.lists(st.sampled_from(AGGREGATES), min_size=1, max_size=3, unique=True))
    items = [f"{key} AS k{at}" for at, key in enumerate(keys)] + [
        f"{value} AS v{at}" for at, value in enumerate(values)
    ]
    named = draw(
        st.sampled_from(
            [keys, [f"k{at}" for at in range(len(keys))], [str(at + 1) for at in range(len(keys))]]
        )
    )
    forms = ["{}", "ALL", "ROLLUP ({})", "CUBE ({})", "GROUPING SETS (({}), ())"]
    group = "GROUP BY " + draw(st.sampled_from(forms)).format(", ".join(named)) if keys else ""
    having = draw(st.sampled_from(["", "", "HAVING count(*) > 8", "HAVING v0 IS NOT NULL"]))
    return f"SELECT {', '.join(items)} FROM sample {draw(st.sampled_from(WHERES))} {group} {having}"


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(queries())
def test_generated_queries(census, text):
    agree(census, text)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT region, sum(income) AS s, count(*) FROM sample GROUP BY 1 ORDER BY s DESC LIMIT 2 OFFSET 1",
        "SELECT region, sex, avg(hours) FROM sample GROUP BY ALL ORDER BY region NULLS FIRST, 2 DESC",
        "SELECT region, avg(hours) AS hours FROM sample GROUP BY region ORDER BY hours",
        "SELECT region, avg(hours) AS hours FROM sample GROUP BY region "
        "HAVING hours > 20 ORDER BY sum(age) / count(*)",
        "SELECT upper(s.region) AS r, sum(s.hours) AS h, h / count(*) "
        "FROM sample AS s GROUP BY s.region ORDER BY ALL",
        "SELECT coalesce(sex, 'all') AS who, grouping(sex) AS level, count(*) "
        "FROM sample GROUP BY ROLLUP (sex) ORDER BY 2, 1",
        "SELECT sex, region, grouping(sex, region), count(*) FROM sample "
        "GROUP BY sex, ROLLUP (region) ORDER BY 3, 1, 2",
        "SELECT age // 30 AS age, count(*) FROM sample GROUP BY age ORDER BY 1, 2",
        "SELECT age // 30 AS band, count(*) FROM sample WHERE band > 0 GROUP BY band ORDER BY -band;",
        "SELECT sex, age > 50, region, count(*) FROM sample "
        "GROUP BY CUBE ((sex, age > 50), region) ORDER BY ALL",
        "FROM sample SELECT regr_slope(income, hours), corr(income, age), "
        "log(sum(hours)), stddev_pop(age) -- a remark",
        "SELECT Region, COUNT(*) FROM Sample GROUP BY (REGION) ORDER BY 1 LIMIT 0",
    ],
)
def test_order_limit_and_names(census, text):
    agree(census, text, ordered=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("SELECT max(income) FROM sample", r"max\(income\).*quantile"),
        ("SELECT sex, count(*) FROM sample GROUP BY sex ORDER BY min(age)", r"min\(age\)"),
        ("SELECT count(DISTINCT region) FROM sample", "DISTINCT"),
        ("SELECT sum(income) OVER () FROM sample", "window"),
        ("SELECT sum(income) FROM sample JOIN other USING (region)", r"design\.join"),
        ("SELECT sum(income) FROM sample, other", "join"),
        ("SELECT sum(income) FROM people", "FROM sample"),
        ("SELECT sum(income) FROM (SELECT * FROM sample)", "subquery"),
        ("SELECT sum(income) FROM sample WHERE age > (SELECT avg(age) FROM sample)", "subquery"),
        ("WITH a AS (SELECT 1) SELECT sum(income) FROM sample", "WITH"),
        ("SELECT count(*) FROM sample UNION SELECT count(*) FROM sample", "UNION"),
        ("SELECT DISTINCT sex, count(*) FROM sample GROUP BY sex", "DISTINCT"),
        ("SELECT count(*) FROM sample USING SAMPLE 5", "SAMPLE"),
        ("SELECT * FROM sample", r"design\.data"),
        ("SELECT sex FROM sample GROUP BY sex", "no aggregate"),
        ("SELECT sex, count(*) FROM sample", "'sex' is neither in GROUP BY"),
        ("SELECT count(*) FROM sample GROUP BY 4", "GROUP BY 4"),
        ("SELECT count(*) FROM sample WHERE sum(age) > 1", "aggregate"),
        ("SELECT count(*) AS a, sum(age) AS a FROM sample", "own alias"),
        ("SELECT count(*) FROM sample LIMIT 10%", "whole number"),
        ("SELECT skewness(age) FROM sample", "skewness"),
        ("SELECT count(*), entropy(age) FROM sample", "entropy|'age'"),
        ("DELETE FROM sample", "takes a SELECT"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(census, text, words):
    with pytest.raises(ss.ExpressionError, match=words):
        census[1].query(text)


def test_errors_and_covariances_hold_across_grouping_sets():
    drawn = random_sample(4, rows_are_units=True)
    text = "SELECT k, sum(y) AS s FROM sample GROUP BY ROLLUP (k) ORDER BY s DESC"
    result = drawn.design().query(text)
    inside = np.column_stack(
        [np.full(len(drawn["k"]), True) if k is None else drawn["k"] == k for k in result["k"]]
    )
    assert_allclose(
        result.vcov(), oracle.variance((drawn["w"] * drawn["y"])[:, None] * inside, drawn.stages), rtol=1e-9
    )


def test_where_narrows_a_query_and_by_is_refused(census):
    assert census[1].query("SELECT count(*) FROM sample WHERE age > 30", where="age < 31")["estimate"] == [0]
    with pytest.raises(ss.DesignError, match="GROUP BY"):
        census[1].query("SELECT count(*) FROM sample", by="sex")


@pytest.mark.parametrize("call", ["mad(y)", "entropy(y)", "sem(y)", "kurtosis_pop(y)", "wavg(y, y)"])
def test_aggregates_that_the_parser_does_not_know_are_refused_by_name(call):
    with pytest.raises(
        ss.ExpressionError, match=rf"{call.partition('(')[0]}\(.* has no design-based estimate"
    ):
        ss.Design({"y": [1, 2]}, weights="2").query(f"SELECT {call} FROM sample")
