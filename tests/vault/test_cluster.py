"""Checks, repairs and computations on a real Dask scheduler with worker processes."""

import pickle
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from benchmarks.dask_cluster import DaskCluster
from benchmarks.machines import small_vault
from tests.vaults import home, layout_of, lose, xcipher
from xcipher import StoreError, Vault, XCipherError
from xcipher.demo.cluster import ServerProcess
from xcipher.stores import open_store
from xcipher.stores.retry import Patience


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with DaskCluster(tmp_path_factory.mktemp("dask"), workers=2) as cluster:
        yield cluster


def loaded_keys(cluster):
    """For each worker, the identity of every key that it has loaded."""

    def look():
        from xcipher.repository.tasks import _loaded

        return [(id(e), name, id(key)) for e in _loaded.values() for name, key in e._loaded.items()]

    return {worker: set(map(tuple, keys)) for worker, keys in cluster.client.run(look).items()}


def test_the_cluster_listens_on_loopback_only(cluster):
    sockets = [
        each for process in cluster._processes for each in psutil.Process(process.pid).net_connections()
    ]
    assert {each.laddr.ip for each in sockets if each.status == "LISTEN"} == {"127.0.0.1"}


def test_workers_do_the_work_and_see_no_secret(quick_vault, cluster, monkeypatch):
    sent, client = [], cluster.client
    submit, register = client.submit, client.register_plugin
    monkeypatch.setattr(
        client, "submit", lambda task, **k: sent.append(pickle.dumps(task)) or submit(task, **k)
    )
    monkeypatch.setattr(
        client, "register_plugin", lambda p, **k: sent.append(pickle.dumps(p)) or register(p, **k)
    )
    vault = Vault(home(quick_vault), executor=client)
    x = np.random.default_rng(0).integers(0, 16, layout_of(vault).capacity + 1)
    a = vault.put(x, "x")
    vault.refresh()
    assert np.array_equal(vault.get("x"), x) and not sent

    lose(vault, 0, 2)
    for work in (
        lambda: not vault.check().healthy,
        lambda: vault.repair().healthy,
        lambda: (2 * a).save("y").name,
    ):
        before = len(sent)
        assert work() and len(sent) > before
    assert a.dot(a) == int(x @ x) and np.array_equal(vault.get("y"), 2 * x)

    keys, everything = vault.engine.keys, b"".join(sent)
    with vault.evaluator().engine.snapshot() as snapshot:
        hidden = [
            keys.data.secret[200:232],
            keys.signing,
            snapshot.seal.signing_key,
            snapshot.seal.catalog_key,
        ]
    assert not any(secret in everything for secret in [*hidden, x[:16].tobytes()])
    assert everything.count(keys.data.public[200:232]) == 1  # found, and sent once

    (a * a).save("square")  # A total needs no evaluation key; a stored product does.
    before = loaded_keys(cluster)
    (a * a).save("square", replace=True)
    after = loaded_keys(cluster)
    assert any(before.values()) and all(before[worker] <= after[worker] for worker in before)


def test_the_scheduler_option(new_vault, cluster):
    vault = new_vault("cell")
    vault.put(np.eye(2, dtype=int) * 3, "m")
    lose(vault, 1)
    option = ["--vault", home(vault), "--scheduler", cluster.address]
    xcipher(".", "repair", *option)
    xcipher(".", "matmul", "m", "m", "--name", "p", *option)
    assert xcipher(".", "sum", "p", *option).stdout == "18\n"


def test_a_worker_killed_in_the_middle_of_a_job(new_vault, cluster):
    vault = new_vault("cell")
    x = np.arange(12 * layout_of(vault).capacity) % 1000
    vault.put(x, "x")

    def kill_one(label, done, total):
        if done == 2:
            cluster.kill_worker(0)

    a = Vault(home(vault), executor=cluster.client, progress=kill_one)["x"]
    (a * a).save("square")
    assert len(cluster.workers) == 1
    cluster.add_worker()
    assert vault.check().healthy and np.array_equal(vault.get("square"), x * x)


@pytest.mark.skipif(
    sys.platform != "linux", reason="it needs a path that each process resolves in its own way"
)
@pytest.mark.parametrize("layout", ["cell", "column"])
def test_a_worker_that_sees_another_folder_or_none_is_named(layout, cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stores = [*(str(tmp_path / str(index)) for index in range(4)), f"/proc/self/cwd/{layout}"]
    small_vault(tmp_path / "vault", layout, stores).put(np.arange(9), "x")
    vault = Vault(tmp_path / "vault", executor=cluster.client)

    def assert_named():
        for command in (vault.check, vault.repair, vault["x"].sum):
            with pytest.raises(XCipherError, match=r"worker tcp://127.0.0.1:\d+ does not see .* server 4"):
                command()

    assert_named()
    shutil.copytree(tmp_path / layout, cluster._home / layout)
    assert_named()
    shutil.rmtree(tmp_path / layout)  # It is lost here, and the workers' copy is whole.
    assert_named()


def test_a_dead_cluster_is_an_error_in_time(new_vault, tmp_path, monkeypatch):
    vault = new_vault("cell")
    vault.put(np.arange(6 * layout_of(vault).capacity) % 100, "x")
    with DaskCluster(tmp_path / "dask", workers=1) as doomed:

        def assert_fails(process, message):
            def kill(*_):
                monkeypatch.setattr("xcipher.execute.cluster.PATIENCE_SECONDS", 2)
                process.kill()
                killed.append(time.monotonic())

            killed = []
            with pytest.raises(XCipherError, match=message):
                (2 * Vault(home(vault), executor=doomed.client, progress=kill)["x"]).save("y")
            assert time.monotonic() - killed[0] < 30 and vault.names() == ["x"]
            monkeypatch.undo()

        assert_fails(doomed.workers[0], "no workers")
        doomed.add_worker()
        doomed.client.wait_for_workers(1)
        assert_fails(doomed.scheduler, "scheduler")
    assert vault.repair().healthy


def test_any_executor_can_stand_in(quick_vault):
    quick_vault.put(np.arange(9), "x")
    lose(quick_vault, 4)
    with ThreadPoolExecutor(2) as pool:
        vault = Vault(home(quick_vault), executor=pool)
        assert vault.repair().healthy and vault["x"].sum() == 36


def test_a_repair_right_after_a_server_returns_does_not_go_by_its_absence(cluster, tmp_path):
    with ServerProcess(tmp_path / "chunks", loss=0) as chunks:
        small_vault(tmp_path / "vault", "cell", [chunks.url, *(str(tmp_path / name) for name in "abcd")])
        vault, url = Vault(tmp_path / "vault", executor=cluster.client), chunks.url
        vault.put(np.arange(9), "x")

        def give_up():
            store = open_store(url)
            store._patience = Patience(attempts=1, rest=600)
            with pytest.raises(StoreError, match="nothing is listening"):
                store.list("labels/")

        chunks.kill()
        give_up()
        cluster.client.run(give_up)
        shutil.rmtree(next(chunks.folder.glob("*/shards")))
        chunks.restart()
        assert vault.repair().rebuilt_shards == 1
