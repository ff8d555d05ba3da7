"""A chunk server: put, get, list and delete in one folder, over the Falcon transport."""

from functools import partial
from pathlib import Path

from fountain import FountainError, load_key
from fountain.transport import RemoteError, Server, parse_address
from xcipher.errors import InputError, StoreError
from xcipher.stores.chunk_format import (
    MAX_REQUEST_SIZE,
    MAX_VALUE_SIZE,
    Operation,
    Request,
    pack_listing,
    pack_response,
)
from xcipher.stores.folder import FolderStore
from xcipher.stores.urls import describe


def chunk_server(folder: Path, listen: str, key_file: Path) -> Server:
    """Bind to `listen`. The server answers while it is in a `with` block."""
    try:
        address, key = parse_address(listen, listening=True), load_key(key_file)
    except FountainError as error:
        raise InputError(str(error)) from None
    store = FolderStore(folder)
    try:
        store.check_reachable()
    except (StoreError, OSError) as error:
        raise InputError(str(error)) from None
    if key_file.resolve().is_relative_to(folder.resolve()):
        raise InputError(
            f"the key file is inside {describe(str(folder))}, where clients can delete it; move it"
        )
    try:
        return Server(address, key, partial(answer, store), limit=MAX_REQUEST_SIZE)
    except FountainError as error:
        raise StoreError(str(error)) from None


def answer(store: FolderStore, message: bytes) -> bytes:
    try:
        return pack_response(_carry_out(store, Request.unpack(message)))
    except StoreError as error:
        raise RemoteError(str(error)) from None


def _carry_out(store: FolderStore, request: Request) -> bytes | None:
    match request.operation:
        case Operation.PUT:
            store.put(request.key, request.value)
        case Operation.GET:
            return store.get(request.key, min(request.limit, MAX_VALUE_SIZE))
        case Operation.LIST:
            return pack_listing(store.list(request.key))
        case Operation.DELETE:
            store.delete(request.key)
    return None
