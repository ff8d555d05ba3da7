"""A client of a chunk server: `falcon://HOST:PORT?key=FILE`, or with `?reader=KEY` one that can only read."""

import os
import re
import time
from typing import NamedTuple
from urllib.parse import quote

from fountain import FountainError, load_key
from fountain.transport import Address, Client, NoAnswerError, ReaderKey, format_address, parse_address
from xcipher.errors import InputError, StoreError
from xcipher.stores.chunk_format import (
    MAX_VALUE_SIZE,
    RESPONSE_OVERHEAD,
    UNKNOWN_REQUEST,
    Operation,
    Request,
    unpack_listing,
    unpack_response,
)
from xcipher.stores.contract import Bytes, Progress, UnsupportedError
from xcipher.stores.retry import Patience, TransientError
from xcipher.stores.urls import split_options

_SILENCE = 4.0  # A live server is heard five times a second, however long its disk takes.
_OLD_FOR = 60.0  # Seconds until a server of version 1 is tried with version 2 again.


def falcon_url(address: Address, key_file: str | os.PathLike[str]) -> str:
    path = quote(os.path.abspath(key_file), errors="surrogateescape")
    return f"falcon://{format_address(address)}?key={path}"


class _Place(NamedTuple):
    """What an address names. A reader's has no key file."""

    server: Address
    key: bytes | ReaderKey
    key_file: str | None


def _parse(url: str) -> _Place:
    location, options = split_options(url, ["key", "reader"])
    if len(options) != 1 or "@" in location or "\0" in options.get("key", ""):
        raise InputError("a chunk server's address is falcon://HOST:PORT?key=FILE")
    named = options.get("key", "")
    if re.search("FALCON-(KEY|READER)-", named.upper()) and not os.path.exists(named):
        raise InputError("key= takes the path of the key file, not the key itself")
    try:
        server = parse_address(location.partition("://")[2].rstrip("/"))
        if "reader" in options:
            return _Place(server, ReaderKey.parse(options["reader"]), None)
        key_file = os.path.expanduser(named)
        return _Place(server, load_key(key_file), key_file)
    except FountainError as error:
        raise InputError(str(error)) from None


def canonical(url: str) -> str:
    server, _, key_file = _parse(url)
    return reader_url(url) if key_file is None else falcon_url(server, key_file)


def reader_url(url: str) -> str:
    server, key, _ = _parse(url)
    reader = key if isinstance(key, ReaderKey) else ReaderKey.of(key)
    return f"falcon://{format_address(server)}?reader={reader.spell()}"


class FalconStore:
    """A chunk server's client. It relies on `RetryingStore` to check keys and to retry."""

    def __init__(self, address: str) -> None:
        server, key, _ = _parse(address)
        self._client = Client(server, key, timeout=_SILENCE)
        self._old_until = 0.0

    def put(self, key: str, data: Bytes) -> None:
        if memoryview(data).nbytes > MAX_VALUE_SIZE:
            raise StoreError(f"{key} is longer than the {MAX_VALUE_SIZE:,} bytes that a chunk server takes")
        self._ask(Request(Operation.PUT, key, value=data), 0)

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        asked = min(limit, MAX_VALUE_SIZE)
        value = self._ask(Request(Operation.GET, key, asked, start=start), asked + 1)
        if value is not None and asked < len(value) <= limit:  # Cut short, and the caller could not tell.
            raise _too_long_to_send(key)
        return value

    def list(self, prefix: str) -> dict[str, int]:
        return unpack_listing(self._ask(Request(Operation.LIST, prefix), MAX_VALUE_SIZE), prefix)

    def delete(self, key: str) -> None:
        self._ask(Request(Operation.DELETE, key), 0)

    def call(
        self, service: str, request: Bytes, limit: int, *, within: float, progress: Progress | None = None
    ) -> bytes:
        reply = self._exchange(Request(Operation.CALL, service, value=request), limit, within, progress)
        if reply is None:
            raise StoreError(f"the server gave no reply to {service}")
        return reply

    def _ask(self, request: Request, limit: int) -> bytes | None:
        if time.monotonic() >= self._old_until:
            try:
                return self._exchange(request, limit)
            except UnsupportedError:
                self._old_until = time.monotonic() + _OLD_FOR
        # Version 1 has no ranges: fetch the value up to the range's end.
        start = request.start
        whole = request._replace(limit=min(start + request.limit, MAX_VALUE_SIZE), start=0, version=1)
        value = self._exchange(whole, min(start + limit, MAX_VALUE_SIZE + 1))
        if value is not None and whole.limit < len(value) <= start + request.limit and start:
            raise _too_long_to_send(request.key)
        return value and value[start:]

    def _exchange(
        self, request: Request, limit: int, within: float | None = None, progress: Progress | None = None
    ) -> bytes | None:
        message = request.pack()
        if within is None:
            # The wrapper only stops waiting. This also ends the session, and frees the server's place for it.
            within = Patience().time_for(len(message) + limit) + 1
        try:
            response = self._client.request(
                message,
                limit=RESPONSE_OVERHEAD + limit,
                within=within,
                progress=progress,
                repeatable=request.operation is not Operation.CALL,
            )
        except FountainError as error:
            if str(error) == UNKNOWN_REQUEST:
                raise UnsupportedError("the server only stores bytes; upgrade X-Cipher there") from None
            kind = TransientError if isinstance(error, NoAnswerError) else StoreError
            raise kind(str(error).rstrip(".")) from None
        return unpack_response(response, request.version)


def _too_long_to_send(key: str) -> StoreError:
    return StoreError(f"{key} is longer than the {MAX_VALUE_SIZE:,} bytes that a chunk server sends")
