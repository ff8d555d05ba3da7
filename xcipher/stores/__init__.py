"""The kinds of store, and the addresses that name them. See docs/stores.md."""

from xcipher.stores.address import open_store, parse_address
from xcipher.stores.folder import FolderStore
from xcipher.stores.urls import describe

__all__ = ["FolderStore", "describe", "open_store", "parse_address"]
