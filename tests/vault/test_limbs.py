"""Numbers of up to 38 digits, against Python's fractions."""

import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.vaults import LAYOUTS, clone, home, layout_of, lose, table
from xcipher import InputError, ReadOptions, RefusedError
from xcipher.layout import limbs

_random = random.Random(38)
MOST = 10**38 - 1


def decimals(digits, scale, missing=()):
    whole = [
        10**digits - 1,
        1 - 10**digits,
        0,
        *(_random.randint(-(10**digits), 10**digits) for _ in range(5)),
    ]
    return [None if row in missing else format(Decimal(f"{n}e-{scale}"), "f") for row, n in enumerate(whole)]


TEXT = {
    "wide": decimals(38, 18),
    "gappy": decimals(20, 1, missing=(2, 5)),
    "float": [repr(_random.uniform(1, 100)) for _ in range(8)],
    "small": ["1", "-2", "3", None, "5", "6", "-7", "8"],
}
COLUMNS = {name: [each and Fraction(each) for each in column] for name, column in TEXT.items()}


def rows(*names):
    return [row for row in zip(*(COLUMNS[name] for name in names), strict=True) if None not in row]


def covariance(pairs):
    n, (a, b) = len(pairs), map(sum, zip(*pairs, strict=True))
    return (sum(x * y for x, y in pairs) - a * b / n) / (n - 1)


def fractions(values):
    return [None if value is None else Fraction(value) for value in values]


def by_row(formula, *names):
    columns = zip(*(COLUMNS[name] for name in names), strict=True)
    return [None if None in row else formula(*row) for row in columns]


@pytest.fixture(scope="module", params=LAYOUTS)
def filled(request, template, tmp_path_factory):
    vault = clone(template(request.param), tmp_path_factory.mktemp("limbs") / "vault")
    table(vault, **TEXT)
    return vault


@pytest.fixture
def vault(filled, tmp_path):
    return clone(home(filled), tmp_path / "vault")


def test_wide_columns_come_back_whole_with_two_servers_lost(vault):
    lose(vault, 1, 2)
    assert {name: fractions(column) for name, column in vault.get("t").items()} == COLUMNS


def test_every_statistic_is_exact(filled):
    t, is_cell = filled["t"], layout_of(filled).name == "cell"
    # Every limb costs the column layout a fold, which is slow, so it gets fewer cases.
    for name in ("wide", "gappy", "float") if is_cell else ("gappy",):
        present = [value for (value,) in rows(name)]
        assert Fraction(t.sum(name, strict=is_cell)) == sum(present)
        assert t.mean(name) == sum(present) / len(present)
    for a, b in (
        [("wide", "wide"), ("wide", "gappy"), ("float", "small")] if is_cell else [("gappy", "small")]
    ):
        assert Fraction(t.dot(a, b, strict=is_cell)) == sum(x * y for x, y in rows(a, b))
        assert t.cov(a, b) == covariance(rows(a, b))
    assert t.var("float") == covariance(rows("float", "float"))
    assert filled.reveal(filled.evaluator()["t"].mean("gappy")) == sum(x for (x,) in rows("gappy")) / 6


def test_operators_and_derive_work_on_limbs(vault):
    t = vault["t"]
    mixed = by_row(lambda w, f: 3 * w - f + Fraction(1, 8), "wide", "float")
    assert fractions((3 * t["wide"] - t["float"] + Decimal("0.125")).compute()) == mixed
    assert Fraction((t["float"] * 10**15).sum()) == sum(COLUMNS["float"]) * 10**15
    t.derive("mixed", "3*wide - float + 0.125")
    t.derive("product", "float * small")
    products = by_row(lambda f, s: f * s, "float", "small")
    assert fractions(vault.get("t", columns=["mixed"])["mixed"]) == mixed
    assert fractions(vault.get("t", columns=["product"])["product"]) == products
    assert Fraction(t.sum("mixed")) == sum(mixed)
    assert Fraction(t.sum("product")) == sum(filter(None, products))


def test_a_product_too_wide_for_a_result_is_refused_until_refreshed(new_vault):
    vault = new_vault("cell")
    t = table(vault, a=TEXT["float"])
    t.derive("big", "1000000 * a")
    expected = covariance([(x * 10**6, x * 10**6) for x in COLUMNS["float"]])
    with pytest.raises(RefusedError, match="refresh"):
        t.var("big")
    vault.refresh("t")
    assert t.var("big") == expected


def test_the_largest_values_do_not_overflow_over_many_rows(new_vault):
    """Enough rows that a slot gathers more than one product."""
    vault, count = new_vault("cell"), 2 * 5 * 8192
    t = table(vault, a=[f"{MOST // 10}.9"] * count)
    assert Fraction(t.dot("a", "a", strict=True)) == Fraction(MOST, 10) ** 2 * count


def test_narrow_columns_take_one_array(filled):
    version = filled.engine.version("t")
    described = version.description
    arrays = {column.name: len(described.streams[column.stream]) for column in described.schema.columns}
    assert arrays["small"] == 1 < arrays["float"] < arrays["wide"] <= 8


def test_long_whole_numbers_stay_text_unless_named(new_vault):
    vault, numbers = new_vault("cell"), [2**48, 2**60 + 1]
    with pytest.raises(InputError, match="is text"):
        table(vault, id=numbers).sum("id")
    named = vault.put(home(vault).parent / "t.csv", "named", options=ReadOptions(scales={"id": 0}))
    assert named.dot("id", "id") == sum(number * number for number in numbers)


@settings(max_examples=50)
@given(st.lists(st.integers(-MOST, MOST), min_size=1, max_size=4))
def test_limbs_join_to_their_number(numbers):
    shifts = range(0, max(1, *(number.bit_length() for number in numbers)), 20)
    parts = limbs.split(np.array(numbers, object), shifts)
    assert all(abs(part).max() < 1 << 20 for part in parts)
    assert limbs.join(list(zip(shifts, parts, strict=True))).tolist() == numbers
