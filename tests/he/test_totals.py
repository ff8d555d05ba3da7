"""Totals and plain products on residues, bit for bit against both back ends and against Python's integers."""

from functools import reduce

import numpy as np
import pytest

from tests.he.worlds import (
    BACKENDS,
    SETS,
    arithmetic,
    centred,
    owner,
    plain_total,
    primes,
    seed_of,
    slots,
    uniform,
)
from xcipher.errors import RefusedError
from xcipher.he import wire
from xcipher.he.backend import open_backend
from xcipher.he.products import dot_plain, prepare_plain
from xcipher.he.ring import ring_of, ring_over
from xcipher.he.totals import RunningTotals, add_totals, degree, total_shape

every_set = pytest.mark.parametrize("name", SETS)
every_backend = pytest.mark.parametrize("backend", BACKENDS)
DEFAULT = SETS["default"]
DOT = ((1, (0, 1)),)


def totals_of(parameters, polynomials, rows, prove=False):
    running = RunningTotals(parameters, polynomials, prove)
    for row in rows:
        running.add(row)
    return [running.take(index) for index in range(len(polynomials))]


@every_set
@every_backend
def test_totals_have_the_back_ends_residues(name, backend):
    parameters = SETS[name]
    library = open_backend(parameters, backend)
    polynomials = [((1, (0,)),), DOT, ((1, (1, 1)), (1, (0,))), ((1, (0, 1, 0, 1)), (1, (0, 0, 1)))]
    rows = [[uniform(parameters, 2, 2 * r + i) for i in range(2)] for r in range(2)]
    handles = [[library.load(wire.from_polys(parameters, cell)) for cell in row] for row in rows]
    for terms, total in zip(polynomials, totals_of(parameters, polynomials, rows), strict=True):
        products = [
            reduce(library.multiply, [row[i] for i in inputs]) for row in handles for _, inputs in terms
        ]
        assert total.shape == total_shape(parameters, terms, prove=False)
        assert wire.from_polys(parameters, total[0]) == library.dump(reduce(library.add, products))


@every_backend
@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("sample", ((2, (0,)), (-1, (1,)))),
        ("default", ((2**48, (0,)), (-(2**20), (0, 1)), (3, (1, 1)))),
        ("deep", ((-(2**48), (0, 0, 1, 1)), (5, (1, 0, 1)), (1, (0,)))),
        ("small t", ((1, (0, 1, 0, 1, 0)),)),
    ],
)
def test_weighted_totals_decrypt_exactly(name, terms, backend):
    parameters = SETS[name]
    values = [[slots(parameters, 2 * r + i) for i in range(2)] for r in range(2)]
    rows = [
        [owner(name).encrypt_seeded(v, seed_of(r, i)) for i, v in enumerate(row)]
        for r, row in enumerate(values)
    ]
    (proved,), (plain,) = (totals_of(parameters, [terms], rows, prove) for prove in (True, False))
    assert proved.shape == total_shape(parameters, terms, prove=True)
    assert np.array_equal(proved[:1], plain)
    assert np.array_equal(
        owner(name, backend).decrypt_polys(plain[0]), centred(parameters, plain_total(terms, values))
    )


def test_the_proof_is_the_unreduced_product_in_powers_of_the_modulus():
    parameters = SETS["sample"]
    ring, n, q = ring_of(parameters), parameters.slots, parameters.primes[0]
    cell = uniform(parameters, 2)
    (total,) = totals_of(parameters, [((1, (0, 0, 0)),)], [[cell]], prove=True)

    def times(a, b):  # One product of huge integers, with a coefficient in every 16 bytes.
        x, y = (int.from_bytes(b"".join(c.to_bytes(16, "little") for c in each), "little") for each in (a, b))
        data = (x * y).to_bytes(16 * (len(a) + len(b)), "little")
        return [int.from_bytes(data[i : i + 16], "little") % q for i in range(0, len(data), 16)]

    c0 = ring.to_coefficients(cell.copy())[0, 0].tolist()
    t0, t1, t2 = ring.to_coefficients(total[:, 0].copy())[:, 0]
    expanded = np.concatenate([t0 + t1 + t2, t1 + 2 * t2, t2]) % q  # T0 + T1·(X^N + 1) + T2·(X^N + 1)²
    assert expanded.tolist() == times(times(c0, c0), c0)[: 3 * n]


def test_taking_resets_one_total_and_parts_add_up():
    rows = [[uniform(DEFAULT, 2, 2 * r + i) for i in range(2)] for r in range(2)]
    before = [[cell.copy() for cell in row] for row in rows]
    running = RunningTotals(DEFAULT, [DOT, DOT], prove=True)
    running.add(rows[0])
    first = running.take(0)
    running.add(rows[1])
    assert np.array_equal(add_totals(DEFAULT, first, running.take(0)), running.take(1))
    assert not running.take(0).any()
    assert np.array_equal(rows, before)


def test_a_bad_row_adds_nothing():
    running, cell = RunningTotals(DEFAULT, [((1, (0,)), (1, (1,)))], prove=False), uniform(DEFAULT, 2)
    with pytest.raises(ValueError, match="shape"):
        running.add([cell, cell[:1]])
    assert not running.take(0).any()


@pytest.mark.parametrize("terms", [(), ((1, ()),), ((1, (0,) * 9),), ((1, (-1,)),)])
def test_malformed_polynomials_are_refused(terms):
    with pytest.raises(ValueError, match="1 to 8"):
        degree(terms)


@pytest.mark.parametrize("q", [12289, 65537, 2**31 - 2**17 + 1, 2**59 + 2**16 + 1, SETS["deep"].primes[0]])
def test_products_are_exact_at_either_end_of_a_bit_length(q):
    ring = ring_over((q,), 2048)
    edges = [0, 1, 2, q // 2, q // 2 + 1, q - 2, q - 1]
    a, b = np.random.default_rng(0).integers(0, q, (2, 1, 50_000), np.uint64)
    a[0, :49], b[0, :49] = np.repeat(edges, 7), np.tile(edges, 7)
    exact = a.astype(object) * b.astype(object)
    assert ring.multiply(a, b)[0].tolist() == (exact % q).tolist()
    assert ring.dot(a, b).tolist() == [exact.sum() % q]
    assert ring.scale(~a, q - 3).tolist() == ((~a).astype(object) * -3 % q).tolist()


@every_set
def test_lagrange_weights_evaluate_a_polynomial(name):
    parameters = SETS[name]
    ring, coefficients = ring_of(parameters), uniform(parameters, 1)
    values = ring.to_values(coefficients.copy())
    x = ring.zeros()
    x[:, 1] = 1
    for points in (
        primes(parameters)[:, 0] // 3,
        ring.to_values(x)[:, 5],
    ):  # The second are roots of X^N + 1.
        expected = [
            reduce(lambda total, c, point=point, q=q: (total * point + c) % q, row[::-1], 0)
            for row, point, q in zip(coefficients[0].tolist(), points.tolist(), ring.primes, strict=True)
        ]
        assert ring.dot(values, ring.evaluation_weights(points.tolist()))[0].tolist() == expected


@every_set
@every_backend
def test_plain_products_have_the_back_ends_residues(name, backend):
    parameters = SETS[name]
    library, values = (
        open_backend(parameters, backend),
        np.stack([slots(parameters, seed) for seed in range(2)]),
    )
    values[0, :2] = parameters.t // 2, -(parameters.t // 2)
    for level in {1, parameters.levels}:
        cells = np.stack([uniform(parameters, 2, seed)[:, :level] for seed in range(2)])
        products = [
            library.multiply_plain(library.load(wire.from_polys(parameters, cell)), library.encode(row))
            for cell, row in zip(cells, values, strict=True)
        ]
        total = dot_plain(parameters, cells, prepare_plain(parameters, values, level))
        assert wire.from_polys(parameters, total) == library.dump(library.add(*products))


def test_short_plaintexts_are_filled_and_wide_values_refused():
    filled = np.zeros(DEFAULT.slots, np.int64)
    filled[:2] = 5, -6
    assert np.array_equal(prepare_plain(DEFAULT, filled[:2]), prepare_plain(DEFAULT, filled))
    with pytest.raises(RefusedError, match="wrap"):
        prepare_plain(DEFAULT, np.array([DEFAULT.t // 2 + 1]))


@every_backend
def test_ciphertexts_survive_the_trip_through_residues(backend):
    e, values = arithmetic("default", backend), slots(DEFAULT) >> 30
    x = e.encrypt(values)
    for a, expected in [(x, values), (e.lower(x, 2), values), (e.multiply(x, x), values**2)]:
        back = e.from_polys(e.to_polys(a), a.noise)
        assert (back.level, back.extended) == (a.level, a.extended)
        assert np.array_equal(owner("default", backend).decrypt(e.add(back, a)), 2 * expected)
        assert np.array_equal(owner("default", backend).decrypt_polys(e.to_polys(a)), expected)
