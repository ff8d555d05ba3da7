"""Statistics and derived columns against the standard library, with exact fractions."""

import csv
import statistics
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from benchmarks.data import flights_csv
from tests.vaults import home, lose, table
from xcipher import InputError, RefusedError

A = [Decimal("1.5"), None, Decimal("-2.25"), 4, 10, None]
B = [3, 5, None, -7, 2, None]
C = [None, 1, 2, 3, 4, 5]
D = [1, 2, 3, 4, 5, 7]


def present(*columns):
    rows = [row for row in zip(*columns, strict=True) if None not in row]
    return [list(map(Fraction, column)) for column in zip(*rows, strict=True)]


def row_by_row(formula, *columns):
    return [None if None in row else formula(*row) for row in zip(*columns, strict=True)]


def test_missing_values_are_skipped_as_in_sql(vault):
    t = table(vault, a=A, b=B, d=D)
    (a,) = present(A)
    assert (t.sum("a"), t.mean("a"), t.var("a")) == (sum(a), statistics.mean(a), statistics.variance(a))
    assert t.var("d", population=True) == statistics.pvariance(present(D)[0])
    for name, other in (("b", B), ("d", D)):
        x, y = present(A, other)
        mean_x, mean_y = statistics.mean(x), statistics.mean(y)
        assert t.dot("a", name) == sum(p * q for p, q in zip(x, y, strict=True))
        assert t.cov("a", name) == sum((p - mean_x) * (q - mean_y) for p, q in zip(x, y, strict=True)) / (
            len(x) - 1
        )


def test_too_few_rows_give_null(new_vault):
    t = table(new_vault("cell"), a=[1, None], b=[None, 2])
    assert (t.var("a"), t.cov("a", "b"), t.dot("a", "b"), t.var("a", population=True)) == (None, None, 0, 0)


def test_derive(vault):
    t = table(vault, a=A, b=B, d=D, twin=row_by_row(lambda a: 2, A))
    cases = {
        "plain": ("3*d - d**2 + 0.5", row_by_row(lambda d: 3 * d - d * d + Decimal("0.5"), D)),
        "one gap": ("3*a - a*twin + 0.5", row_by_row(lambda a: a + Decimal("0.5"), A)),
        "two gaps": ("-(a - 'b')", row_by_row(lambda a, b: b - a, A, B)),
    }
    for name, (formula, _) in cases.items():
        vault.evaluator()["t"].derive(name, formula)
    for name, (_, expected) in cases.items():
        assert t.mean(name) == statistics.mean(present(expected)[0])
    lose(vault, 0, 4)
    assert vault.get("t", columns=list(cases)) == {name: expected for name, (_, expected) in cases.items()}


def test_derive_over_three_patterns_of_missing_values(vault):
    t = table(vault, a=A, b=B, c=C)
    t.derive("x", "3*a - b*c + 0.5")
    expected = row_by_row(lambda a, b, c: 3 * a - b * c + Decimal("0.5"), A, B, C)
    assert vault.get("t")["x"] == expected
    with pytest.raises(RefusedError, match="xcipher refresh"):
        t.sum("x")
    vault.refresh("t")
    assert t.var("x") == statistics.variance(present(expected)[0])
    assert vault.get("t")["x"] == expected


def test_saving_an_array_with_missing_values(new_vault):
    vault = new_vault("cell")
    t = table(vault, b=B, d=D)
    expected = row_by_row(lambda b, d: b * d + 1, B, D)
    product = t["b"] * t["d"] + 1
    assert product.compute().tolist() == expected
    assert product.save("p").sum() == sum(filter(None, expected))
    assert vault.get("p") == {"value": expected}


def test_expressions_are_parsed_and_never_run(new_vault):
    vault = new_vault("cell")
    t = table(vault, a=[1, 2], word=["x", "y"])
    marker = home(vault) / "ran"
    for bad in (
        f"__import__('pathlib').Path({str(marker)!r}).touch()",
        *("a.real", "a[0]", "a / 2", "a +", "", "1 + 2", "nope", "word + 1", "a ** a", "a ** 99", "a + True"),
        *(
            "a + 1e999999999",
            "a + 1j",
            "a + 0x10",
            "a\0",
            "(" * 400 + "a" + ")" * 400,
            "-" * 999 + "a",
            "a+" * 999 + "a",
        ),
    ):
        with pytest.raises(InputError):
            t.derive("b", bad)
    with pytest.raises(RefusedError, match="already"):
        t.derive("a", "a + 1")
    assert not marker.exists() and t.columns == ["a", "word"]


def test_the_sum_of_squares_of_all_flights_is_exact(vault, tmp_path):
    with flights_csv(tmp_path).open() as file:
        distances = [int(row["distance"]) for row in csv.DictReader(file)]
    stored = vault.put(np.array(distances), "distance")
    assert stored.sum() == 350217607
    assert stored.dot(stored) == sum(distance * distance for distance in distances)
