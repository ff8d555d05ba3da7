"""Work that a chunk server does on its own folder when a client calls for it by name."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module

from xcipher.errors import StoreError
from xcipher.stores.folder import FolderStore

SERVICES: dict[str, str] = {
    # Each line is "name": "module:attribute". The module is imported on first use.
    "evaluate": "xcipher.server.evaluation:SERVICE",
    "audit": "xcipher.server.upkeep:AUDIT",
    "rebuild": "xcipher.server.upkeep:REBUILD",
    "pir": "xcipher.server.retrieval:SERVICE",
}

MAX_RUNNING = 3
MAX_WAITING = 24  # Each holds one of the server's sessions, and get and put need the rest.

log = logging.getLogger("xcipher.server")


@dataclass(frozen=True)
class Service:
    """`answer(store, request, progress)` returns the reply, or raises an XCipherError for the client to read.

    It should call `progress(done, total)` often, from any thread, and let its error pass: that raises once
    the client has gone. It must not hold Python's global lock for seconds, or the server seems dead. Only a
    client with full access may call a service that `writes`.
    """

    answer: Callable[[FolderStore, bytes, Callable[[int, int], None]], bytes]
    writes: bool = False
    max_request: int = 1 << 20


def find(name: str) -> Service | None:
    if name not in SERVICES:
        return None
    module, _, attribute = SERVICES[name].partition(":")
    service: Service = getattr(import_module(module), attribute)
    return service


def warm_up() -> None:
    """Import every service, and run its module's `warm_up()` if it has one. A failure spoils no other."""
    for module in dict.fromkeys(place.partition(":")[0] for place in SERVICES.values()):
        try:
            getattr(import_module(module), "warm_up", lambda: None)()
        except Exception:
            log.exception("%s could not be made ready", module)


class Turns:
    """Runs a few calls at a time, which bounds a server's memory. The others wait, or are turned away."""

    def __init__(self) -> None:
        self._admitted = threading.Semaphore(MAX_RUNNING + MAX_WAITING)
        self._running = threading.Semaphore(MAX_RUNNING)

    def run(self, work: Callable[[], bytes], check_wanted: Callable[[], None]) -> bytes:
        """`check_wanted` raises if nobody is waiting for the result any more."""
        if not self._admitted.acquire(blocking=False):
            raise StoreError("the server has too many calls waiting; try again later")
        try:
            while not self._running.acquire(timeout=0.1):
                check_wanted()
            try:
                check_wanted()
                return work()
            finally:
                self._running.release()
        finally:
            self._admitted.release()
