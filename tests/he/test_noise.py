"""The noise bound against the budget that SEAL measures, and against the plaintext.

SEAL's figure alone proves nothing: it can be positive after the noise has overflowed.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.he import worlds
from tests.he.worlds import centred, plain_total, seed_of
from xcipher.he import Arithmetic, Decryptor, NoiseError, Parameters, generate_keys
from xcipher.he.seal_backend import Backend
from xcipher.he.totals import RunningTotals, add_totals

SETS = {
    "wide": (8192, 50, (54, 54, 54, 56)),
    "deep": (8192, 17, (43, 43, 44, 44, 44)),
    "large": (16384, 44, (60,) * 7),
}
OPERATIONS = ["add", "subtract", "multiply", "scale", "add_plain", "times_plain", "rotate", "fold", "lower"]


@cache
def world(name):
    parameters = replace(Parameters.from_bits(*SETS[name]), rotations=((1, 2, 4),))
    keys = dict(generate_keys(parameters))
    oracle = Backend(parameters)
    e = Arithmetic(parameters, keys.get)
    owner = Decryptor(parameters, keys["secret"], keys["public"])
    return e, owner, lambda c: oracle.true_budget(keys["secret"], e.dump(c))


def apply(e, operation, a, b, factor, plain):
    if operation in ("add", "subtract", "multiply"):
        return getattr(e, operation)(a, b)
    if operation == "fold":
        for step in (1, 2, 4):
            a = e.add(a, e.rotate(a, step))
        return a
    return {
        "scale": lambda: e.scale(a, factor),
        "add_plain": lambda: e.add_plain(a, e.encode(plain)),
        "times_plain": lambda: e.multiply_plain(a, e.encode(plain)),
        "rotate": lambda: e.rotate(a, 1),
        "lower": lambda: e.shrink(a),
    }[operation]()


def apply_in_clear(operation, a, b, factor, plain):
    def rotated(values, step):
        return np.roll(values.reshape(2, -1), -step, axis=1).ravel()

    return {
        "add": lambda: a + b,
        "subtract": lambda: a - b,
        "multiply": lambda: a * b,
        "fold": lambda: sum(rotated(a, step) for step in range(8)),
        "scale": lambda: a * factor,
        "add_plain": lambda: a + plain,
        "times_plain": lambda: a * plain,
        "rotate": lambda: rotated(a, 1),
        "lower": lambda: a,
    }[operation]()


def at_the_edge(e, a):
    """Scale until less than one bit of the budget is left. Returns the ciphertext and the whole factor."""
    factor = 1
    while (bits := min(int(e.model.budget(a.noise, a.level) - 1e-6), e.parameters.value_bits)) > 0:
        a, factor = e.scale(a, 1 << bits), factor << bits
    with pytest.raises(NoiseError):
        e.scale(a, 3)
    return a, factor


@pytest.mark.parametrize("name", SETS)
@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    program=st.lists(
        st.tuples(st.sampled_from(OPERATIONS), st.integers(1, 3), st.integers(-30000, 30000)),
        min_size=3,
        max_size=8,
    ),
)
def test_the_bound_is_never_optimistic(name, seed, program):
    e, owner, true_budget = world(name)
    half, random = e.parameters.t // 2, np.random.default_rng(seed)
    plain = random.integers(-half, half, e.parameters.slots)
    values = [e.encrypt(plain), owner.encrypt(plain), e.encrypt(0 * plain + half)]
    plain_integers = plain.astype(object)
    clear = [plain_integers, plain_integers, 0 * plain_integers + half]
    last = values[-1], clear[-1]
    for operation, back, factor in program:
        try:
            result = e.relinearize(apply(e, operation, values[-1], values[-back], factor, plain))
        except NoiseError:
            continue
        assert 0 < e.model.budget(result.noise, result.level) <= true_budget(result)
        expected = apply_in_clear(operation, clear[-1], clear[-back], factor, plain_integers) % e.parameters.t
        assert np.array_equal(owner.decrypt(result), centred(e.parameters, expected))
        last = result, expected
        if operation != "lower":
            values.append(result)
            clear.append(expected)
    edge, factor = at_the_edge(e, last[0])
    assert np.array_equal(owner.decrypt(edge), centred(e.parameters, last[1] * factor))


@pytest.mark.parametrize("seeded", [True, False], ids=["seeded", "public key"])
@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("sample", ((1, (0,)), (-1, (1,)))),
        ("default", ((-(2**48), (0,)),)),
        ("default", ((1, (0, 1)),)),
        ("default", ((-1000, (0, 0)), (2**48, (1,)))),
        ("deep", ((2**48, (0, 0, 0, 0)), (-3, (0, 1, 1)))),
    ],
)
def test_totals_are_exact_up_to_the_last_row_that_the_bound_allows(name, terms, seeded):
    parameters, e, owner = worlds.SETS[name], worlds.arithmetic(name), worlds.owner(name)
    values = [worlds.slots(parameters, seed) for seed in range(2)]
    running = RunningTotals(parameters, [terms], prove=False)
    running.add(
        [
            owner.encrypt_seeded(v, seed_of(i)) if seeded else e.to_polys(e.encrypt(v))
            for i, v in enumerate(values)
        ]
    )
    total, rows, one_row = running.take(0), 1, plain_total(terms, [values])
    assert e.model.budget(e.model.total(terms, [e.model.fresh] * 2, rows)) > 0
    # One row over and over is the worst case: its noise adds up in step.
    while e.model.budget(e.model.total(terms, [e.model.fresh] * 2, 2 * rows)) > 0:
        total, rows = add_totals(parameters, total, total), 2 * rows
    assert np.array_equal(owner.decrypt_polys(total[0]), centred(parameters, one_row * rows))
    for _ in range(64):  # The edge is a real one: not far beyond it lies garbage.
        total, rows = add_totals(parameters, total, total), 2 * rows
    assert not np.array_equal(owner.decrypt_polys(total[0]), centred(parameters, one_row * rows))


def test_the_bound_is_tight_enough_to_be_useful():
    e, _, true_budget = world("wide")
    x = e.encrypt(np.arange(100))
    product = e.relinearize(e.multiply(x, e.encrypt(np.arange(100))))
    assert true_budget(x) - e.model.budget(x.noise) < 6
    assert true_budget(product) - e.model.budget(product.noise) < 15


def test_a_rehearsal_predicts_the_real_bound():
    def circuit(e):
        x = e.encrypt(np.arange(5))
        return e.shrink(e.rotate(e.add(e.multiply(x, x), e.scale(x, 7)), 2))

    e = world("wide")[0]
    real, rehearsed = circuit(e), circuit(Arithmetic(e.parameters, None))
    assert (real.noise, real.level) == (rehearsed.noise, rehearsed.level)
