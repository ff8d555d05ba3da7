"""Tables that change: single rows, batches, and what they leave behind, on flights.csv and on ten times its rows."""

import os
import random
import shutil
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import repeat
from multiprocessing import get_context
from pathlib import Path
from unittest import mock

from benchmarks.data import flights_csv
from benchmarks.report import Section, Target, expect, race, seconds
from xcipher import Vault
from xcipher.stores import FolderStore
from xcipher.stores.contract import Bytes

TITLE = "Tables that change"
CHANGES, BATCHES, SIZES = 2000, 100, (1, 10)
_READS = 20
_DISTANCE = 15


@dataclass
class _Traffic:
    """The bytes given to the stores, and taken from them, listings included."""

    written: list[int]
    read: list[int]


@contextmanager
def _counting() -> Iterator[_Traffic]:
    traffic, put, get, listing = _Traffic([], []), FolderStore.put, FolderStore.get, FolderStore.list

    def counted_put(store: FolderStore, key: str, data: Bytes) -> None:
        traffic.written.append(memoryview(data).nbytes)
        put(store, key, data)

    def counted_get(store: FolderStore, key: str, limit: int, start: int = 0) -> bytes | None:
        traffic.read.append(len((data := get(store, key, limit, start)) or b""))
        return data

    def counted_list(store: FolderStore, prefix: str) -> dict[str, int]:
        keys = listing(store, prefix)
        traffic.read.append(sum(len(key) + 8 for key in keys))
        return keys

    with mock.patch.multiple(FolderStore, put=counted_put, get=counted_get, list=counted_list):
        yield traffic


def _size(vault: Path) -> int:
    return sum(path.stat().st_size for path in (vault / "servers").rglob("*") if path.is_file())


def _distance(line: bytes) -> int:
    return int(line.split(b",")[_DISTANCE])


def _sum_over_compacted(changed: Path, expected: int) -> list[float]:
    """The time of a sum on a vault, and on a compacted copy of it."""
    compacted = shutil.copytree(changed, changed.with_name("compacted"), copy_function=os.link)
    Vault(compacted).compact("flights")
    tables = [Vault(path)["flights"] for path in (changed, compacted)]
    expect(all(each.sum("distance", strict=True) == expected for each in tables), "the sum")
    times = race(*(lambda each=each: each.sum("distance") for each in tables))
    shutil.rmtree(compacted)
    return times


@dataclass(frozen=True)
class _SingleRows:
    """What the changes wrote and took, what reading a row then moved, and the sum that the table should have."""

    written: list[int]
    seconds: float
    read: list[int]
    total: int


def _single_rows(path: Path, header: bytes, lines: list[bytes], copies: int) -> _SingleRows:
    vault, draw, written, one = Vault(path, jobs=1), random.Random(1), [], path.with_suffix(".csv")
    distances = list(map(_distance, lines)) * copies

    def change() -> None:
        row, kind = draw.randrange(len(distances)), draw.choice(["append", "update", "delete"])
        if kind == "append":
            one.write_bytes(header + (line := draw.choice(lines)))
            vault.append("flights", one)
            distances.append(_distance(line))
        elif kind == "update":
            distances[row] = draw.randrange(5000)
            vault.update("flights", row=row + 1, values={"distance": distances[row]})
        else:
            vault.delete("flights", row + 1)
            del distances[row]

    taken, read = 0.0, []
    for _ in range(CHANGES):
        with _counting() as traffic:
            taken += seconds(change)
        written.append(sum(traffic.written))
    for row in [*draw.sample(range(len(distances)), _READS - 1), len(distances) - 1]:
        with _counting() as traffic:
            expect(vault.get("flights", rows=row + 1)["distance"] == [distances[row]], "reading a row")
        read.append(sum(traffic.read))
    return _SingleRows(written, taken / CHANGES, read, sum(distances))


def _in_batches(path: Path, header: bytes, lines: list[bytes]) -> list[float]:
    """The seconds, the size on the servers, and the two sums' times."""
    vault, batch, step, taken = (
        Vault.create(path),
        path.with_name("batch.csv"),
        -(-len(lines) // BATCHES),
        0.0,
    )
    for start in range(0, len(lines), step):
        batch.write_bytes(header + b"".join(lines[start : start + step]))
        taken += seconds(lambda: vault.append("flights", batch) if start else vault.put(batch, "flights"))  # noqa: B023
    return [taken, _size(path), *_sum_over_compacted(path, sum(map(_distance, lines)))]


def run() -> Iterator[Section]:
    paths, batched = [], []
    with tempfile.TemporaryDirectory() as scratch:
        header, *body = (csv := flights_csv(home := Path(scratch))).read_bytes().splitlines(keepends=True)
        Vault.create(home / "warm").put(csv)
        for copies in SIZES:
            csv.write_bytes(header + b"".join(lines := body * copies))
            paths.append(path := home / f"vault-{copies}")
            vault = Vault.create(path)
            put, size = seconds(lambda: vault.put(csv)), _size(path)  # noqa: B023
            batched.append([put, size, *_in_batches(home / "batches", header, lines)])
            shutil.rmtree(home / "batches")
        with ProcessPoolExecutor(len(SIZES), get_context("spawn")) as pool:
            single = list(pool.map(_single_rows, paths, repeat(header), repeat(body), SIZES))
        sums = [_sum_over_compacted(path, each.total) for path, each in zip(paths, single, strict=True)]
    means = [statistics.mean(each.written) / 1e3 for each in single]
    yield Section(
        f"{CHANGES:,} changes of one row",
        "Appends, updates and deletes in equal parts, at random rows, on five folders. Each table has a running "
        "program, and the two run at once. Bytes are all that any store was given or returned, manifests, locks and "
        "listings included. The rows are read, and the sums taken, after the changes; a read is the worst of "
        f"{_READS}. So few changes stay in the buffers: "
        "[changes](../changes.md#costs) says what it costs when they sink into the parts.",
        [
            "Rows",
            "kB written, mean",
            "kB, worst",
            "ms a change",
            "MB to read a row",
            "Sum, ms",
            "Compacted, ms",
        ],
        [
            [
                len(body) * copies,
                mean,
                max(each.written) / 1e3,
                each.seconds * 1e3,
                max(each.read) / 1e6,
                *(t * 1e3 for t in times),
            ]
            for copies, mean, each, times in zip(SIZES, means, single, sums, strict=True)
        ],
        [
            Target("kB written for a change", means[0], at_most=200),
            Target("The same on the larger table, over that", means[-1] / means[0], at_most=2),
            Target(
                "MB moved to read one row, at either size",
                max(max(each.read) for each in single) / 1e6,
                at_most=4,
            ),
            Target(
                "A sum over its time once compacted, at worst",
                max(slow / quick for slow, quick in sums),
                at_most=2,
            ),
        ],
    )
    yield Section(
        f"Appending in {BATCHES} batches",
        "The first batch is put and the others appended, in a running program; beside one `put` of the whole file.",
        ["Rows", "`put`, s", "Batches, s", "`put`, MB", "Batches, MB", "Sum, ms", "Compacted, ms"],
        [
            [len(body) * copies, put, taken, size / 1e6, grown / 1e6, slow * 1e3, quick * 1e3]
            for copies, (put, size, taken, grown, slow, quick) in zip(SIZES, batched, strict=True)
        ],
        [
            Target("Time over one `put`, at worst", max(each[2] / each[0] for each in batched), at_most=5),
            Target("Size over one `put`, at worst", max(each[3] / each[1] for each in batched), at_most=1.3),
            Target(
                "A sum over its time once compacted, at worst",
                max(each[4] / each[5] for each in batched),
                at_most=2,
            ),
        ],
    )
