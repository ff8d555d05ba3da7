"""Setting the run up, and reading everything back at its end."""

import random
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from benchmarks.dask_cluster import DaskCluster
from benchmarks.fault_run.chaos import Chaos
from benchmarks.fault_run.client import Client, new_array
from benchmarks.fault_run.history import History
from benchmarks.fault_run.machine import Machine
from benchmarks.fault_run.rounds import Rounds
from benchmarks.fault_run.tables import GET, Table
from benchmarks.liar import Liar
from xcipher import Vault

WRITERS = ("ant", "bee", "cat")
ARRAYS = ("x", "y")


class Tally(NamedTuple):
    """The `events` of the rounds; `commands` by kind and outcome; and for each dataset whether it ended `whole`."""

    events: Counter[str]
    commands: Counter[tuple[str, str]]
    whole: dict[str, bool]

    def count(self, outcome: str) -> int:
        return sum(number for (_, each), number in self.commands.items() if each == outcome)


def fault_run(home: Path, faults: int, seed: int) -> Tally:
    """The seed fixes the dice, not the timing, so counts differ a little between runs."""
    with ExitStack() as stack:
        servers = [stack.enter_context(Liar(home / f"server-{i}", loss=0, seed=seed + i)) for i in range(5)]
        cluster = stack.enter_context(DaskCluster(home / "dask", workers=2))
        Vault.create(home / "vault", servers=[server.url for server in servers])
        vault, rounds, draw = Vault(home / "vault", jobs=1), Rounds(), random.Random(seed)
        mender, *machines = (
            stack.enter_context(Machine(home / "vault", home / name, cluster.address))
            for name in ("mender", *WRITERS)
        )
        tables = [Table(vault, "archive", WRITERS, WRITERS[2], grouped=False)]
        chaos = Chaos(servers, cluster, mender, rounds, seed)
        tables += [
            Table(vault, "plain", WRITERS, WRITERS[0], grouped=False),
            Table(vault, "grouped", WRITERS, WRITERS[1], grouped=True),
        ]
        arrays = {name: History(new_array(draw)) for name in ARRAYS}
        for name, history in arrays.items():
            vault.put(history.latest, name)
        clients = [Client(*each, arrays, tables[1:], seed) for each in zip(WRITERS, machines, strict=True)]

        stop = threading.Event()
        with ThreadPoolExecutor(len(clients)) as pool:
            working = [pool.submit(client.work, rounds, stop) for client in clients]
            try:
                chaos.run(faults, machines)
            finally:
                stop.set()
        for future in working:
            future.result()

        for victim in servers[:2]:  # Whole means that it still survives two losses.
            victim.kill()
        whole = {name: all(client.array_is_right("get", name) for client in clients) for name in arrays}
        whole |= {
            table.name: all(client.table_is_right(GET, table) for client in clients) for table in tables
        }
        return Tally(chaos.counts, sum((client.counts for client in clients), Counter()), whole)
