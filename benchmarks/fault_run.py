"""Clients work on real chunk servers and Dask workers while those are killed, wiped, damaged and cut off."""

import logging
import random
import shutil
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

from benchmarks.dask_cluster import DaskCluster
from xcipher import Vault, XCipherError
from xcipher.demo.cluster import ServerProcess
from xcipher.he import Slots

CLIENTS, DATASETS_EACH, FAULTS_PER_ROUND = 3, 2, 10
FAULTS = {
    "flipped byte": 8,
    "packet loss": 4,
    "wiped disk": 3,
    "server killed": 2,
    "server restarted": 2,
    "worker killed": 1,
}
_HEAL_TRIES = 30


class Client:
    """Works on datasets of its own. After a put that failed, either the old or the new values may be there."""

    def __init__(self, vault: Vault, number: int, seed: int) -> None:
        self._vault, self._draw = vault, random.Random(f"{seed} {number}")
        self._names = [f"client{number}-{index}" for index in range(DATASETS_EACH)]
        self.possible: dict[str, list[Slots]] = {}
        self.counts: Counter[str] = Counter()

    def put(self, name: str) -> None:
        values = np.random.default_rng(self._draw.getrandbits(32)).integers(
            -9999, 9999, self._draw.randint(1, 12_000)
        )
        self.possible.setdefault(name, []).append(values)
        self._vault.put(values, name, replace=True)
        self.possible[name] = [values]
        self.counts["puts acknowledged"] += 1

    def start(self) -> None:
        for name in self._names:
            self.put(name)

    def is_whole(self, name: str) -> bool:
        values = self._vault.get(name)
        return any(np.array_equal(values, candidate) for candidate in self.possible[name])

    def _step(self) -> None:
        name, action = self._draw.choice(self._names), self._draw.choice(["put", "get", "sum", "dot"])
        try:
            if action == "put":
                return self.put(name)
            if action == "get":
                exact = self.is_whole(name)
            elif action == "sum":
                exact = self._vault[name].sum() in [int(x.sum()) for x in self.possible[name]]
            else:
                exact = self._vault[name].dot(self._vault[name]) in [int(x @ x) for x in self.possible[name]]
            self.counts["answers exact" if exact else "answers wrong"] += 1
        except XCipherError:
            self.counts["puts refused" if action == "put" else "answers refused"] += 1

    def work(self, stop: threading.Event) -> None:
        while not stop.wait(self._draw.uniform(0.05, 0.5)):
            self._step()


class Chaos:
    """Harms at most two servers, the round's victims, between one complete repair and the next."""

    def __init__(self, servers: list[ServerProcess], cluster: DaskCluster, vault: Vault, seed: int) -> None:
        self._servers, self._cluster, self._vault, self._draw = servers, cluster, vault, random.Random(seed)
        self.counts: Counter[str] = Counter()

    def _flip(self, server: ServerProcess) -> bool:
        with suppress(
            OSError, IndexError, ValueError
        ):  # The server is deleting files meanwhile, or has none.
            path = self._draw.choice(
                sorted(path for path in server.folder.glob("[!.]*/**/*") if path.is_file())
            )
            with open(path, "r+b") as file:
                position = file.seek(self._draw.randrange(path.stat().st_size))
                byte = file.read(1)[0]
                file.seek(position)
                file.write(bytes([byte ^ 1 << self._draw.randrange(8)]))
            return True
        return False

    def _inflict(self, fault: str, victim: ServerProcess) -> bool:
        """False if the fault does not apply just now."""
        if fault == "flipped byte":
            return self._flip(victim)
        if fault == "packet loss" and (relay := self._draw.choice(self._servers).relay):
            relay.loss, relay.corruption = self._draw.uniform(0.02, 0.25), self._draw.uniform(0, 0.05)
        elif fault == "wiped disk" and (folders := list(victim.folder.glob("[!.]*"))):
            for folder in folders:
                shutil.rmtree(folder, ignore_errors=True)
        elif fault == "server killed" and victim.pid:
            victim.kill()
        elif fault == "server restarted":
            victim.restart()
        elif fault == "worker killed":
            self._cluster.kill_worker(0)
            self._cluster.add_worker()
        else:
            return False
        return True

    def _heal(self) -> None:
        for server in self._servers:
            if not server.pid:
                server.restart()
        for tries_left in reversed(range(_HEAL_TRIES)):
            try:
                self.counts["shards rebuilt"] += self._vault.evaluator().repair().rebuilt_shards
                self.counts["repairs finished"] += 1
                return
            except XCipherError:
                self.counts["repairs run again"] += 1
                if not tries_left:
                    raise
                time.sleep(1)

    def run(self, faults: int) -> None:
        while self.counts["faults"] < faults:
            victims, goal = (
                self._draw.sample(self._servers, 2),
                min(faults, self.counts["faults"] + FAULTS_PER_ROUND),
            )
            while self.counts["faults"] < goal:
                (fault,) = self._draw.choices(list(FAULTS), list(FAULTS.values()))
                if self._inflict(fault, self._draw.choice(victims)):
                    self.counts.update([fault, "faults"])
                    time.sleep(self._draw.uniform(0, 0.2))
            self._heal()


def fault_run(home: Path, faults: int, seed: int) -> Counter[str]:
    """The seed fixes the dice, not the timing, so counts differ a little between runs."""
    with ExitStack() as stack:
        logger = logging.getLogger("xcipher")
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.ERROR)
        servers = [
            stack.enter_context(ServerProcess(home / f"server-{i}", loss=0, seed=seed + i)) for i in range(5)
        ]
        cluster = stack.enter_context(DaskCluster(home / "dask", workers=2))
        Vault.create(home / "vault", servers=[server.url for server in servers])
        vaults = [Vault(home / "vault", jobs=1, executor=cluster.client) for _ in range(CLIENTS + 1)]
        chaos = Chaos(servers, cluster, vaults.pop(), seed)
        clients, stop = (
            [Client(vault, number, seed) for number, vault in enumerate(vaults)],
            threading.Event(),
        )
        for client in clients:
            client.start()
        with ThreadPoolExecutor(CLIENTS) as pool:
            working = [pool.submit(client.work, stop) for client in clients]
            try:
                chaos.run(faults)
            finally:
                stop.set()
        for future in working:
            future.result()
        counts = sum((client.counts for client in clients), chaos.counts)
        for victim in servers[:2]:  # Whole means that it still survives two losses.
            victim.kill()
        counts.update(
            "datasets whole" if c.is_whole(name) else "datasets wrong" for c in clients for name in c.possible
        )
        return counts
