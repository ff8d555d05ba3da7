"""Input that is read several times, and must be the same each time."""

import io
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import BinaryIO

from blake3 import blake3

from xcipher.errors import InputError
from xcipher.table.limits import MAX_PIPE_BYTES
from xcipher.table.quoting import quoted

BLOCK_BYTES = 4 << 20


class Repeatable:
    """Pieces of bytes. Each is compared with the first reading's hash before anything sees it."""

    def __init__(self, name: str, read: Callable[[], Iterator[bytes]]) -> None:
        self.name = name
        self.size = 0
        self._read = read
        self._hashes: list[bytes] = []
        for piece in read():
            self.size += len(piece)
            self._hashes.append(blake3(piece).digest())
        self.digest = blake3(b"".join(self._hashes)).digest()

    def __iter__(self) -> Iterator[bytes]:
        for piece, expected in zip_longest(self._read(), self._hashes):
            if piece is None or blake3(piece).digest() != expected:
                raise changed(self.name)
            yield piece

    def verify(self) -> None:
        for _ in self:
            pass


def changed(name: str) -> InputError:
    return InputError(f"{name} changed while it was being read. Try again once nothing is writing to it.")


class InputFile:
    """A file, a pipe or bytes. A pipe is held in memory, because plaintext must not reach a disk."""

    def __init__(self, data: str | os.PathLike[str] | bytes) -> None:
        self._held = data if isinstance(data, bytes) else None
        self.path = "" if isinstance(data, bytes) else os.fsdecode(data)
        self.name = quoted(self.path, 300) if self._held is None else "the data"
        self.suffix = os.path.splitext(self.path)[1].lower()
        if "\0" in self.path:
            raise InputError(f"cannot read {self.name}: a path cannot hold a NUL.")
        if self._held is None:
            with self.open() as file:
                if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                    self._held = self._drain(file)

    def _drain(self, pipe: BinaryIO) -> bytes:
        held = io.BytesIO()
        while block := pipe.read(BLOCK_BYTES):
            if held.tell() + len(block) > MAX_PIPE_BYTES:
                raise InputError(
                    f"{self.name} is a pipe or device with over {MAX_PIPE_BYTES >> 20} MiB, "
                    "more than is held in memory. Save it to a file first."
                )
            held.write(block)
        return held.getvalue()

    @contextmanager
    def open(self) -> Iterator[BinaryIO]:
        try:
            with open(self.path, "rb") if self._held is None else io.BytesIO(self._held) as file:
                if file.seekable():  # On some systems, each opening of /dev/stdin shares one position.
                    file.seek(0)
                yield file
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}.") from error
        except UnicodeEncodeError as error:
            raise InputError(f"cannot read {self.name}: it is not a valid path.") from error

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def content(self) -> Repeatable:
        return Repeatable(self.name, self._blocks)

    def _blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            while block := file.read(BLOCK_BYTES):
                yield block
