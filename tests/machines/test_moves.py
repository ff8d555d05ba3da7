"""Servers move, and every role follows what was signed, and nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from tests.machines.sharing import before, clock_off_by
from tests.vaults import files, home
from xcipher import Auditor, RefusedError, StoreError, Vault
from xcipher.repository.transaction import Transaction
from xcipher.vault.keys.config import Config

X = [10, 20, 30]


def addresses(role):
    return [server.address for server in role.status().servers]


def edit_address(folder, index, address, **changes):
    config = Config.load(folder)
    servers = tuple(address if i == index else each for i, each in enumerate(config.servers))
    replace(config, servers=servers, **changes).save(folder)


def test_every_role_follows_the_moves_of_three_servers(m, caplog):
    m.a.put(np.array(X), "x")
    m.a.auditor(m.home / "auditing")
    spare = [m.home / f"spare-{index}" for index in range(3)]
    m.e.repair({0: spare[0], 1: spare[1]})
    m.e.repair({2: spare[2]})
    for store in m.stores[:3]:
        labels = {path.name.partition(".")[0] for path in (store / "labels").iterdir()}
        assert labels == {"retired", "servers"}
    retired = [files(store) for store in m.stores[:3]]
    m.a.put(np.array([5]), "y")
    assert caplog.text.count("has moved from") == 3
    assert [files(store) for store in m.stores[:3]] == retired
    m.wipe(0, 1, 2)
    assert Auditor(m.home / "auditing").audit().healthy
    for owner in (m.a, m.b):
        assert (owner.get("x").tolist(), owner.get("y").tolist()) == (X, [5])
        assert addresses(owner) == list(map(str, [*spare, *m.stores[3:]])) and owner.check().healthy


def test_retired_stores_alone_lead_to_their_successors(cell):
    cell.a.put(np.array(X), "x")
    for indexes in ([0, 1], [2, 3], [4]):
        cell.e.repair({index: cell.home / f"spare-{index}" for index in indexes})
    cell.wipe(2, 3, 4)
    assert cell.b.get("x").tolist() == X and cell.b.check().healthy


def test_a_put_that_sleeps_through_a_move_is_refused(m):
    m.a.put(np.array(X), "x")
    move = clock_off_by(3600)(lambda: m.e.repair({0: m.home / "spare-0", 1: m.home / "spare-1"}))
    with before(Transaction, "_publish", move), pytest.raises(RefusedError, match="another machine"):
        m.a.put(np.array([5]), "x", replace=True)
    m.wipe(0, 1, 2, 3)
    assert m.a.get("x").tolist() == X


def test_a_move_just_before_the_lock_is_noticed(cell):
    with (
        before(Transaction, "_begin", lambda: cell.e.repair({0: cell.home / "spare"})),
        pytest.raises(RefusedError, match="just moved a server"),
    ):
        cell.a.put(b"data", "x")
    cell.a.put(b"data", "x")
    assert cell.e.check().healthy


def test_an_address_that_is_edited_in_the_evaluators_file_is_not_followed(cell):
    cell.a.put(np.array(X), "x")
    own = (home(cell.a) / "owner" / "vault.json").read_bytes()
    edit_address(home(cell.a) / "evaluator", 1, str(cell.home / "elsewhere"), serial=9)
    cell.a.put(np.array([5]), "y")
    assert cell.a.repair(accept_servers=True).healthy
    assert addresses(cell.a) == list(map(str, cell.stores)) and not (cell.home / "elsewhere").exists()
    assert (home(cell.a) / "owner" / "vault.json").read_bytes() == own


def test_an_unsigned_move_of_the_release_waits_for_the_owner(released, tmp_path):
    shop, spare = released.get("shop"), tmp_path / "spare"
    (home(released) / "servers" / "1").rename(spare)
    edit_address(home(released) / "evaluator", 1, str(spare), serial=1)
    own, held = (home(released) / "owner" / "vault.json").read_bytes(), files(spare)
    assert released.get("shop") == shop
    for command in (lambda: released.put(b"data", "x"), released.repair):
        with pytest.raises(StoreError, match=r"nobody signed.*--accept-servers"):
            command()
    assert (home(released) / "owner" / "vault.json").read_bytes() == own and files(spare) == held
    assert released.repair(accept_servers=True).healthy
    assert addresses(Vault(home(released)))[1] == str(spare)
