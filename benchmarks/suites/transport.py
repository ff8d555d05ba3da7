"""The UDP transport on clean, lossy and congested links, beside TCP."""

import filecmp
import json
import multiprocessing
import os
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

from benchmarks.report import Section, Target, race, seconds
from fountain import generate_key, save_key
from fountain.transport import Address, Client, Server, warm_up
from fountain.transport.relay import Relay

TITLE = "Transport"
MB = 1_000_000
LOSS, CORRUPTION = 0.2, 0.05
TCP_SIZE, TCP_CUT_OFF = 32 * MB, 4.0
KEY = generate_key()


def checksum(message: bytes) -> bytes:
    return zlib.crc32(message).to_bytes(4)


def serve(key: bytes, parent: Connection) -> None:
    warm_up()
    with Server(("127.0.0.1", 0), key, checksum, limit=64 * MB) as server, suppress(EOFError):
        parent.send(server.address)
        parent.recv()


@contextmanager
def server_process() -> Iterator[Address]:
    warm_up()
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(target=serve, args=(KEY, theirs))
    process.start()
    theirs.close()
    with ours:
        yield ours.recv()
    process.join()


def deliver(address: Address, message: bytes, times: int = 1) -> None:
    expected = checksum(message)
    for _ in range(times):
        if Client(address, KEY).request(message, limit=4) != expected:
            raise AssertionError("the server received other bytes")


def through_relay(server: Address) -> Section:
    rows: list[list[str | float]] = []
    targets = []
    for size, times in ((400_000, 20), (4 * MB, 4), (32 * MB, 1)):
        message = os.urandom(size)
        with Relay(server) as clean, Relay(server, loss=LOSS, corruption=CORRUPTION, seed=1) as bad:
            laps = race(*(partial(deliver, relay.address, message, times) for relay in (clean, bad)))
        speeds = [size * times / lap / MB for lap in laps]
        name, share = f"{size / MB:g} MB", speeds[1] / speeds[0]
        rows.append([name, *speeds, share, bad.counts.bytes_seen / clean.counts.bytes_seen])
        targets.append(Target(f"Share of the clean goodput, {name}", share, at_least=0.5))
    return Section(
        "Goodput under loss and corruption",
        "Requests to a server process, one at a time and each with its handshake, through the relay on "
        "loopback. The bad link drops 20% of datagrams and corrupts 5% of the rest, in both directions. "
        "The server returns a checksum of what it got. Medians of five turns.",
        ["Message", "Clean, MB/s", "Bad link, MB/s", "Bad / clean", "Traffic, bad / clean"],
        rows,
        targets,
    )


def at_bottleneck(server: Address) -> Section:
    rows: list[list[str | float]] = []
    message, bandwidth = os.urandom(12 * MB), 5 * MB
    for name, queue, loss in (("10 ms", 0.01, 0.0), ("100 ms", 0.1, 0.0), ("100 ms", 0.1, LOSS)):
        with Relay(server, bandwidth=bandwidth, queue=queue, delay=0.01, loss=loss, seed=1) as relay:
            goodput = len(message) / seconds(partial(deliver, relay.address, message))
        overflow = relay.counts.overflowed / relay.counts.seen
        rows.append([name, f"{loss:.0%}", goodput / MB, f"{goodput / bandwidth:.0%}", f"{overflow:.0%}"])
    return Section(
        "Backing off at a bottleneck",
        "One 12 MB request through a 5 MB/s bottleneck with a round trip of 20 ms, start-up included. "
        "Random loss comes before the bottleneck. Headers and tags take 8% of the link.",
        ["Buffer", "Random loss", "Goodput, MB/s", "Of the link", "Datagrams that overflowed"],
        rows,
    )


def ask_in_turn(client: Client, message: bytes, times: int, repeatable: bool) -> None:
    for _ in range(times):
        if client.request(message, limit=4, repeatable=repeatable) != checksum(message):
            raise AssertionError("the server received other bytes")


def small_requests(server: Address, times: int = 25) -> Section:
    rows: list[list[str | float]] = []
    for size, round_trip in ((300, 0.0), (5000, 0.0), (300, 0.04), (5000, 0.04)):
        with Relay(server, delay=round_trip / 2) as relay:
            asking = partial(
                ask_in_turn, Client(relay.address if round_trip else server, KEY), os.urandom(size), times
            )
            apart, in_sequels = (
                1000 * lap / times for lap in race(partial(asking, False), partial(asking, True))
            )
        path = f"{1000 * round_trip:g} ms round trip" if round_trip else "loopback"
        rows.append([f"{size:,} bytes", path, apart, in_sequels, apart / in_sequels])
    return Section(
        "Small requests",
        f"{times} requests in turn to a server process, each with a handshake of its own, and as sequels, "
        "which is how a store asks. The relay makes the longer path. Medians of five turns.",
        ["Message", "Path", "With a handshake, ms", "As a sequel, ms", "Gain"],
        rows,
    )


def nft(commands: str) -> None:
    subprocess.run(["nft", commands], check=True)


def set_loss(loss: float) -> None:
    nft(
        f"flush chain inet bench input; add rule inet bench input numgen random mod 1000 < {loss * 1000:.0f} drop"
    )


def tcp_goodput(algorithm: str, message: bytes, loss: float) -> float:
    """Bytes a second that arrive, until all have or the time is up. It connects before the loss begins."""

    def feed() -> None:
        with suppress(OSError):
            sender.sendall(message)

    set_loss(0)
    with socket.create_server(("127.0.0.1", 0)) as listening, socket.socket() as sender:
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        sender.connect(listening.getsockname())
        with listening.accept()[0] as receiver:
            set_loss(loss)
            feeder, arrived, start = threading.Thread(target=feed), bytearray(), time.perf_counter()
            feeder.start()
            with suppress(TimeoutError):
                while len(arrived) < len(message) and (left := start + TCP_CUT_OFF - time.perf_counter()) > 0:
                    receiver.settimeout(left)
                    arrived += receiver.recv(1 << 20)
            elapsed = time.perf_counter() - start
            set_loss(0)
            sender.shutdown(socket.SHUT_RDWR)
            feeder.join()
    if not message.startswith(arrived):
        raise AssertionError("TCP delivered other bytes")
    return len(arrived) / elapsed


def in_namespace() -> None:
    """Runs under `unshare --net`, and prints its rows as JSON."""
    if os.readlink("/proc/self/ns/net") == os.readlink(f"/proc/{os.getppid()}/ns/net"):
        raise SystemExit("this would make the machine's own loopback lose packets")
    # With one segment per write the kernel drops single packets, as a real link does.
    subprocess.run(["ip", "link", "set", "lo", "up", "mtu", "1280", "gso_max_segs", "1"], check=True)
    nft("add table inet bench; add chain inet bench input { type filter hook input priority 0; }")
    message, losses = os.urandom(TCP_SIZE), (0.0, 1 - (1 - LOSS) * (1 - CORRUPTION))
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    with server_process() as server:

        def falcon_goodput(loss: float) -> float:
            set_loss(loss)
            return len(message) / seconds(partial(deliver, server, message))

        contenders = {"Falcon transport": falcon_goodput} | {
            f"TCP, {name}": partial(tcp_goodput, name, message)
            for name in ("cubic", "bbr")
            if name in available
        }
        rows = []
        for name, goodput in contenders.items():
            clean, bad = (statistics.median(goodput(loss) for _ in range(3)) / MB for loss in losses)
            rows.append([name, clean, bad, bad / clean])
    print(json.dumps(rows))


def beside_tcp() -> Section:
    title = "Beside TCP under the same loss"
    header = ["Protocol", "Clean, MB/s", "Bad link, MB/s", "Bad / clean"]
    if not all(map(shutil.which, ("unshare", "ip", "nft"))) or (
        subprocess.run(["unshare", "--net", "nft", "list", "tables"], capture_output=True).returncode
    ):
        return Section(
            title, "Not measured: it needs root on Linux, with `unshare`, `ip` and `nft`.", header, []
        )
    program = f"from {__name__} import in_namespace; in_namespace()"
    output = subprocess.check_output(
        ["unshare", "--net", sys.executable, "-c", program], cwd=Path(__file__).parents[2]
    )
    return Section(
        title,
        "32 MB over the loopback of a new network namespace with an MTU of 1,280, with no relay. On the bad "
        "link the kernel drops 24% of packets in both directions: 20% lost, and 5% of the rest as a checksum "
        "would after corruption. TCP is the kernel's, unencrypted, connected before the loss begins and cut "
        f"off after {TCP_CUT_OFF:g} s; its goodput is what had arrived by then. Medians of three runs.",
        header,
        json.loads(output),
    )


def transfer_file(folder: Path, size: int) -> list[str | float]:
    source, copy = folder / "source", folder / f"copy-{size}"
    with source.open("wb") as file:
        file.writelines(os.urandom(MB) for _ in range(size // MB))
    fountain, key = [sys.executable, "-m", "fountain"], ["--key", str(folder / "key")]
    quiet = partial(psutil.Popen, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    receiver = quiet([*fountain, "receive", "-o", str(copy), *key])
    try:
        address, start = receiver.stdout.readline().strip(), time.perf_counter()
        sender, peaks = quiet([*fountain, "send", str(source), "--to", address, *key]), [0, 0]
        while sender.poll() is None:
            with suppress(psutil.Error):
                peaks = list(map(max, peaks, (side.memory_info().rss for side in (sender, receiver))))
            time.sleep(0.02)
        elapsed = time.perf_counter() - start
        if sender.returncode or not filecmp.cmp(source, copy, shallow=False):
            raise AssertionError("the file did not arrive")
    finally:
        with suppress(psutil.Error):
            receiver.terminate()
        receiver.wait()
    return [f"{size // MB:,} MB", elapsed, *(peak / MB for peak in peaks)]


def file_memory() -> Section:
    with tempfile.TemporaryDirectory() as folder:
        save_key(generate_key(), Path(folder) / "key")
        rows = [transfer_file(Path(folder), size) for size in (50 * MB, 600 * MB)]
    return Section(
        "Files in bounded memory",
        "`fountain send` to `fountain receive` on loopback, from the sender's start until the copy is synced. "
        "Memory is the highest resident size, sampled every 20 ms, with Python and the compiler's libraries.",
        ["File", "Seconds", "Sender, MB", "Receiver, MB"],
        rows,
    )


def run() -> Iterator[Section]:
    with server_process() as server:
        sections = [through_relay(server), at_bottleneck(server), small_requests(server)]
    yield from sections
    yield beside_tcp()
    yield file_memory()
