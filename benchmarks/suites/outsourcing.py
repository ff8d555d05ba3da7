"""Five chunk servers that compute, prove and rebuild: what the client moves, and how long it waits."""

import os
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow
import pyarrow.parquet
from blake3 import blake3
from pyarrow.parquet import encryption

from benchmarks.data import flights_csv, flights_numbers
from benchmarks.flights import DISTANCE, ROWS, repeated
from benchmarks.release import unpack_release
from benchmarks.report import Section, Target, expect, race
from benchmarks.served import Served
from xcipher import Vault
from xcipher.he import Slots

TITLE = "Outsourcing"
_COPIES, _ROUNDS = 10, 3
_SUM, _DOT = ("sum", "flights", "distance"), ("dot", "flights", "distance", "sched_dep_time")
_COMMANDS = {"sum": (*_SUM, "--strict"), "dot": (*_DOT, "--strict"), "audit": ("audit",)}
_RELEASES_COMMANDS = {"sum": _SUM, "dot": _DOT, "audit": ("check",)}
_TRAFFIC_GOALS = {"sum": 2.5, "dot": 7, "audit": 3}


@dataclass(frozen=True)
class _Figures:
    """At one size. `traffic` and `seconds` are by command, and `audit` is the call beside the bare reading."""

    traffic: dict[str, int]
    seconds: dict[str, float]
    audit: list[float]
    rebuilt_bytes: int


def _hash_files(paths: list[Path]) -> list[bytes]:
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(lambda path: blake3(path.read_bytes()).digest(), paths))


def _timed(served: Served, arguments: tuple[str, ...], expected: int | None, rounds: int) -> float:
    runs = [served.run(*arguments) for _ in range(rounds)]
    expect(expected is None or all(int(run.output) == expected for run in runs), arguments[0])
    return statistics.median(run.seconds for run in runs)


def _measure(served: Served, answers: dict[str, int]) -> _Figures:
    traffic = {name: served.traffic(partial(served.run, *each)) for name, each in _COMMANDS.items()}
    seconds = {name: _timed(served, each, answers.get(name), _ROUNDS) for name, each in _COMMANDS.items()}
    vault, shards = Vault(served.path), [path for index in range(5) for path in served.shards(index)]
    audit = race(lambda: expect(vault.audit().verified, "the audit"), partial(_hash_files, shards))
    lost, rebuilt_bytes = _hash_files(served.shards(1)), sum(path.stat().st_size for path in served.shards(1))
    served.wipe(1)
    traffic["repair"] = served.traffic(served.repair)
    expect(_hash_files(served.shards(1)) == lost, "the repair")
    return _Figures(traffic, seconds, audit, rebuilt_bytes)


def _traffic(once: _Figures, tenfold: _Figures) -> Section:
    growth = max(tenfold.traffic[name] / once.traffic[name] for name in _COMMANDS)
    repair = max(100 * each.traffic["repair"] / each.rebuilt_bytes for each in (once, tenfold))
    rows: list[list[str | float]] = [
        [name, once.traffic[name] / 1e6, tenfold.traffic[name] / 1e6] for name in once.traffic
    ]
    return Section(
        "The client's traffic",
        "MB of UDP payload both ways, counted by relays between the client and five chunk servers on loopback, with "
        "handshakes, manifests and the transport's repair packets. `sum` and `dot` are verified, and `audit` covers "
        "every cell. `repair` rebuilds one wiped server, which reaches its peers directly.",
        ["", "flights.csv", "Ten times the rows"],
        [*rows, ["bytes rebuilt", once.rebuilt_bytes / 1e6, tenfold.rebuilt_bytes / 1e6]],
        [
            *(
                Target(f"`{n}`, MB", once.traffic[n] / 1e6, at_most=goal)
                for n, goal in _TRAFFIC_GOALS.items()
            ),
            Target("Growth at ten times the rows, worst of those", growth, at_most=1.2),
            Target("`repair`, in percent of the bytes rebuilt, worse size", repair, at_most=2),
        ],
    )


def _audit(once: _Figures, tenfold: _Figures) -> Section:
    sizes = {"flights.csv": once.audit, "Ten times the rows": tenfold.audit}
    return Section(
        "A full audit",
        "Seconds, from the page cache; the median of five runs. The audit is a call in a running program, and its "
        "five servers share this machine's cores with it. The bare reading hashes every shard with BLAKE3, on a "
        "thread for each core.",
        ["", "Audit", "Bare read and hash"],
        [[name, *times] for name, times in sizes.items()],
        [
            Target(f"{name}: time over the bare one", a / bare, at_most=1.5)
            for name, (a, bare) in sizes.items()
        ],
    )


def _whole(once: _Figures, tenfold: _Figures, release: dict[str, float]) -> Section:
    return Section(
        "Whole commands",
        f"Seconds, start-up included, with the client and five servers sharing the cores; the median of {_ROUNDS} "
        "runs. The release fetches the shards of a vault of its own from today's servers. Its `check`, which is run "
        "once, stands beside `audit`.",
        ["", "flights.csv", "Ten times the rows", "Release, ten times the rows"],
        [[name, once.seconds[name], tenfold.seconds[name], release[name]] for name in _COMMANDS],
        [
            Target(f"Speed of `{name}` over the release's", release[name] / tenfold.seconds[name], at_least=3)
            for name in _COMMANDS
        ],
    )


class _KeysInTheFile(encryption.KmsClient):  # type: ignore[misc]
    """Stands in for a key service, since only the file's size matters."""

    def __init__(self, _: object) -> None:
        super().__init__()

    def wrap_key(self, key: bytes, _: str) -> str:
        return key.hex()


def _parquet_bytes(values: Slots, path: Path) -> int:
    properties = encryption.CryptoFactory(_KeysInTheFile).file_encryption_properties(
        encryption.KmsConnectionConfig(),
        encryption.EncryptionConfiguration(footer_key="footer", column_keys={"column": ["values"]}),
    )
    table = pyarrow.table({"values": values})
    pyarrow.parquet.write_table(table, path, compression="zstd", encryption_properties=properties)
    return path.stat().st_size


def _parquet(numbers: dict[str, Slots], home: Path, once: _Figures, tenfold: _Figures) -> Section:
    per_row = (tenfold.traffic["sum"] - once.traffic["sum"]) / ((_COPIES - 1) * ROWS)
    fixed = once.traffic["sum"] - per_row * ROWS
    rows: list[list[str | float]] = []
    for name in ("month", "distance", "arr_time"):
        fetched = _parquet_bytes(numbers[name], home / "column.parquet") / ROWS
        rows.append([name, fetched, fixed / (fetched - per_row) / 1e6 if fetched > per_row else "never"])
    return Section(
        "Beside fetching an encrypted Parquet column",
        f"By the traffic above, a verified sum in a table like flights.csv moves {fixed / 1e6:.2f} MB and "
        f"{per_row:.3f} bytes a row. Each column is written alone by pyarrow, with zstd and Parquet's AES-GCM, and "
        "the file's size stands for fetching it. The last figure is where the two lines cross: **an extrapolation**.",
        ["Column", "Parquet, bytes a row", "The sum moves less from so many million rows"],
        rows,
    )


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as scratch:
        csv = flights_csv(home := Path(scratch))
        numbers = flights_numbers(csv)
        answers = {"sum": DISTANCE, "dot": int(numbers["distance"] @ numbers["sched_dep_time"])}
        with Served(home / "once", csv) as served:
            once = _measure(served, answers)
        (home / "large").mkdir()
        large, answers = repeated(csv, _COPIES, home / "large"), {n: _COPIES * a for n, a in answers.items()}
        with Served(home / "tenfold", large) as served:
            tenfold = _measure(served, answers)
        yield _traffic(once, tenfold)
        yield _parquet(numbers, home, once, tenfold)
        yield _audit(once, tenfold)
        with Served(home / "released", large, unpack_release(home)) as served:
            release = {
                name: _timed(served, each, answers.get(name), 1 if name == "audit" else _ROUNDS)
                for name, each in _RELEASES_COMMANDS.items()
            }
        yield _whole(once, tenfold, release)
