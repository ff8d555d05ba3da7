"""The cell layout on flights.csv: recovery, put and repair beside their peers, and at ten times the rows."""

import os
import shutil
import statistics
import tempfile
from collections.abc import Callable, Iterator
from filecmp import cmp
from pathlib import Path

import zfec
from blake3 import blake3
from pyeclib.ec_iface import ECDriver
from Pyfhel import Pyfhel

from benchmarks.bench_layout import Bench
from benchmarks.commands import Measured, command, lose_two
from benchmarks.data import flights_csv, flights_numbers
from benchmarks.report import Section, Target, expect, race, seconds
from xcipher import Vault
from xcipher.he import Slots
from xcipher.layout import choose_layout
from xcipher.repository.shards import shard_size
from xcipher.vault.encryption import fresh_codec

TITLE = "Storage in the cell layout"
DISTANCE = 350217607
_ROUNDS = 5


def _recovery(numbers: dict[str, Slots]) -> Section:
    bench = Bench("cell", 5)
    layout, fresh = bench.layout, bench.layout.model.fresh
    for values in numbers.values():
        bench.store(values[: 2 * layout.capacity])
    stripes = [shards for array in bench.arrays for _, shards in array]
    data = [b"".join(shard[:3].tobytes() for shard in shards) for shards in stripes]
    isal = ECDriver(k=3, m=2, ec_type="isa_l_rs_vand")
    fragments = [isal.encode(each) for each in data]
    third = len(data[0]) // 3
    blocks = [
        zfec.Encoder(3, 5).encode([each[i * third : (i + 1) * third] for i in range(3)]) for each in data
    ]

    def ours(i: int) -> bytes | memoryview:
        survivors = {j: stripes[i][j] for j in (2, 3, 4)}
        return layout.rebuild(bench.arithmetic, survivors, (0, 1), layout.capacity, fresh)[1].data

    contenders: dict[str, tuple[Callable[[int], bytes | memoryview], bytes]] = {
        "X-Cipher": (ours, stripes[0][1].tobytes()),
        "ISA-L, `decode`": (lambda i: isal.decode(fragments[i][2:]), data[0]),
        "ISA-L, `reconstruct`": (lambda i: isal.reconstruct(fragments[i][2:], [0, 1])[1], fragments[0][1]),
        "zfec": (lambda i: zfec.Decoder(3, 5).decode(blocks[i][2:], [2, 3, 4])[1], blocks[0][1]),
    }

    def on_every_stripe(recover: Callable[[int], bytes | memoryview]) -> Callable[[], object]:
        return lambda: [len(recover(i)) for i in range(len(stripes))]

    for name, (recover, expected) in contenders.items():
        expect(bytes(recover(0)) == expected, name)
    rates = [
        sum(map(len, data)) / 1e6 / s
        for s in race(*(on_every_stripe(each) for each, _ in contenders.values()))
    ]
    return Section(
        "Two-server recovery in memory",
        f"{len(stripes)} full stripes, {sum(map(len, data)) / 1e6:.0f} MB of data ciphertext, with servers 0 and 1 of "
        "five lost. The Reed-Solomon codes are 3+2 over the same bytes; ISA-L is reached through pyeclib, whose "
        "`decode` also joins the data into one piece, while `reconstruct` returns just the lost fragments, "
        "as we do. One core, "
        "the numba loop loaded, no hashing; the median of five runs.",
        ["Code", "MB/s of data"],
        list(zip(contenders, rates, strict=True)),
        [
            Target(f"X-Cipher over {name}", rates[0] / rates[i], at_least=1.5)
            for i, name in enumerate(contenders)
            if "ISA-L" in name
        ],
    )


def _bare_put(numbers: dict[str, Slots], folder: Path) -> float:
    p, he = choose_layout("cell", 5, 1, 128).parameters, Pyfhel()
    he.contextGen(scheme="bgv", n=p.slots, t=p.t, sec=128, qi=p.primes)
    he.keyGen()
    folder.mkdir()

    def encrypt_and_write() -> None:
        for name, values in numbers.items():
            for start in range(0, values.size, p.slots):
                ciphertext = he.encryptBGV(values[start : start + p.slots])
                (folder / f"{name}-{start}").write_bytes(ciphertext.to_bytes("none"))

    taken = seconds(encrypt_and_write)
    shutil.rmtree(folder)
    return taken


def _bare_repair(vault: Path, folder: Path) -> float:
    survivors = [path for server in "024" for path in (vault / "servers" / server).glob("*/shards/*/*")]
    sizes = [
        path.stat().st_size for server in "13" for path in (vault / "servers" / server).glob("*/shards/*/*")
    ]
    filling = memoryview(os.urandom(max(sizes)))
    folder.mkdir()

    def read_and_write() -> None:
        for path in survivors:
            blake3(path.read_bytes()).digest()
        for index, size in enumerate(sizes):
            with open(folder / str(index), "wb", buffering=0) as file:
                file.write(filling[:size])
                os.fsync(file.fileno())

    taken = seconds(read_and_write)
    shutil.rmtree(folder)
    return taken


def _whole(csv: Path, numbers: dict[str, Slots], home: Path) -> Section:
    path, laps = home / "vault", []
    vault = Vault.create(path)
    for _ in range(_ROUNDS):
        puts = [_bare_put(numbers, home / "bare"), seconds(lambda: vault.put(csv))]
        vault.remove("flights")
        puts.append(command(path, "put", csv).seconds)
        repairs = [_bare_repair(path, home / "bare")]
        lose_two(path)
        repairs.append(seconds(vault.repair))
        lose_two(path)
        repairs.append(command(path, "repair").seconds)
        expect(vault["flights"].sum("distance") == DISTANCE, "the sum")
        stored = vault["flights"].stored_bytes
        vault.remove("flights")
        laps.append(puts + repairs)
    times = [statistics.median(column) for column in zip(*laps, strict=True)]
    rows = {"put": times[:3], "repair": times[3:]}
    layout = choose_layout("cell", 5, 1, 128)
    per_value = (
        sum(shard_size(fresh_codec(layout, layout.capacity, sealed=False), j) for j in range(5))
        / layout.capacity
    )
    return Section(
        "Whole put and repair",
        f"Seconds, on all cores; the median of {_ROUNDS} runs. flights.csv takes {stored / 1e6:.0f} MB on five "
        "folders of one disk. The bare put is one process that encrypts the 14 columns of numbers, already parsed, "
        "with Pyfhel and writes them without syncing; `put` also parses the file, encrypts text and presence, adds "
        "parity, hashes and syncs. The bare repair is one thread that reads and hashes three servers' shards, and "
        "writes and syncs as many files and bytes as two servers lost; `repair` also reads back what it wrote. The "
        "command's time includes starting Python and its workers.",
        ["", "Bare", "Call in a running program", "Command"],
        [[name, *row] for name, row in rows.items()],
        [
            *(
                Target(f"`{name}` {how} over the bare one", rows[name][column] / rows[name][0], at_most=limit)
                for name, limit in (("put", 1.5), ("repair", 2))
                for column, how in ((1, "call"), (2, "command"))
            ),
            Target("Stored bytes per value in full stripes, parity included", per_value, at_most=85),
        ],
    )


def _life_cycle(csv: Path, home: Path, copies: int) -> dict[str, Measured]:
    header, _, body = csv.read_bytes().partition(b"\n")
    (home := home / f"times-{copies}").mkdir()
    source, vault = home / "flights.csv", home / "vault"
    source.write_bytes(header + b"\n" + body * copies)
    command(vault, "init")
    measured = {"put": command(vault, "put", source), "check": command(vault, "check")}
    lose_two(vault)
    measured["repair"] = command(vault, "repair")
    measured["get"] = command(vault, "get", "flights", "-o", home / "back.csv")
    measured["sum"] = command(vault, "sum", "flights", "distance")
    expect(
        cmp(source, home / "back.csv", shallow=False) and int(measured["sum"].output) == copies * DISTANCE,
        "get or sum",
    )
    shutil.rmtree(home)
    return measured


def _tenfold(csv: Path, home: Path) -> Section:
    once, tenfold = _life_cycle(csv, home, 1), _life_cycle(csv, home, 10)
    pairs = {name: (once[name], tenfold[name]) for name in once}
    return Section(
        "Ten times the rows",
        "One run of each command. Memory is the peak of its largest process.",
        ["Command", "Seconds", "Seconds at 10×", "MB", "MB at 10×"],
        [[name, a.seconds, b.seconds, a.peak_megabytes, b.peak_megabytes] for name, (a, b) in pairs.items()],
        [
            Target(
                "Growth in time, worst command",
                max(b.seconds / a.seconds for a, b in pairs.values()),
                at_most=11,
            ),
            Target(
                "Growth in memory, worst command",
                max(b.peak_megabytes / a.peak_megabytes for a, b in pairs.values()),
                at_most=1.5,
            ),
            Target("Largest process, MB", max(b.peak_megabytes for b in tenfold.values()), at_most=1000),
        ],
    )


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as scratch:
        csv = flights_csv(home := Path(scratch))
        numbers = flights_numbers(csv)
        yield _recovery(numbers)
        yield _whole(csv, numbers, home)
        yield _tenfold(csv, home)
