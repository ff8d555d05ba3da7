"""Printing. Results go to stdout and all else to stderr, and users' text never reaches a terminal as controls."""

import codecs
import io
import json
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Sequence

    from rich.text import Text

_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_HELD_BYTES = 1 << 20


def harmless(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def say(message: str) -> None:
    print(harmless(message), file=sys.stderr)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_table(header: "Sequence[str]", rows: "Sequence[Sequence[str | Text]]") -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(*header, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(Text(harmless(cell)) if isinstance(cell, str) else cell for cell in row))
    Console(width=10_000, highlight=False).print(table)  # so wide that no name is cut


def human_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


class _Notices(logging.Handler):
    """Prints the library's log as notes on stderr."""

    def emit(self, record: logging.LogRecord) -> None:
        say(f"note: {record.getMessage()}")


def show_notices() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("xcipher")
    logger.handlers, logger.propagate = [_Notices()], False
    logger.setLevel(logging.INFO)


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int | None], None] | None]:
    """None unless stderr is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.TextColumn("{task.description}", markup=False), progress.BarColumn()
    bars = progress.Progress(
        *columns,
        progress.MofNCompleteColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bars.add_task("", total=None)

    def show(label: str, done: int, total: int | None) -> None:
        bars.start()  # only now, so that it does not paint over a prompt
        bars.update(task, description=harmless(label), completed=done, total=total and max(done, total))

    try:
        yield show
    finally:
        if bars.live.is_started:
            bars.stop()


class Stdout(io.RawIOBase):
    """Holds the first megabyte back until `finish`, so that a command that fails early prints nothing."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._decoder = codecs.getincrementaldecoder("utf-8")("backslashreplace")

    def write(self, data: Any) -> int:
        self._held += data
        if len(self._held) > _HELD_BYTES:
            self.finish()
        return len(data)

    def finish(self) -> None:
        if sys.stdout.isatty():
            sys.stdout.write(harmless(self._decoder.decode(self._held)))
        else:
            sys.stdout.buffer.write(self._held)
        self._held.clear()
