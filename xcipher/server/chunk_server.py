"""A chunk server: put, get, list, delete and calls to services, on one folder, over the Falcon transport."""

from pathlib import Path

from fountain import FountainError, load_key
from fountain.transport import Caller, RemoteError, SharedServer, parse_address
from xcipher.errors import InputError, StoreError, XCipherError
from xcipher.server import services
from xcipher.stores.chunk_format import (
    MAX_READER_REQUEST_SIZE,
    MAX_REQUEST_SIZE,
    MAX_VALUE_SIZE,
    NO_SUCH_SERVICE,
    Operation,
    Request,
    pack_listing,
    pack_response,
)
from xcipher.stores.folder import FolderStore
from xcipher.stores.urls import describe


def chunk_server(folder: Path, listen: str, key_file: Path) -> SharedServer:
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
        return SharedServer(
            address,
            key,
            Responder(store).answer,
            limit=MAX_REQUEST_SIZE,
            reader_limit=MAX_READER_REQUEST_SIZE,
        )
    except FountainError as error:
        raise StoreError(str(error)) from None


class Responder:
    """Carries out requests on one folder, and answers each in the version that it came in."""

    def __init__(self, store: FolderStore) -> None:
        self._store = store
        self._turns = services.Turns()

    def answer(self, message: bytes, caller: Caller) -> bytes:
        try:
            request = Request.unpack(message)
            if request.operation is Operation.CALL:
                return self._call(request, caller)
            return pack_response(self._carry_out(request, caller), request.version)
        except XCipherError as error:
            raise RemoteError(str(error)) from None

    def _carry_out(self, request: Request, caller: Caller) -> bytes | None:
        if request.operation is Operation.GET:
            return self._store.get(request.key, min(request.limit, MAX_VALUE_SIZE), request.start)
        if request.operation is Operation.LIST:
            return pack_listing(self._store.list(request.key))
        _check_may_write(caller)
        if request.operation is Operation.PUT:
            self._store.put(request.key, request.value)
        else:
            self._store.delete(request.key)
        return None

    def _call(self, request: Request, caller: Caller) -> bytes:
        if (service := services.find(request.key)) is None:
            return NO_SUCH_SERVICE
        if service.writes:
            _check_may_write(caller)
        if len(request.value) > service.max_request:
            raise StoreError(
                f"the request has {len(request.value):,} bytes, and {request.key} takes at most "
                f"{service.max_request:,}"
            )
        reply = self._turns.run(
            lambda: service.answer(self._store, bytes(request.value), caller.report),
            lambda: caller.report(0, 0),
        )
        return pack_response(reply)


def _check_may_write(caller: Caller) -> None:
    if caller.read_only:
        raise StoreError("this address gives read-only access; writing needs the server's key file")
