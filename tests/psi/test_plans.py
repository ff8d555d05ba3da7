"""Parameters follow from the set sizes, and keep their promises at the extremes."""

from fractions import Fraction

import numpy as np
import pytest

from xcipher.he import Arithmetic, Decryptor, generate_keys
from xcipher.he.parameters import MAX_MODULUS_BITS
from xcipher.he.products import prepare_plain
from xcipher.he.seal_backend import Backend
from xcipher.protocols.psi import circuit, field
from xcipher.protocols.psi.items import MAX_ITEMS
from xcipher.protocols.psi.plan import REPLY_LEVEL, SUITES, capacity_for, choose_plan


@pytest.mark.parametrize("sender_size", [0, 1, 1000, 1 << 20, 3_000_000, MAX_ITEMS])
@pytest.mark.parametrize("receiver_size", [1, 1025, 100_000, MAX_ITEMS])
def test_every_size_has_a_plan_within_the_false_match_bound(sender_size, receiver_size):
    shape = choose_plan(sender_size, capacity_for(receiver_size)).shape
    assert receiver_size * shape.partitions * Fraction(shape.degree, shape.t) ** shape.parts <= 2**-40
    assert 3 * shape.bins_per_hash >= 1.5 * receiver_size
    assert shape.bins_per_hash * shape.bin_size >= sender_size


def test_every_suite_is_within_the_128_bit_limit():
    for suite in SUITES:
        assert suite.security == 128
        assert sum(prime.bit_length() for prime in suite.primes) <= MAX_MODULUS_BITS[128][suite.slots]


def test_large_sets_are_partitioned_and_send_few_powers():
    plan = choose_plan(1 << 22, 1024)
    assert plan.shape.partitions > 1 and 4 * len(plan.exponents) < plan.shape.degree


@pytest.mark.parametrize("sender_size", [1 << 20, MAX_ITEMS])
def test_the_noise_bound_holds_for_the_largest_circuit_of_each_suite(sender_size):
    plan = choose_plan(sender_size, 1024)
    parameters, degree = plan.parameters, plan.shape.degree
    keys = dict(generate_keys(parameters))
    arithmetic, oracle = Arithmetic(parameters, keys.get), Backend(parameters)
    random = field.random_residues((degree, parameters.slots), parameters.t)
    sent = {exponent: arithmetic.encrypt(random[exponent - 1]) for exponent in plan.exponents}
    powers = circuit.complete_powers(arithmetic, sent, degree)
    value = circuit.dot_product(arithmetic, powers, np.flip(random))
    reply = arithmetic.lower(value, REPLY_LEVEL)
    assert reply.noise == plan.reply_noise
    prepared = [prepare_plain(parameters, np.flip(random))]
    (fast,) = circuit.prepared_dot_products(arithmetic, powers, prepared, plan.value_noise)
    decrypt = Decryptor(parameters, keys["secret"], keys["public"]).decrypt
    assert np.array_equal(decrypt(fast), decrypt(value))
    for a in (value, reply, fast, arithmetic.lower(fast, REPLY_LEVEL)):
        true_budget = oracle.true_budget(keys["secret"], arithmetic.dump(a))
        assert 0 < arithmetic.model.budget(a.noise, a.level) <= true_budget
