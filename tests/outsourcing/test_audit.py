"""Audits by a third party, who has only its own folder."""

import json
import shutil
import time
from math import comb

import numpy as np
import pytest

from tests.outsourcing.world import X
from tests.vaults import ROOT, files, flip, home, rewrite, xcipher
from xcipher import Auditor, InputError, StoreError, Vault, XCipherError
from xcipher.repository.health import verifier
from xcipher.stores import FolderStore, open_store
from xcipher.stores.retry import RetryingServingStore

CELL = 165_888
SEALED = 3
"""The array of the column of words."""


@pytest.fixture
def auditor(vault, tmp_path):
    vault.auditor(tmp_path / "third")
    return Auditor(tmp_path / "third")


def faulty(report):
    return {server.index: server.state for server in report.servers if server.state != "ok"}


def version_file(server, suffix):
    (path,) = server.folder.glob(f"*/versions/*/*.{suffix}")
    return path


def test_the_commands(vault, servers, tmp_path):
    xcipher(tmp_path, "auditor", "third")
    shutil.move(home(vault), tmp_path / "away")
    report = json.loads(xcipher(tmp_path, "audit", "--vault", "third", "--json").stdout)
    assert report["healthy"] and report["verified"] and report["challenged"] == report["cells"] > 4 * 40
    assert [server.calls() for server in servers] == [["audit"]] * 5
    flip(servers[3].shard(1, 1))
    flip(servers[3].shard(1, 0))
    printed = xcipher(tmp_path, "audit", "--vault", "third", "--sample", report["cells"] - 1, expect=3).stdout
    assert "server 3 is damaged" in printed and "found with probability 1.0000" in printed
    for server in servers[:2]:
        flip(server.shard(1, 1))
    assert not Auditor(tmp_path / "third").audit().recoverable


DAMAGE = {
    "data cell": lambda server: flip(server.shard(0, 0), -4 * CELL),
    "parity cell": lambda server: flip(server.shard(0, 0), -1),
    "sealed bytes": lambda server: flip(server.shard(SEALED, 0), -1),
    "header": lambda server: flip(server.shard(2, 1), 7),
    "a cell's hash": lambda server: flip(server.shard(2, 1), 70),
    "another server's tag": lambda server: flip(server.shard(2, 1), 300),
    "manifest": lambda server: flip(version_file(server, "manifest"), 100),
    "segment": lambda server: flip(version_file(server, "segment"), 100),
    "a byte more": lambda server: rewrite(server.shard(0, 1), server.shard(0, 1).read_bytes() + b"\0"),
    "a shard less": lambda server: server.shard(4, 1).unlink(),
    "stripes swapped": lambda server: rewrite(server.shard(0, 0), server.shard(1, 0).read_bytes()),
}


@pytest.mark.parametrize("where", DAMAGE)
def test_the_least_damage_is_found(auditor, servers, where):
    DAMAGE[where](servers[2])
    report = auditor.audit()
    assert faulty(report) == {2: "damaged"} and report.recoverable


def test_damage_to_three_servers_in_different_stripes_is_recoverable(auditor, servers):
    for index in range(3):
        flip(servers[index].shard(index, 0))
    report = auditor.audit()
    assert sorted(faulty(report)) == [0, 1, 2] and report.recoverable


def test_only_the_damaged_dataset_is_blamed(vault, servers):
    damaged = servers[1].shard(0, 0)
    for name in "ab":
        vault.put(X[:10], name)
    flip(damaged)
    assert {each.name: each.parts[1] for each in vault.audit().datasets} == {
        "a": "ok",
        "b": "ok",
        "t": "damaged",
    }
    assert vault.audit("a").healthy
    with pytest.raises(InputError, match="nothing"):
        vault.audit("nothing")


@pytest.mark.parametrize("lie", ["replayed", "constant in cell and tag", "truncated", "overlong", "failing"])
def test_a_false_proof_fails(auditor, servers, lie):
    assert auditor.audit().healthy
    servers[4].lie(lie)
    assert faulty(auditor.audit()) == {4: "damaged"}


def test_an_endless_proof_fails(auditor, servers, monkeypatch):
    monkeypatch.setattr(verifier, "_PATIENCE_SECONDS", 3)
    monkeypatch.setattr(verifier, "_SECONDS_PER_SHARD", 0)
    servers[4].lie("endless")
    assert faulty(auditor.audit()) == {4: "damaged"}


def test_the_auditors_key_forges_nothing_that_the_owner_accepts(auditor, vault, servers):
    vault.auditor(servers[0].home)
    servers[0].lie("tag under the auditor's key")
    assert auditor.audit().healthy  # The forgery is a good one.
    assert faulty(vault.audit()) == {0: "damaged"}


def test_a_server_without_the_service_is_read(auditor, servers):
    servers[1].lie("no services")
    assert auditor.audit().healthy
    flip(servers[1].shard(0, 0))
    assert faulty(auditor.audit()) == {1: "damaged"}


def test_a_sample_says_how_likely_it_is_to_find_damage(auditor, servers):
    report = auditor.audit(sample=20)
    assert (report.healthy, report.verified, report.challenged) == (True, False, 20)
    damaged = report.cells // 10
    assert report.detection(0.1) == pytest.approx(
        1 - comb(report.cells - damaged, 20) / comb(report.cells, 20)
    )
    for position in (-1, -1 - CELL):  # A sample of all cells but one cannot miss both.
        flip(servers[0].shard(0, 0), position)
    assert faulty(auditor.audit(sample=report.cells - 1)) == {0: "damaged"}
    with pytest.raises(InputError, match="at least 1"):
        auditor.audit(sample=0)


def test_data_without_tags_is_reported_as_not_audited(vault, auditor):
    vault.put(X[:10], "tagged")
    (vault.evaluator()["tagged"] * 2).save("result")
    vault.evaluator()["t"].derive("w", "-x")
    report = vault.audit()
    assert (report.healthy, report.verified, report.not_audited) == (True, False, ("result", "t"))
    seen = auditor.audit()
    assert (seen.healthy, len(seen.not_audited), seen.cells) == (True, 2, report.cells)


@pytest.mark.parametrize("layout", ["cell", "column"])
def test_format_1_is_not_audited_until_it_has_tags(tmp_path, layout):
    vault = Vault(
        shutil.copytree(ROOT / "tests/samples/vault" / layout, tmp_path / "old"), passphrase="sample"
    )
    vault.auditor(tmp_path / "third")
    assert vault.audit().not_audited == tuple(vault.names())
    for report in (vault.audit(), Auditor(tmp_path / "third").audit()):
        assert report.healthy and report.not_audited and not report.verified and report.cells == 0
    vault.refresh()
    report = Auditor(tmp_path / "third").audit()
    assert report.healthy and bool(report.cells) == (layout == "cell")


def test_repair_restores_tags_without_any_secret(auditor, vault, servers):
    evaluator = vault.evaluator()
    shutil.rmtree(home(vault) / "owner")
    for index in (0, 3):
        servers[index].wipe()
    assert faulty(auditor.audit()) == {0: "lost", 3: "lost"}
    evaluator.repair(read_all=True)
    assert auditor.audit().healthy


def test_the_auditor_follows_later_puts_and_moves(auditor, vault, servers, spare):
    before = auditor.audit().cells
    vault.put(np.arange(5), "later")
    vault.repair({1: spare.url})
    servers[1].wipe()
    report = auditor.audit()
    assert report.healthy and report.cells == before + 3
    flip(spare.shards()[0])
    assert faulty(auditor.audit()) == {1: "damaged"}


def test_the_auditor_has_no_names_and_can_neither_write_nor_decrypt(vault, servers, tmp_path):
    vault.put(b"private", "payroll")
    vault.auditor(tmp_path / "third")
    report = Auditor(tmp_path / "third").audit()
    held = b"".join(files(tmp_path / "third").values()) + repr(report).encode()
    keys = vault.engine.keys
    secrets = (keys.seal.catalog_key, keys.tags._secret, *(s.key_file.read_bytes().strip() for s in servers))
    for secret in (b"payroll", b"server.key", *secrets, *(each.hex().encode() for each in secrets)):
        assert secret not in held
    assert len(report.datasets) == 2 and len(held) < 20_000  # The secret key alone is far longer.
    for address in json.loads((tmp_path / "third/auditor/vault.json").read_text())["servers"]:
        with pytest.raises(StoreError, match="read-only"):
            open_store(address).put("graffiti", b"")
        with pytest.raises(StoreError, match="read-only"):
            open_store(address).call("rebuild", b"", 100, within=30)
    with pytest.raises(XCipherError):
        Vault(tmp_path / "third").get("payroll")
    with pytest.raises(InputError, match="sees no names"):
        Auditor(tmp_path / "third").audit("payroll")
    assert Auditor(tmp_path / "third").audit(report.datasets[0].name).healthy


def test_a_server_that_a_commit_has_not_reached_yet_is_not_blamed(new_vault, tmp_path, monkeypatch):
    (vault := new_vault("cell")).put(np.arange(9), "old")
    vault.auditor(tmp_path / "third party")
    auditor, put, reports = Auditor(tmp_path / "third party"), FolderStore.put, []

    def slow_at_server_4(store, key, data):
        if store.path.name == "4" and key.endswith((".manifest", ".receipt")):
            while not all((store.path.with_name(index) / key).exists() for index in "0123"):
                time.sleep(0.01)
            reports.append(auditor.audit())
        put(store, key, data)

    monkeypatch.setattr(FolderStore, "put", slow_at_server_4)
    vault.put(np.arange(9), "new")
    assert [(report.healthy, len(report.datasets)) for report in reports] == [(True, 2)] * 2
    for path in vault.engine.folder.path.glob("servers/4/*/versions/*/*.manifest"):
        path.unlink()
    assert [server.index for server in auditor.audit().servers if server.state != "ok"] == [4]


def test_a_challenge_that_the_link_loses_is_no_false_proof(vault, monkeypatch):
    vault.put(np.arange(9), "x")
    call, lost = RetryingServingStore.call, set()

    def lose_the_first(store, *arguments, **options):
        if store not in lost:
            lost.add(store)
            raise StoreError("no answer")
        return call(store, *arguments, **options)

    monkeypatch.setattr(RetryingServingStore, "call", lose_the_first)
    report = vault.audit()
    assert len(lost) == 5 and report.healthy and report.verified
