from decimal import Decimal

import pyarrow as pa
import pytest

from tests.table.trips import Stored
from xcipher.errors import InputError, RefusedError
from xcipher.query.sql.grouping import by_columns, check_by, concatenate_keys, group_rows, keys_survive
from xcipher.table import read_arrow

COLUMNS = {
    "day": ["2024-01-05", "NA", "2023-06-01", "2024-12-31", None],
    "x": [1, None, 17, 1, None],
    "Price": [Decimal("1.50"), Decimal("2.25"), None, Decimal("1.50"), Decimal("2.25")],
    "order": ["a", "", None, "a", ""],
    'x"); DROP TABLE t; --': ["p"] * 5,
    "year(x)": ["q"] * 5,
    "twin": ["s"] * 5,
    "TWIN": ["t"] * 5,
}


@pytest.fixture(scope="module")
def stored():
    return Stored(pa.table(COLUMNS))


def keys_by_row(stored, *expressions):
    by = check_by(expressions, stored.schema)
    assert check_by(by, stored.schema) == by
    columns = read_arrow(stored.schema, stored.read_stream, columns=by_columns(by, stored.schema))
    groups, keys = group_rows(by, stored.schema, pa.concat_tables([columns[:2], columns[2:]]))
    assert keys.column_names == [f"by{index}" for index in range(len(by))]
    distinct = [tuple(row.values()) for row in keys.to_pylist()]
    assert len(set(distinct)) == len(distinct) == len(set(groups))
    return [distinct[group] for group in groups]


def test_spellings_are_canonical(stored):
    given = ["YEAR( Day )", "year(day)", '("day")', "day", "price", "order", "x//10*10", "x is not null"]
    assert check_by(given, stored.schema) == (
        "year(day)",
        "day",
        "Price",
        '"order"',
        "(x // 10) * 10",
        "x IS NOT NULL",
    )


@pytest.mark.parametrize("name", COLUMNS)
def test_any_name_is_a_column_and_null_is_a_key(stored, name):
    assert keys_by_row(stored, name) == [(value,) for value in COLUMNS[name]]


def test_expressions_see_dates_and_numbers(stored):
    assert keys_by_row(stored, "year(day)", "x // 10", "price * x > 1") == [
        (2024, 0, True),
        (None, None, None),
        (2023, 1, None),
        (2024, 0, True),
        (None, None, None),
    ]


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("prize", "no column 'prize'. Did you mean 'Price'"),
        ("year(dya)", "no column 'dya'"),
        ("some name", "no column 'some name'"),
        ("", "no column"),
        ("x; DROP TABLE t", "no column"),
        ("sum(x)", "aggregate"),
        ("geomean(x)", "aggregate"),
        ("x + (SELECT 1)", "subquery"),
        ("lag(x) OVER ()", "window"),
        ("x + random()", "'random' does not give the same value"),
        ("day < now()", "'now' does not give the same value"),
        ("day < current_date", "does not give the same value"),
        ("age(day::timestamp) > INTERVAL 1 DAY", "does not give the same value"),
        ("unnest([x, 1])", "several values"),
        ("[x]", "gives a BIGINT"),
        ("1 + 1", "reads no column"),
        ("year(x + 1)", "No function matches"),
    ],
)
def test_what_cannot_be_a_key_is_refused_with_its_cause(stored, expression, cause):
    with pytest.raises(InputError, match=cause):
        check_by([expression], stored.schema)


def test_an_expression_that_fails_on_a_row_is_named(stored):
    with pytest.raises(InputError, match="fails on a row"):
        keys_by_row(stored, '"order"::INTEGER')


def test_no_rows_have_no_groups(stored):
    by = check_by(["x", "year(day)"], stored.schema)
    groups, keys = group_rows(by, stored.schema, read_arrow(stored.schema, stored.read_stream)[:0])
    assert (len(groups), keys.shape) == (0, (0, 2))
    assert concatenate_keys([keys, keys]).shape == (0, 2)


def test_keys_of_later_versions_are_joined_exactly():
    pieces = [[2**62], [], [None], [Decimal("0.25")], [Decimal("-1.125"), None]]
    tables = [pa.table({"by0": piece}) for piece in pieces]
    assert concatenate_keys(tables)["by0"].to_pylist() == [value for piece in pieces for value in piece]
    for other in ["text", Decimal(10**37)]:
        with pytest.raises(RefusedError, match="no one type"):
            concatenate_keys([*tables, pa.table({"by0": [other]})])


def test_only_an_expression_depends_on_its_columns_types(stored):
    finer = Stored(pa.table(COLUMNS | {"x": [Decimal("0.5")] * 5})).schema
    assert keys_survive(["x", "year(day)"], stored.schema, finer)
    assert not keys_survive(["x // 10"], stored.schema, finer)
