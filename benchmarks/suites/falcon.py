"""Falcon codes: speed beside raptorq and Reed-Solomon, reception overhead, erasers, and memory."""

import hashlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks import falcon_peers as peers
from benchmarks.falcon_erasers import play, public_graph, starve_a_block, starve_a_symbol
from benchmarks.report import Plot, Section, Target, race
from fountain import Code, Decoder, Encoder, FalconR, FalconS, generate_key, save_key

TITLE = "Falcon codes"
MB = 1_000_000
Row = list[str | int | float]
_WORK = "One core, 1,200-byte symbols, 25% redundancy, 10% of packets lost at random, medians of turns taken."


def _label(size: int) -> str:
    return f"{size // MB} MB" if size >= MB else f"{size // 1000} KB"


def _speeds(size: int, *codecs: peers.Codec) -> tuple[list[float], list[float]]:
    """MB/s of each codec, encoding and then decoding. Each must first bring the message back."""
    data = os.urandom(size)
    received = []
    for codec in codecs:
        packets = codec.encode(data)
        lost = set(random.Random(size).sample(range(len(packets)), len(packets) // 10))
        received.append([packet for place, packet in enumerate(packets) if place not in lost])
        if codec.decode(received[-1], size) != data:
            raise AssertionError("a codec returned other bytes than it was given")
    rounds = max(3, min(51, 40 * MB // size))
    encoding = race(*(partial(codec.encode, data) for codec in codecs), rounds=rounds)
    decoders = (partial(codec.decode, kept, size) for codec, kept in zip(codecs, received, strict=True))
    decoding = race(*decoders, rounds=rounds)
    return [size / MB / taken for taken in encoding], [size / MB / taken for taken in decoding]


def against_raptorq() -> Section:
    rows: list[Row] = []
    targets = []
    lines: dict[str, list[tuple[float, float]]] = {}
    for size in (400_000, 2 * MB, 8 * MB, 64 * MB):
        row: Row = [_label(size)]
        speeds = _speeds(size, peers.falcon(), peers.sealed_raptorq())
        for step, (ours, theirs) in zip(("encode", "decode"), speeds, strict=True):
            row += [ours, theirs, ours / theirs]
            targets.append(Target(f"Ratio to raptorq, {step}, {_label(size)}", ours / theirs, at_least=1.5))
            lines.setdefault(f"Falcon, {step}", []).append((size / MB, ours))
            lines.setdefault(f"raptorq, {step}", []).append((size / MB, theirs))
        rows.append(row)
    return Section(
        "Speed beside raptorq",
        f"MB/s of message, set-up included. {_WORK} Each raptorq packet is sealed with AES-256-GCM. raptorq "
        "is systematic, so it has to rebuild only the lost tenth; Falcon must not be, and rebuilds all.",
        ["Message", "Falcon encode", "raptorq encode", "Ratio", "Falcon decode", "raptorq decode", "Ratio"],
        rows,
        targets,
        Plot("falcon-speed", "message, MB", "MB/s", lines, log_x=True),
    )


def other_codes() -> Section:
    fixed = FalconS(4, corruption=0.1, overhead=0.08, failure=1e-6)
    codecs = {
        "Falcon": peers.falcon(),
        "Falcon, plain LT": peers.falcon(code=Code.LT),
        "FalconR, 4 blocks": peers.falcon(FalconR(4)),
        "FalconS, 4 blocks, implicit": peers.falcon(fixed),
        "FalconS, 4 blocks, explicit": peers.falcon(replace(fixed, explicit=True)),
        "Reed-Solomon, zfec": peers.sealed_zfec(),
        "Reed-Solomon, ISA-L through pyeclib": peers.sealed_isal(),
    }
    size = 7_833_600
    encoding, decoding = _speeds(size, *codecs.values())
    return Section(
        "The schemes, and Reed-Solomon",
        f"MB/s on {size:,} bytes, which fill 32 stripes of the paper's (255, 204) Reed-Solomon code. {_WORK} "
        "Every packet is sealed with AES-256-GCM. Each Reed-Solomon stripe loses other packets, so "
        "its decoder inverts a new matrix for each; storage systems use far narrower stripes.",
        ["Code", "Encode", "Decode"],
        list(zip(codecs, encoding, decoding, strict=True)),
    )


def cost_of_cryptography() -> Section:
    rows: list[Row] = []
    for size in (400_000, 2 * MB, 8 * MB, 32 * MB):
        speeds = _speeds(size, peers.insecure_falcon(False), peers.insecure_falcon(True), peers.falcon())
        rows.append([_label(size), *(bare / speed for bare, *others in speeds for speed in others)])
    return Section(
        "The cost of the cryptography",
        "As in the paper's Figure 8: time relative to the same code with a predictable generator and with a "
        f"copy in place of AES-GCM. The one key derivation of a message stays in all. {_WORK} The paper's C "
        "code, on other hardware, takes 1.25 to 1.6 times as long with all of it.",
        ["Message", "Encode, keyed graph", "Encode, all", "Decode, keyed graph", "Decode, all"],
        rows,
    )


def _extra_packets(key: bytes, data: bytes) -> int:
    encoder, decoder = Encoder(key, data, symbol_size=16), Decoder(key)
    decoder.extend(encoder.packets(encoder.needed + 4))
    while not decoder.done:
        decoder.extend(encoder.packets(4))
    if decoder.result() != data:
        raise AssertionError("the decoder returned other bytes than were encoded")
    return decoder.accepted - encoder.needed


def reception_overhead() -> Section:
    key = generate_key()
    rows: list[Row] = []
    targets = []
    for k, trials in ((1, 10_000), (10, 10_000), (330, 10_000), (1_000, 10_000), (10_000, 100), (65_536, 10)):
        data = os.urandom(16 * k)
        extras = [_extra_packets(key, data) for _ in range(trials)]
        mean, failures = statistics.fmean(extras), sum(extra > k // 50 + 20 for extra in extras)
        rows.append([k, trials, mean, 100 * mean / k, max(extras), failures])
        if k >= 1_000:
            targets.append(Target(f"Mean overhead in %, k = {k:,}", 100 * mean / k, at_most=1))
        if trials == 10_000:
            targets.append(Target(f"Failures with 2% + 20 extra, k = {k:,}", failures, at_most=0))
    return Section(
        "Reception overhead",
        "Packets past k until the message is back, each trial with a new graph and the bytes compared. Rows "
        "are drawn independently, so it does not matter which packets are lost, nor how long a symbol is.",
        ["k", "Trials", "Mean extra", "Mean extra, %", "Most extra", "Failures with 2% + 20"],
        rows,
        targets,
    )


def erasers() -> Section:
    key, data = generate_key(), os.urandom(16 * 1_000)
    encode = partial(Encoder, key, data, symbol_size=16)
    fixed = FalconS(4, corruption=0.2, failure=1e-6)
    games = [
        ("LT", "one symbol", partial(encode, code=Code.LT), 1_250, starve_a_symbol),
        ("LT", "one symbol", partial(encode, code=Code.LT), 1_005, starve_a_symbol),
        ("FalconS", "one block", partial(encode, scheme=fixed), encode(scheme=fixed).total, starve_a_block),
        ("FalconR", "one block", partial(encode, scheme=FalconR(4)), 1_500, starve_a_block),
        ("FalconR", "one block", partial(encode, scheme=FalconR(4)), 1_100, starve_a_block),
    ]
    rows: list[Row] = []
    for name, aim, encoder, sent, eraser in games:
        for graph, setting in (("public", public_graph), ("keyed", nullcontext)):
            with setting():
                outcome = play(key, encoder, sent, eraser, games=100)
            percentages = (100 * outcome.erased, round(100 * outcome.aimed), round(100 * outcome.blind))
            rows.append([name, graph, aim, sent, *percentages])
    return Section(
        "Erasers",
        "100 messages of 1,000 symbols a row, in 4 blocks for FalconS and FalconR. All packets are encrypted "
        "and authenticated. The eraser knows the code and the public seed; the last column erases as many "
        "packets at random. The rows with few packets sent have almost no margin, so an advantage would show "
        "in them. A public graph is the same for every message, so those rows are one graph, not a sample.",
        ["Code", "Graph", "Aim", "Sent", "Erased, %", "Lost to the eraser, %", "Lost at random, %"],
        rows,
    )


# A child's peak starts from its parent's, so the command is started from a small process in between.
_METER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


def _metered(folder: Path, *arguments: str) -> tuple[float, float]:
    """Seconds and peak MB of one `fountain` command."""
    command = [sys.executable, "-c", _METER, sys.executable, "-m", "fountain", *arguments, "--key", "key"]
    start = time.perf_counter()
    peak = int(subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout)
    return time.perf_counter() - start, peak * (1 if sys.platform == "darwin" else 1024) / MB


def _digest(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def large_file() -> Section:
    size = 2_000 * MB
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_key(generate_key(), folder / "key")
        with (folder / "plain").open("wb") as plain:
            plain.writelines(os.urandom(MB) for _ in range(size // MB))
        expected = _digest(folder / "plain")
        costs = {"encode": _metered(folder, "encode", "plain", "-o", "coded", "--redundancy", "0.5")}
        (folder / "plain").unlink()
        with (folder / "coded").open("r+b") as coded:
            coded.writelines(os.urandom(MB) for _ in range((folder / "coded").stat().st_size // 5 // MB + 1))
        costs["decode"] = _metered(folder, "decode", "coded", "-o", "plain")
        if _digest(folder / "plain") != expected:
            raise AssertionError("the decoded file differs from the original")
    return Section(
        "A 2 GB file",
        "The commands as processes, with `--redundancy 0.5`, disk and start-up included. The first fifth of "
        "the encoded file is overwritten before it is decoded.",
        ["Command", "Seconds", "MB/s", "Peak memory, MB"],
        [[step, taken, size / MB / taken, peak] for step, (taken, peak) in costs.items()],
        [Target(f"Peak memory in MB, {step}", peak, at_most=500) for step, (_, peak) in costs.items()],
    )


def run() -> Iterator[Section]:
    for section in (
        against_raptorq,
        other_codes,
        cost_of_cryptography,
        reception_overhead,
        erasers,
        large_file,
    ):
        yield section()
