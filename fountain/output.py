"""Output files that appear whole or not at all, and replace nothing unasked."""

import errno
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fountain.errors import InputError

StrPath = str | os.PathLike[str]
_NOT_OFFERED = (errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY)


def quoted(path: StrPath) -> str:
    """A path for a message, with any control characters escaped."""
    return repr(os.fspath(path))


def _taken(path: Path) -> InputError:
    return InputError(f"{quoted(path)} already exists and was left as it is. Choose another name.")


def _claim(draft: Path, path: Path) -> None:
    """Give the draft its name unless that is taken: a link fails where a rename would overwrite."""
    try:
        os.link(draft, path)
    except OSError:
        if os.path.lexists(path):
            raise _taken(path) from None
        draft.rename(path)  # This file system has no hard links.


def _sync(handle: int) -> None:
    if sys.platform == "darwin":  # There fsync leaves the data in the drive's cache.
        import fcntl

        try:
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise
    os.fsync(handle)


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            _sync(handle)
        except OSError as error:
            if error.errno not in _NOT_OFFERED:  # Some network shares sync files only.
                raise
        finally:
            os.close(handle)


@contextmanager
def new_file(path: StrPath, *, overwrite: bool = False, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yield a draft that becomes `path`, durably, if the block ends without an error."""
    path = Path(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{quoted(path)} is a folder or a device. Name a file to write.")
    if os.path.lexists(path) and not overwrite:
        raise _taken(path)
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {quoted(path.parent)} to write into. Create it first.")
    if path.exists():
        mode &= path.stat().st_mode  # Replacing a private file must not publish its successor.
    draft = path.with_name(f"fountain-{secrets.token_hex(8)}.part")
    try:
        file = open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode))  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot write {quoted(path)}: {error.strerror}.") from None
    try:
        with file:
            yield file
            file.flush()
            _sync(file.fileno())
        if overwrite:
            draft.replace(path)
        else:
            _claim(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    _sync_folder(path.parent)
