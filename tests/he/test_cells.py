"""Packing and seeds, against their written definitions and both back ends."""

from concurrent.futures import ThreadPoolExecutor
from functools import reduce

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from tests.he.worlds import BACKENDS, SETS, arithmetic, keys, owner, primes, seed_of, slots, uniform
from xcipher.errors import IntegrityError, RefusedError
from xcipher.he import Parameters, wire
from xcipher.he.backend import open_backend
from xcipher.he.cells import expand, pack, packed_size, packed_sum, unpack, unpack_seeded

every_set = pytest.mark.parametrize("name", SETS)
every_backend = pytest.mark.parametrize("backend", BACKENDS)
DEFAULT = SETS["default"]


def packed_by_definition(parameters, poly):
    parts, lanes = [], parameters.slots // 64
    for residues, q in zip(poly.tolist(), parameters.primes, strict=False):
        b = q.bit_length()
        words = np.zeros((b, lanes), "<u8")
        for lane in range(lanes):
            integer = sum(residue << r * b for r, residue in enumerate(residues[lane::lanes]))
            words[:, lane] = np.frombuffer(integer.to_bytes(8 * b, "little"), "<u8")
        parts.append(words.tobytes())
    return b"".join(parts)


def unaligned(packed):
    return np.frombuffer(b"odd" + packed.tobytes(), np.uint8, offset=3)


@every_set
def test_the_layout_is_the_documented_one(name):
    parameters = SETS[name]
    polys = uniform(parameters, 2)
    packed = pack(parameters, polys)
    assert packed.tobytes() == b"".join(packed_by_definition(parameters, poly) for poly in polys)
    assert packed.size == 2 * packed_size(parameters)
    assert np.array_equal(unpack(parameters, unaligned(packed)), polys)


def test_the_default_size():
    assert packed_size(DEFAULT) == 165_888


@every_set
def test_fields_above_their_prime_are_reduced(name):
    parameters = SETS[name]
    ones, q = np.full(packed_size(parameters), 255, np.uint8), primes(parameters)
    field = np.array([[2 ** int(each).bit_length() - 1] for each in q[:, 0]], np.uint64)
    assert (unpack(parameters, ones) == field % q).all()
    out = np.empty_like(ones)
    packed_sum(parameters, out, [ones] * 2, [ones] * 5)
    assert out.tobytes() == pack(parameters, uniform(parameters, 1) * 0 + (q - field % q) * 3 % q).tobytes()


@every_set
@pytest.mark.parametrize(
    ("plus", "minus"), [(1, 0), (2, 0), (1, 1), (1, 2), (3, 0), (3, 3), (29, 0), (1, 28)]
)
def test_packed_sums_are_exact(name, plus, minus):
    parameters = SETS[name]
    distinct, q = [uniform(parameters, 2, seed) for seed in range(3)], primes(parameters)
    packed = [unaligned(pack(parameters, polys)) for polys in distinct]
    picks = [i % 3 for i in range(plus + minus)]
    signed = [distinct[i] for i in picks[:plus]] + [q - distinct[i] for i in picks[plus:]]
    out = np.empty_like(packed[0])
    packed_sum(parameters, out, [packed[i] for i in picks[:plus]], [packed[i] for i in picks[plus:]])
    assert np.array_equal(out, pack(parameters, reduce(lambda a, b: (a + b) % q, signed)))


@every_backend
def test_a_packed_sum_is_the_back_ends_even_in_place(backend):
    e = arithmetic("default", backend)
    a, b, c = (e.encrypt(slots(DEFAULT, seed)) for seed in range(3))
    pa, pb, pc = (pack(DEFAULT, e.to_polys(each)) for each in (a, b, c))
    packed_sum(DEFAULT, pb, [pa, pb], [pc])
    assert np.array_equal(unpack(DEFAULT, pb), e.to_polys(e.subtract(e.add(a, b), c)))


def test_wrong_sizes_are_refused_before_any_loop_runs():
    polys = uniform(DEFAULT, 2)
    packed = pack(DEFAULT, polys)
    for call in (
        lambda: unpack(DEFAULT, packed[:-1]),
        lambda: unpack_seeded(DEFAULT, packed, seed_of()),
        lambda: packed_sum(DEFAULT, packed.copy(), [packed], [packed[: packed_size(DEFAULT)]]),
    ):
        with pytest.raises(IntegrityError):
            call()
    for call in (
        lambda: pack(DEFAULT, polys[:, :2]),
        lambda: pack(DEFAULT, polys + primes(DEFAULT)),
        lambda: packed_sum(DEFAULT, packed.copy(), [], [packed]),
        lambda: packed_sum(DEFAULT, unaligned(packed), [packed], []),
        lambda: expand(DEFAULT, bytes(16)),
    ):
        with pytest.raises(ValueError):
            call()


@pytest.mark.parametrize(
    "parameters", [SETS["sample"], DEFAULT, Parameters(2048, 12289, (40961, 65537, 61441))]
)
def test_expansion_is_the_documented_one(parameters):
    seed, n = seed_of(1), parameters.slots
    counters = b"".join(i.to_bytes(16, "big") for i in range(2 * parameters.levels * n))
    stream = Cipher(algorithms.AES(seed), modes.ECB()).encryptor().update(counters)
    words = iter(np.frombuffer(stream, "<u8").tolist())
    moduli = [q for q in parameters.primes[:-1] for _ in range(n)]
    residues = [next(words) % 2 ** q.bit_length() for q in moduli]
    for index, q in enumerate(moduli):
        while residues[index] >= q:
            residues[index] = next(words) % 2 ** q.bit_length()
    assert expand(parameters, seed).ravel().tolist() == residues


@every_set
@every_backend
def test_a_stored_cell_is_an_ordinary_ciphertext(name, backend):
    parameters, seed = SETS[name], seed_of(2)
    values = slots(parameters)
    cell = owner(name, backend).encrypt_seeded(values, seed)
    assert np.array_equal(cell[1], expand(parameters, seed))
    stored = unpack_seeded(parameters, pack(parameters, cell[:1]), seed)
    assert np.array_equal(stored, cell)
    e = arithmetic(name, backend)
    loaded = e.load(wire.from_residues(parameters, stored.ravel()), e.model.fresh)
    assert np.array_equal(owner(name, backend).decrypt(loaded), values)
    assert np.array_equal(owner(name, backend).decrypt_polys(stored), values)


@every_set
def test_a_seeded_cell_has_fresh_errors_within_the_bound(name):
    parameters, model = SETS[name], arithmetic(name).model
    first, second = (owner(name).encrypt_seeded(slots(parameters), seed_of(3)) for _ in range(2))
    assert (first[0] != second[0]).mean() > 0.99
    measured = open_backend(parameters, "seal").true_budget(
        keys(name)["secret"], wire.from_polys(parameters, first)
    )
    assert measured > model.budget(model.fresh)


def test_a_value_that_would_wrap_is_refused():
    with pytest.raises(RefusedError, match="wrap"):
        owner("default").encrypt_seeded(np.array([DEFAULT.t]), seed_of())


@every_backend
@pytest.mark.parametrize("count", [2, 3, 9])
def test_transparent_ciphertexts_decrypt(backend, count):
    polys = np.zeros((count, DEFAULT.levels, DEFAULT.slots), np.uint64)
    assert owner("default", backend).decrypt_polys(polys).tolist() == [0] * DEFAULT.slots
    polys[0] = 7  # the constant polynomial
    assert owner("default", backend).decrypt_polys(polys).tolist() == [7] * DEFAULT.slots


@every_backend
def test_residues_past_their_prime_never_reach_a_back_end(backend):
    polys, e = uniform(DEFAULT, 2), arithmetic("default", backend)
    polys[1, 2, 5] = DEFAULT.primes[2]
    for call in (owner("default", backend).decrypt_polys, lambda bad: e.from_polys(bad, e.model.fresh)):
        with pytest.raises(IntegrityError, match="below its prime"):
            call(polys)


def test_threads_do_not_disturb_each_other():
    def trip(seed):
        polys = uniform(DEFAULT, 2, seed)
        packed, out = pack(DEFAULT, polys), np.empty(2 * packed_size(DEFAULT), np.uint8)
        packed_sum(DEFAULT, out, [packed] * 5, [packed] * 4)
        return np.array_equal(unpack(DEFAULT, out), polys)

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(trip, range(32)))
