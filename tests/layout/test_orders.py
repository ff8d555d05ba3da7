import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xcipher.layout.orders import ORDERS, Arrangement


def flat(order, side):
    return Arrangement(order, side, side, 8192).flatten(np.arange(side * side).reshape(side, side))


def test_the_orders_of_a_small_matrix():
    assert flat("row-major", 2).tolist() == [0, 1, 2, 3]
    assert flat("column-major", 3).tolist() == [0, 3, 6, 1, 4, 7, 2, 5, 8]
    assert flat("z-order", 4).tolist() == [0, 1, 4, 5, 2, 3, 6, 7, 8, 9, 12, 13, 10, 11, 14, 15]
    assert flat("hilbert", 4).tolist() == [0, 1, 5, 4, 8, 12, 13, 9, 10, 14, 15, 11, 7, 6, 2, 3]


@pytest.mark.parametrize("side", [2, 8, 32])
def test_hilbert_steps_to_a_neighbour_every_time(side):
    rows, columns = np.divmod(flat("hilbert", side), side)
    assert (abs(np.diff(rows)) + abs(np.diff(columns)) == 1).all()


@given(st.sampled_from(ORDERS), st.integers(0, 70), st.integers(0, 140))
def test_every_order_can_be_undone(order, rows, columns):
    arrangement, values = Arrangement(order, rows, columns, 9828), np.arange(rows * columns) + 1
    flattened = arrangement.flatten(values)
    assert flattened.size == arrangement.length
    assert np.array_equal(arrangement.restore(flattened), values)


def test_the_operands_of_a_square_product_are_jiangs_permutations():
    d = 5
    a = np.arange(d * d).reshape(d, d)
    sigma = np.array([np.roll(a[i], -i) for i in range(d)])
    tau = np.array([np.roll(a[:, j], -j) for j in range(d)]).T
    for k in range(d):
        left, right = (
            Arrangement(s, d, d, 8192).operand_block(a, k).reshape(64, 128) for s in ("left", "right")
        )
        assert np.array_equal(left[:d, :d], np.roll(sigma, -k, axis=1))
        assert np.array_equal(right[:d, :d], np.roll(tau, -k, axis=0))
