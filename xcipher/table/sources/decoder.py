"""Parquet, Arrow and workbook files, decoded to text in a child process.

Their libraries allocate whatever a file's headers ask for, and a sheet with two far-apart cells aborts the
process. The child has a limit on its memory, and its death is an ordinary error. It is `decoder_child`.

The child's output is a series of messages: a length in 8 bytes, a type in 1, and the content.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import pyarrow as pa

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.files import InputFile, Repeatable, UnreadableError

ABOUT, ROWS, BAD_REQUEST, BAD_FILE = b"A", b"R", b"Q", b"F"
_KEPT_BYTES = 64 << 20


class Decoded:
    """What the child made of one file: a description, and runs of rows."""

    def __init__(self, file: InputFile, form: str, choices: Mapping[str, str | None]) -> None:
        request = json.dumps({"name": file.name, "form": form, **choices})
        # A workbook can only be loaded whole, so loading it again for each pass would save no memory.
        keep = sys.maxsize if form == "workbook" else _KEPT_BYTES
        self._messages = Repeatable(file.name, lambda: _run_child(file, request), keep)
        self.digest = self._messages.digest
        self.about: dict[str, Any] = json.loads(next(iter(self._messages)))

    def runs(self) -> Iterator[list[arrow.Arrow]]:
        """Each run is one dictionary-encoded array of strings for each column."""
        for message in islice(self._messages, 1, None):
            yield pa.ipc.open_stream(message).read_next_batch().columns


def _run_child(file: InputFile, request: str) -> Iterator[bytes]:
    command = [sys.executable, "-P", "-m", "xcipher.table.sources.decoder_child", request]
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        "ARROW_DEFAULT_MEMORY_POOL": "system",  # The others reserve more than the child's limit at once.
        "OPENBLAS_NUM_THREADS": "1",
    }
    with (
        file.open() as opened,
        subprocess.Popen(
            command,
            stdin=opened if file.held is None else subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        ) as child,
    ):
        try:
            if child.stdin:
                with suppress(BrokenPipeError), child.stdin:
                    child.stdin.write(file.held or b"")
            while child.stdout and len(head := child.stdout.read(9)) == 9:
                size, kind = int.from_bytes(head[:8]), head[8:]
                if len(content := child.stdout.read(size)) < size:
                    break
                if kind in (BAD_REQUEST, BAD_FILE):
                    raise (InputError if kind == BAD_REQUEST else UnreadableError)(content.decode())
                yield content
            if child.wait():
                raise out_of_memory(file.name)
        finally:
            child.kill()


def out_of_memory(name: str) -> UnreadableError:
    return UnreadableError(
        f"{name} is damaged, or needs more memory than the limit for a file of its size. "
        "If you trust it, save it as CSV."
    )
