"""Private retrieval from libraries of 256 MiB and 1 GiB. Takes about four minutes, most of it uploading."""

import random
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from benchmarks.commands import Measured, command
from benchmarks.report import Section, Target, expect, race, seconds
from fountain.codes.jit import Symbols, compiled
from xcipher import Library
from xcipher.demo.cluster import ServerProcess
from xcipher.protocols.pir.catalog import Catalog, Publisher, key_file_beside
from xcipher.protocols.pir.code import Solution
from xcipher.protocols.pir.fetching import split_into_shares
from xcipher.server import retrieval
from xcipher.stores import FolderStore, read_only_address

TITLE = "Private retrieval"
FILE_SIZE, FILE_COUNTS = 1 << 20, (256, 1024)
GROUPS, GROUP_SIZE, SPARE = 2, 3, 1


@dataclass(frozen=True)
class Figures:
    """One library's measurements. Times are in seconds."""

    size: int
    publishing: Measured
    stored: int
    answer: float
    bare_pass: float
    fetch: float
    uploads: list[int]
    downloads: list[int]

    @property
    def name(self) -> str:
        return f"{self.size / 2**20:,g} MiB"


@compiled
def _bare_xor(blocks: Symbols, chosen: NDArray[np.intp]) -> Symbols:
    total = np.zeros(blocks.shape[1], np.uint64)
    for index in chosen:
        block = blocks[index]
        for word in range(len(total)):
            total[word] ^= block[word]
    return total


def _content(number: int) -> bytes:
    return random.Random(number).randbytes(FILE_SIZE)


def _race_an_answer(catalog: Catalog, folder: Path) -> list[float]:
    """Server 0's answer to a real selection, and a bare pass over the same blocks."""
    size_class, tiling, store = catalog.classes[0], catalog.tiling(0, 0), FolderStore(folder)
    share = split_into_shares(0, size_class.generations * size_class.generation, GROUPS)[0]
    codes = ((server, size_class.holdings[server].masks) for server in catalog.members(0))
    selection = Solution(codes, size_class.generation).selections(share)[0]
    request, chosen = (
        retrieval.Request(tiling, range(tiling.slices), selection).pack(),
        np.flatnonzero(selection),
    )

    def tile(band: int, slice_: int) -> Symbols:
        words = np.fromfile(folder / tiling.key(band, slice_), np.uint64, offset=len(retrieval.TILE_HEADER))
        return words.reshape(tiling.height(band), -1)

    def answer() -> bytes:
        return retrieval.answer(store, request, lambda *_: None)

    blocks = np.block(
        [[tile(band, slice_) for slice_ in range(tiling.slices)] for band in range(tiling.bands)]
    )
    expect(answer() == _bare_xor(blocks, chosen).tobytes(), "a server's answer")
    return race(answer, lambda: _bare_xor(blocks, chosen), rounds=21)


def _fetch_seconds(path: Path, number: int) -> float:
    return seconds(lambda: expect(Library(path).fetch(str(number)) == _content(number), "a fetch"))


def _traffic_of_a_fetch(path: Path, homes: list[Path]) -> list[tuple[int, int]]:
    """Restart the servers behind relays that count, and point the catalog at those."""
    catalog, fingerprint = Catalog.load(path)
    with ExitStack() as stack:
        servers = [stack.enter_context(ServerProcess(home, loss=0)) for home in homes]
        relayed = replace(catalog, servers=[str(read_only_address(server.url)) for server in servers])
        path.write_bytes(Publisher.load(key_file_beside(path), fingerprint).sign(relayed))
        _fetch_seconds(path, 0)  # The servers load their loops, and say meanwhile that they are busy.
        before = [server.traffic for server in servers]
        _fetch_seconds(path, 1)
        after = [server.traffic for server in servers]
    moved = [(new[0] - old[0], new[1] - old[1]) for old, new in zip(before, after, strict=True)]
    return [traffic for traffic in moved if traffic[1]]


def _measure(home: Path, count: int) -> Figures:
    folder, path = home / "files", home / "catalog"
    folder.mkdir()
    for number in range(count):
        (folder / str(number)).write_bytes(_content(number))
    homes = [home / f"server-{number}" for number in range(GROUPS * GROUP_SIZE)]
    with ExitStack() as stack:
        servers = [stack.enter_context(ServerProcess(own)) for own in homes]
        flags = [f"--store={server.url}" for server in servers] + [f"--groups={GROUPS}", f"--spare={SPARE}"]
        publishing = command(home, "pir", "publish", folder, *flags, "-o", path)
        fetches = sorted(_fetch_seconds(path, number) for number in random.Random(0).sample(range(count), 7))
    stored = sum(tile.stat().st_size for server in servers for tile in server.folder.glob("pir/*/*/*"))
    answer, bare_pass = _race_an_answer(Catalog.load(path)[0], servers[0].folder)
    uploads, downloads = map(list, zip(*_traffic_of_a_fetch(path, homes), strict=True))
    return Figures(count * FILE_SIZE, publishing, stored, answer, bare_pass, fetches[3], uploads, downloads)


def _publishing(results: list[Figures]) -> Section:
    method = (
        f"`xcipher pir publish` of random files of {FILE_SIZE / 2**20:g} MiB, to {GROUPS} groups of {GROUP_SIZE} "
        f"server processes on loopback, with --spare {SPARE}. One run each, start-up included; the servers share "
        "the machine. Memory is the command's peak."
    )
    header = "Library", "Seconds", "MB/s uploaded", "Stored / library", "Peak memory, MB"
    rows: list[list[str | float]] = [
        [
            r.name,
            (run := r.publishing).seconds,
            r.stored / 1e6 / run.seconds,
            r.stored / r.size,
            run.peak_megabytes,
        ]
        for r in results
    ]
    small, large = (result.publishing.seconds / result.size for result in results)
    targets = [
        Target(f"Time for each byte, {results[1].name} over {results[0].name}", large / small, at_most=1.2),
        Target("Peak memory, MB", max(result.publishing.peak_megabytes for result in results), at_most=500),
    ]
    return Section("Publishing", method, header, rows, targets)


def _fetching(results: list[Figures]) -> Section:
    asked = GROUP_SIZE - SPARE
    method = (
        "An answer is the service's function on one server's folder, from the request's bytes to the reply's, with "
        "the files in the page cache. The bare pass is a numba loop that XORs the same blocks in one array. They "
        f"take turns on one core; medians of 21. The rate is the library over {asked} answers, which is one group's "
        "work. A whole fetch opens the catalog and verifies the file; median of 7. Bytes are UDP payload, with the "
        "handshake, for the server that moved most. SimplePIR's row is from another run, on the same kind of "
        "machine, with records of another size. It trusts less: it has one server and needs no second that keeps "
        "apart. Its bytes are both ways, after a hint of 59 MB."
    )
    header = (
        *("Library", "Answer, ms", "Bare pass, ms", "GB/s of library", "Whole fetch, s"),
        *("Servers asked", "kB up", "kB down"),
    )
    rows: list[list[str | float]] = [
        [
            *(r.name, 1e3 * r.answer, 1e3 * r.bare_pass, r.size / (asked * r.answer) / 1e9, r.fetch),
            *(len(r.downloads), max(r.uploads) / 1e3, max(r.downloads) / 1e3),
        ]
        for r in results
    ]
    rows.append(["SimplePIR, 256 MiB, another run", "", "", 21, "", 1, "", 115])
    targets = [
        *(
            Target(f"{r.name}: an answer over the bare pass", r.answer / r.bare_pass, at_most=1.3)
            for r in results
        ),
        *(
            Target(
                f"{r.name}: a server's download over the padded file",
                max(r.downloads) / FILE_SIZE,
                at_most=1.15,
            )
            for r in results
        ),
    ]
    return Section("Fetching one file", method, header, rows, targets)


def run() -> Iterator[Section]:
    results = []
    for count in FILE_COUNTS:
        with tempfile.TemporaryDirectory() as home:
            results.append(_measure(Path(home), count))
    yield _publishing(results)
    yield _fetching(results)
