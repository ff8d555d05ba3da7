"""Encrypted arrays against numpy and Python's integers: equal, or refused beforehand."""

import operator
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.vaults import files, home, layout_of, lose, unplug
from xcipher import InputError, RefusedError, Vault
from xcipher.execute import result_stripes
from xcipher.stores import FolderStore


def test_operators_follow_numpy(vault):
    x, y, w = np.random.default_rng(0).integers(-999, 999, (3, 20_000))
    a, b = vault.put(x, "x"), vault.put(y, "y")
    for encrypted, expected in [
        (a + b, x + y),
        (5 - a, 5 - x),
        (-a * 3 + w, -x * 3 + w),
        (w * a - b, w * x - y),
        ((a + 1) * (b - w) - a * a, (x + 1) * (y - w) - x * x),
    ]:
        assert np.array_equal(encrypted.compute(), expected)
    assert (a @ b, a.dot(w), w @ b, (a + 2).sum()) == (int(x @ y), int(x @ w), int(w @ y), int((x + 2).sum()))


def test_scales_are_carried(vault):
    a, b = vault.put(np.array([1.5, -0.25]), "a"), vault.put(np.array([2, 3]), "b")
    result = a * b + 0.001 - Decimal("0.1") * a
    assert (result.scale, result.shape) == (3, (2,))
    assert result.compute().tolist() == [Decimal("2.851"), Decimal("-0.724")]


def test_shapes_are_checked(new_vault):
    vault = new_vault("cell")
    a, b = vault.put(np.zeros((2, 3), int), "a", operand="none"), vault.put(np.zeros(3, int), "b")
    assert (a + np.array([1, 2, 3])).compute().tolist() == [[1, 2, 3]] * 2
    for wrong in (lambda: a + b, lambda: a * [1, 2], lambda: b.dot([1]), lambda: a @ a, lambda: b + "1"):
        with pytest.raises(InputError):
            wrong()


def test_minus_three_times_minus_three(vault):
    assert ((vault.put(np.full(9000, -3), "x") * -3).compute() == 9).all()
    assert ((vault["x"] * np.full(9000, -3)).compute() == 9).all()


def test_zeros_are_no_error(vault):
    x, zeros = vault.put(np.arange(5), "x"), vault.put(np.zeros(5, int), "zeros")
    shifted = (x + 1).save("shifted")
    for index, zero in enumerate([x - x, x * 0, x * np.zeros(5, int), x * zeros, shifted - x - 1]):
        assert zero.sum() == 0
        zero.save(f"z{index}")
    lose(vault, 0, 2)
    assert not any(vault.get(f"z{index}").any() for index in range(5))


def test_sums_at_every_boundary(vault):
    layout = layout_of(vault)
    n = layout.parameters.slots
    for length in (0, 1, n // 2, n // 2 + 1, n, n + 1, layout.capacity + 1):
        values = np.arange(length) - 77
        assert vault.put(values, "x", replace=True).sum() == int(values.sum())


def test_totals_past_the_plaintext_modulus_are_exact(vault):
    layout = layout_of(vault)
    top, t = 2**layout.parameters.value_bits - 1, layout.parameters.t
    root = 2 ** (layout.parameters.value_bits // 2) - 1
    for count in (t // 2 // root**2 + 1, t // root**2 + 1, layout.block_size + 1):
        assert vault.put(np.full(count, -top), "x", replace=True).sum() == -top * count
        roots = vault.put(np.full(count, root), "x", replace=True)
        assert roots.dot(roots) == root * root * count > t // 2


def test_one_multiplication_too_many_names_depth(vault):
    x = vault.put(np.array([1, 2]), "x")
    square = (x * x).save("square")
    for too_deep in (lambda: x * x * x, lambda: square * x, lambda: square.dot(x), square.var):
        with pytest.raises(RefusedError, match="--depth"):
            too_deep()
    vault.refresh("square")
    assert square.dot(x) == 9


def test_a_deeper_vault_multiplies_again(tmp_path):
    vault = Vault.create(tmp_path / "v", depth=2)
    x = vault.put(np.array([3, -7]), "x")
    square = (x * x).save("square")
    assert (square * square - x * x * x).compute().tolist() == [54, 2744]


def test_random_expressions_are_exact_or_refused(vault):
    bits = layout_of(vault).parameters.value_bits
    edges = [2**width - 1 for width in (3, bits // 2, bits // 2 + 1, bits - 1, bits)]
    columns = [np.array([edge, -edge, edge - 1, 0, 1]) for edge in edges]
    leaves = [(+vault.put(column, str(i)), column.astype(object)) for i, column in enumerate(columns)]
    scalars = st.sampled_from([0, 1, -1, 2, -3, 1000, 2 ** (bits // 2), 2**bits - 1])
    plains = scalars | st.lists(scalars, min_size=5, max_size=5).map(lambda row: np.array(row, object))
    operators = st.sampled_from([operator.add, operator.sub, operator.mul])
    trees = st.recursive(
        st.sampled_from([0, 0, 0, 1, 1, 2, 3, 4]),
        lambda tree: (
            st.tuples(operators, tree, tree | st.tuples(plains))
            | st.tuples(operators, st.tuples(plains), tree)
        ),
        max_leaves=5,
    )
    outcomes = []

    def build(tree):
        if isinstance(tree, int):
            return leaves[tree]
        if len(tree) == 1:
            return tree * 2
        return tuple(map(tree[0], build(tree[1]), build(tree[2])))

    @settings(max_examples=90)
    @given(trees)
    def check(tree):
        try:
            encrypted, expected = build(tree)
        except RefusedError:
            outcomes.append("refused")
            return
        outcomes.append("exact")  # Nothing may be refused from here on.
        assert encrypted.compute().tolist() == expected.tolist()
        if len(outcomes) % 4 == 0:
            assert encrypted.sum() == expected.sum()

    check()
    assert min(outcomes.count("exact"), outcomes.count("refused")) >= 10


def test_ordinary_expressions_are_not_refused(vault):
    a, b = (vault.put(np.array([9999, -5000]), name) for name in "ab")
    for ordinary in (3 * a - a * b + 0.5, (a - b) * (a + b), 1000 * a * b, (a + 0.01) * b, a * 10**6):
        assert ordinary.shape == (2,)
        ordinary.sum()


def test_stored_results_survive_repairs(vault):
    x = np.arange(layout_of(vault).block_size + 5) - 99
    a = vault.put(x, "x")
    (a * a + 1).save("product")
    (3 * a - x + 7).save("linear")
    vault.remove("x")
    for lost in ((0, 1), (2, 4)):
        lose(vault, *lost)
        vault.evaluator().repair()
    lose(vault, 0, 3)
    assert np.array_equal(vault.get("product"), x * x + 1)
    assert np.array_equal(vault.get("linear"), 2 * x + 7)


def test_linear_operations_move_nothing_between_servers(vault, monkeypatch):
    x = np.arange(layout_of(vault).capacity + 1)
    a, b = vault.put(x, "a"), vault.put(x % 7, "b")
    touched, task = [], result_stripes._store_linear

    def recording(method):
        def call(store, key, argument):
            if "/shards/" in key:
                touched[-1].add(store.path)
            return method(store, key, argument)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(
            result_stripes, "_store_linear", lambda *arguments: touched.append(set()) or task(*arguments)
        )
        patch.setattr(type(layout_of(vault)), "add_parity", None)
        for name in ("get", "put"):
            patch.setattr(FolderStore, name, recording(getattr(FolderStore, name)))
        (2 * a - b + 5).save("c")
    assert [len(servers) for servers in touched] == [1] * 10  # two stripes on five servers
    lose(vault, 1, 2)
    assert np.array_equal(vault.get("c"), 2 * x - x % 7 + 5)


def test_computation_goes_on_without_two_servers(vault):
    x = np.arange(layout_of(vault).block_size + 1) % 100
    a = vault.put(x, "x")
    unplug(vault, 0, 1)
    assert a.dot(a) == int(x @ x)
    (a * a).save("square")
    (a + a).save("double")
    assert np.array_equal(vault.get("square"), x * x) and np.array_equal(vault.get("double"), 2 * x)


def test_servers_lost_in_the_middle_of_a_computation(vault):
    x = np.arange(layout_of(vault).capacity + 9) % 100
    vault.put(x, "x")
    watched = Vault(home(vault), jobs=1, progress=lambda label, done, total: done == 1 and lose(vault, 0, 3))
    assert watched["x"].dot(x) == int(x @ x)
    assert not vault.status().healthy


def test_an_array_outlives_a_refresh_but_not_a_replacement(quick_vault):
    doubled = quick_vault.put(np.arange(4), "x") * 2
    quick_vault.refresh()
    assert doubled.sum() == 12
    quick_vault.put(np.arange(5), "x", replace=True)
    with pytest.raises(RefusedError, match="replaced"):
        doubled.sum()


def test_a_refusal_writes_nothing(new_vault):
    vault = new_vault("cell")
    x = vault.put(np.array([2**23]), "x")
    before = files(home(vault) / "servers")
    with pytest.raises(RefusedError, match=r"49 bits.*\n.*--scale"):
        (x * x + x * (x + 1)).save("y")
    assert files(home(vault) / "servers") == before


def test_results_drop_the_levels_they_no_longer_need(vault):
    vault.put(np.arange(9), "x")
    x, parameters = vault.evaluator()["x"], layout_of(vault).parameters
    result = x.dot(x, verify=False)
    assert len(result) < 2 * 2 * parameters.slots * 8 + 1000  # two primes, of three or six
    assert vault.reveal(result) == 204


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux")
def test_memory_levels_off(quick_vault):
    x, pages = quick_vault.put(np.arange(20), "x"), []
    for _ in range(100):
        assert x.dot(x) == 2470
        pages.append(int(Path("/proc/self/statm").read_text().split()[1]))
    # One ciphertext kept per call would be 8,000 pages; the allocator's own swings are far less.
    assert min(pages[-10:]) - max(pages[10:20]) < 4000
