"""Input that is read several times, and must be the same each time."""

import gzip
import io
import os
import stat
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import BinaryIO

from blake3 import blake3

from xcipher.errors import InputError
from xcipher.table.limits import FREE_EXPANSION_BYTES, MAX_EXPANSION, MAX_PIPE_BYTES
from xcipher.table.quoting import quoted

BLOCK_BYTES = 4 << 20
GZIP_MAGIC = b"\x1f\x8b\x08"


class UnreadableError(InputError):
    """A file cannot be read as a table, though its bytes could be stored."""


class Repeatable:
    """Pieces of bytes. Each is compared with the first reading's hash before anything sees it."""

    def __init__(self, name: str, read: Callable[[], Iterator[bytes]], keep: int = 0) -> None:
        """Up to `keep` bytes in all are held in memory, and not read again."""
        self.name = name
        self.size = 0
        self._read = read
        self._hashes: list[bytes] = []
        kept = []
        for piece in read():
            self.size += len(piece)
            kept.append(piece)
            if self.size > keep:
                kept.clear()
            self._hashes.append(blake3(piece).digest())
        if kept:
            self._read = lambda: iter(kept)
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


def check_expansion(name: str, expanded: int, stored: int) -> None:
    if expanded > FREE_EXPANSION_BYTES + MAX_EXPANSION * stored:
        raise UnreadableError(
            f"{name} expands to more than the limit of {MAX_EXPANSION} times its size. "
            "If you trust it, save it as uncompressed CSV."
        )


class InputFile:
    """A file, a pipe or bytes. A pipe is held in memory, because plaintext must not reach a disk."""

    def __init__(self, data: str | os.PathLike[str] | bytes) -> None:
        self.held = data if isinstance(data, bytes) else None
        """The content, unless it is in a regular file."""
        self.path = "" if isinstance(data, bytes) else os.fsdecode(data)
        self.name = quoted(self.path, 300) if self.held is None else "the data"
        self.suffix = os.path.splitext(self.path)[1].lower()
        if "\0" in self.path:
            raise InputError(f"cannot read {self.name}: a path cannot hold a NUL.")
        if self.held is None:
            with self.open() as file:
                if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                    self.held = self._drain(file)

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
            with open(self.path, "rb") if self.held is None else io.BytesIO(self.held) as file:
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

    def text_content(self) -> Repeatable:
        """As `content`, but gzip is undone."""
        return Repeatable(self.name, self._gunzipped if self.head(3) == GZIP_MAGIC else self._blocks)

    def _gunzipped(self) -> Iterator[bytes]:
        with self.open() as file, gzip.GzipFile(fileobj=file) as unzipped:
            try:
                while block := unzipped.read(BLOCK_BYTES):
                    check_expansion(self.name, unzipped.tell(), file.tell())
                    yield block
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise UnreadableError(f"{self.name} is a damaged gzip file: {error}.") from error

    def _blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            while block := file.read(BLOCK_BYTES):
                yield block
