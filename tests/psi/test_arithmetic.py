"""The plain mathematics under the protocol, each piece against a slow and obvious version."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from xcipher.protocols.psi import circuit, field, hashing
from xcipher.protocols.psi.shape import MAX_DEGREE, Shape, padded_bin_size
from xcipher.protocols.psi.tables import ReceiverTable, sender_coefficients

LARGEST_T = 2**50 - 27


def random_tags(count, seed=0):
    return np.random.default_rng(seed).integers(0, 2**64, (count, 4), np.uint64)


@given(data=st.data(), t=st.sampled_from([257, 8589852673, LARGEST_T]))
def test_products_are_exact_up_to_the_largest_modulus(data, t):
    residue = st.integers(-(t // 2), t // 2) | st.sampled_from([-(t // 2), t // 2])
    a, b, c = (data.draw(residue) for _ in range(3))
    (result,) = field.multiply_add(np.array([a]), np.array([b]), np.array([c]), t).tolist()
    assert abs(result) <= t // 2 and (result - a * b - c) % t == 0


@pytest.mark.parametrize("degree", [1, 2, 17])
def test_coefficients_times_powers_is_the_product_of_differences(degree):
    t = LARGEST_T
    roots, y = field.random_residues((degree, 600), t), field.random_residues((600,), t)
    coefficients, powers = (
        field.from_roots(roots, t).astype(object),
        field.powers(y, degree, t).astype(object),
    )
    value = coefficients[0] + (coefficients[1:] * powers[:-1]).sum(axis=0) + powers[-1]
    assert not ((value - (y - roots).astype(object).prod(axis=0)) % t).any()


def test_every_power_is_sent_or_is_the_last_sent_one_times_another():
    for degree in range(1, MAX_DEGREE + 1):
        for window in range(1, degree + 1):
            sent = circuit.sent_exponents(degree, window)
            for missing in set(range(1, degree + 1)) - set(sent):
                assert missing - max(exponent for exponent in sent if exponent < missing) in sent


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(2, 3), st.integers(4, 6)), min_size=1, max_size=7))
def test_cuckoo_hashing_places_every_item_whenever_that_is_possible(options):
    holders = hashing.cuckoo(np.array(options, np.int32), 7)
    possible = any(len(set(places)) == len(options) for places in itertools.product(*options))
    assert (holders is not None) == possible
    if possible:
        assert sorted(item for item in holders if item != hashing.EMPTY) == list(range(len(options)))
        assert all(place in options[item] for place, item in enumerate(holders) if item != hashing.EMPTY)


def test_the_sender_holds_each_item_in_all_its_bins_or_reports_an_overflow():
    shape = Shape(257, 64, 2, 1, 1, 1)
    choices = hashing.choices(random_tags(200), shape, 0)
    fullest = np.bincount(choices.ravel()).max()
    assert hashing.fill_bins(choices, 31, fullest - 1) is None
    for place, row in enumerate(hashing.fill_bins(choices, 31, fullest)):
        assert row[row != hashing.EMPTY].tolist() == np.nonzero((choices == place).any(axis=1))[0].tolist()


@pytest.mark.parametrize(
    ("items", "bins", "bits"), [(1, 682, 10), (50, 682, 40), (400, 10, 10), (900, 30, 40)]
)
def test_the_padded_size_meets_the_exact_binomial_tail_without_waste(items, bins, bits):
    def overflow(size):
        ways = sum(math.comb(items, k) * (bins - 1) ** (items - k) for k in range(size + 1, items + 1))
        return Fraction(3 * bins * ways, bins**items)

    size = padded_bin_size(items, bins, bits)
    assert overflow(size) <= Fraction(1, 2**bits) < overflow(size - 2)


def test_the_false_match_bound_is_true_and_close_where_false_matches_are_common():
    """Under a modulus this small they can be counted. Nothing is encrypted here."""
    shape, strangers = Shape(257, 4096, 2, 20, 10, 3), 25000
    coefficients = sender_coefficients(random_tags(40000, 1), shape, 0, b"key")
    table, false_matches = ReceiverTable.place(random_tags(strangers, 2), shape, 0, b"key"), 0
    for lane in range(shape.lanes):
        powers = table.powers(lane)
        values = coefficients[lane, :, 0] + (coefficients[lane, :, 1:] * powers[:-1]).sum(axis=1) + powers[-1]
        false_matches += len(table.matches(lane, field.centre(values, shape.t)))
    expected = float(shape.false_match_bound(strangers))
    assert abs(false_matches - expected) < 6 * math.sqrt(expected) < 0.6 * expected
