"""The paper's own procedure."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pytest

from xcipher.he import Arithmetic, Decryptor, Parameters, generate_keys
from xcipher.layout import ColumnLayout
from xcipher.layout.stepwise import recover_stepwise, rot_cols, rotation_steps


class InClear:
    """An evaluator's calls on plain slots, to try every loss quickly."""

    rehearsal = False

    def encode(self, values, mask):
        return values

    def add(self, a, b):
        return a + b

    def multiply_plain(self, a, plain):
        return a * plain

    def rotate(self, a, step):
        return np.roll(a.reshape(2, -1), -step, axis=1).ravel()


def stripe(layout):
    return layout.encode(np.random.default_rng(0).integers(-99, 99, layout.capacity))


@cache
def encrypted():
    parameters = replace(Parameters.from_bits(16384, 17, [54] * 7 + [60]), rotations=(rotation_steps(5),))
    keys = dict(generate_keys(parameters, relinearize=False))
    owner = Decryptor(parameters, keys["secret"], keys["public"])
    return ColumnLayout(5, parameters), Arithmetic(parameters, keys.get), owner


@pytest.mark.parametrize("n", [5, 7, 11, 13])
def test_every_loss_on_plain_slots(n):
    layout, clear = ColumnLayout(n, Parameters(128, 2**31 - 1, (3, 5))), InClear()
    columns = stripe(layout)
    for lost in [*combinations(range(n), 1), *combinations(range(n), 2)]:
        recovered = recover_stepwise(layout, clear, {j: columns[j] for j in range(n) if j not in lost})
        assert {j: slots.tolist() for j, slots in recovered.items()} == {j: columns[j].tolist() for j in lost}


@pytest.mark.parametrize("slope", [+1, -1])
def test_rot_cols_turns_each_column_within_its_blocks(slope):
    layout, evaluator, owner = encrypted()
    columns = stripe(layout)
    for j, a in rot_cols(layout, evaluator, dict(enumerate(map(owner.encrypt, columns))), slope).items():
        up = 4 - j if slope == +1 else j
        assert np.array_equal(
            layout.unstack(owner.decrypt(a)), np.roll(layout.unstack(columns[j]), -up, axis=1)
        )


@pytest.mark.parametrize("lost", [(0,), (1, 2), (0, 3)])
def test_recovery_under_encryption(lost):
    layout, evaluator, owner = encrypted()
    columns = stripe(layout)
    survivors = {j: owner.encrypt(columns[j]) for j in range(5) if j not in lost}
    recovered = recover_stepwise(layout, evaluator, survivors)
    for j in lost:
        assert np.array_equal(owner.decrypt(recovered[j]), columns[j])
