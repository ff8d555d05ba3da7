"""The cell layout on flights.csv: bytes, recovery and whole commands beside the release, and ten times the rows."""

import os
import shutil
import statistics
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from filecmp import cmp
from pathlib import Path

import numpy as np
import zfec
from pyeclib.ec_iface import ECDriver

from benchmarks.commands import TODAY, Measured, command, lose_two, on_call
from benchmarks.data import flights_csv
from benchmarks.flights import DISTANCE, repeated
from benchmarks.release import unpack_release
from benchmarks.report import Section, Target, expect, race
from xcipher import Vault
from xcipher.layout.codecs import SeededCodec
from xcipher.vault.encryption import fresh_codec

TITLE = "Storage in the cell layout"
_ROUNDS, _STRIPES, _RAW_BYTES, _COPIES = 3, 28, 32 << 20, 10

_RELEASES_RECOVERY = """
import sys, numpy
from benchmarks.bench_layout import Bench
from benchmarks.report import expect

bench = Bench("cell", 5)
layout = bench.layout
bench.store(numpy.arange(int(sys.argv[1]) * layout.capacity) % 1000)
stripes = [shards for _, shards in bench.arrays[0]]

def recover(shards):
    survivors = {j: shards[j] for j in (2, 3, 4)}
    return layout.rebuild(bench.evaluator, survivors, (0, 1), layout.capacity, layout.model.fresh)[1]

expect(numpy.array_equal(recover(stripes[0]), stripes[0][1]), "the release")
for _ in sys.stdin:
    print(sum(len(recover(shards)) for shards in stripes), flush=True)
"""


def _bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def _sizes(csv: Path, home: Path, release: Path) -> Section:
    values = np.arange(10 * 122_880) % 1000
    np.save(numbers := home / "numbers.npy", values)
    (raw := home / "random.bin").write_bytes(os.urandom(_RAW_BYTES))
    inputs: dict[str, tuple[list[object], int, float]] = {
        "Bytes a value, ten full stripes": ([numbers], values.size, 35),
        "flights.csv, MB": ([csv], 10**6, 230),
        f"A raw file of {_RAW_BYTES >> 20} MiB, times its size": ([raw, "--raw"], _RAW_BYTES, 1.9),
    }
    sizes = defaultdict(list)
    for code in (TODAY, release):
        command(vault := home / "sizes", "init", code=code)
        for name, (arguments, unit, _) in inputs.items():
            before = _bytes_in(vault / "servers")
            command(vault, "put", *arguments, code=code)
            sizes[name].append((_bytes_in(vault / "servers") - before) / unit)
        shutil.rmtree(vault)
    return Section(
        "Stored bytes",
        "Every file on five servers: parity, tags and manifests included. The raw file is random, and so does not "
        "compress.",
        ["", "X-Cipher", "Release"],
        [[name, *row] for name, row in sizes.items()],
        [Target(name, sizes[name][0], at_most=limit) for name, (_, _, limit) in inputs.items()],
    )


def _recovery(home: Path, release: Path) -> Section:
    keys = Vault.create(home / "keys").engine.keys
    layout = keys.config.layout
    codec = fresh_codec(layout, layout.capacity, sealed=False)  # One seed will do, as nothing is stored.
    assert isinstance(codec, SeededCodec)
    values = np.arange(layout.capacity) % 1000
    stripes = [codec.encrypt(keys.data.decryptor(), values, keys.tags, keys.tags)[0] for _ in range(_STRIPES)]
    data = [b"".join(shard[:3].tobytes() for shard in shards) for shards in stripes]
    isal, third = ECDriver(k=3, m=2, ec_type="isa_l_rs_vand"), len(data[0]) // 3
    fragments = [isal.encode(each) for each in data]
    blocks = [
        zfec.Encoder(3, 5).encode([each[i * third : (i + 1) * third] for i in range(3)]) for each in data
    ]

    def ours(i: int) -> memoryview:
        return codec.rebuild({j: stripes[i][j] for j in (2, 3, 4)}, (0, 1))[1].data

    contenders: dict[str, tuple[Callable[[int], bytes | memoryview], bytes]] = {
        "X-Cipher": (ours, stripes[0][1].tobytes()),
        "ISA-L, `decode`": (lambda i: isal.decode(fragments[i][2:]), data[0]),
        "ISA-L, `reconstruct`": (lambda i: isal.reconstruct(fragments[i][2:], [0, 1])[1], fragments[0][1]),
        "zfec": (lambda i: zfec.Decoder(3, 5).decode(blocks[i][2:], [2, 3, 4])[1], blocks[0][1]),
    }

    def on_every_stripe(recover: Callable[[int], bytes | memoryview]) -> Callable[[], object]:
        return lambda: [len(recover(i)) for i in range(_STRIPES)]

    for name, (recover, expected) in contenders.items():
        expect(bytes(recover(0)) == expected, name)
    with on_call("-c", _RELEASES_RECOVERY, _STRIPES, code=release) as releases:
        laps = race(*(on_every_stripe(recover) for recover, _ in contenders.values()), releases, rounds=25)
    taken = dict(zip([*contenders, "Release"], laps, strict=True))
    return Section(
        "Two-server recovery in memory",
        f"{_STRIPES} full stripes, with servers 0 and 1 of five lost. The Reed-Solomon codes are 3+2 over X-Cipher's "
        f"{sum(map(len, data)) / 1e6:.0f} MB of data cells; ISA-L is reached through pyeclib, whose `decode` also "
        "joins the data into one piece, while `reconstruct` returns just the lost fragments, as we do. The release "
        "recovers as many values from its larger cells, in a process of its own. One core, loops loaded, no hashing; "
        "the median of 25 runs, taken in turns.",
        ["Code", "Million values a second"],
        [[name, _STRIPES * layout.capacity / 1e6 / each] for name, each in taken.items()],
        [Target("Speed over the release's", taken["Release"] / taken["X-Cipher"], at_least=1.5)],
    )


def _life_cycle(csv: Path, copies: int, home: Path, code: Path = TODAY) -> dict[str, Measured]:
    (home := home / "life").mkdir()
    source, vault = repeated(csv, copies, home), home / "vault"
    command(vault, "init", code=code)
    measured = {"put": command(vault, "put", source, code=code), "check": command(vault, "check", code=code)}
    lose_two(vault)
    measured["repair"] = command(vault, "repair", code=code)
    measured["get"] = command(vault, "get", "flights", "-o", home / "back.csv", code=code)
    measured["sum"] = command(vault, "sum", "flights", "distance", code=code)
    expect(cmp(source, home / "back.csv", shallow=False), "get")
    expect(int(measured["sum"].output) == copies * DISTANCE, "sum")
    shutil.rmtree(home)
    return measured


def _medians(laps: list[dict[str, Measured]]) -> dict[str, Measured]:
    def median(runs: list[Measured]) -> Measured:
        seconds, megabytes = [run.seconds for run in runs], [run.peak_megabytes for run in runs]
        return Measured(statistics.median(seconds), statistics.median(megabytes), "")

    return {name: median([lap[name] for lap in laps]) for name in laps[0]}


def _whole(ours: dict[str, Measured], theirs: dict[str, Measured]) -> Section:
    speed = {name: theirs[name].seconds / ours[name].seconds for name in ours}
    return Section(
        "Whole commands",
        f"Seconds for flights.csv in five folders on one disk, all cores, start-up included; the median of {_ROUNDS} "
        "runs, taken in turns. `repair` rebuilds two servers.",
        ["Command", "X-Cipher", "Release"],
        [[name, ours[name].seconds, theirs[name].seconds] for name in ours],
        [
            Target(f"Speed of `{name}` over the release's", speed[name], at_least=goal)
            for name, goal in (("put", 1), ("get", 1), ("repair", 1.3))
        ],
    )


def _tenfold(once: dict[str, Measured], tenfold: dict[str, Measured]) -> Section:
    time = max(tenfold[name].seconds / once[name].seconds for name in once)
    memory = max(tenfold[name].peak_megabytes / once[name].peak_megabytes for name in once)
    return Section(
        "Ten times the rows",
        "One run of each command, beside the medians above. Memory is the peak of its largest process.",
        ["Command", "Seconds at 10×", "MB", "MB at 10×"],
        [
            [name, each.seconds, once[name].peak_megabytes, each.peak_megabytes]
            for name, each in tenfold.items()
        ],
        [
            Target("Growth in time, worst command", time, at_most=11),
            Target("Growth in memory, worst command", memory, at_most=1.5),
        ],
    )


def run() -> Iterator[Section]:
    with tempfile.TemporaryDirectory() as scratch:
        csv, release = flights_csv(home := Path(scratch)), unpack_release(Path(scratch))
        # These two come first, and so both versions have compiled their loops before a command is timed.
        yield _sizes(csv, home, release)
        yield _recovery(home, release)
        laps = [[_life_cycle(csv, 1, home, code) for code in (TODAY, release)] for _ in range(_ROUNDS)]
        ours, theirs = (_medians(list(each)) for each in zip(*laps, strict=True))
        yield _whole(ours, theirs)
        yield _tenfold(ours, _life_cycle(csv, _COPIES, home))
