"""Repair by the servers themselves, with the owner away."""

import shutil

import pytest

from tests.outsourcing.world import X
from tests.vaults import files, flip, home
from xcipher import UnrecoverableError, XCipherError
from xcipher.repository.health import pull
from xcipher.repository.shards import ShardIO


@pytest.fixture
def evaluator(vault):
    evaluator = vault.evaluator()
    shutil.rmtree(home(vault) / "owner")
    return evaluator


@pytest.fixture
def fetched(monkeypatch):
    """The shards that the client reads."""
    seen, fetch = [], ShardIO.fetch
    monkeypatch.setattr(ShardIO, "fetch", lambda *arguments: seen.append(arguments) or fetch(*arguments))
    return seen


def shards_of(server):
    return {path.name: path.read_bytes() for path in server.shards()}


def test_a_new_server_and_a_wiped_one_pull_their_very_bytes(evaluator, servers, spare, fetched):
    before = shards_of(servers[1]), shards_of(servers[3])
    for index in (1, 3):
        servers[index].wipe()
    report = evaluator.repair({1: spare.url})
    assert (shards_of(spare), shards_of(servers[3])) == before
    assert report.healthy and report.rebuilt_shards == sum(map(len, before))
    assert not fetched and not report.verified  # It rests on the servers' word.
    assert evaluator.check().healthy


def test_servers_find_their_own_damage_in_several_requests(evaluator, servers, fetched, monkeypatch):
    monkeypatch.setattr(pull, "STRIPES_PER_REQUEST", 5)
    before = [files(server.folder) for server in servers]
    for index, server in enumerate(servers):
        flip(server.shard(index, 0), 100 * index - 1)
    assert evaluator.repair().rebuilt_shards == 5
    assert [files(server.folder) for server in servers] == before
    assert not fetched and servers[0].calls() == ["rebuild"] * 2


def test_results_are_pulled_too(vault, servers, fetched):
    (vault.put(X[:9000], "a") * 2).save("b")
    before = shards_of(servers[0])
    servers[0].wipe()
    fetched.clear()
    vault.repair()
    assert shards_of(servers[0]) == before and not fetched


def test_a_polluted_contribution_is_named_and_avoided(evaluator, servers, caplog):
    before = shards_of(servers[0])
    servers[0].wipe()
    servers[2].lie("polluted")
    with pytest.raises(XCipherError, match="server 2"):  # What it serves stays wrong, whatever it is given.
        evaluator.repair()
    assert shards_of(servers[0]) == before
    assert caplog.text.count("server 2 claimed a whole shard") == 1


def test_too_much_pollution_is_refused_and_never_written(evaluator, servers):
    servers[0].wipe()
    for server in servers[1:3]:
        server.lie("polluted")
    with pytest.raises(UnrecoverableError):
        evaluator.repair()
    assert not servers[0].shards()


def test_peers_that_cannot_reach_each_other_are_repaired_through_the_client(
    vault, servers, spare, monkeypatch
):
    vault.put(X[:10], "second")
    before, nowhere = shards_of(servers[4]), pull.read_only_address(spare.url)
    servers[4].wipe()
    spare.relay.loss = 1.0
    monkeypatch.setattr(pull, "read_only_address", lambda _: nowhere)
    try:
        assert vault.repair().verified
    finally:
        spare.relay.loss = 0.0
    assert shards_of(servers[4]) == before
    assert servers[4].calls() == ["rebuild"]  # It is not made to wait again for each dataset.


@pytest.mark.parametrize("lie", ["no services", "failing", "truncated"])
def test_a_server_that_cannot_rebuild_is_repaired_through_the_client(evaluator, servers, lie):
    before = shards_of(servers[4])
    servers[4].wipe()
    servers[4].lie(lie)
    assert evaluator.repair().verified
    assert shards_of(servers[4]) == before
