"""From what the user typed to a store. Each kind's libraries are imported only when it is used."""

import os
import re
from functools import lru_cache
from urllib.parse import unquote

from xcipher.errors import InputError
from xcipher.stores.contract import Store
from xcipher.stores.folder import FolderStore
from xcipher.stores.retry import RetryingServingStore, RetryingStore
from xcipher.stores.urls import FROM_ENVIRONMENT, describe, scheme_of, split_options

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
    """The store at an address from `parse_address`. Nothing is contacted until a method is called.

    A process has one store for each remote address, so that its connections are used again.
    """
    return new_store(address) if scheme_of(address) in _LOCAL else _shared_store(address)


def new_store(address: str) -> Store:
    """As `open_store`, but sharing neither connections nor the memory of failures with any other."""
    scheme = scheme_of(address)
    if scheme in _LOCAL:
        return FolderStore(_folder(address))
    wrapper = RetryingServingStore if scheme == "falcon" else RetryingStore
    return wrapper(describe(address), lambda: _connect(address))


_shared_store = lru_cache(maxsize=256)(new_store)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared_store.cache_clear)


def uses_own_credentials(address: str) -> bool:
    """Whether opening it would draw on this machine's environment, profiles or default credentials."""
    scheme = scheme_of(address)
    if scheme in _LOCAL:
        return False
    try:
        options = split_options(address)[1]
    except InputError:
        return True  # What cannot be read is not vouched for.
    if "profile" in options or any(name.endswith(FROM_ENVIRONMENT) for name in options):
        return True
    if scheme in ("s3", "s3a"):
        return not options.keys() >= {"access_key", "secret_key"}
    return scheme not in ("falcon", "memory")


def read_only_address(address: str) -> str | None:
    """An address for a party that may only read, needing no key file; None if this kind has none.

    Nothing is contacted. A folder's is its path: there the file system decides who may write.
    """
    scheme = scheme_of(address)
    if scheme == "falcon":
        from xcipher.stores.falcon import reader_url

        return reader_url(address)
    return _folder(address) if scheme in _LOCAL else None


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
