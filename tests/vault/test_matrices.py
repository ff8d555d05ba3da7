"""Matrix arithmetic against numpy."""

from decimal import Decimal

import numpy as np
import pytest

from tests.vaults import lose
from xcipher import ReadOptions, RefusedError
from xcipher.layout.orders import ORDERS


def matrix(*shape):
    return np.random.default_rng(shape).integers(-999, 999, shape)


@pytest.mark.parametrize(("p", "q", "r"), [(1, 1, 1), (6, 6, 6), (70, 3, 130)])
def test_products_of_any_shape_are_stored_recoverably(vault, p, q, r):
    a, b = matrix(p, q), matrix(q, r)
    a[-1] = 0
    vault.put(a, "a", operand="left")
    vault.put(b, "b", operand="right")
    evaluator = vault.evaluator()
    (evaluator["a"] @ evaluator["b"]).save("c")
    lose(vault, 0, 3)
    assert np.array_equal(vault.get("c"), a @ b)


def test_an_inner_dimension_longer_than_a_tile(new_vault):
    vault, a, b = new_vault("cell"), matrix(2, 131), matrix(131, 3)
    product = vault.put(a, "a", operand="left") @ vault.put(b, "b", operand="right")
    assert np.array_equal(product.compute(), a @ b)


def test_plain_matrices_and_vectors(vault):
    a, w, v = matrix(3, 4), matrix(4, 2), matrix(4)
    w[:, 1] = 0
    stored = vault.put(a, "a")
    for encrypted, expected in [
        (stored @ w, a @ w),
        (stored @ v, a @ v),
        (a.T @ stored, a.T @ a),
        (v[:3] @ stored, v[:3] @ a),
        (stored @ vault.put(v, "v", operand="right"), a @ v),
        (stored @ np.zeros((4, 4), int), np.zeros((3, 4))),
    ]:
        assert encrypted.shape == expected.shape and np.array_equal(encrypted.compute(), expected)


def test_sums_and_products_mix(vault):
    a, b = matrix(3, 3), matrix(3, 3).T
    x, y = vault.put(a, "a"), vault.put(b, "b")
    assert np.array_equal(((2 * x + 1) @ (y - a) + y - 4).compute(), (2 * a + 1) @ (b - a) + b - 4)
    assert (x @ y + 1).sum() == int((a @ b + 1).sum())
    assert np.array_equal(((x + y).save("sum") @ y).compute(), (a + b) @ b)


def test_chaining_two_products_needs_a_refresh(vault):
    a = matrix(2, 2)
    x = vault.put(a, "a")
    square = (x @ x).save("square")
    with pytest.raises(RefusedError, match="--operand left"):
        square @ x
    vault.refresh("square", operand="left")
    assert np.array_equal((square @ x).compute(), a @ a @ a)


def test_a_decimal_matrix_from_csv(new_vault, tmp_path):
    (tmp_path / "m.csv").write_text("1.5,2\n0,-0.25\n")
    m = new_vault("cell").put(tmp_path / "m.csv", options=ReadOptions(matrix=True))
    assert (m @ m).compute().tolist() == [[Decimal("2.25"), Decimal("2.5")], [0, Decimal("0.0625")]]


@pytest.mark.parametrize("order", ORDERS)
def test_addition_in_every_order(quick_vault, order):
    a = matrix(5, 7)
    x = quick_vault.put(a, "a", order=order, operand="none")
    (x + x + a + 1).save("b")
    assert np.array_equal(quick_vault.get("b"), 3 * a + 1)


def test_different_orders_are_refused_until_refreshed(new_vault):
    vault, a = new_vault("cell"), matrix(3, 3)
    x, y = (vault.put(a, order, order=order, operand="none") for order in ("hilbert", "z-order"))
    with pytest.raises(RefusedError, match="--order"):
        x + y
    vault.refresh("hilbert", order="z-order")
    assert np.array_equal((x + y).compute(), 2 * a)
