"""A seeded table and seeded queries over it. Each query comes with whether totals can answer it."""

import datetime

import pyarrow as pa

from tests.sql.plain import decimals

BY = ["kind", "level", "year(day)", "rate"]
ONE = ["sum", "sum", "avg", "count", "var_samp", "var_pop", "stddev", "stddev_pop"]
TWO = ["covar_pop", "covar_samp", "regr_count", "regr_avgx", "regr_avgy", "regr_sxx", "regr_syy", "regr_sxy"]
RATIOS = ["corr", "regr_slope", "regr_intercept", "regr_r2"]
KEYS = ["kind", "level", "year(day)", "level % 2", "upper(kind)", "(rate > 0.1)"]
CONDITIONS = [
    *("kind = 'a'", "kind IN ('b', 'it''s')", "kind IS NULL", "kind NOT LIKE 'a%'", "kind = 'nowhere'"),
    *("level BETWEEN -1 AND 1", "level IS NOT NULL", "level <> 0", "year(day) >= 2021", "rate < 0.2"),
]
NEEDS_ROWS = [
    "min(x)",
    "median(y)",
    "count(DISTINCT x)",
    "sum(abs(x))",
    "count(note)",
    "sum(x) FILTER (y > 0)",
]


def random_table(rng, rows):
    def column(draw, missing=0.15):
        return [None if rng.random() < missing else draw() for _ in range(rows)]

    kinds = column(lambda: rng.choice(["a", "b", "it's", "hollow"]))
    x = column(lambda: rng.randint(-1000, 1000))
    return pa.table(
        {
            "kind": kinds,
            "level": column(lambda: rng.randint(-2, 2)),
            "day": column(lambda: datetime.date(2020, 1, 1) + datetime.timedelta(rng.randrange(1000))),
            "rate": decimals(column(lambda: rng.choice([5, 25])), 2),
            "x": [None if kind == "hollow" else value for kind, value in zip(kinds, x, strict=True)],
            "y": decimals(column(lambda: rng.randint(-99_999, 99_999)), 2),
            "z": column(lambda: rng.randint(0, 50), missing=0),
            "wide": decimals(column(lambda: rng.randint(-(10**25), 10**25)), 12),
            "note": column(lambda: rng.choice("pqr")),
        }
    )


def condition(rng):
    first, second = rng.sample(CONDITIONS, 2)
    return rng.choice([first, first, f"{first} OR {second}", f"NOT ({first}) AND {second}"])


def linear(rng):
    a, b = rng.choices(["x", "y", "z"], k=2)
    return rng.choice(
        [
            *(
                a,
                a,
                f"-{a}",
                f"{a} - 2.5 * {b}",
                f"{a} * level + 3",
                f"(1 - rate) * {a}",
                f"{a} / 8",
                "level",
            ),
            f"coalesce({a}, {b})",
            f"{a}::DOUBLE",
            f"CASE WHEN {condition(rng)} THEN {a} WHEN {condition(rng)} THEN 7 END",
            f"CASE kind WHEN 'a' THEN {a} ELSE {b} + year(day) END",
        ]
    )


def aggregate(rng):
    name = rng.choice(
        ONE + ONE + TWO + RATIOS + ["count(*)", "min(level)", "count(DISTINCT kind)", "sum(wide)"]
    )
    if name in ONE[:4]:
        call = (
            f"{name}({rng.choice([linear(rng), f'({linear(rng)}) * ({linear(rng)})', 'wide - x', 'z ^ 2'])})"
        )
    elif name in ONE:
        call = f"{name}({linear(rng)})"
    elif name in TWO:
        call = f"{name}({linear(rng)}, {linear(rng)})"
    elif name in RATIOS:  # Of plain columns, since DuckDB takes rounding errors for a spread.
        call = f"{name}({', '.join(rng.sample(['x', 'y', 'z', 'level'], 2))})"
    else:
        call = name
    return f"{call} FILTER (WHERE {condition(rng)})" if rng.random() < 0.2 else call


def random_query(rng):
    keys = rng.sample(KEYS, rng.randint(0, 2))
    items = [*keys, *(aggregate(rng) for _ in range(rng.randint(1, 3)))]
    conditions = [f"({condition(rng)})"] * (rng.random() < 0.6)
    if not (pushable := rng.random() < 0.85):
        if rng.random() < 0.5:
            items.append(rng.choice(NEEDS_ROWS))
        else:
            conditions.append(rng.choice(["x > 0", "month(day) < 7", "note = 'p'"]))
    if keys and rng.random() < 0.3:
        items.append(rng.choice(["sum(sum(z)) OVER ()", "rank() OVER (ORDER BY count(*) DESC)"]))
    start, source = rng.choice(
        [
            ("", "t"),
            ("", "t AS other"),
            ("", f"(SELECT * FROM t WHERE {condition(rng)})"),
            (
                "WITH s AS (SELECT kind, level, day, rate, z AS x, y + x AS y, 2 * z AS z, wide, note FROM t) ",
                "s",
            ),
        ]
    )
    query = f"{start}SELECT {', '.join(items)} FROM {source}"
    if conditions:
        query += f" WHERE {' AND '.join(conditions)}"
    if keys:
        query += f" GROUP BY {rng.choice(['{}', '{}', 'ROLLUP ({})']).format(', '.join(keys))}"
        query += rng.choice(["", "", " HAVING count(*) > 3", " HAVING sum(x) > 0"])
    return query, pushable
