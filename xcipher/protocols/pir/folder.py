"""The folder that is published: its files, and their size classes."""

import logging
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from xcipher.errors import InputError
from xcipher.protocols.pir.catalog import MAX_FILE_SIZE, MAX_FILES
from xcipher.table.quoting import counted, listed, quoted

_SMALLEST_CLASS = 4096

log = logging.getLogger("xcipher")


@dataclass(frozen=True, slots=True)
class SourceFile:
    """A file as it was when the folder was scanned."""

    name: str
    path: str
    size: int
    inode: int
    modified: int

    def read(self, offset: int, size: int) -> bytes:
        """So many bytes of the file, or of the zeros that pad it."""
        if offset >= self.size:
            return bytes(size)
        try:
            with open(self.path, "rb") as file:
                file.seek(offset)
                data, now = file.read(size), os.fstat(file.fileno())
        except OSError as error:
            raise InputError(f"cannot read {quoted(self.path, 300)}: {error.strerror}.") from None
        if (now.st_size, now.st_ino, now.st_mtime_ns) != (self.size, self.inode, self.modified):
            raise InputError(f"{quoted(self.path, 300)} changed while it was being published. Try again.")
        return data.ljust(size, b"\0")


def _walk(folder: Path) -> Iterator[tuple[str, str, os.stat_result]]:
    pending = [("", str(folder))]
    while pending:
        prefix, path = pending.pop()
        with os.scandir(path) as entries:
            for entry in entries:
                status = os.lstat(entry.path)
                if stat.S_ISDIR(status.st_mode):
                    pending.append((f"{prefix}{entry.name}/", entry.path))
                else:
                    yield prefix + entry.name, entry.path, status


def scan(folder: Path) -> list[SourceFile]:
    """Every regular file below `folder`, by name. A link is left out: it may lead to what was not meant."""
    files, skipped = [], []
    try:
        for name, path, status in _walk(folder):
            if not stat.S_ISREG(status.st_mode):
                skipped.append(name)
                continue
            files.append(SourceFile(name, path, status.st_size, status.st_ino, status.st_mtime_ns))
            _check(files[-1], len(files))
    except OSError as error:
        raise InputError(
            f"cannot read the folder {quoted(str(error.filename), 300)}: {error.strerror}."
        ) from None
    if skipped:
        log.warning(
            "Left out %s: %s.", counted(len(skipped), "link or special file"), listed(sorted(skipped))
        )
    if not files:
        raise InputError(f"{quoted(str(folder), 300)} holds no file to publish.")
    return sorted(files, key=lambda file: file.name)


def _check(file: SourceFile, count: int) -> None:
    name = quoted(file.path, 300)
    if count > MAX_FILES:
        raise InputError(f"a library holds at most {MAX_FILES:,} files. Publish the folder in parts.")
    if file.size > MAX_FILE_SIZE:
        raise InputError(f"{name} is over the limit of {MAX_FILE_SIZE >> 40} TiB for a file. Split it.")
    if any("\ud800" <= letter <= "\udfff" for letter in file.name):
        raise InputError(f"the name of {name} is not UTF-8. Rename it.")
    if not os.access(file.path, os.R_OK):
        raise InputError(f"cannot read {name}: permission denied.")


def classify(files: Sequence[SourceFile], one_class: bool) -> list[list[SourceFile]]:
    """Files whose sizes round up to the same power of two are one class. The smallest class comes first."""
    classes: dict[int, list[SourceFile]] = {}
    for file in files:
        classes.setdefault(0 if one_class else (max(file.size, _SMALLEST_CLASS) - 1).bit_length(), []).append(
            file
        )
    return [classes[bits] for bits in sorted(classes)]
