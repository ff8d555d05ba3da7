"""Totals on honest servers, and the same answers from everywhere else."""

import logging
from fractions import Fraction

import numpy as np
import pytest

from benchmarks.dask_cluster import DaskCluster
from tests.outsourcing.world import HAS_Z, X, Y, Z, covariance
from tests.stores.servers import rclone_s3
from tests.vaults import flip, home
from xcipher import Vault
from xcipher.execute import shares
from xcipher.repository.shards import ShardIO

CASES = {
    "sum": (lambda t, **k: t.sum("x", **k), int(X.sum())),
    "mean": (lambda t, **k: t.mean("z", **k), Fraction(int(Z[HAS_Z].sum()), int(HAS_Z.sum()))),
    "var": (lambda t, **k: t.var("z", **k), covariance(Z[HAS_Z], Z[HAS_Z])),
    "dot": (lambda t, **k: t.dot("x", "y", **k), int(X @ Y)),
    "cov": (lambda t, **k: t.cov("x", "z", **k), covariance(X[HAS_Z], Z[HAS_Z])),
    "expression": (
        lambda t, **k: ((3 * t["x"] - 7) * (t["y"] + t["x"]) + 5).sum(**k),
        int(((3 * X - 7) * (Y + X) + 5).sum()),
    ),
}


@pytest.fixture
def no_fetching(monkeypatch):
    return lambda: monkeypatch.setattr(ShardIO, "fetch", lambda *_: pytest.fail("a cell was fetched"))


def assert_answers(vault):
    assert vault["t"].cov("x", "y", strict=True) == covariance(X, Y)


@pytest.mark.parametrize("name", CASES)
def test_every_statistic_runs_on_the_servers(vault, servers, no_fetching, name):
    no_fetching()
    compute, expected = CASES[name]
    assert compute(vault["t"], strict=True) == expected
    assert [server.calls() for server in servers] == [["evaluate"]] * 5
    if name in ("sum", "cov"):
        answer = vault.examine(compute(vault.evaluator()["t"]), strict=True)
        assert (answer.value, answer.verified) == (expected, True)
        assert compute(vault["t"], verify=False) == expected


def test_an_evaluators_unverified_result_is_folded_small(vault, no_fetching):
    no_fetching()
    result = vault.evaluator()["t"].dot("x", "y", verify=False)
    answer = vault.examine(result)
    assert (answer.value, answer.verified) == (int(X @ Y), False)
    assert len(result) < 500_000


def test_products_two_deep_are_proved(servers, tmp_path, no_fetching, monkeypatch):
    # So few cells are smaller than their proof, and would be fetched.
    monkeypatch.setattr(shares, "_ALWAYS_WORTHWHILE_BYTES", 1 << 30)
    Vault.create(tmp_path / "deep", servers=[server.url for server in servers], depth=2)
    vault, x, y = Vault(tmp_path / "deep", jobs=1), X[:100] // 16, Y[:100] // 16
    a, b = vault.put(x, "a"), vault.put(y, "b")
    no_fetching()
    assert (a * b).var(strict=True) == covariance(x * y, x * y)
    cubes = vault.evaluator()["a"] * vault.evaluator()["a"] * (vault.evaluator()["b"] + 1)
    assert vault.reveal(cubes.sum(), strict=True) == int((x * x * (y + 1)).sum())
    servers[0].lie("constant in cell and tag")
    with pytest.raises(pytest.fail.Exception, match="a cell was fetched"):
        (a * a * b).sum()


def test_a_proved_result_takes_megabytes(vault):
    assert len(vault.evaluator()["t"].sum("x")) < 2e6
    assert len(vault.evaluator()["t"].dot("x", "y")) < 5.5e6


def test_long_work_is_split_into_requests_and_shows_progress(vault, servers, monkeypatch):
    monkeypatch.setattr(shares, "MAX_STRIPES", 1)
    steps = []
    watched = Vault(home(vault), jobs=1, progress=lambda *step: steps.append(step))
    assert watched["t"].dot("x", "y", strict=True) == int(X @ Y)
    assert [server.calls() for server in servers] == [["evaluate"] * 2] * 5
    assert {label for label, _, _ in steps} == {"adding up on the servers"}
    assert min(steps)[1] < 5 and max(steps)[1:] == (10, 10)


def test_a_reply_has_as_many_partial_sums_as_exactness_takes(vault, servers, no_fetching):
    """Products of 46 bits leave room for two to a slot, and each server has three."""
    values = np.full(122_880, (1 << 23) - 1)
    wide = vault.put(values, "wide")
    no_fetching()
    assert wide.dot(wide, verify=False) == len(values) * int(values[0]) ** 2


def test_servers_without_the_service_are_not_accused(vault, servers, caplog):
    for server in servers[1:4]:
        server.lie("no services")
    assert_answers(vault)
    assert vault.reveal(vault.evaluator()["t"].dot("x", "y"), strict=True) == int(X @ Y)
    assert [bool(server.calls()) for server in servers] == [True, False, False, False, True]
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_a_wiped_and_a_killed_server_change_no_answer(vault, servers):
    servers[0].wipe()
    servers[3].kill()
    assert_answers(vault)
    assert vault.reveal(vault.evaluator()["t"].dot("x", "y"), strict=True) == int(X @ Y)
    servers[3].restart()


def test_a_server_notices_its_own_decay_where_no_proof_would(vault, servers, caplog):
    flip(servers[2].shard(0, 0), 5000)
    assert vault["t"].sum("x", verify=False) == int(X.sum())
    assert "server 2" in caplog.text and "damaged" in caplog.text


def test_folders_s3_and_chunk_servers_mix(vault, servers, tmp_path):
    with rclone_s3(tmp_path / "s3") as s3:
        vault.repair({0: tmp_path / "folder", 1: s3.url("one")})
        for server in servers:
            server.calls()
        assert_answers(vault)
        assert [bool(server.calls()) for server in servers] == [False, False, True, True, True]
        assert vault.audit().healthy


def test_dask_workers_prove_their_part(vault, servers, tmp_path, monkeypatch):
    judged, is_proved = [], shares.is_proved
    monkeypatch.setattr(
        "xcipher.execute.answers.is_proved", lambda *a: judged.append(is_proved(*a)) or judged[-1]
    )
    for server in servers:
        server.lie("no services")
    with DaskCluster(tmp_path / "dask", workers=1) as cluster:
        assert Vault(home(vault), executor=cluster.client)["t"].dot("x", "y", strict=True) == int(X @ Y)
    assert judged == [True] * 5
