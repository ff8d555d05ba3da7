"""Where a server's bytes are kept: folders, S3, other fsspec file systems and chunk servers.

Start at `contract`, which says what every store does, then `address`, which opens one. See docs/stores.md.
"""

from xcipher.stores.address import (
    new_store,
    open_store,
    parse_address,
    read_only_address,
    uses_own_credentials,
)
from xcipher.stores.contract import Serving, Store, UnsupportedError, serving
from xcipher.stores.folder import FolderStore
from xcipher.stores.urls import describe

__all__ = [
    "FolderStore",
    "Serving",
    "Store",
    "UnsupportedError",
    "describe",
    "new_store",
    "open_store",
    "parse_address",
    "read_only_address",
    "serving",
    "uses_own_credentials",
]
