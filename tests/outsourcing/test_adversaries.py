"""Servers, workers and evaluators that lie. Nothing false is accepted, and nothing false is decrypted."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.liar import FALSE_REPLIES, FALSE_TOTALS
from tests.outsourcing.world import X, Y, frame, link_tree
from tests.vaults import ROOT, home, table, xcipher
from xcipher import IntegrityError, RefusedError, UnrecoverableError, Vault
from xcipher.execute import shares
from xcipher.execute.evaluation import Reply
from xcipher.execute.results import open_result, seal_result
from xcipher.vault.datasets import statistic_of


def named(caplog):
    found = sorted(map(int, re.findall(r"server (\d) did not give its part", caplog.text)))
    caplog.clear()
    return found


def prepare(lie, vault, liars, monkeypatch):
    """Give the liars what their lie takes."""
    if lie == "older version":
        vault.put(frame(X + 1), "t", replace=True)
        for liar in liars:
            link_tree(liar.folder, liar.home / "older")
        vault.put(frame(), "t", replace=True)
    for liar in liars if "auditor" in lie else ():
        vault.auditor(liar.home)
    if lie == "endless":
        monkeypatch.setattr(shares, "_PATIENCE_SECONDS", 4)
        monkeypatch.setattr(shares, "_SLOWEST_BYTES_PER_SECOND", 1e9)


@pytest.mark.parametrize("lie", FALSE_TOTALS + FALSE_REPLIES)
def test_two_liars_are_named_and_change_nothing(vault, servers, decrypted, caplog, monkeypatch, lie):
    liars = servers[1], servers[4]
    prepare(lie, vault, liars, monkeypatch)
    t, evaluators_t = vault["t"], vault.evaluator()["t"]
    # A linear total for the owner, and one with a product through an evaluator.
    routes = {
        lambda column: t.sum(column, strict=True): int(X.sum()),
        lambda column: vault.reveal(evaluators_t.dot(column, column), strict=True): int(X @ X),
    }
    for ask, expected in routes.items():
        decrypted.clear()
        assert ask("x") == expected
        honest = sorted(decrypted)
        if lie == "replayed":  # A true proof of the same size, for another question.
            ask("y")
        for liar in liars:
            liar.lie(lie)
        decrypted.clear()
        assert ask("x") == expected
        assert sorted(decrypted) == honest != []
        assert named(caplog) == [1, 4]
        for liar in liars:
            liar.lie("")


def test_a_lie_would_have_changed_the_answer(vault, servers):
    servers[1].lie("skipped stripe")
    assert vault["t"].sum("x", verify=False) == int(X.sum() - X[122_880 + 8192 :][:8192].sum())


def test_the_commands_name_a_liar_too(vault, servers, tmp_path):
    shutil.copytree(home(vault) / "evaluator", tmp_path / "away" / "vault" / "evaluator")
    servers[2].lie("doubled stripe")
    xcipher(tmp_path / "away", "dot", "t", "x", "y", "-o", tmp_path / "answer")
    revealed = xcipher(tmp_path, "reveal", "answer", "--strict", "--json")
    assert (json.loads(revealed.stdout)["exact"], json.loads(revealed.stdout)["verified"]) == (
        str(X @ Y),
        True,
    )
    assert "server 2 did not give its part" in revealed.stderr


def test_three_liars_who_withhold_their_cells_get_nothing_false_decrypted(vault, servers, decrypted):
    vault["t"].sum("x")
    honest = set(decrypted)
    for liar in servers[:3]:
        liar.lie("doubled stripe")
    result = vault.evaluator()["t"].sum("x")
    with pytest.raises(IntegrityError, match="false for 3 servers"):
        vault.reveal(result)
    for liar in servers[:3]:
        liar.shard(0, 0).unlink()
    with pytest.raises(UnrecoverableError):
        vault["t"].sum("x")
    assert set(decrypted) == honest


def test_a_lying_worker_is_caught(vault, servers, decrypted, caplog):
    class Liar(ThreadPoolExecutor):
        def submit(self, task):
            return super().submit(lambda: Reply([each // 2 for each in task().sums], task().tags))

    vault["t"].sum("x")
    honest = set(decrypted)
    for server in servers:
        server.lie("no services")
    with Liar(1) as workers:
        assert Vault(home(vault), executor=workers)["t"].sum("x") == int(X.sum())
    assert set(decrypted) == honest
    assert caplog.text.count("a worker's proof") == 5


def with_evidence(result, **changes):
    return replace(result, evidence=replace(result.evidence, **changes))


class TestALyingEvaluator:
    """It holds the key that signs results, and so can sign any."""

    @pytest.fixture
    def forge(self, vault):
        with vault.evaluator().engine.snapshot() as snapshot:
            seal, parameters = snapshot.seal, snapshot.layout.parameters
        return lambda result, change: seal_result(seal, change(open_result(seal, parameters, result, "it")))

    @pytest.mark.parametrize(
        "change",
        [
            lambda result: replace(result, replies=[]),
            lambda result: replace(result, replies=[each[: len(each) // 2] for each in result.replies]),
            lambda result: replace(result, replies=result.replies[1:] + result.replies[:1]),
            lambda result: with_evidence(result, files={"t": {"": b"no manifest"}}),
            lambda result: with_evidence(result, question=statistic_of("dot", "t", "x", "x")),
            lambda result: with_evidence(result, question=statistic_of("dot", "t", "x", "z")),
        ],
        ids=["no replies", "no proofs", "servers swapped", "no manifest", "fewer inputs", "other inputs"],
    )
    def test_cannot_pass_off_another_result(self, vault, forge, decrypted, change):
        with pytest.raises(IntegrityError, match="not decrypted"):
            vault.reveal(forge(vault.evaluator()["t"].dot("x", "y"), change))
        assert not decrypted

    def test_cannot_have_a_result_without_a_proof_called_verified(self, vault, forge, decrypted):
        stripped = forge(
            vault.evaluator()["t"].sum("x", verify=False), lambda result: replace(result, why="")
        )
        with pytest.raises(RefusedError, match="no proof"):
            vault.reveal(stripped, strict=True)
        assert not decrypted
        assert not vault.examine(stripped).verified

    def test_cannot_replay_a_true_result_after_a_change(self, vault):
        old = vault.evaluator()["t"].sum("x")
        vault.put(frame()[:10], "t", replace=True)
        assert vault.examine(old).stale == ("t",)
        with pytest.raises(RefusedError, match="stale"):
            vault.reveal(old, strict=True)


def stored_result(new_vault, _):
    vault = new_vault("cell")
    table(vault, a=[1, 2])
    vault.evaluator()["t"].derive("b", "2*a")
    return vault, lambda role: role["t"]["b"], 6


def plain_array(new_vault, _):
    (vault := new_vault("cell")).put(np.array([1, 2]), "a")
    return vault, lambda role: role["a"] * np.array([3, 4]), 11


def column_layout(new_vault, _):
    (vault := new_vault("small-column")).put(np.array([1, 2]), "a")
    return vault, lambda role: +role["a"], 3


def format_1(_, tmp_path):
    vault = Vault(shutil.copytree(ROOT / "tests/samples/vault/cell", tmp_path / "old"), passphrase="sample")
    return vault, lambda role: +role["grid"], 15


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (stored_result, "a result"),
        (plain_array, "plain array"),
        (column_layout, "column layout"),
        (format_1, "format 1"),
    ],
)
def test_what_cannot_be_verified_says_so(new_vault, tmp_path, caplog, make, why):
    caplog.set_level("INFO", "xcipher")
    vault, array, expected = make(new_vault, tmp_path)
    assert array(vault).sum() == expected
    assert re.search(f"not verified, as .*{why}", caplog.text)
    result = array(vault.evaluator()).sum()
    assert (vault.examine(result).value, vault.examine(result).verified) == (expected, False)
    for role in (vault, vault.evaluator()):
        with pytest.raises(RefusedError, match=why):
            array(role).sum(strict=True)
    with pytest.raises(RefusedError, match=why):
        vault.reveal(result, strict=True)
