"""TPC-H Q1 and Q6 on five chunk servers, against DuckDB on the plaintext."""

import json
import math
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import duckdb
import psutil

from benchmarks.commands import Measured, command
from benchmarks.memory import peak_bytes
from benchmarks.report import Section, Target, expect, race
from xcipher.demo.cluster import ServerProcess
from xcipher.vault.keys.config import EVALUATOR, OWNER, Config

TITLE = "SQL"
SCALES = (0.1, 1.0)
HE3DB_ROWS, HE3DB_SECONDS = 64, 53
_MOST_RUNS, _ENOUGH_SECONDS = 3, 20


@dataclass(frozen=True)
class Query:
    """A query of TPC-H, and how lineitem is stored for it."""

    name: str
    depth: int
    columns: str
    by: tuple[str, ...]
    text: str


Q6 = Query(
    "Q6",
    1,
    "l_quantity, l_extendedprice, l_discount, l_shipdate",
    ("year(l_shipdate)", "l_discount", "l_quantity"),
    """SELECT sum(l_extendedprice * l_discount) AS revenue FROM lineitem
    WHERE year(l_shipdate) = 1994 AND l_discount BETWEEN 0.06 - 0.01 AND 0.06 + 0.01 AND l_quantity < 24""",
)
Q1 = Query(
    "Q1",
    2,
    "l_quantity, l_extendedprice, l_discount, l_tax, l_returnflag, l_linestatus, l_shipdate",
    ("l_returnflag", "l_linestatus", "l_shipdate"),
    """SELECT l_returnflag, l_linestatus, sum(l_quantity) AS sum_qty, sum(l_extendedprice) AS sum_base_price,
        sum(l_extendedprice * (1 - l_discount)) AS sum_disc_price,
        sum(l_extendedprice * (1 - l_discount) * (1 + l_tax)) AS sum_charge,
        avg(l_quantity) AS avg_qty, avg(l_extendedprice) AS avg_price, avg(l_discount) AS avg_disc,
        count(*) AS count_order
    FROM lineitem WHERE l_shipdate <= DATE '1998-12-01' - INTERVAL '90' DAY
    GROUP BY l_returnflag, l_linestatus ORDER BY l_returnflag, l_linestatus""",
)


@dataclass(frozen=True)
class Stored:
    """One `put`, and the bytes that it left on the servers."""

    put: Measured
    size: int


@dataclass(frozen=True)
class Trial:
    """One query at one scale. `peak_megabytes` is of the command's largest process, or of the largest server."""

    query: Query
    rows: int
    plain: Stored
    grouped: Stored
    seconds: float
    traffic: float
    peak_megabytes: float
    duckdb_seconds: float


def generate(home: Path, scale: float) -> duckdb.DuckDBPyConnection:
    """DuckDB, with lineitem in memory."""
    program = shutil.which("tpchgen-cli", path=Path(sys.executable).parent) or "tpchgen-cli"
    options = [f"--scale-factor={scale}", "--tables=lineitem", f"--output-dir={home}"]
    subprocess.run([program, "parquet", *options], check=True, capture_output=True)
    duck = duckdb.connect()
    duck.read_parquet(str(home / "lineitem.parquet")).select(Q1.columns).create("lineitem")
    (home / "lineitem.parquet").unlink()
    return duck


def store(vault: Path, folders: Sequence[Path], file: Path, depth: int, by: Sequence[str]) -> Stored:
    def held() -> int:
        return sum(path.stat().st_size for folder in folders for path in folder.rglob("*") if path.is_file())

    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
    command(vault, "init", "--depth", depth, *(f"--store={folder}" for folder in folders))
    return Stored(command(vault, "put", file, *(f"--by={each}" for each in by)), held())


def reach_through(vault: Path, servers: Sequence[ServerProcess]) -> None:
    """The vault's folders are from now on reached through the chunk servers that serve them."""
    for role in (vault / OWNER, vault / EVALUATOR):
        replace(Config.load(role), servers=tuple(server.url for server in servers)).save(role)


def agrees(ours: str, theirs: Any) -> bool:
    if isinstance(theirs, float):
        return math.isclose(float(ours), theirs, rel_tol=1e-14)
    return ours == theirs if isinstance(theirs, str) else Decimal(ours) == theirs


def ask(vault: Path, query: Query, expected: list[tuple[Any, ...]]) -> Measured:
    measured = command(vault, "sql", query.text, "--no-fetch", "--strict", "--json")
    answer = json.loads(measured.output)
    pairs = [pair for rows in zip(answer["rows"], expected, strict=True) for pair in zip(*rows, strict=True)]
    expect(answer["verified"] and pairs and all(agrees(*pair) for pair in pairs), query.name)
    return measured


def trial(duck: duckdb.DuckDBPyConnection, query: Query) -> Trial:
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as running:
        home = Path(scratch)
        duck.table("lineitem").select(query.columns).write_csv(str(file := home / "lineitem.csv"))
        servers = [ServerProcess(home / str(index), loss=0) for index in range(5)]
        folders = [server.folder for server in servers]
        plain = store(home / "plain", folders, file, query.depth, ())
        grouped = store(vault := home / "grouped", folders, file, query.depth, query.by)
        reach_through(vault, [running.enter_context(server) for server in servers])
        expected = duck.sql(query.text).fetchall()
        runs: list[Measured] = []
        while len(runs) < _MOST_RUNS and sum(run.seconds for run in runs) < _ENOUGH_SECONDS:
            runs.append(ask(vault, query, expected))
        traffic = sum(sum(server.traffic) for server in servers) / len(runs)
        peaks = [peak_bytes(psutil.Process(server.pid)) / 1e6 for server in servers]
    (duckdb_seconds,) = race(lambda: duck.sql(query.text).fetchall())
    return Trial(
        query,
        len(duck.table("lineitem")),
        plain,
        grouped,
        statistics.median(run.seconds for run in runs),
        traffic,
        max(*peaks, *(run.peak_megabytes for run in runs)),
        duckdb_seconds,
    )


def queries_section(trials: Sequence[Trial]) -> Section:
    q6, q1 = ([each for each in trials if each.query is query] for query in (Q6, Q1))
    rows: list[list[str | int | float]] = [
        [t.query.name, t.rows, t.seconds, t.traffic / 1e6, t.peak_megabytes, t.duckdb_seconds]
        for t in q6 + q1
    ]
    return Section(
        "TPC-H Q6 and Q1",
        "The whole command `xcipher sql --no-fetch --strict`, on lineitem from tpchgen-cli, with five chunk servers on "
        f"this machine: the median of {_MOST_RUNS} runs, or of fewer once they have taken {_ENOUGH_SECONDS} s. Answers "
        "are verified, and equal DuckDB's: sums and counts exactly, means to 14 digits. Traffic is UDP payload both "
        "ways, counted by relays. DuckDB has the plaintext in memory, and its time is the query's alone.\n\n"
        f"Q6 is stored by {', '.join(f'`{by}`' for by in Q6.by)}, and asks for `year(l_shipdate) = 1994`. The discount "
        "is one of its keys, so the servers only add up prices. Q1 is stored by "
        f"{', '.join(f'`{by}`' for by in Q1.by)} in a vault of depth 2, and the servers multiply three columns.\n\n"
        f"From another run, of another system: HE3DB took {HE3DB_SECONDS} s on one core for Q6 on {HE3DB_ROWS} rows. "
        "It compares under encryption, so it needs no `--by`.",
        ["Query", "Rows", "Seconds", "Traffic, MB", "Largest process, MB", "DuckDB on plaintext, seconds"],
        rows,
        [
            Target(f"Seconds for Q6 on {q6[-1].rows:,} rows", q6[-1].seconds, at_most=10),
            Target("Its traffic, MB", q6[-1].traffic / 1e6, at_most=15),
            Target(
                f"Its traffic over that on {q6[0].rows:,} rows", q6[-1].traffic / q6[0].traffic, at_most=1.2
            ),
            Target("Largest process, MB", max(each.peak_megabytes for each in trials), at_most=1000),
        ],
    )


def storing_section(trials: Sequence[Trial]) -> Section:
    rows: list[list[str | int | float]] = [
        [
            *(t.query.name, t.rows, t.plain.size / 1e6, t.grouped.size / 1e6),
            *(t.plain.put.seconds, t.grouped.put.seconds, t.grouped.put.peak_megabytes),
        ]
        for t in trials
    ]
    targets = []
    for t in (each for each in trials if each.rows == trials[-1].rows):
        where = f"with `--by` over without, {t.query.name} on {t.rows:,} rows"
        targets.append(Target(f"Stored bytes {where}", t.grouped.size / t.plain.size, at_most=1.15))
        targets.append(Target(f"Time {where}", t.grouped.put.seconds / t.plain.put.seconds, at_most=1.5))
    peak = max(each.grouped.put.peak_megabytes for each in trials)
    return Section(
        "What `--by` costs",
        "One run of the whole command `xcipher put` with `--by`, and one without, straight into the servers' folders. "
        "The CSV file has only the columns that the query reads: 4 of lineitem's 16 for Q6, and 7 for Q1.",
        [
            "For",
            "Rows",
            "Stored, MB",
            "With `--by`",
            "Seconds",
            "With `--by`",
            "Largest process with `--by`, MB",
        ],
        rows,
        [*targets, Target("Largest process, MB", peak, at_most=1000)],
    )


def run(scales: Sequence[float] = SCALES) -> Iterator[Section]:
    trials = []
    for scale in scales:
        with tempfile.TemporaryDirectory() as scratch, generate(Path(scratch), scale) as duck:
            trials += [trial(duck, query) for query in (Q6, Q1)]
    yield queries_section(trials)
    yield storing_section(trials)
