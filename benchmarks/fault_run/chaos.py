"""The faults, and the audit and repair that end each round of them."""

import random
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from benchmarks.dask_cluster import DaskCluster
from benchmarks.fault_run.machine import Machine
from benchmarks.fault_run.rounds import Rounds
from benchmarks.liar import Liar
from xcipher import XCipherError

FAULTS_PER_ROUND = 100
FAULTS = {
    "flipped bit": 100,
    "packet loss": 15,
    "server lies": 40,
    "wiped disk": 10,
    "server killed": 3,
    "server restarted": 2,
    "machine killed": 1,
    "worker killed": 1,
}
"""Their weights. A process that must start again costs seconds."""

_ALWAYS = ("flipped bit", "packet loss")
_LIES = (
    "doubled stripe",
    "constant in cell and tag",
    "replayed",
    "truncated",
    "overlong",
    "polluted",
    "failing",
)
_REPAIR_TRIES = 30


class Chaos:
    """Harms at most two servers, the round's victims, between one complete repair and the next.

    The shards that exist when it is made must never change. They show what an audit or a repair has missed.
    """

    def __init__(
        self, servers: Sequence[Liar], cluster: DaskCluster, mender: Machine, rounds: Rounds, seed: int
    ) -> None:
        self._servers, self._cluster, self._mender, self._rounds = servers, cluster, mender, rounds
        self._draw = random.Random(seed)
        self._archive: list[dict[Path, bytes]] = [
            {path: path.read_bytes() for path in server.folder.glob("*/shards/*/*")} for server in servers
        ]
        self.counts: Counter[str] = Counter()

    def _damaged(self) -> set[int]:
        return {
            index
            for index, shards in enumerate(self._archive)
            if any(not path.exists() or path.read_bytes() != data for path, data in shards.items())
        }

    def _flip(self, server: Liar) -> bool:
        with suppress(OSError, IndexError, ValueError):  # It is deleting files meanwhile, or has none.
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

    def _inflict(self, fault: str, victim: Liar, machines: Sequence[Machine]) -> bool:
        """False if the fault does not apply just now."""
        if fault == "flipped bit":
            return self._flip(victim)
        if fault == "machine killed":
            return self._draw.choice(machines).kill()
        if fault == "packet loss" and (relay := self._draw.choice(self._servers).relay):
            relay.loss, relay.corruption = self._draw.uniform(0.02, 0.25), self._draw.uniform(0, 0.05)
        elif fault == "server lies" and victim.pid:
            victim.lie(self._draw.choice(_LIES))
        elif fault == "wiped disk" and any(victim.folder.glob("[!.]*")):
            victim.wipe()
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

    def _harm(self, victims: Sequence[int], faults: int, machines: Sequence[Machine]) -> None:
        # Each round leaves some kinds out, or a wipe would nearly always hide the subtler ones.
        kinds = {
            kind: weight for kind, weight in FAULTS.items() if kind in _ALWAYS or self._draw.random() < 0.5
        }
        while self.counts["faults"] < faults:
            (fault,) = self._draw.choices([*kinds], [*kinds.values()])
            if self._inflict(fault, self._servers[self._draw.choice(victims)], machines):
                self.counts.update([fault, "faults"])
                time.sleep(self._draw.uniform(0, 0.06))

    def _audit(self) -> None:
        report = self._mender.run(lambda roles: roles.auditor.audit())
        named = {server.index for server in report.servers if server.state != "ok"}
        damaged = self._damaged()
        self.counts["damaged servers that the audit named"] += len(damaged & named)
        self.counts["damaged servers that the audit missed"] += len(damaged - named)

    def _repair(self) -> None:
        for server in self._servers:
            server.lie("")
            if not server.pid:
                server.restart()
        for tries_left in reversed(range(_REPAIR_TRIES)):
            try:
                report = self._mender.run(lambda roles: roles.evaluator.repair())
                break
            except XCipherError as error:
                print(f"A repair is run again: {error.message}", flush=True)
                self.counts["repairs run again"] += 1
                if not tries_left:
                    raise
                time.sleep(1)
        self.counts["repairs finished"] += 1
        self.counts["shards rebuilt"] += report.rebuilt_shards
        self.counts["servers that a repair left damaged"] += len(self._damaged())

    def run(self, faults: int, machines: Sequence[Machine]) -> None:
        while self.counts["faults"] < faults:
            victims = self._draw.sample(range(len(self._servers)), 2)
            self._rounds.turn(frozenset(victims), harmful=True)
            self._harm(victims, min(faults, self.counts["faults"] + FAULTS_PER_ROUND), machines)
            self._rounds.turn(frozenset(victims), harmful=False)
            self._audit()
            self._repair()
            print(f"{self.counts['faults']:,} faults", flush=True)
