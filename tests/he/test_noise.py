"""The noise bound against the budget that SEAL measures with the secret key."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xcipher.he import Arithmetic, Decryptor, NoiseError, Parameters, generate_keys
from xcipher.he.seal_backend import Backend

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
    for operation, back, factor in program:
        try:
            result = e.relinearize(apply(e, operation, values[-1], values[-back], factor, plain))
        except NoiseError:
            continue
        assert 0 < e.model.budget(result.noise, result.level) <= true_budget(result)
        if operation != "lower":
            values.append(result)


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
