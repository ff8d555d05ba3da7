"""More workers and more servers, and what they suggest for a billion values."""

import shutil
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.commands import lose_two
from benchmarks.dask_cluster import DaskCluster
from benchmarks.report import Plot, Section, expect, race, seconds
from xcipher import Vault
from xcipher.layout import choose_layout

TITLE = "Scaling"
SERVERS, WORKERS = (5, 7, 11, 13), (1, 2)
ABOUT_VALUES, BILLION = 4_700_000, 10**9
GIGABIT = 125e6


class Rates(NamedTuple):
    """Millions of values a second."""

    put: float
    check: float
    repair: float
    dot: float


def _measure(home: Path, n: int, workers: int, cluster: DaskCluster) -> tuple[Rates, float]:
    capacity = choose_layout("cell", n, 1, 128).capacity
    x = np.arange(2 * round(ABOUT_VALUES / capacity / 2) * capacity) % 1000
    Vault.create(home, servers=n)
    vault = Vault(home, jobs=workers, executor=cluster.client)
    put = seconds(lambda: vault.put(x, "x"))
    array, repairs = vault["x"], []
    for _ in range(3):
        lose_two(home)
        repairs.append(seconds(vault.repair))
    check, dot = race(vault.check, lambda: array.dot(array), rounds=3)
    expect(array.dot(array) == int(x @ x), "the dot product")
    per_value = array.stored_bytes / x.size
    shutil.rmtree(home)
    return Rates(*(x.size / 1e6 / s for s in (put, check, statistics.median(repairs), dot))), per_value


def run() -> Iterator[Section]:
    rates, per_value = {}, {}
    for workers in WORKERS:
        with tempfile.TemporaryDirectory() as home, DaskCluster(Path(home) / "dask", workers) as cluster:
            for n in SERVERS:
                rates[n, workers], per_value[n] = _measure(Path(home) / "vault", n, workers, cluster)
    yield Section(
        "Millions of values a second",
        f"About {ABOUT_VALUES / 1e6} million values in full stripes of the cell layout, on folders of one disk. `put` "
        "runs on local workers, once; the rest on Dask workers of one thread, the median of three. Repair rebuilds "
        "two servers, and Dask's workers prove the sum of squares. "
        "The scheduler and the client share the same cores, and one worker already hashes and writes "
        "on several threads, so a second one adds little here, and can even lose.",
        ["n", "Workers", "Stored bytes per value", "put", "check", "repair", "Sum of squares"],
        [[n, workers, per_value[n], *rates[n, workers]] for n in SERVERS for workers in WORKERS],
        plot=Plot(
            "scaling",
            "servers",
            "million values a second",
            {
                f"{name}, {workers} worker{'s' * (workers > 1)}": [
                    (n, getattr(rates[n, workers], name)) for n in SERVERS
                ]
                for name in ("put", "repair", "dot")
                for workers in WORKERS
            },
        ),
    )
    stored = {n: per_value[n] * BILLION for n in SERVERS}
    traffic = {n: stored[n] * (n + 2) / n for n in SERVERS}
    yield Section(
        "Estimate for 10⁹ values",
        "**An estimate, not a measurement**: the two-worker rates above, multiplied out. A repair of two servers "
        "reads the survivors, writes the lost shards and reads them back. The last column is that traffic over one "
        "link of 1 Gbit/s. Where it exceeds the local time, the workers' network is the first limit, and more workers "
        "on links of their own raise it until the two new servers' links are full. The measured runs were read from "
        "the page cache, so disks would slow the local time too. The list of shards, of under 1 kB a stripe at n=5, "
        "stays within its limit of 64 MiB.",
        [
            "n",
            "Stored GB",
            "put, minutes",
            "Repair traffic, GB",
            "Repair, minutes",
            "Repair at 1 Gbit/s, minutes",
        ],
        [
            [
                *(n, stored[n] / 1e9, BILLION / 1e6 / rates[n, 2].put / 60, traffic[n] / 1e9),
                *(BILLION / 1e6 / rates[n, 2].repair / 60, traffic[n] / GIGABIT / 60),
            ]
            for n in SERVERS
        ],
    )
