"""Each PSI contender in a process of its own, and the table that compares them."""

import hashlib
import math
import multiprocessing
import statistics
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib.metadata import version

import psutil

from benchmarks.memory import peak_bytes
from benchmarks.report import expect
from xcipher.execute.pool import local_pool

RECEIVER_SIZE = 1024
HEADER = (
    "Sender's items",
    "Contender",
    "Cores in set-up",
    "Set-up, s",
    "Query, s",
    "MB, first query",
    "MB, each further query",
    "Peak memory, MB",
    "False match, at most",
)
METHOD = (
    f"{RECEIVER_SIZE:,} receiver's items, half of them the sender's; every answer is checked. Each contender "
    "plays both sides in a fresh process. Set-up is all that the sender can do before a query. A query is the "
    "median of five, each with new receiver's keys, on one core, with no network. Bytes are all messages both "
    "ways, before any transport. Memory is the sum of the peaks of the process and its workers, so it includes "
    f"the receiver and the input. openmined-psi {version('openmined-psi')} uses its smallest structure, the "
    "Golomb-coded set, at the lowest false-match rate for which its 64-bit hash range does not overflow. That is "
    "a weaker guarantee than 2^-40, which favours it in bytes. Its receiver can keep that set for further queries."
)
_QUERIES = 5


@dataclass(frozen=True)
class Query:
    """What one query found, and the bytes that it took."""

    common: set[str]
    first_bytes: int
    further_bytes: int
    false_match_bound: float
    labels: Mapping[str, object] = field(default_factory=dict)


Contender = Callable[[list[str], int], Callable[[list[str]], Query]]
"""Sets a sender up on so many cores, and returns the way to query it."""


def _label_of(item: str) -> bytes:
    return hashlib.sha256(item.encode()).digest()


def xcipher(members: list[str], cores: int, labelled: bool = False) -> Callable[[list[str]], Query]:
    from xcipher.protocols.psi import PsiReceiver, PsiSender

    sender = PsiSender(members, labels=map(_label_of, members) if labelled else None, jobs=cores)
    sender.expect(RECEIVER_SIZE)

    def query(items: list[str]) -> Query:
        result = PsiReceiver(items).query(sender.answer)
        traffic = result.bytes_sent + result.bytes_received
        return Query(set(result.items), traffic, traffic, result.false_match_bound, result.labels)

    return query


def xcipher_labelled(members: list[str], cores: int) -> Callable[[list[str]], Query]:
    return xcipher(members, cores, labelled=True)


def openmined(members: list[str], _cores: int) -> Callable[[list[str]], Query]:
    import private_set_intersection.python as psi

    rate = max(2**-40, len(members) * RECEIVER_SIZE / 2**62)
    server = psi.server.CreateWithNewKey(True)
    setup = server.CreateSetupMessage(rate, RECEIVER_SIZE, members, psi.DataStructure.GCS)
    setup_bytes = setup.ByteSize()

    def query(items: list[str]) -> Query:
        client = psi.client.CreateWithNewKey(True)
        request = client.CreateRequest(items)
        response = server.ProcessRequest(request)
        common = {items[index] for index in client.GetIntersection(setup, response)}
        traffic = request.ByteSize() + response.ByteSize()
        return Query(common, setup_bytes + traffic, traffic, rate)

    return query


_NAMES: dict[Contender, str] = {
    xcipher: "X-Cipher",
    xcipher_labelled: "X-Cipher, labels of 32 bytes",
    openmined: "openmined-psi",
}


@dataclass(frozen=True)
class Measurement:
    """One contender's figures at one size."""

    sender_size: int
    name: str
    cores: int
    setup_seconds: float
    query_seconds: float
    query: Query
    peak_bytes: int

    @property
    def total_seconds(self) -> float:
        return self.setup_seconds + self.query_seconds

    def row(self) -> list[str | int | float]:
        megabytes = (
            size / 1e6 for size in (self.query.first_bytes, self.query.further_bytes, self.peak_bytes)
        )
        bound = f"2^{math.ceil(10 * math.log2(self.query.false_match_bound)) / 10:g}"
        return [
            self.sender_size,
            self.name,
            self.cores,
            self.setup_seconds,
            self.query_seconds,
            *megabytes,
            bound,
        ]


def _peak_with_workers() -> int:
    own = psutil.Process()
    return sum(map(peak_bytes, [own, *own.children(recursive=True)]))


def _measure_here(contender: Contender, sender_size: int, cores: int) -> Measurement:
    members = [f"member-{number}@example.org" for number in range(sender_size)]
    common = members[:: 2 * sender_size // RECEIVER_SIZE]
    items = common + [f"stranger-{number}@example.org" for number in range(RECEIVER_SIZE - len(common))]
    labels = {item: _label_of(item) for item in common if contender is xcipher_labelled}
    contender(items, 1)(items)  # Imports are not set-up.
    start = time.perf_counter()
    query = contender(members, cores)
    setup_seconds, peak, laps = time.perf_counter() - start, _peak_with_workers(), []
    for _ in range(_QUERIES):
        start = time.perf_counter()
        outcome = query(items)
        laps.append(time.perf_counter() - start)
        expect(outcome.common == set(common) and outcome.labels == labels, _NAMES[contender])
    peak = max(peak, _peak_with_workers())  # Idle workers may have left since.
    if cores > 1:
        local_pool(cores).shutdown()  # This process would otherwise wait for them to time out.
    name = _NAMES[contender]
    return Measurement(sender_size, name, cores, setup_seconds, statistics.median(laps), outcome, peak)


def measure(contender: Contender, sender_size: int, cores: int = 1) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_measure_here, contender, sender_size, cores).result()
