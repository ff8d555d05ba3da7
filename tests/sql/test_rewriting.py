"""Answers equal DuckDB's on the plaintext, and are pushed down exactly when they should be."""

import random
import statistics
from decimal import Decimal
from fractions import Fraction
from unittest import mock

import pyarrow as pa
import pytest

from tests.sql.plain import PlainTable, ask, assert_same, decimals, oracle, plan, rows_of
from tests.sql.random_queries import BY, RATIOS, TWO, random_query, random_table
from xcipher.errors import RefusedError
from xcipher.query.sql import query_plan

DATA = random_table(random.Random(1), 240)
NAMES = pa.table({"kind": ["a", "b"], "title": ["Alpha", "Beta"]})


@pytest.fixture(scope="module")
def tables():
    return PlainTable("t", DATA, BY), PlainTable("names", NAMES)


@pytest.fixture(scope="module")
def duck():
    return oracle(t=DATA, names=NAMES)


def check(query, pushable, tables, duck):
    with mock.patch.object(query_plan, "_MOST_COLUMNS_TRIED", -1):  # Advice is slow, and has its own test.
        result, pushed = ask(query, *tables)
    assert_same(result, duck.sql(query).to_arrow_table(), query, ordered="/* in order */" in query)
    assert pushed == pushable, (query, str(plan(query, *tables)))


@pytest.mark.parametrize("seed", range(3))
def test_random_queries(seed, tables, duck):
    rng = random.Random(seed)
    for _ in range(15):
        check(*random_query(rng), tables, duck)


PUSHED = [
    "SELECT kind, count(*), avg(y) FROM t GROUP BY ALL ORDER BY ALL /* in order */",
    "FROM t SELECT count(), count(kind), count(x * y), count_if(level > 0), sum(level * level), avg(level / 2);",
    "SELECT count(*), sum(x), avg(x), count_if(level > 0), regr_count(x, y), min(kind) FROM t WHERE level > 9",
    "SELECT DISTINCT kind, year(day) FROM t",
    "SELECT kind FROM t GROUP BY ALL",
    "SELECT YEAR((T.Day)) AS day, sum(T.X) FROM t GROUP BY 1 ORDER BY day DESC /* in order */",
    "SELECT kind, sum(x) AS x FROM t GROUP BY kind ORDER BY x, kind LIMIT 3 OFFSET 1 /* in order */",
    "SELECT level, -level AS z FROM t GROUP BY level HAVING sum(z) > 0 ORDER BY sum(z) /* in order */",
    "SELECT DISTINCT sum(z) FROM t GROUP BY kind ORDER BY sum(z) /* in order */",
    "SELECT kind, level, grouping(kind), sum(level) FROM t GROUP BY CUBE (kind, level)",
    "SELECT kind, level, sum(z) s FROM t GROUP BY 1, 2 QUALIFY rank() OVER (PARTITION BY kind ORDER BY s) = 1",
    "SELECT level, sum(sum(y)) OVER w FROM t GROUP BY level WINDOW w AS (ORDER BY level ROWS 1 PRECEDING)",
    "SELECT 100 * sum(CASE WHEN kind LIKE 'a%' THEN y * (1 - rate) ELSE 0 END) / sum(y) FROM t",
    "SELECT sum(if(level > 0, x, NULL)), sum(NULL + x), sum(x - x), sum(1e-3 * x), sum(pow(x, 0)) FROM t",
    "SELECT sum(CASE WHEN kind = 'nowhere' THEN kind::INTEGER * x ELSE z END) FROM t",
    "SELECT sum(x::DECIMAL(30, 3)), sum(z::HUGEINT * x), list(DISTINCT kind ORDER BY kind) FROM t",
    "SELECT median(s), count(*) FROM (SELECT sum(z) AS s FROM t GROUP BY kind, level)",
    'SELECT "sum(x)" + 1 FROM (SELECT sum(x) FROM t)',
    "SELECT kind, sum(z) FROM t GROUP BY kind HAVING sum(z) > (SELECT sum(z) / 5 FROM t)",
    "SELECT sum(x) FROM t WHERE kind IN (SELECT kind FROM t GROUP BY kind HAVING avg(z) > 25)",
    "SELECT sum(x) FROM (FROM t) WHERE EXISTS (SELECT 1) OR level > ALL (SELECT DISTINCT level % 2 FROM t)",
    "WITH s AS (SELECT level, sum(z) AS z FROM t GROUP BY 1) FROM s WHERE EXISTS (FROM s AS b WHERE b.z > s.z)",
    "SELECT kind, sum(x) FROM t GROUP BY kind UNION ALL SELECT 'all', sum(z) FROM t",
    "WITH a AS (SELECT *, x * y AS v FROM t), b AS (SELECT a.* FROM a WHERE level > 0) SELECT sum(v * z) FROM b",
    "WITH t AS (SELECT year(day) AS level, z AS x FROM t) SELECT level, sum(x * level) FROM t GROUP BY level",
    "WITH s AS (FROM t WHERE level < 1) SELECT * FROM (SELECT sum(x) FROM s), (SELECT avg(x), sum(x) FROM s)",
    "SELECT count(*) AS \"#group\", '##by0' FROM t",
]
FETCHED = [
    "SELECT * FROM t",
    "SELECT kind FROM t",
    "SELECT 1 FROM t",
    "SELECT 1 FROM t GROUP BY ALL",
    "SELECT kind, sum(level) OVER () FROM t",
    "SELECT DISTINCT kind, count(*) OVER (PARTITION BY kind) FROM t",
    "SELECT kind FROM t WINDOW w AS (ORDER BY sum(x))",
    "SELECT level AS x, count(*) FROM t WHERE x > 0 GROUP BY level",
    "SELECT day, count(*) FROM t GROUP BY day",
    "SELECT kind, max(day) AS day FROM t GROUP BY kind, day HAVING year(day) = 2020",
    "SELECT median(level), product(level), mode(rate) FROM t",
    "SELECT geomean(rate), count(*) FROM t",
    "SELECT wavg(level, rate) FROM t GROUP BY kind",
    "SELECT level.sum(), count(*) FROM t",
    "SELECT percentile_cont(0.3) WITHIN GROUP (ORDER BY level), count(*) FROM t",
    "SELECT (SELECT sum(level)), count(*) FROM t",
    "SELECT kind, (SELECT sum(x) FROM t AS b WHERE b.level < a.level) FROM t AS a GROUP BY kind, level",
    "SELECT count(*) FROM t WHERE EXISTS (SELECT 1 FROM t AS b WHERE b.level = t.level + 3)",
    "SELECT sum(COLUMNS('^[xz]$')) FROM t",
    "SELECT count(DISTINCT s) FROM (SELECT kind FROM t) AS s",
    "SELECT count(*) FROM t WHERE random() < 2",
    "SELECT count(*) FROM t USING SAMPLE 10 ROWS",
    "SELECT count(*) FROM t TABLESAMPLE (10 ROWS)",
    "SELECT count(*) FROM (SELECT kind FROM t LIMIT 7)",
    "SELECT sum(n) FROM (SELECT count(*) OVER () AS n FROM t)",
    "SELECT sum(n) FROM (SELECT unnest([level, 1]) AS n FROM t)",
    "SELECT sum(x) FROM (SELECT * REPLACE (z AS x) FROM t)",
    "SELECT sum(x) FROM (SELECT x, z FROM t) AS s(z, x)",
    "WITH s(z, x) AS (SELECT x, z FROM t) SELECT sum(x) FROM s",
    "SELECT sum(level) FROM t AS s(x, y, z, level)",
    "SELECT count(*) FROM (SELECT level AS a, -level AS a FROM t WHERE a > 0)",
    "SELECT count(*) FROM t AS a JOIN t AS b USING (kind)",
    "SELECT title, sum(x) FROM t NATURAL JOIN names GROUP BY title",
    "SELECT sum(y::INTEGER), sum(x) FROM t",
    "SELECT sum(x // 2) FROM t",
    "SELECT sum(x / level) FROM t WHERE level <> 0",
    "SELECT sum(CASE WHEN x > 0 THEN 1 ELSE 0 END) FROM t",
    "SELECT avg(day) FROM t",
    "SELECT sum(z ^ 9) FROM t",
    "SELECT x FROM t WHERE x > (SELECT avg(x) FROM t)",
    "SELECT * FROM (SELECT kind, level, z FROM t) PIVOT (sum(z) FOR kind IN ('a', 'b'))",
    "UNPIVOT (SELECT x, z FROM t) ON x, z",
    "SELECT count(*) FROM t ASOF JOIN (VALUES (0), (20)) AS v(z) USING (z)",
    "SELECT count(*) FROM t POSITIONAL JOIN names",
    "SELECT kind, list_transform([1], lambda x: x + level) FROM t GROUP BY ALL",
    "WITH RECURSIVE r(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM r WHERE n < (SELECT max(z) FROM t)) FROM r",
]


@pytest.mark.parametrize("query", PUSHED + FETCHED)
def test_chosen_queries(query, tables, duck):
    check(query, query in PUSHED, tables, duck)


def test_each_table_is_totalled_or_fetched_by_itself_and_only_for_what_is_needed(tables, duck):
    query = "SELECT title, s FROM names JOIN (SELECT kind, sum(x) AS s FROM t GROUP BY kind) USING (kind)"
    check(query, False, tables, duck)
    assert [kind for table in tables for kind, _ in table.asked] == ["totals", "fetch"]
    ask("WITH s AS (SELECT * FROM t) SELECT max(y) FROM s WHERE note = 'p' ORDER BY min(z)", *tables)
    assert tables[0].asked == [("fetch", ["y", "z", "note"])]


def test_null_and_nan_fall_where_duckdb_puts_them():
    groups = {"none": [(None, 1)], "one": [(1, 2)], "flat x": [(1, 2), (1, 3)], "flat y": [(1, 2), (3, 2)]}
    data = pa.Table.from_pylist([{"g": g, "x": x, "y": y} for g, rows in groups.items() for x, y in rows])
    calls = [f"{name}(y, x)" for name in TWO + RATIOS] + [
        "variance(x)",
        "var_pop(x)",
        "stddev_samp(x)",
        "mean(x)",
    ]
    check(
        f"SELECT g, {', '.join(calls)} FROM t GROUP BY g",
        True,
        [PlainTable("t", data, ["g"])],
        oracle(t=data),
    )


def test_an_empty_table():
    data = pa.table({"g": pa.array([], pa.string()), "x": pa.array([], pa.int64())})
    for query in ["SELECT count(*), sum(x) FROM t", "SELECT g, sum(x) FROM t GROUP BY g"]:
        check(query, True, [PlainTable("t", data, ["g"])], oracle(t=data))


def test_nothing_cancels_in_floating_point():
    small = [1, 2, 4, 9]
    data = pa.table({"x": decimals([10**36 + n for n in small], 18), "y": [-3 * n for n in small]})
    result, pushed = ask("SELECT var_samp(x), corr(x, y), regr_slope(y, x) FROM t", PlainTable("t", data))
    variance = statistics.variance(Fraction(n, 10**18) for n in small)
    assert pushed and rows_of(result) == [(float(variance), -1.0, -3e18)]


def test_a_sum_is_exact_to_38_digits_and_refused_beyond():
    most = 10**38 - 1
    table = PlainTable("t", pa.table({"g": [1, 2, 3], "x": decimals([most, most, -most], 3)}), ["g"])
    assert rows_of(ask("SELECT sum(x) FROM t", table)[0]) == [(Decimal(f"{most}e-3"),)]
    assert rows_of(ask("SELECT avg(x) FROM t WHERE g < 3", table)[0]) == [(1e35,)]
    for query in ["SELECT sum(x) FROM t WHERE g < 3", "SELECT sum(x) FROM t WHERE x > 0"]:
        with pytest.raises(RefusedError, match=r"38 digits|Overflow"):
            ask(query, table)
    with pytest.raises(RefusedError, match="38 digits"):
        ask(f"SELECT {10**38}::HUGEINT")


def test_whole_numbers_past_64_bits_stay_whole():
    table = PlainTable("t", pa.table({"x": decimals([10**30 + 1, 3], 0)}), ["x"], scales={"x": 0})
    halves = [(1,), (10**30 // 2,)]
    for distinct in ["", "DISTINCT"]:
        assert rows_of(ask(f"SELECT {distinct} x // 2 FROM t ORDER BY 1", table)[0]) == halves


def test_a_polynomial_past_the_limits_is_fetched(tables):
    cases = " + ".join(f"if(level = {n}, x, z)" for n in range(9))
    for argument, why in [(cases, "over 256 ways"), ("(x + y + z + 1) ^ 12", "over 256 terms")]:
        assert why in plan(f"SELECT sum({argument}), median(x) FROM t", *tables).fetched[0].why


def test_decimals_are_never_dropped_unasked(tables):
    with pytest.raises(RefusedError, match="round a number from 12 decimals to 2"):
        ask("SELECT sum(y) FROM t UNION ALL SELECT sum(wide) FROM t", *tables)
    with pytest.raises(RefusedError, match="from 3 decimals to 2"):
        ask("SELECT coalesce(sum(y), 0.125) FROM t", *tables)
    assert ask(
        "SELECT coalesce(sum(y), 0.000), sum(wide)::DECIMAL(38, 2), sum(coalesce(y, wide)) FROM t", *tables
    )[1]
    huge = PlainTable("t", pa.table({"x": decimals([10**37 + 1, None], 1)}))
    with pytest.raises(RefusedError, match="from 3 decimals to 1"):
        ask("SELECT coalesce(x, 0.125) FROM t", huge)


def test_a_column_with_too_many_decimals_is_refused_only_if_it_is_used():
    table = PlainTable("t", pa.table({"tiny": [1e-50], "x": [1]}))
    assert rows_of(ask("SELECT max(x) FROM t", table)[0]) == [(1,)]
    for query in ["SELECT max(tiny) FROM t", "SELECT sum(tiny) FROM t"]:
        with pytest.raises(RefusedError, match="'tiny' has more than the 38 digits"):
            ask(query, table)


def test_dates_and_times_have_their_types():
    cells = {
        "d": ["2024-02-29", "NA"],
        "t": ["10:30", ""],
        "ts": ["2024-01-01T10:00", None],
        "tz": ["2024-01-01 23:00:00-0530", "null"],
    }
    table = PlainTable("t", pa.table(cells), list(cells))
    items = "(d + 1)::TEXT, t::TEXT, ts::TEXT, tz::TEXT"
    expected = [("2024-03-01", "10:30:00", "2024-01-01 10:00:00", "2024-01-02 04:30:00+00"), (None,) * 4]
    for distinct in ["", "DISTINCT"]:
        result, pushed = ask(f"SELECT {distinct} {items} FROM t ORDER BY 1", table)
        assert (rows_of(result), pushed) == (expected, bool(distinct))


@pytest.mark.parametrize(
    ("query", "why", "more"),
    [
        (
            "SELECT note, sum(x), avg(y) FROM t WHERE z > 1 GROUP BY note",
            "values of 'z', 'note'",
            ["z", "note"],
        ),
        ("SELECT sum(CASE WHEN z > 1 THEN x END) FROM t", "needs more than the --by values", ["z"]),
        ("SELECT median(x) FROM t", "'median' cannot be computed from totals", None),
        ("SELECT x FROM t", "needs its single rows", None),
    ],
)
def test_a_fetch_says_why_and_which_by_would_avoid_it(query, why, more, tables):
    (fetched,) = plan(query, *tables).fetched
    assert why in fetched.why and f"{fetched.size:,} bytes" in str(fetched)
    assert fetched.better_by == (BY + more if more else [])
    if more:
        assert "`xcipher refresh t --by kind --by level --by 'year(day)' --by rate --by z" in str(fetched)
        assert ask(query, PlainTable("t", DATA, fetched.better_by))[1]


def test_filters_groupings_and_constants_do_not_change_the_measures(tables):
    asked = []
    for query in [
        "SELECT sum(x * y), avg(z) FROM t",
        "SELECT kind, avg(z), sum(y * x * 0) FROM t WHERE level = 9 GROUP BY kind",
        "SELECT sum(z * rate), sum(CASE WHEN kind = 'a' THEN 7 * x * y END) FROM t GROUP BY year(day)",
    ]:
        ask(query, *tables)
        asked.append([measure for measure in tables[0].asked[0][1] if measure.formula])
    assert asked[0] == asked[1] == asked[2] != []
