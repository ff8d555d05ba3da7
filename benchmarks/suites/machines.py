"""Several machines under the seeded scheduler, and the cost of many datasets."""

import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

from benchmarks.interleaving.scheduler import Scheduler
from benchmarks.interleaving.trial import explore
from benchmarks.machines import small_vault
from benchmarks.report import Section, Target, expect, race
from xcipher import Vault, table
from xcipher.table.options import ReadOptions
from xcipher.vault import owner_writes
from xcipher.vault.streams import Flattening

TITLE = "Several machines"
_IN_COLUMN_LAYOUT = 0.02
_PROCESSES = 2
_EVENTS = (
    *(
        "interleavings",
        "commands",
        "store calls",
        "switches",
        "stalls",
        "kills",
        "failed calls",
        "late writes",
    ),
    *("writes acknowledged", "commands refused", "reads"),
)


def interleavings(count: int) -> Section:
    in_column = max(1, int(count * _IN_COLUMN_LAYOUT))
    seeds = {"column": range(in_column), "cell": range(in_column, count)}
    counts: Counter[str] = Counter()
    violations: dict[int, str] = {}
    with tempfile.TemporaryDirectory() as home, ProcessPoolExecutor(_PROCESSES, get_context("spawn")) as pool:
        parts = [
            pool.submit(explore, Path(home, f"{layout}-{part}"), layout, each[part::_PROCESSES])
            for layout, each in seeds.items()
            for part in range(_PROCESSES)
        ]
        for part in parts:
            counts += part.result()[0]
            violations |= part.result()[1]
    for seed, story in violations.items():
        print(f"seed {seed}: {story}")
    return Section(
        f"{count:,} interleavings",
        "Two or three of two owners and an evaluator put, replace, remove, refresh, derive, save, repair, move, roll "
        "back, check and read at once, on five stores in memory, with the smallest 128-bit parameters; "
        f"{in_column:,} runs are in the column layout. At any store call a machine may give way, stall until its lock "
        "has expired, or be killed. Half of the clocks are an hour off. Two servers may be wiped, away, flaky or "
        "moved, or each machine misses two of its own. Every read must fit some order of the writes that has all the "
        "acknowledged ones. Afterwards one repair must heal the vault and leave nothing behind, and the data must "
        "survive two more losses.",
        ["Event", "Count"],
        [[event, counts[event]] for event in _EVENTS],
        [
            Target(
                "Interleavings that lost a write, gave a wrong answer or did not heal",
                len(violations),
                at_most=0,
            )
        ],
    )


def _filled(home: Path, count: int) -> Vault:
    """Real puts, but in one session and in memory. Only then are the stores' files written out."""
    vault, scheduler = small_vault(home, "cell"), Scheduler()
    engine = vault.engine
    with (
        scheduler.installed(),
        engine.as_owner("write") as snapshot,
        mock.patch.object(snapshot.ledger, "save", lambda: None),
    ):
        for number in range(count):
            source = table.open_source(b"data", ReadOptions(), max_bits=engine.config.parameters.value_bits)
            owner_writes.put(
                snapshot, engine.own_workers(), engine.keys, f"x{number}", source, Flattening(),
                overwrite=False, allow_degraded=False,
            )  # fmt: skip
    for address, held in scheduler.disks.items():
        for key, data in held.items():
            (path := Path(address, key)).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
    return vault


def _time_listing(home: Path, count: int) -> list[float]:
    vault = _filled(home, count)
    times = race(
        lambda: expect(len(vault.summaries()) == count, "ls"),
        lambda: expect(vault.status().healthy, "status"),
        rounds=1,
    )
    shutil.rmtree(home)
    return times


def listing(few: int, many: int) -> Section:
    with tempfile.TemporaryDirectory() as home:
        (ls_few, status_few), (ls, status) = (
            _time_listing(Path(home, "vault"), count) for count in (few, many)
        )
    return Section(
        "Many datasets",
        "`ls` and `status` of a vault of five folders, through the library, once after a warm-up. Each dataset is a "
        "few raw bytes, and `status` verifies every shard.",
        ["Datasets", "ls, s", "status, s"],
        [[few, ls_few, status_few], [many, ls, status]],
        [
            Target(
                "Time of `ls` for each dataset, many against few", ls / many / (ls_few / few), at_most=1.5
            ),
            Target("The same for `status`", status / many / (status_few / few), at_most=1.5),
            Target("Time of `ls` against `status`", max(ls / status, ls_few / status_few), at_most=1),
        ],
    )


def run() -> Iterator[Section]:
    yield interleavings(10_000)
    yield listing(300, 3000)
