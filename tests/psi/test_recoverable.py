"""The query and the result as datasets of a vault, in either layout."""

import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from xcipher import Evaluator, InputError, IntegrityError, RefusedError, Vault
from xcipher.layout.choice import choose_layout
from xcipher.protocols.psi import PsiReceiver, PsiSender, hashing, stored
from xcipher.vault.psi import evaluate_psi_query, reveal_psi_result, store_psi_query

THEIRS = [f"user-{number}" for number in range(3000)]
OURS = [f"user-{number}" for number in range(2950, 3050)]
COMMON = OURS[:50]


@pytest.fixture(scope="module")
def sender():
    return PsiSender(THEIRS, jobs=1)


@pytest.fixture
def vault(tmp_path):
    Vault.create(tmp_path / "vault")
    return Vault(tmp_path / "vault", jobs=1)


def round_trip(vault, sender, ours):
    receiver = PsiReceiver(ours)
    store_psi_query(vault, "query", receiver, sender.answer, replace=True)
    evaluate_psi_query(vault.evaluator(), "query", sender, "result", replace=True)
    return reveal_psi_result(vault, "query", receiver, "result")


@pytest.mark.parametrize("layout", ["cell", "column"])
def test_lose_two_servers_before_the_evaluation_and_two_after_it(tmp_path, sender, layout):
    path, safe = tmp_path / "vault", tmp_path / "safe"
    Vault.create(path, layout=layout)
    store_psi_query(Vault(path, jobs=1), "query", PsiReceiver(OURS), sender.answer)
    (path / "owner").rename(safe)

    def lose_and_repair(*servers):
        for server in servers:
            shutil.rmtree(path / "servers" / str(server))
        assert not evaluator.check().healthy
        assert evaluator.repair().healthy

    evaluator = Evaluator(path, jobs=1)
    lose_and_repair(0, 1)
    evaluate_psi_query(evaluator, "query", sender, "result")
    lose_and_repair(2, 4)

    for server in (1, 3):  # So that the answer rests on rebuilt servers alone.
        shutil.rmtree(path / "servers" / str(server))
    safe.rename(path / "owner")
    assert reveal_psi_result(Vault(path, jobs=1), "query", PsiReceiver(OURS[::-1]), "result") == COMMON[::-1]


def test_evaluation_goes_ahead_while_two_servers_are_lost(tmp_path, vault, sender, backend):
    store_psi_query(vault, "query", PsiReceiver(OURS), sender.answer)
    for server in (0, 3):
        shutil.rmtree(tmp_path / "vault" / "servers" / str(server))
    evaluate_psi_query(vault.evaluator(), "query", sender, "result")
    assert reveal_psi_result(vault, "query", PsiReceiver(OURS), "result") == COMMON


def test_empty_sets(vault):
    assert round_trip(vault, PsiSender([]), ["a"]) == round_trip(vault, PsiSender(["a"]), []) == []


def test_a_large_query_spans_lanes_and_stripes_and_survives_a_refresh(vault, sender):
    ours = [f"user-{number}" for number in range(2000, 6200)]
    assert round_trip(vault, sender, ours) == ours[:1000]
    lanes, partitions, _ = vault["result"].shape
    assert lanes > 1 and lanes * partitions > 15
    vault.refresh()
    assert reveal_psi_result(vault, "query", PsiReceiver(ours), "result") == ours[:1000]


def test_hashing_failures_on_both_sides_are_retried(vault, sender, monkeypatch):
    honest = hashing.choices

    def colliding(tags, shape, salt):
        bins = honest(tags, shape, salt)
        return np.tile(bins[0], (len(tags), 1)) if salt == 1 else bins

    monkeypatch.setattr(hashing, "choices", colliding)
    monkeypatch.setattr(stored, "padded_bin_size", lambda *_: 1)
    assert round_trip(vault, sender, OURS) == COMMON
    assert vault["query"].shape[0] == 2


def test_a_mix_up_is_an_error_and_never_a_wrong_answer(vault, sender):
    receiver, evaluator = PsiReceiver(OURS), vault.evaluator()
    assert round_trip(vault, sender, OURS) == COMMON
    store_psi_query(vault, "again", receiver, sender.answer)
    evaluate_psi_query(evaluator, "query", PsiSender(THEIRS[-60:]), "stranger")
    for query, result in (("again", "result"), ("query", "stranger")):
        with pytest.raises(IntegrityError, match="does not answer"):
            reveal_psi_result(vault, query, receiver, result)
    with pytest.raises(InputError, match="other items"):
        reveal_psi_result(vault, "query", PsiReceiver(OURS[1:]), "result")
    with pytest.raises(InputError, match="not a PSI result"):
        reveal_psi_result(vault, "query", receiver, "again")
    with pytest.raises(InputError, match="not a PSI query"):
        evaluate_psi_query(evaluator, "result", sender, "other")
    with pytest.raises(RefusedError, match="exists already"):
        store_psi_query(vault, "query", receiver, sender.answer)
    with pytest.raises(RefusedError, match="owner's data"):
        evaluate_psi_query(evaluator, "query", sender, "query", replace=True)
    with pytest.raises(RefusedError, match="exact up to"):
        vault["result"].sum()
    assert reveal_psi_result(vault, "query", receiver, "result") == COMMON


def test_a_vault_of_depth_zero_is_refused_before_anything_is_stored(tmp_path, sender):
    vault = Vault.create(tmp_path / "shallow", depth=0)
    with pytest.raises(InputError, match="--depth 1"):
        store_psi_query(vault, "query", PsiReceiver(OURS), sender.answer)
    assert vault.names() == []


def test_frozen_notes_still_read_a_result():
    """A query for "ZOË" and "other" and its result, decrypted, from blocks of only 16 values."""
    with np.load(Path(__file__).parent.parent / "samples" / "psi" / "stored.npz") as frozen:
        notes, results = frozen["notes"], frozen["results"]
    layout = SimpleNamespace(parameters=choose_layout("cell", 5, 1, 128).parameters, block_size=16)
    side = stored.StoredReceiver(PsiReceiver(["other", "ZOË"], fold_case=True), layout)
    assert side.matches(notes, 1, results) == ["ZOË"]
