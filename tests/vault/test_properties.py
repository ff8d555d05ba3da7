"""Random histories against a dictionary, and random damage against the readers."""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from tests.vaults import clone, flip, home, lose, manifests, rewrite, server, shards
from xcipher import RefusedError, Vault, XCipherError

NAMES = st.sampled_from("ab")
SERVERS = st.integers(0, 4)


class History(RuleBasedStateMachine):
    def __init__(self, template, scratch):
        super().__init__()
        self.vault = clone(template, Path(tempfile.mkdtemp(dir=scratch)) / "vault")
        self.model, self.harmed = {}, set()
        self.put("a", 5, 0)

    def may_harm(self, index):
        if len(self.harmed | {index}) > 2 or not server(self.vault, index).exists():
            return False
        self.harmed.add(index)
        return True

    @rule(name=NAMES, length=st.sampled_from([0, 1, 9000, 25_000]), seed=st.integers(0, 99))
    def put(self, name, length, seed):
        self.model[name] = np.random.default_rng(seed).integers(-1000, 1000, length)
        self.vault.put(self.model[name], name, replace=True)

    @precondition(lambda self: len(self.model) > 1)
    @rule(name=NAMES)
    def remove(self, name):
        self.vault.remove(name)
        del self.model[name]

    @rule(index=SERVERS)
    def lose(self, index):
        if self.may_harm(index):
            lose(self.vault, index)

    @rule(index=SERVERS, which=st.integers(0, 9), position=st.integers(0, 10**6))
    def damage(self, index, which, position):
        if self.may_harm(index) and (held := shards(self.vault, index) + manifests(self.vault, index)):
            flip(held[which % len(held)], position)

    @rule()
    def repair(self):
        try:
            self.vault.evaluator().repair()
        except RefusedError:
            assert 0 in [dataset.repairs_left for dataset in self.vault.status().datasets]
        else:
            assert self.vault.check().healthy
            self.harmed.clear()

    @rule()
    def refresh(self):
        self.vault.refresh()
        assert all(set(dataset.parts) == {"ok"} for dataset in self.vault.check().datasets)
        self.harmed.clear()

    @rule()
    def get(self):
        assert self.vault.names() == sorted(self.model)
        for name, values in self.model.items():
            assert np.array_equal(self.vault.get(name), values)

    def teardown(self):
        self.get()
        shutil.rmtree(home(self.vault))


@pytest.mark.parametrize("kind", ["cell", "small-column"])
def test_random_histories(kind, template, tmp_path):
    run_state_machine_as_test(
        lambda: History(template(kind), tmp_path), settings=settings(max_examples=10, stateful_step_count=15)
    )


MUTATIONS = st.lists(
    st.tuples(st.integers(0, 700), st.integers(0, 700) | st.just(10**7), st.binary(max_size=8)),
    min_size=1,
    max_size=2,
)


def mutated(data, mutations):
    for start, cut, inserted in mutations:
        data = data[:start] + inserted + data[start + cut :]
    return data


def test_mutated_files_give_the_data_or_our_own_error(quick_vault):
    quick_vault.put(np.arange(7), "x")
    own = [
        home(quick_vault) / name for name in ("owner/secret.key", "owner/vault.json", "owner/versions.json")
    ]
    own += [
        home(quick_vault) / "evaluator" / name for name in ("credentials.json", "vault.json", "versions.json")
    ]
    on_servers = [path for i in range(5) for path in shards(quick_vault, i) + manifests(quick_vault, i)]

    @settings(max_examples=80)
    @given(st.lists(st.sampled_from(on_servers), unique=True) | st.tuples(st.sampled_from(own)), MUTATIONS)
    def check(paths, mutations):
        originals = {path: path.read_bytes() for path in paths}
        try:
            for path, data in originals.items():
                rewrite(path, mutated(data, mutations))
            tolerable = len(paths) <= 2 and set(paths) <= set(on_servers)
            with suppress(*() if tolerable else (XCipherError,)):
                vault = Vault(home(quick_vault), jobs=1)
                changed = any(
                    path.read_bytes() != data for path, data in originals.items() if path in on_servers
                )
                assert not (vault.check().healthy and changed)
                assert vault.get("x").tolist() == list(range(7))
        finally:
            for path, data in originals.items():
                rewrite(path, data)

    check()


def test_a_mutated_result_is_never_revealed(new_vault):
    vault = new_vault("cell")
    vault.put(np.arange(7), "x")
    result = vault.evaluator()["x"].sum()

    @given(MUTATIONS.filter(lambda mutations: mutated(result, mutations) != result))
    def check(mutations):
        with pytest.raises(XCipherError):
            vault.reveal(mutated(result, mutations))

    check()
