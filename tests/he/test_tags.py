"""Honest totals and audits are accepted, and each way of lying is not."""

import pickle
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
from blake3 import blake3

from tests.he.worlds import SETS, primes, uniform
from xcipher.errors import IntegrityError
from xcipher.he import Parameters, candidates
from xcipher.he.cells import pack
from xcipher.he.parameters import MAX_MODULUS_BITS
from xcipher.he.ring import ring_of
from xcipher.he.tags import (
    Combination,
    TagKey,
    audit_bound,
    byte_capacity,
    bytes_as_polynomial,
    forgery_bound,
    tag_shape,
)
from xcipher.he.totals import MAX_DEGREE, RunningTotals

every_set = pytest.mark.parametrize("name", SETS)
P = SETS["default"]
Q = primes(P)
SECRET, CHALLENGE = bytes(range(32)), b"a challenge"
KEY, OTHER_KEY = TagKey(P, SECRET), TagKey(P, SECRET[::-1])
POLYNOMIALS = {
    "sum": ((1, (0,)),),
    "dot": ((1, (0, 1)),),
    "mixed": ((-(2**48), (0, 0, 1)), (7, (1, 1)), (2**48, (0,))),
}
every_polynomial = pytest.mark.parametrize("terms", POLYNOMIALS.values(), ids=POLYNOMIALS)


def table(parameters, rows=3):
    return [[(bytes([r, i]), uniform(parameters, 2, 2 * r + i)) for i in range(2)] for r in range(rows)]


def tagged(key, rows):
    return [[(cell_id, key.tag(cell_id, cell)) for cell_id, cell in row] for row in rows]


def proved(parameters, terms, rows):
    running = RunningTotals(parameters, [terms], prove=True)
    for row in rows:
        running.add([cell for _, cell in row])
    return running.take(0)


@every_set
def test_honest_totals_are_accepted(name):
    parameters = SETS[name]
    key, rows = TagKey(parameters, SECRET), table(parameters, 2)
    polynomials = [*POLYNOMIALS.values(), ((3, (0, 1) * 4), (1, (1,)))]
    running = RunningTotals(parameters, polynomials, prove=True)
    for row in rows:
        running.add([cell for _, cell in row])
    for index, terms in enumerate(polynomials):
        assert key.accepts_total(terms, running.take(index), tagged(key, rows))
        assert key.accepts_total(terms, running.take(index), [])


def test_the_largest_ring_works():
    parameters = Parameters.from_bits(32768, 50, [58] * 15)
    key, rows, terms = TagKey(parameters, SECRET), table(parameters, 1), POLYNOMIALS["dot"]
    assert key.accepts_total(terms, proved(parameters, terms, rows), tagged(key, rows))


def test_a_tag_is_the_documented_one():
    cell = uniform(P, 2)
    coefficients = ring_of(P).to_coefficients(cell.copy())

    def integer(stream, place):
        return int.from_bytes(stream.digest(32, seek=32 * place), "little")

    factors, points, pads = (
        blake3(SECRET, derive_key_context=f"xcipher tag {what} 1") for what in ("factors", "points", "pads")
    )
    tags = KEY.tag(b"id", cell)
    assert tags.shape == (2, *tag_shape(P))
    for place, (poly, pair, level) in enumerate(np.ndindex(tags.shape)):
        q, value = P.primes[level], 0
        x, alpha = (
            1 + integer(factors, pair * P.levels + level) % (q - 1),
            integer(points, pair * P.levels + level) % q,
        )
        for coefficient in coefficients[poly, level, ::-1].tolist():
            value = (value * alpha + coefficient) % q
        assert tags[poly, pair, level] == (x * value + integer(blake3(b"id", key=pads.digest()), place)) % q
    assert np.array_equal(KEY.tag(b"id", cell[:1]), tags[:1])


def test_a_key_travels_to_workers_and_keeps_quiet():
    cell = uniform(P, 1)
    tags = KEY.tag(b"id", cell)
    pickled = pickle.dumps(KEY)
    assert len(pickled) < 500
    assert np.array_equal(pickle.loads(pickled).tag(b"id", cell), tags)
    assert SECRET.hex() not in repr(KEY) and repr(SECRET) not in repr(KEY)


@every_polynomial
def test_a_change_to_any_part_of_a_total_or_its_proof_is_rejected(terms):
    rows = table(P)
    total, tags = proved(P, terms, rows), tagged(KEY, rows)
    random = np.random.default_rng(0)
    for part in np.ndindex(total.shape[:-1]):
        forged = total.copy()
        forged[(*part, random.integers(P.slots))] ^= np.uint64(1 << int(random.integers(50)))
        assert not KEY.accepts_total(terms, forged, tags)
    assert KEY.accepts_total(terms, total, tags)


@every_polynomial
def test_a_total_of_other_rows_is_rejected(terms):
    rows = table(P, 4)
    a, b, c, stranger = rows
    for used in ([a, b], [a, b, b], [a, b, c, c], [a, b, stranger], [a, b, [c[1], c[1]]]):
        total, their_tags = proved(P, terms, used), tagged(KEY, used)
        assert not KEY.accepts_total(terms, total, tagged(KEY, [a, b, c]))
        if (
            len(used) == 3
        ):  # The server passes off the true tags of what it used as those of the cells asked for.
            claimed = [
                [(cell_id, tags) for (cell_id, _), (_, tags) in zip(asked, given, strict=True)]
                for asked, given in zip([a, b, c], their_tags, strict=True)
            ]
            assert not KEY.accepts_total(terms, total, claimed)


def test_pairing_cells_of_different_rows_is_rejected():
    terms, (a, b) = POLYNOMIALS["dot"], table(P, 2)
    total = proved(P, terms, [[a[0], b[1]], [b[0], a[1]]])
    (ta, tb) = tagged(KEY, [a, b])
    assert not KEY.accepts_total(terms, total, [ta, tb])
    assert not KEY.accepts_total(terms, total, [[ta[0], (a[1][0], tb[1][1])], [tb[0], (b[1][0], ta[1][1])]])


@every_polynomial
def test_a_constant_added_to_both_cell_and_tag_is_rejected(terms):
    rows = table(P)
    tags = tagged(KEY, rows)
    rows[0][0][1][0] = (rows[0][0][1][0] + 1) % Q
    tags[0][0][1][0] = (tags[0][0][1][0] + 1) % Q.T
    assert not KEY.accepts_total(terms, proved(P, terms, rows), tags)


@every_polynomial
def test_each_tag_is_checked_and_another_keys_do_not_pass(terms):
    rows = table(P, 1)
    total = proved(P, terms, rows)
    assert not KEY.accepts_total(terms, total, tagged(OTHER_KEY, rows))
    for place in np.ndindex(2, *tag_shape(P)):
        tags = tagged(KEY, rows)
        tags[0][0][1][place] ^= np.uint64(1)
        assert not KEY.accepts_total(terms, total, tags)


def test_malformed_answers_are_rejected_without_raising():
    terms, rows = POLYNOMIALS["dot"], table(P, 1)
    total, tags = proved(P, terms, rows), tagged(KEY, rows)
    stripped = total.copy()
    stripped[1:] = 0
    for bad in (
        total[:1],
        stripped,
        total + Q,
        total | np.uint64(2**64 - 1),
        total.view(np.int64),
        total.ravel(),
    ):
        assert not KEY.accepts_total(terms, bad, tags)
    cell_id, good = tags[0][0]
    for bad in (good[:1], good + Q.T, good | np.uint64(2**64 - 1), good.astype(float)):
        assert not KEY.accepts_total(terms, total, [[(cell_id, bad), tags[0][1]]])
    assert not KEY.accepts_total(((2, (0, 1)),), total, tags)


@cache
def stored(name):
    """A server's cells: id, bytes, tags and whether they are sealed."""
    parameters = SETS[name]
    key, random, cells = TagKey(parameters, SECRET), np.random.default_rng(0), []
    for number in range(2):
        poly, cell_id = uniform(parameters, 1, number), b"cell %d" % number
        cells.append((cell_id, pack(parameters, poly), key.tag(cell_id, poly)[0], False))
    for size in (byte_capacity(parameters), 1001, 0):
        data, cell_id = random.integers(0, 256, size, np.uint8), b"sealed %d" % size
        cells.append((cell_id, data, key.tag(cell_id, bytes_as_polynomial(parameters, data))[0], True))
    return cells


def answer(name, cells, challenge=CHALLENGE):
    combination = Combination(SETS[name], challenge)
    for cell_id, data, tags, sealed in cells:
        (combination.add_bytes if sealed else combination.add)(cell_id, data, tags)
    return combination.result()


def ids(cells):
    return [cell[0] for cell in cells]


@every_set
def test_an_honest_audit_passes_in_any_order(name):
    key, cells = TagKey(SETS[name], SECRET), stored(name)
    assert key.accepts_combination(CHALLENGE, ids(cells), *answer(name, cells[::-1]))
    assert key.accepts_combination(CHALLENGE, [], *answer(name, []))


@every_set
def test_an_audit_finds_one_flipped_bit(name):
    key, cells, random = TagKey(SETS[name], SECRET), stored(name), np.random.default_rng(1)
    for index, (cell_id, data, tags, sealed) in enumerate(cells[:4]):
        for bit in [0, 8 * data.size - 1, *random.integers(8 * data.size, size=8)]:
            damaged = data.copy()
            damaged[bit // 8] ^= 1 << bit % 8
            held = [*cells[:index], (cell_id, damaged, tags, sealed), *cells[index + 1 :]]
            assert not key.accepts_combination(CHALLENGE, ids(cells), *answer(name, held))


def test_every_bit_of_sealed_bytes_has_a_place_in_the_polynomial():
    full = bytes_as_polynomial(P, np.full(byte_capacity(P), 255, np.uint8))
    assert np.bitwise_count(full).sum() == 8 * byte_capacity(P) == 8 * 162_816
    with pytest.raises(IntegrityError, match="at most"):
        bytes_as_polynomial(P, bytes(byte_capacity(P) + 1))


def test_dishonest_audits_fail():
    cells = stored("default")
    first, second, *others = cells
    poly, tags = answer("default", cells)
    foreign = (*first[:2], OTHER_KEY.tag(first[0], uniform(P, 1))[0], False)
    for lie in (
        answer("default", cells[1:]),
        answer("default", [first, *cells]),
        answer("default", [(first[0], *second[1:]), (second[0], *first[1:]), *others]),
        answer("default", [foreign, *cells[1:]]),
        answer("default", [(*first[:2], first[2] | np.uint64(2**64 - 1), False), *cells[1:]]),
        answer("default", cells, b"an earlier challenge"),
        ((poly + 1) % Q, (tags + 1) % Q.T),
        (poly + Q, tags),
        (poly, tags + Q.T),
        (poly[:2], tags),
        (poly, tags[:1]),
        (0 * poly, 0 * tags),
    ):
        assert not KEY.accepts_combination(CHALLENGE, ids(cells), *lie)


def test_a_cell_of_the_wrong_size_is_not_combined():
    cell_id, data, tags, _ = stored("default")[0]
    for arguments in ((data[:-1], tags), (data, tags[:1])):
        with pytest.raises(IntegrityError):
            Combination(P, CHALLENGE).add(cell_id, *arguments)


def test_the_soundness_bounds_of_every_parameter_set():
    every = [each for security in MAX_MODULUS_BITS for each in candidates(security, (50, 44, 40))]
    assert max(forgery_bound(each, MAX_DEGREE) for each in every) < Fraction(1, 2**65)
    assert max(audit_bound(each) for each in every) < Fraction(1, 2**49)
    assert Fraction(1, 2**80) < forgery_bound(P, 2) < Fraction(1, 2**79)
    assert Fraction(1, 2**54) < audit_bound(P) < Fraction(1, 2**53)
