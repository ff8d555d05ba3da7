"""Reading the input of a file command."""

import errno
import os
import stat
from itertools import pairwise
from typing import BinaryIO

from fountain.errors import InputError
from fountain.output import StrPath, quoted

_SECTOR = 4096


def open_source(path: StrPath, target: StrPath) -> BinaryIO:
    try:
        status = os.stat(path)
        if not (stat.S_ISREG(status.st_mode) or stat.S_ISBLK(status.st_mode)):
            raise InputError(f"{quoted(path)} is a folder or a stream. Put the data in one file first.")
        if os.path.exists(target) and os.path.samestat(status, os.stat(target)):
            raise InputError(f"{quoted(path)} is both the input and the output. Choose another output.")
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"cannot read {quoted(path)}: {error.strerror}.") from None


def salvage(file: BinaryIO, start: int, size: int) -> bytes:
    """Read what can be read. A sector that the disk has lost comes back as zeros, like any other damage."""
    try:
        file.seek(start)
        return file.read(size)
    except OSError as error:
        if error.errno != errno.EIO:
            raise
    size = min(size, file.seek(0, os.SEEK_END) - start)
    edges = [start, *range(start - start % _SECTOR + _SECTOR, start + size, _SECTOR), start + size]
    if len(edges) == 2:
        return bytes(max(0, size))
    return b"".join([salvage(file, left, right - left) for left, right in pairwise(edges)])
