"""A store on any file system that fsspec knows."""

import json
import re
import secrets
from collections.abc import Iterator
from contextlib import suppress

import fsspec

from xcipher.errors import InputError, StoreError
from xcipher.stores.contract import Bytes
from xcipher.stores.keys import is_key
from xcipher.stores.retry import TransientError
from xcipher.stores.urls import resolve_options, scheme_of, split_options

# These replace a value in one step, and have no folders and no rename.
_OBJECT_STORES = {"abfs", "az", "gcs", "gs", "memory", "oci", "oss"}


def canonical(url: str) -> str:
    split_options(url)
    scheme = scheme_of(url)
    if re.search(r"::[\w+.-]+://", url):
        # What fsspec chains are caches, which would hide a lost value, and archives, which are read-only.
        raise InputError("a store cannot be a chain of URLs; name the file system at its end")
    try:
        fsspec.get_filesystem_class(scheme)
    except ValueError:
        raise InputError(f"no kind of store is called {scheme}://; see docs/stores.md") from None
    except ImportError as error:
        raise InputError(f"{scheme}:// needs a package that is missing: {error}") from None
    return url


def _typed(value: str) -> object:
    return json.loads(value) if re.fullmatch(r"true|false|0|[1-9][0-9]{0,4}", value) else value


class FsspecStore:
    """Relies on `RetryingStore` to check keys and to turn the library's errors into ours."""

    def __init__(self, address: str) -> None:
        location, options = split_options(canonical(address))
        settings = {name: _typed(value) for name, value in resolve_options(options).items()}
        # Other processes write here too, so nothing may be answered from a cache.
        self._fs, root = fsspec.url_to_fs(location, skip_instance_cache=True, **settings)
        self._fs.dircache.use_listings_cache = False
        self._root: str = root.rstrip("/")
        self._scheme = scheme_of(address)

    def put(self, key: str, data: Bytes) -> None:
        path = self._path(key)
        if self._scheme in _OBJECT_STORES:
            self._fs.pipe_file(path, bytes(data))
            return
        self._check_reachable()
        self._fs.makedirs(path.rpartition("/")[0], exist_ok=True)
        temporary = f"{path}.{secrets.token_hex(4)}.part"
        try:
            self._fs.pipe_file(temporary, bytes(data))
            self._fs.mv(temporary, path)
        except Exception:
            with suppress(Exception):
                self._fs.rm_file(temporary)
            raise

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        with suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError):
            path = self._path(key)
            details = self._fs.info(path)
            if details["type"] == "file":
                rest = max(0, details["size"] - start)
                end = start + min(rest, limit) + 1  # One byte too many shows a value that has grown.
                # Object stores refuse a range that holds no bytes.
                value = bytes(self._fs.cat_file(path, start=start, end=end)) if rest else b""
                if len(value) != min(rest, limit + 1):
                    raise TransientError(f"{key} changed while it was read")
                return value
        self._check_reachable()
        return None

    def list(self, prefix: str) -> dict[str, int]:
        sizes = dict(self._walk(prefix))
        self._check_reachable()
        return sizes

    def delete(self, key: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            if self._fs.info(self._path(key))["type"] == "file":
                self._fs.rm_file(self._path(key))
                return
        self._check_reachable()

    def _path(self, key: str) -> str:
        return f"{self._root}/{key}" if self._root else key

    def _walk(self, prefix: str) -> Iterator[tuple[str, int]]:
        # Not `fs.find`, which takes a folder that it cannot read for an empty one.
        folder = self._path(prefix).rstrip("/")
        try:
            entries = self._fs.ls(folder, detail=True)
        except NotADirectoryError:
            return
        except FileNotFoundError:
            if self._scheme not in _OBJECT_STORES and self._fs.isdir(folder):  # It was an entry that went.
                raise TransientError("a folder changed while it was listed") from None
            return
        for entry in entries:
            path = entry["name"].rstrip("/")
            key = prefix + path.rpartition("/")[2]
            if path.strip("/") == folder.strip("/") or not is_key(key):
                continue
            if entry["type"] == "directory":
                yield from self._walk(key + "/")
            elif entry["type"] == "file":
                yield key, int(entry["size"])

    def _check_reachable(self) -> None:
        """As with a folder, the store itself may be missing, but not what holds it."""
        if self._scheme == "memory":
            return
        holder = self._root.partition("/") if self._scheme in _OBJECT_STORES else self._root.rpartition("/")
        try:
            self._fs.info(holder[0] or self._fs.root_marker)
        except FileNotFoundError:
            raise StoreError("the folder or bucket that should hold it is missing") from None
