"""From what the user typed to a store. Each kind's libraries are imported only when it is used."""

import os
import re
from urllib.parse import unquote

from xcipher.errors import InputError
from xcipher.stores.contract import Store
from xcipher.stores.folder import FolderStore
from xcipher.stores.retry import RetryingStore
from xcipher.stores.urls import describe, scheme_of

# fsspec's names for the local disk. A FolderStore serves them, since it also syncs.
_LOCAL = ("", "file", "local")
_MAX_ADDRESS_LENGTH = 8192


def parse_address(url: str) -> str:
    """Validate a `--store` value, and return a form of it that works from any directory."""
    if not url.strip() or "\0" in url or len(url) > _MAX_ADDRESS_LENGTH:
        raise InputError(f"a store is a folder or a URL, of 1 to {_MAX_ADDRESS_LENGTH} characters")
    scheme = scheme_of(url)
    if scheme in _LOCAL:
        return _canonical_folder(url)
    if scheme == "falcon":
        from xcipher.stores.falcon import canonical
    elif scheme in ("s3", "s3a"):
        from xcipher.stores.s3 import canonical
    else:
        from xcipher.stores.filesystem import canonical
    return canonical(scheme + url[len(scheme) :])


def open_store(address: str) -> Store:
    """The store at an address from `parse_address`. Nothing is contacted until a method is called."""
    if scheme_of(address) in _LOCAL:
        return FolderStore(_folder(address))
    return RetryingStore(describe(address), lambda: _connect(address))


def _connect(address: str) -> Store:
    scheme = scheme_of(address)
    if scheme == "falcon":
        from xcipher.stores.falcon import FalconStore

        return FalconStore(address)
    if scheme == "s3":
        from xcipher.stores.s3 import S3Store

        return S3Store(address)
    from xcipher.stores.filesystem import FsspecStore

    return FsspecStore(address)


def _folder(url: str) -> str:
    path = unquote(url.partition("://")[2]) if scheme_of(url) else url
    return os.path.abspath(os.path.expanduser(path))


def _canonical_folder(url: str) -> str:
    # A mistyped URL must not become a folder, least of all one named after a credential.
    if not scheme_of(url) and ("://" in url or re.match(r"\s*(?i:falcon|s3|file):", url)):
        raise InputError("a store's URL starts with its kind and '://', as in s3://BUCKET")
    path = _folder(url)
    if "\0" in path or url.endswith("://"):
        raise InputError("a file:// address needs a path, as in file:///mnt/disk/shards")
    if os.path.exists(path) and not os.path.isdir(path):
        raise InputError(f"{describe(path)} is not a folder, so it cannot be a store")
    return path
