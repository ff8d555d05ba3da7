"""One contract for both layouts, under real encryption."""

from dataclasses import replace
from functools import cache, reduce
from itertools import combinations

import numpy as np
import pytest

from tests.vaults import LAYOUTS, small_column_layout
from xcipher.errors import InputError
from xcipher.he import Arithmetic, Decryptor, generate_keys, wire
from xcipher.he.seal_backend import Backend
from xcipher.layout import choose_layout
from xcipher.xcode import SERVER_COUNTS, Cell, recovery_plan, run_plan


@cache
def world(name, n, folding=False):
    layout = small_column_layout(n) if name == "small-column" else choose_layout(name, n, 1, 128)
    if not folding:
        groups = layout.parameters.rotations[:-1]
        layout = replace(layout, parameters=replace(layout.parameters, rotations=groups))
    keys = dict(generate_keys(layout.parameters))
    owner = Decryptor(layout.parameters, keys["secret"], keys["public"])
    return layout, Arithmetic(layout.parameters, keys.get), owner, keys["secret"]


def extreme_values(layout, length):
    top = 2**layout.parameters.value_bits - 1
    values = np.random.default_rng(length).integers(-top, top, length, endpoint=True)
    values[:2] = [top, -top][:length]
    return values


def without(shards, lost):
    return {column: shard for column, shard in enumerate(shards) if column not in lost}


def every_loss(n):
    return [*combinations(range(n), 1), *combinations(range(n), 2)]


@pytest.mark.parametrize("name", ["cell", "small-column"])
@pytest.mark.parametrize(
    ("n", "losses"),
    [(5, every_loss(5)), (7, every_loss(7)), (11, [(0, 1), (3, 9)]), (13, [(12,), (2, 7)])],
    ids=["5", "7", "11", "13"],
)
def test_lost_shards_are_rebuilt_without_the_key(name, n, losses):
    layout, evaluator, owner, _ = world(name, n)
    values, fresh = extreme_values(layout, layout.capacity), layout.model.fresh
    shards = layout.encrypt(owner, values)

    @cache
    def slots_of(column):
        return owner.decrypt(layout.load(evaluator, shards[column][0], fresh))

    for lost in losses:
        rebuilt = layout.rebuild(evaluator, without(shards, lost), lost, values.size, fresh)
        assert set(rebuilt) == set(lost)
        for column, shard in rebuilt.items():
            if layout.exact_repair:
                assert np.array_equal(shard, shards[column])
            else:  # every slot, parity too
                slots = owner.decrypt(layout.load(evaluator, shard[0], fresh))
                assert np.array_equal(slots, slots_of(column))


@pytest.mark.parametrize("name", ["cell", "small-column"])
def test_the_owner_reads_any_length_from_any_three_shards(name):
    layout, _, owner, _ = world(name, 5)
    for length in (1, layout.block_size, layout.block_size + 1, layout.capacity - 1):
        values = extreme_values(layout, length)
        shards = layout.encrypt(owner, values)
        for lost in [(), *combinations(range(5), 2)]:
            assert np.array_equal(
                layout.decrypt(owner, without(shards, lost), length, layout.model.fresh), values
            )


def test_the_column_layout_is_the_papers_structure():
    layout, evaluator, owner, _ = world("small-column", 5)
    values = np.arange(layout.capacity) % 1000
    slots = [
        owner.decrypt(layout.load(evaluator, s[0], layout.model.fresh)) for s in layout.encrypt(owner, values)
    ]
    assert layout.capacity == 24570
    for start in (0, 5, 5 * (layout.m - 1), 4096):  # blocks in both halves
        d = np.array([column[start : start + 5] for column in slots]).T
        for j in range(5):
            assert d[3, j] == sum(d[k, (j - k - 2) % 5] for k in range(3))
            assert d[4, j] == sum(d[k, (j + k + 2) % 5] for k in range(3))
    assert slots[0][:8].tolist() == [0, 1, 2, slots[0][3], slots[0][4], 3, 4, 5]


def test_a_small_array_pays_for_three_cells():
    layout, _, owner, _ = world("cell", 5)
    assert sum(map(len, layout.encrypt(owner, np.arange(344)))) == 3


def test_the_numba_loop_equals_recovery_through_the_back_end():
    layout, evaluator, owner, _ = world("cell", 5)
    shards, fresh = layout.encrypt(owner, extreme_values(layout, layout.capacity)), layout.model.fresh
    rebuilt = layout.rebuild(evaluator, without(shards, (1, 2)), (1, 2), layout.capacity, fresh)
    cells = {Cell(r, j): layout.load(evaluator, shards[j][r], fresh) for j in (0, 3, 4) for r in range(5)}
    solved = run_plan(
        recovery_plan(layout.code, (1, 2)),
        cells,
        lambda _, added, subtracted: reduce(evaluator.subtract, subtracted, reduce(evaluator.add, added)),
    )
    for j in (1, 2):
        for row in range(5):
            assert wire.from_residues(layout.parameters, rebuilt[j][row]) == evaluator.dump(
                solved[Cell(row, j)]
            )


@pytest.mark.parametrize("name", LAYOUTS)
def test_products_get_their_parity_back(name):
    layout, evaluator, owner, _ = world(name, 5)
    values, fresh = np.arange(layout.block_size + 7) - 500, layout.model.fresh
    stripe = layout.open(evaluator, without(layout.encrypt(owner, values), ()), values.size, fresh)
    shards, noise = layout.add_parity(
        evaluator, [evaluator.multiply(*[stripe.block(i)] * 2) for i in range(2)]
    )
    assert np.array_equal(layout.decrypt(owner, without(shards, (0, 1)), values.size, noise), values**2)


def test_repairs_never_spend_more_noise_than_they_are_charged():
    layout, evaluator, owner, secret = world("column", 5)
    values, noise, oracle = (
        extreme_values(layout, layout.capacity),
        layout.model.fresh,
        Backend(layout.parameters),
    )
    shards = layout.encrypt(owner, values)
    for turn in range(layout.repairs_left(noise)):
        lost = (2 * turn % 5, (2 * turn + 1) % 5)
        rebuilt = layout.rebuild(evaluator, without(shards, lost), lost, values.size, noise)
        shards, noise = [rebuilt.get(j, shards[j]) for j in range(5)], layout.noise_after_rebuild(noise)
        for shard in rebuilt.values():
            true = oracle.true_budget(secret, wire.from_residues(layout.parameters, shard[0]))
            assert 0 < layout.model.budget(noise) <= true
    assert turn >= 4
    assert np.array_equal(layout.decrypt(owner, without(shards, (2, 3)), values.size, noise), values)


@pytest.mark.parametrize("width", [1, 2, 3, 7, 12, 13, 819])
def test_folding_drops_no_block_for_any_m(width, monkeypatch):
    layout, evaluator, owner, _ = world("small-column", 5, folding=True)
    values, steps, rotate = np.arange(8192) % 97, [], evaluator.rotate
    monkeypatch.setattr(evaluator, "rotate", lambda a, step: steps.append(step) or rotate(a, step))
    folded = owner.decrypt(layout.fold(evaluator, evaluator.encrypt(values), width))
    assert [folded[3], folded[4099]] == [values[start::5][:width].sum() for start in (3, 4099)]
    assert len(steps) <= 2 * np.log2(width)


@pytest.mark.parametrize("n", SERVER_COUNTS)
def test_default_parameters_allow_five_repairs(n):
    layout = choose_layout("column", n, 1, 128)
    assert layout.repairs_left(layout.model.fresh) >= 5


@pytest.mark.parametrize(
    ("arguments", "flag"),
    [
        (("cell", 5, 9, 128), "--depth"),
        (("cell", 5, 3, 256), "--security"),
        (("cell", 5, 1, 80), "--security"),
        (("row", 5, 1, 128), "--layout"),
    ],
)
def test_impossible_settings_name_their_flag(arguments, flag):
    with pytest.raises(InputError, match=flag):
        choose_layout(*arguments)
