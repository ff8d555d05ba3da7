"""One contract for both back ends, with a guard for each way that Pyfhel fails silently."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest

from xcipher.errors import InputError, IntegrityError, RefusedError, WrongKeyError
from xcipher.he import (
    Arithmetic,
    Decryptor,
    NoiseError,
    Parameters,
    backend_name,
    cells,
    regenerate_evaluation_keys,
    wire,
)
from xcipher.he.backend import open_backend

BACKENDS = ["pyfhel", "seal"]
PARAMETERS = replace(Parameters.from_bits(8192, 50, [54, 54, 54, 56]), rotations=((1, -1), (4,)))
N, HALF = PARAMETERS.slots, PARAMETERS.t // 2
X, Y = np.random.default_rng(1).integers(-(2**20), 2**20, (2, N))


@cache
def keys(maker, serial=0):
    return dict(open_backend(PARAMETERS, maker).generate_keys(PARAMETERS.rotations, True))


def roles(name, made):
    public = {key: value for key, value in made.items() if key != "secret"}
    return Arithmetic(PARAMETERS, public.get, name), Decryptor(
        PARAMETERS, made["secret"], made["public"], name
    )


@pytest.fixture(params=BACKENDS)
def name(request):
    return request.param


@pytest.fixture
def he(name):
    return roles(name, keys(name))


def rotated(values, step):
    return np.roll(values.reshape(2, -1), -step, axis=1).ravel()


@pytest.mark.parametrize(("maker", "worker", "reader"), list(product(BACKENDS, repeat=3)))
def test_what_one_writes_the_other_reads(maker, worker, reader):
    owner = roles(maker, keys(maker))[1]
    evaluator = roles(worker, keys(maker))[0]
    opener = roles(reader, keys(maker))[1]
    x = evaluator.load(owner.arithmetic.dump(owner.encrypt(X)), evaluator.model.fresh)
    result = evaluator.shrink(evaluator.rotate(evaluator.multiply(x, evaluator.encrypt(Y)), 4))
    loaded = opener.arithmetic.load(evaluator.dump(result), result.noise)
    assert np.array_equal(opener.decrypt(loaded), rotated(X * Y, 4))


def test_every_operation_matches_numpy_and_leaves_its_operands_alone(he):
    e, owner = he
    x, y, plain = e.encrypt(X), owner.encrypt(Y), e.encode(Y)
    extended = e.multiply(x, y)
    for result, expected in [
        (e.add(x, y), X + Y),
        (e.subtract(x, y), X - Y),
        (e.scale(x, -1), -X),
        (e.scale(x, -3), -3 * X),
        (e.add_plain(x, plain), X + Y),
        (e.multiply_plain(x, plain), X * Y),
        (e.relinearize(extended), X * Y),
        (e.add(extended, x), X * Y + X),
        (e.subtract(x, extended), X - X * Y),
        (e.rotate(x, 1), rotated(X, 1)),
        (e.rotate(x, -1), rotated(X, -1)),
        (e.lower(x, 2), X),
        (x, X),
        (y, Y),
    ]:
        assert np.array_equal(owner.decrypt(result), expected)


def test_missing_keys_are_refused_not_invented(name):
    e = Arithmetic(PARAMETERS, {"public": keys(name)["public"]}.get, name)
    x = e.encrypt(X)
    with pytest.raises(RefusedError, match="rotation-0 key"):
        e.rotate(x, 1)
    with pytest.raises(RefusedError, match="rotating by 2"):
        e.rotate(x, 2)
    with pytest.raises(RefusedError, match="relinearization key"):
        e.relinearize(e.multiply(x, x))


def test_keys_made_later_belong_to_the_same_secret(name):
    later = keys(name) | dict(regenerate_evaluation_keys(PARAMETERS, keys(name)["secret"]))
    assert later["rotation-0"] != keys(name)["rotation-0"]
    e, owner = roles(name, later)
    assert np.array_equal(owner.decrypt(e.rotate(e.multiply(*[e.encrypt(X)] * 2), 1)), rotated(X * X, 1))


def test_only_the_listed_rotation_keys_are_made(name):
    one_key = len(keys(name)["relinearization"])
    assert round(len(keys(name)["rotation-0"]) / one_key) == 2
    assert round(len(keys(name)["rotation-1"]) / one_key) == 1


def test_strided_arrays(he):
    e, owner = he
    assert np.array_equal(owner.decrypt(e.encrypt(X[::2]))[: N // 2], X[::2])


def test_values_at_the_edge_survive_and_beyond_it_are_refused(he):
    e, owner = he
    assert owner.decrypt(e.encrypt(np.array([HALF, -HALF])))[:2].tolist() == [HALF, -HALF]
    for value in (HALF + 1, -HALF - 1, -(2**63)):
        with pytest.raises(RefusedError, match="wrap"):
            e.encrypt(np.array([value]))


def test_the_wrong_key_is_noticed(name, he):
    other = keys(name, 1)
    with pytest.raises(WrongKeyError):
        Decryptor(PARAMETERS, other["secret"], keys(name)["public"], name)
    stranger = roles(name, other)[1]
    with pytest.raises(IntegrityError, match="wrong key"):
        stranger.expect_within(stranger.decrypt(he[0].encrypt(X)), 2**PARAMETERS.value_bits)


def test_a_damaged_or_foreign_secret_key_is_noticed(name):
    secret, public = keys(name)["secret"], keys(name)["public"]
    flipped = [secret[:at] + bytes([secret[at] ^ 1]) + secret[at + 1 :] for at in (20, 1000, len(secret) - 8)]
    for bad in (b"", secret[:-8], public, *flipped):
        with pytest.raises(WrongKeyError):
            Decryptor(PARAMETERS, bad, public, name)


def test_users_of_one_shared_back_end_keep_their_own_keys(name):
    assert open_backend(PARAMETERS, name) is open_backend(replace(PARAMETERS), name)
    users = [roles(name, keys(name, serial)) for serial in range(2)]

    def square(turn):
        e, owner = users[turn % 2]
        return np.array_equal(owner.decrypt(e.relinearize(e.multiply(e.encrypt(X), e.encrypt(X)))), X * X)

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(square, range(8)))


def test_a_step_past_the_noise_budget_is_refused(he):
    e = he[0]
    x = e.encrypt(X)
    with pytest.raises(NoiseError):
        e.multiply(e.multiply(x, x), x)


def test_the_requested_primes_are_the_ones_in_use(he):
    data = he[0].dump(he[0].encrypt(X))
    assert wire.from_residues(PARAMETERS, wire.to_residues(data)) == data  # The header hashes the primes.


def test_insecure_parameters_raise(name):
    with pytest.raises(RefusedError, match="security standard"):
        open_backend(replace(PARAMETERS, security=256), name).encode(X)


def test_zero_results_are_ordinary_ciphertexts(he):
    e, owner = he
    x = e.encrypt(X)
    square = e.multiply(x, x)
    for zero in (
        e.subtract(x, x),
        e.add(x, e.scale(x, -1)),
        e.subtract(square, square),
        e.scale(x, 0),
        e.multiply_plain(x, e.encode(0 * X)),
    ):
        assert not owner.decrypt(e.rotate(zero, 1)).any()
    assert np.array_equal(owner.decrypt(e.subtract(e.add_plain(x, e.encode(Y)), x)), Y)


def test_the_level_survives_loading(he):
    e = he[0]
    lowered = e.lower(e.encrypt(X), 2)
    assert e.load(e.dump(lowered), lowered.noise).level == 2


def test_malformed_ciphertexts_are_rejected(he):
    e = he[0]
    data = e.dump(e.encrypt(X))
    for bad in (b"", data[:-1], data + b"0", b"1" + data[1:], data[:-8] + b"\xff" * 8):
        with pytest.raises(IntegrityError):
            e.load(bad, e.model.fresh)


def test_neither_role_can_be_pickled(he):
    for role in he:
        with pytest.raises(TypeError):
            pickle.dumps(role)


def test_sums_of_residues_equal_the_back_ends_bytes(he):
    e = he[0]
    a, b, c = (e.encrypt(X) for _ in range(3))
    ra, rb, rc = (wire.to_residues(e.dump(each)).copy() for each in (a, b, c))
    cells.word_sum(PARAMETERS, total := np.empty_like(ra), [ra, rb, rb], [rc, rb, rc])
    assert wire.from_residues(PARAMETERS, total) == e.dump(e.subtract(e.add(a, b), e.add(c, c)))


def test_the_environment_chooses_the_back_end(monkeypatch):
    monkeypatch.delenv("XCIPHER_BACKEND", raising=False)
    assert backend_name() == "pyfhel"
    monkeypatch.setenv("XCIPHER_BACKEND", "seal")
    assert backend_name() == "seal"
    monkeypatch.setenv("XCIPHER_BACKEND", "helib")
    with pytest.raises(InputError, match="pyfhel or seal"):
        backend_name()
