"""Every function that Spark is allowed gives DuckDB's answer, in ANSI mode and out of it."""

import datetime
import math
from decimal import Decimal

import pyarrow as pa
import pytest

import sqlsurvey as ss
from sqlsurvey.engines import spark_functions
from sqlsurvey.language import parsing
from sqlsurvey.sources.opening import open_source

pytestmark = pytest.mark.representative
ROWS = pa.table(
    {
        "x": [0.0, -1.0, 2.5, 3.5, -2.5, 2.675, 1e300, math.inf, math.nan, None, 2.0**29, 0.1],
        "z": [0.0, 0.0, 2.0, -0.5, 1.0, 0.0, 1e-300, 3.0, 1.0, 1.0, None, -0.0],
        "f": pa.array([0.1, 0.2, 0.5, 1, 2, 3, 4, 5, 6, None, math.nan, -0.1], pa.float32()),
        "i": pa.array([0, -7, 7, 50000, 15, 25, -15, 1, 2, None, 3, 2**31 - 1], pa.int32()),
        "d": [Decimal(text) for text in ("0.1", "2.5", "-2.5", "3.5", "1.005", *"078945")] + [None],
        "b": [True, False, None] * 4,
        "s": ["a_b", "a\\b", "it's", "${x}", " pad\xa0", "", None, "Straße", "ΟΔΟΣ", "a-b-c", "😀x", "%"],
        "n": ["1", "2.5", " 3 ", "-1.5", "1e2", "011", None, "+4", ".5", "7", "8", "9"],
        "junk": ["1d", "x", "", "1.5", "1,5", "inf", None, "1f", "--1", "7", "99999999999", "nan"],
        "day": [datetime.date(2020, month, 2 * month) for month in range(1, 12)] + [None],
    }
)
ONE_NUMBER = "abs sign sqrt cbrt exp ln log log10 log2 floor ceil round degrees radians isnan isinf isfinite"
ONE_NUMBER += " asin acos atan sinh cosh tanh sin cos tan"
GROUPS = {
    "functions": [f"{name}({value})" for name in ONE_NUMBER.split() for value in ("x", "i", "d")],
    "arithmetic": r"""
        x / z; i / 0; i / 2; d / 3; 1 / d; x / nullif(z, 0); i // 2; i // -2; x // 2; d // 2; i % 4;
        i % -4; x % z; d % 2; i * i; i + i - 1; d * d + i; -i; -x; x + z - x * z; pow(z, -1); pow(x, 0.5);
        i ^ 2; log(3, x); floor(log2(x)); round(x, 2); round(x / 20, 2); round(ln(x), 1);
         round(x, -1); round(i // 2, -1); round(d, 2); pi();
        atan2(x, z); i + NULL
    """,
    "casts": r"""
        TRY_CAST(x AS INT); CAST(z AS BIGINT); CAST(d AS INT); CAST(b AS INT); CAST(b AS DOUBLE);
        x::BOOLEAN; CAST(n AS INT); CAST(n AS DOUBLE); CAST(n AS DECIMAL(9, 2)); CAST(d AS DECIMAL(9, 1));
        TRY_CAST(i AS TINYINT); TRY_CAST(junk AS DOUBLE); TRY_CAST(junk AS INT); CAST(i AS TEXT);
        CAST(b AS VARCHAR); s::VARCHAR(2); CAST(d AS DOUBLE); CAST(i AS DECIMAL); CAST(z AS FLOAT);
        CAST(day AS DATE); DATE '2020-03-01'
    """,
    "conditions": r"""
        x > 1; x <= z; i <> 7; b = 1; n = 3; i = '7'; f <= 0.1; f = 0.1; x = 0.1; x >= d; i < 2.5; s < 'a';
        i IN (7, NULL); i NOT IN (7, 15); s IN ('it''s', '${x}', 'a\b'); x BETWEEN 0 AND 3; x IS NULL;
        b IS TRUE; b IS NOT FALSE; x IS DISTINCT FROM z; x IS NOT DISTINCT FROM NULL; b AND i; b OR x > 0;
        NOT i; b = true; coalesce(x, z, 0); ifnull(b, 2); nullif(i, 7); greatest(x, z); least(i, d, NULL);
        greatest(i); if(i, x, 1); CASE WHEN b THEN 1 WHEN i THEN 0.5 END;
        CASE i WHEN 7 THEN 'a' ELSE s END; ln(x) > 0; x / z IS NULL; day > '2020-05-10';
        day <= DATE '2020-05-10'; CASE WHEN i <> 0 THEN 10 // i END
    """,
    "text": r"""
        lower(s); upper(s); length(s); trim(s); ltrim(s); rtrim(s, 'bc'); trim(s, 'a'); substr(s, 2);
        substring(s, 2, 2); left(s, 1); right(s, 2); lpad(s, 4, '0'); rpad(s, 4, 'xy');
        split_part(s, '-', 2); replace(s, '\', '/'); replace(s, '', 'x'); s || i; concat(s, '-', i, b);
        starts_with(s, 'a'); ends_with(s, 'b'); contains(s, '${'); strpos(s, 'b'); s LIKE 'a_b';
        s LIKE 'a\%'; s NOT LIKE '%b'; s ILIKE 'A%'; s NOT ILIKE 'A%'; year(day); quarter(day); month(day);
        day(day); extract(month FROM day); date_diff('day', DATE '2020-01-01', day)
    """,
}
GROUPS = {
    name: [text.strip() for text in texts.split(";")] if isinstance(texts, str) else texts
    for name, texts in GROUPS.items()
}


@pytest.fixture(params=["true", "false"], ids=["ansi", "legacy"])
def session(request):
    spark = request.getfixturevalue("remote" if request.param == "true" else "spark")
    spark.conf.set("spark.sql.ansi.enabled", request.param)
    yield spark
    spark.conf.unset("spark.sql.ansi.enabled")


def evaluated(texts, con):
    rows = open_source(ROWS, con)
    fields = {text: rows.field(text, "y") for text in texts}
    table = rows.engine.fetch(rows.select({f"v{at}": item.sql for at, item in enumerate(fields.values())}))
    return {
        text: (fields[text].kind, values.to_pylist())
        for text, values in zip(fields, table.columns, strict=True)
    }


def is_same(got, wanted):
    if isinstance(got, float) and isinstance(wanted, float):
        return math.isclose(got, wanted, rel_tol=1e-14) or (math.isnan(got) and math.isnan(wanted))
    return got == wanted


@pytest.mark.parametrize("group", GROUPS)
def test_both_engines_agree(session, group):
    got, wanted = evaluated(GROUPS[group], session), evaluated(GROUPS[group], None)
    differing = [
        f"{text}: {got[text]} on Spark, {wanted[text]} on DuckDB"
        for text in wanted
        if got[text][0] != wanted[text][0] or not all(map(is_same, got[text][1], wanted[text][1]))
    ]
    assert not differing, "\n".join(differing)


def test_every_allowed_function_is_compared():
    seen = {
        type(node)
        for texts in GROUPS.values()
        for text in texts
        for node in parsing.parse_expression(text).walk()
    }
    assert {*spark_functions.SAME, *spark_functions.TEMPLATES, *spark_functions.RULES} - seen == set()


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("i * i * i", "Overflow"),
        ("1 // i", "Division by zero"),
        ("CAST(junk AS DOUBLE)", "cannot be converted"),
    ],
)
def test_what_fails_on_duckdb_does_not_become_null(session, text, reason):
    with pytest.raises(ss.DataError):
        evaluated([text], None)
    with pytest.raises(ss.DataError, match=reason):
        evaluated([text], session)


def test_the_rest_is_refused_by_name(spark):
    rows = open_source(ROWS, spark)
    for text, name in {
        "hash(i)": r"hash\(\)",
        "regexp_matches(s, 'a')": r"regexp_matches\(\)",
        "gamma(x)": r"gamma\(\)",
        "dayofweek(day)": r"dayofweek\(\)",
        "substr(s, 0, 2)": r"substring\(\) with a position",
        "CAST(x AS TEXT)": "from float to text",
        "day + 1": "on dates",
        "day = '2020'": "between a date and text",
    }.items():
        with pytest.raises(ss.ExpressionError, match=f"{name}.* not offered on Spark"):
            rows.field(text, "y")


def test_a_value_that_is_not_finite_is_named(session):
    design = ss.Design({"y": [0.0, 1.0, math.e, math.nan]}, weights="2", con=session)
    for text in ("ln(y)", "ln(y - 0.5)", "1 / y"):
        with pytest.raises(ss.DataError, match="finite"):
            design.total(text, missing="ignore")
    assert design.total("ln(y)", where="y > 0", missing="ignore")["estimate"] == [pytest.approx(2)]
