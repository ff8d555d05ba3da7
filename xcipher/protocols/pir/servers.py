"""The servers that a publisher writes to: checking them, and the tiles that they get."""

import logging
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import partial

from fountain.codes.jit import Symbols
from xcipher import stores
from xcipher.errors import InputError, StoreError
from xcipher.framing import Format
from xcipher.protocols.pir import code
from xcipher.server import retrieval
from xcipher.threads import in_background

_MARKER = Format(b"XPRM", "library marker")
_PUTS_IN_FLIGHT = 3
_SECONDS_TO_GREET = 60  # On a new installation the server may still be compiling.

log = logging.getLogger("xcipher")


Put = Callable[[stores.Store, str, bytes], None]
"""Starts to store a value."""


def reader_address(address: str) -> str:
    """The address for the catalog. Refuses all but a chunk server, without contacting it."""
    reader = stores.serving(stores.open_store(address)) and stores.read_only_address(address)
    if not reader:
        raise InputError(
            f"{stores.describe(address)} only stores bytes, and a library's servers must compute. "
            "Run `xcipher serve` there, and pass --store 'falcon://HOST:PORT?key=FILE'."
        )
    return reader


def warn_of_shared_keys(readers: Sequence[str], group_size: int) -> None:
    groups: dict[str, set[int]] = {}
    for index, reader in enumerate(readers):
        groups.setdefault(reader.partition("?")[2], set()).add(index // group_size)
    if any(len(sharing) > 1 for sharing in groups.values()):
        log.warning(
            "Servers of different groups share a key, so one that controls the network can pose as the other "
            "and learn what is read. Give each server its own key."
        )


def claim(library: bytes, index: int, address: str) -> stores.Store:
    """Check that a server offers retrieval and is no other server of this library, and mark it as this one."""
    store, name = stores.open_store(address), stores.describe(address)
    server = stores.serving(store)
    try:
        reply = server and server.call(retrieval.NAME, b"", len(retrieval.READY), within=_SECONDS_TO_GREET)
    except stores.UnsupportedError:
        reply = None
    if reply != retrieval.READY:
        raise StoreError(f"{name} does not offer private retrieval. Upgrade X-Cipher there.")
    key, markers = (
        retrieval.library_folder(library) + "server",
        [_MARKER.prefix + bytes([n]) for n in range(256)],
    )
    found = store.get(key, len(markers[index]))
    if found in markers and found != markers[index]:
        raise InputError(
            f"{name} is server {markers.index(found)} of this library already, so it cannot be server {index}. "
            "A server in two places could learn what is read, and would be lost twice."
        )
    store.put(key, markers[index])
    return store


def make_tile(masks: code.Masks, generation: int, source: Symbols) -> bytes:
    return b"".join((retrieval.TILE_HEADER, code.encode(masks, generation, source).data))


@contextmanager
def uploading() -> Iterator[Put]:
    """A few puts run at once. All are over when the block is left, and the first failure is raised."""
    running: deque[Future[None]] = deque()

    def put(store: stores.Store, key: str, value: bytes) -> None:
        running.append(in_background(partial(store.put, key, value)))
        if len(running) >= _PUTS_IN_FLIGHT:
            running.popleft().result()

    try:
        yield put
        while running:
            running.popleft().result()
    finally:
        wait(running)
