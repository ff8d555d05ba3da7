"""Whole commands, each in its own process, with their time and memory."""

import re
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak_megabytes: float
    """Of the largest process, the command's or a worker's."""
    output: str


def _peak_megabytes(process: psutil.Process) -> float:
    with suppress(OSError):
        if high_water := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text()):
            return int(high_water[1]) * 1024 / 1e6
    return float(process.memory_info().rss) / 1e6


def command(vault: Path, *arguments: object) -> Measured:
    """For commands that print little."""
    line = [sys.executable, "-m", "xcipher", "--vault", str(vault), *map(str, arguments)]
    start, peak = time.perf_counter(), 0.0
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        while True:
            try:
                output, errors = process.communicate(timeout=_POLL_SECONDS)
                break
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    root = psutil.Process(process.pid)
                    peak = max(peak, *map(_peak_megabytes, [root, *root.children()]))
    if process.returncode:
        raise RuntimeError(errors)
    return Measured(time.perf_counter() - start, peak, output)


def lose_two(vault: Path) -> None:
    for server in "13":
        shutil.rmtree(vault / "servers" / server)
