"""Machines work on real chunk servers and Dask workers while those are killed, wiped, damaged and cut off."""

import logging
import math
import random
import shutil
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.dask_cluster import DaskCluster
from benchmarks.machines import another_evaluator, another_owner
from xcipher import Evaluator, StoreError, UnrecoverableError, Vault, XCipherError
from xcipher.demo.cluster import ServerProcess
from xcipher.he import Slots
from xcipher.stores import open_store

CLIENTS, FAULTS_PER_ROUND = 3, 20
DATASETS = ("x", "y", "z")
FAULTS = {
    "flipped byte": 24,
    "packet loss": 12,
    "wiped disk": 9,
    "server killed": 2,
    "server restarted": 2,
    "worker killed": 1,
}
"""Their weights. A process that must start again costs seconds."""

_HEAL_TRIES = 30
_ORACLES: dict[str, Callable[[Slots], Any]] = {
    "get": np.copy,
    "sum": np.sum,
    "dot": lambda x: x @ x,
    "save": lambda x: 2 * x,
}


@dataclass
class Put:
    """Values that were put from `start` to `end`. Unless `acknowledged`, they may or may not have been stored."""

    values: Slots
    start: float
    end: float = math.inf
    acknowledged: bool = False


def possible(puts: list[Put], start: float) -> list[Slots]:
    """What a read that began at `start` may return: any values that no acknowledged put had replaced by then."""
    last = max(each.start for each in puts if each.acknowledged and each.end < start)
    return [each.values for each in puts if each.end > last]


class Client:
    """An owner and an evaluator, each in a folder of its own. All clients write the same datasets, and share `puts`."""

    def __init__(self, owner: Vault, evaluator: Evaluator, puts: dict[str, list[Put]], seed: str) -> None:
        self._owner, self._evaluator, self._puts, self._draw = owner, evaluator, puts, random.Random(seed)
        self._result = f"result {seed}"
        self.counts: Counter[str] = Counter()

    def put(self, name: str) -> None:
        size, numbers = self._draw.randint(1, 12_000), np.random.default_rng(self._draw.getrandbits(32))
        self._puts[name].append(put := Put(numbers.integers(-9999, 9999, size), time.monotonic()))
        try:
            self._owner.put(put.values, name, replace=True)
            put.acknowledged = True
        finally:
            put.end = time.monotonic()
        self.counts["puts acknowledged"] += 1

    def answers_exactly(self, action: str, name: str) -> bool:
        start, owner, evaluator = time.monotonic(), self._owner, self._evaluator
        if action == "get":
            answer = owner.get(name)
        elif action == "sum":
            answer = owner.reveal(evaluator[name].sum())
        elif action == "dot":
            answer = owner.reveal((evaluator[name] * evaluator[name]).sum())
        else:
            answer = owner.get((2 * evaluator[name]).save(self._result, replace=True).name)
        return any(
            np.array_equal(answer, _ORACLES[action](values)) for values in possible(self._puts[name], start)
        )

    def _step(self) -> None:
        name, action = (
            self._draw.choice(DATASETS),
            self._draw.choice(["put", "put", "get", "sum", "dot", "save"]),
        )
        try:
            if action == "put":
                return self.put(name)
            self.counts["answers exact" if self.answers_exactly(action, name) else "answers wrong"] += 1
        except UnrecoverableError:
            self.counts["answers lost"] += 1
        except XCipherError:
            self.counts["puts refused" if action == "put" else "answers refused"] += 1

    def work(self, stop: threading.Event) -> None:
        while not stop.wait(self._draw.uniform(0.2, 1)):
            self._step()


def _await_answer(server: ServerProcess) -> None:
    """A process that has given up on a server does not ask it again for some seconds, and a repair would fail."""
    for _ in range(10 * _HEAL_TRIES):
        with suppress(StoreError):
            open_store(server.url).list("labels/")
            return
        time.sleep(0.1)


class Chaos:
    """Harms at most two servers, the round's victims, between one complete repair and the next."""

    def __init__(
        self, servers: list[ServerProcess], cluster: DaskCluster, mender: Evaluator, seed: int
    ) -> None:
        self._servers, self._cluster, self._mender, self._draw = servers, cluster, mender, random.Random(seed)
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
        for server in self._servers:
            _await_answer(server)
        for tries_left in reversed(range(_HEAL_TRIES)):
            try:
                self.counts["shards rebuilt"] += self._mender.repair().rebuilt_shards
                self.counts["repairs finished"] += 1
                return
            except XCipherError as error:
                print(f"A repair is run again: {error.message}")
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
                    time.sleep(self._draw.uniform(0, 0.06))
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

        def evaluator(name: str) -> Evaluator:
            another_evaluator(home / "vault", home / name)
            return Evaluator(home / name, jobs=1, executor=cluster.client)

        chaos, stop = Chaos(servers, cluster, evaluator("mender"), seed), threading.Event()
        puts: dict[str, list[Put]] = {name: [] for name in DATASETS}
        clients = [
            Client(
                another_owner(home / "vault", home / f"owner-{i}"),
                evaluator(f"evaluator-{i}"),
                puts,
                f"{seed} {i}",
            )
            for i in range(CLIENTS)
        ]
        for name in DATASETS:
            clients[0].put(name)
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
        for name in DATASETS:
            counts[
                "datasets whole" if all(c.answers_exactly("get", name) for c in clients) else "datasets wrong"
            ] += 1
        return counts
