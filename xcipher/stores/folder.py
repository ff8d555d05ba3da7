"""A store in a local folder: one file per value."""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from xcipher.errors import StoreError
from xcipher.files import replacing, sync_folder
from xcipher.stores.contract import Bytes
from xcipher.stores.keys import check_key, check_prefix, check_range, is_key
from xcipher.stores.urls import describe

_ADVICE = {
    errno.ENOSPC: "the disk is full; free some space",
    errno.EDQUOT: "the disk quota is used up; free some space",
    errno.EROFS: "the disk is read-only",
    errno.EISDIR: "a folder is in its place; move that away",
    errno.ENOTDIR: "a file or link is where a folder should be; move that away",
}
# Should a link or a FIFO take a value's place after it was looked at, neither follow it nor wait for it.
_CAREFULLY = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
_PUT_ATTEMPTS = 100
_LIST_ATTEMPTS = 10


class FolderStore:
    """A missing folder is an empty server if its parent exists, and an unreachable one if not.

    Only regular files with valid keys count as values. Links below the folder are never followed.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    def __repr__(self) -> str:
        return f"FolderStore({str(self.path)!r})"

    def put(self, key: str, data: Bytes) -> None:
        folders = self._folders_of(check_key(key))
        with self._doing(f"write {key}"):
            # A concurrent delete may prune a folder between its creation and its use.
            for _ in range(_PUT_ATTEMPTS):
                with suppress(FileNotFoundError):
                    return self._write(folders, self.path / key, data)
                self.check_reachable()
            raise OSError(errno.ENOENT, os.strerror(errno.ENOENT))

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        check_range(limit, start)
        path = self.path / check_key(key)
        with self._doing(f"read {key}"), suppress(FileNotFoundError):
            if self._leads_to(key) and stat.S_ISREG(path.lstat().st_mode):
                with open(path, "rb", opener=lambda name, flags: os.open(name, flags | _CAREFULLY)) as file:
                    size = os.fstat(file.fileno()).st_size
                    return file.read(min(size - file.seek(min(start, size)), limit + 1))
        return None

    def list(self, prefix: str) -> dict[str, int]:
        check_prefix(prefix)
        with self._doing("list its files"):
            return dict(self._walk(prefix)) if self._leads_to(prefix) else {}

    def delete(self, key: str) -> None:
        path = self.path / check_key(key)
        with self._doing(f"delete {key}"), suppress(FileNotFoundError):
            if self._leads_to(key) and not stat.S_ISDIR(path.lstat().st_mode):
                path.unlink()
                sync_folder(path.parent)
        with suppress(OSError):  # Stops at the first folder that is in use.
            if self._leads_to(key):
                for folder in reversed(self._folders_of(key)):
                    folder.rmdir()

    def _folders_of(self, key: str) -> tuple[Path, ...]:
        """The subfolders that hold `key`, outermost first."""
        names = key.split("/")[:-1]
        return tuple(self.path.joinpath(*names[: depth + 1]) for depth in range(len(names)))

    def _leads_to(self, key: str) -> bool:
        try:
            return all(stat.S_ISDIR(folder.lstat().st_mode) for folder in self._folders_of(key))
        except FileNotFoundError:
            return False

    def _write(self, folders: tuple[Path, ...], path: Path, data: Bytes) -> None:
        with suppress(FileExistsError):
            self.path.mkdir()
        for folder in folders:
            with suppress(FileExistsError):
                folder.mkdir()
            if not stat.S_ISDIR(folder.lstat().st_mode):
                raise OSError(errno.ENOTDIR, os.strerror(errno.ENOTDIR))
        with suppress(OSError):
            path.rmdir()  # An empty folder in the value's place holds nothing to lose.
        with replacing(path) as file:
            file.write(data)
        # Folders that were already there too: the put that made them may not have synced them yet.
        for folder in reversed(folders):
            sync_folder(folder.parent)
        with suppress(PermissionError):  # The store's parent need not be readable.
            sync_folder(self.path.parent)

    def _walk(self, prefix: str) -> Iterator[tuple[str, int]]:
        # A writer that adds a successor and then deletes a value must not leave a listing with neither.
        for _ in range(_LIST_ATTEMPTS):
            sizes, subfolders, whole = self._scan(prefix)
            if whole:
                break
        yield from sizes.items()
        for subfolder in subfolders:
            yield from self._walk(subfolder)

    def _scan(self, prefix: str) -> tuple[dict[str, int], set[str], bool]:
        """One folder's values and subfolders, and whether every value was still there to be measured."""
        sizes, subfolders, whole = {}, set(), True
        with suppress(FileNotFoundError), os.scandir(self.path / prefix) as entries:
            for entry in entries:
                if not is_key(key := prefix + entry.name):
                    continue
                try:
                    details = entry.stat(follow_symlinks=False)
                except FileNotFoundError:
                    whole = False
                    continue
                if stat.S_ISDIR(details.st_mode):
                    subfolders.add(key + "/")
                elif stat.S_ISREG(details.st_mode):
                    sizes[key] = details.st_size
        return sizes, subfolders, whole

    def check_reachable(self) -> None:
        if self.path.is_dir():
            return
        if self.path.is_symlink():
            cause = "it links to no folder; is its disk mounted?"
        elif not self.path.parent.is_dir():
            cause = "its parent folder is missing; is its disk mounted?"
        elif self.path.exists() and not self.path.is_dir():  # A put may have made it meanwhile.
            cause = "it is not a folder"
        else:
            return
        raise StoreError(f"{describe(str(self.path))} cannot be reached: {cause}")

    @contextmanager
    def _doing(self, action: str) -> Iterator[None]:
        try:
            self.check_reachable()
            yield
            self.check_reachable()  # A disk that went away meanwhile must not look empty.
        except OSError as error:
            cause = _ADVICE.get(error.errno or 0, error.strerror or type(error).__name__)
            raise StoreError(f"{describe(str(self.path))} cannot {action}: {cause}") from error
