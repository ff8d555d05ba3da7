"""The kinds of store, and the addresses that name them. See docs/stores.md."""

from xcipher.store.drivers.address import open_store, parse_address
from xcipher.store.drivers.folder import FolderStore
from xcipher.store.drivers.urls import describe

__all__ = ["FolderStore", "describe", "open_store", "parse_address"]
