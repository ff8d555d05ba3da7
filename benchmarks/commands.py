"""Whole commands, each in its own process, with their time and memory."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from subprocess import PIPE

import psutil

from benchmarks.memory import peak_bytes

TODAY = Path(__file__).resolve().parent.parent
_POLL_SECONDS = 0.1


@dataclass(frozen=True)
class Measured:
    """One run of a process, from its start to its end."""

    seconds: float
    peak_megabytes: float
    """Of the largest process, the command's or a worker's."""
    output: str


def command(vault: Path, *arguments: object, code: Path = TODAY) -> Measured:
    """Run `xcipher`, from the folder `code`."""
    return python("-m", "xcipher", "--vault", vault, *arguments, code=code)


def _started(arguments: Iterable[object], code: Path) -> subprocess.Popen[str]:
    line, environment = [sys.executable, "-P", *map(str, arguments)], os.environ | {"PYTHONPATH": str(code)}
    return subprocess.Popen(line, stdin=PIPE, stdout=PIPE, stderr=PIPE, text=True, env=environment)


@contextmanager
def on_call(*arguments: object, code: Path) -> Iterator[Callable[[], None]]:
    """A program that works once for each line that it is sent, and answers with one. So it can take turns."""
    with _started(arguments, code) as process:

        def call() -> None:
            assert process.stdin and process.stdout and process.stderr
            print(file=process.stdin, flush=True)
            if not process.stdout.readline():
                raise RuntimeError(process.stderr.read())

        yield call


def python(*arguments: object, code: Path = TODAY) -> Measured:
    """For programs that print little."""
    start, peak = time.perf_counter(), 0
    with _started(arguments, code) as process:
        while True:
            try:
                output, errors = process.communicate(timeout=_POLL_SECONDS)
                break
            except subprocess.TimeoutExpired:
                with suppress(psutil.Error):
                    root = psutil.Process(process.pid)
                    peak = max(peak, *map(peak_bytes, [root, *root.children()]))
    if process.returncode:
        raise RuntimeError(errors)
    return Measured(time.perf_counter() - start, peak / 1e6, output)


def lose_two(vault: Path) -> None:
    for server in "13":
        shutil.rmtree(vault / "servers" / server)
