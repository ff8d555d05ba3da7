"""The demo: real servers on a bad link, two kills, a repair without the secret key, and a server that lies."""

import random
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from decimal import Decimal
from pathlib import Path
from typing import Any

from xcipher.demo.cluster import ServerProcess
from xcipher.demo.outsourcing import outsource
from xcipher.errors import InputError, IntegrityError
from xcipher.repository.health.report import Report
from xcipher.table import ReadOptions, Source, TableSchema, open_source, read_dataset
from xcipher.vault.owner import Vault
from xcipher.vault.role import Evaluator

SERVERS, VICTIMS = 5, (1, 3)
LOSS, CORRUPTION = 0.10, 0.02
_NAME = "table"
_LAYOUTS = {
    "column": "The paper's column layout: each column of the X-Code is one ciphertext",
    "cell": "The cell layout: each cell is a ciphertext, and repairs are exact to the bit",
}


def _write_sample(path: Path) -> Path:
    """Made-up sales, with text, decimals and missing values."""
    draw = random.Random(5)
    rows = (
        f"{draw.choice(['north', 'south', 'east', 'west'])},{draw.randint(1, 40)},"
        + ("NA" if draw.random() < 0.02 else f"{draw.randint(100, 99_999) / 100:.2f}")
        for _ in range(5000)
    )
    path.write_text("\n".join(["region,units,price", *rows, ""]))
    return path


def _in_clear(source: Source) -> Any:
    """The file as the vault reads it, with no encryption or servers in between."""
    streams = defaultdict(list)
    for number, values in source.chunks():
        streams[number].append(values)
    return read_dataset(source.schema, lambda number: iter(streams[number]))


def draw_servers(report: Report) -> str:
    """One X-Code block, a server to a column: three rows of data over two of parity."""

    def line(label: str, alive: str, lost: str) -> str:
        cells = ((alive if server.state == "ok" else lost).format(server.index) for server in report.servers)
        return f"   {label:>7} " + "".join(cell.center(10) for cell in cells).rstrip()

    data, parity = line("data", "[ d d d ]", "x"), line("parity", "[ p p p ]", "x")
    return "\n".join(
        [line("", "server {}", "server {}"), *[data] * (SERVERS - 2), parity, parity, line("", "ok", "LOST")]
    )


def _act(layout: str, file: Path, home: Path, stack: ExitStack, tell: Callable[[str], None]) -> None:
    def start(name: str) -> ServerProcess:
        return stack.enter_context(ServerProcess(home / name, loss=LOSS, corruption=CORRUPTION))

    servers = [start(f"server-{index}") for index in range(SERVERS)]
    tell(f"1. Five servers run as processes {', '.join(str(server.pid) for server in servers)}.")
    vault = Vault.create(home / "vault", servers=[server.url for server in servers], layout=layout)
    source = open_source(file, ReadOptions(), max_bits=vault.settings["value_bits"])
    stored = vault.put(file, _NAME)
    relays = [server.relay for server in servers if server.relay]
    tell(
        f"2. {stored.shape[0]:,} rows went to them as {stored.stored_bytes / 1e6:.0f} MB of ciphertext. On the way, "
        f"{sum(relay.counts.dropped for relay in relays):,} packets were dropped and "
        f"{sum(relay.counts.corrupted for relay in relays):,} corrupted."
    )
    for index in VICTIMS:
        servers[index].kill()
        shutil.rmtree(servers[index].folder)
    tell(f"3. Servers {VICTIMS[0]} and {VICTIMS[1]} are killed with SIGKILL, and their disks wiped.")

    # The evaluator gets a vault folder of its own, with no owner/ in it.
    outside = home / "outside"
    outside.mkdir()
    (home / "vault" / "evaluator").rename(outside / "evaluator")
    evaluator = Evaluator(outside)
    tell(draw_servers(evaluator.status()))
    spares = {index: start(f"spare-{index}") for index in VICTIMS}
    report = evaluator.repair({index: spare.url for index, spare in spares.items()})
    left = report.datasets[0].repairs_left
    tell(
        f"4. Without the secret key, the evaluator rebuilt {report.rebuilt_shards} shards onto two new servers. "
        f"Repairs left: {'unlimited' if left is None else left}."
    )
    tell(draw_servers(report))

    plain = _in_clear(source)
    assert isinstance(source.schema, TableSchema)
    numbers = sorted((c for c in source.schema.columns if not c.text), key=lambda c: c.presence is None)
    for column in numbers[:1]:
        total = vault.reveal(evaluator[_NAME].sum(column.name))
        if total != sum(Decimal(value or 0) for value in plain[column.name]):
            raise IntegrityError(f"the encrypted sum of {column.name!r} differs from the plaintext's.")
        tell(f"5. The sum of {column.name!r}, computed under encryption, is {total:f}, as in the plaintext.")
    (outside / "evaluator").rename(home / "vault" / "evaluator")
    if vault.get(_NAME) != plain:
        raise IntegrityError("the recovered table differs from the plaintext.")
    tell(
        f"{5 + len(numbers[:1])}. All {sum(map(len, plain.values())):,} cells are back, and equal the plaintext."
    )
    if layout == "cell" and numbers:
        running = [spares.get(index, server) for index, server in enumerate(servers)]
        outsource(vault, _NAME, plain, numbers[0].name, running, home, tell, first_step=7)


def run_demo(file: Path | None, tell: Callable[[str], None]) -> None:
    """Raises if anything differs from the plaintext. Leaves no file or process behind."""
    with tempfile.TemporaryDirectory(prefix="xcipher-demo-") as scratch:
        if file is None:
            file = _write_sample(Path(scratch) / "sales.csv")
        elif not file.is_file() or not isinstance(
            open_source(file, ReadOptions(), max_bits=40).schema, TableSchema
        ):
            raise InputError(f"the demo needs a CSV file, and {file} is not one.")
        tell(f"Every link drops {LOSS:.0%} of its packets and corrupts {CORRUPTION:.0%}.")
        for layout, title in _LAYOUTS.items():
            start = time.monotonic()
            tell(f"\n{title}\n{'-' * len(title)}")
            with ExitStack() as stack:
                _act(layout, file, Path(scratch) / layout, stack, tell)
            tell(f"That took {time.monotonic() - start:.0f} s.")
