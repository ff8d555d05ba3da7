"""The one wrapper that gives every remote store retries, back-off and time-outs."""

import os
import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import dataclass
from functools import partial
from typing import TypeVar
from weakref import WeakSet

from xcipher.errors import StoreError, XCipherError
from xcipher.stores.contract import Bytes, Progress, Store, UnsupportedError, serving
from xcipher.stores.keys import check_key, check_prefix, check_range
from xcipher.threads import in_background

T = TypeVar("T")


class TransientError(StoreError):
    """A failure that another attempt might not meet."""


@dataclass(frozen=True)
class Patience:
    """How long a server is waited for. Times are in seconds."""

    attempts: int = 4
    first_pause: float = 0.1
    retry_window: float = 6.0  # A failure that took longer than this is not retried.
    timeout: float = 60.0
    slowest_rate: float = 100_000.0  # Bytes per second; extends the time-out by the value's size.
    rest: float = 3.0  # After giving up, calls fail at once for this long.

    def time_for(self, size: int) -> float:
        # A generous `limit` must not switch the time-out off.
        return self.timeout + min(size, 256 << 20) / self.slowest_rate


class RetryingStore:
    """Wraps the store that `connect` makes on first use.

    It is also the barrier for credentials. Libraries quote them in their errors, so nothing but the
    message of one of our own errors, or the type of any other, gets past it.
    """

    def __init__(self, name: str, connect: Callable[[], Store], patience: Patience | None = None) -> None:
        self._name = name
        self._connect = connect
        self._patience = patience or Patience()
        self._store: Store | None = None
        self._connecting = threading.Lock()
        self._given_up = (0.0, "")  # Until when, and why.
        _every_store.add(self)

    def start_afresh(self) -> None:
        """For a forked child, which has neither the parent's threads nor a right to its connections."""
        _inherited.append(self._store)
        self._store, self._connecting, self._given_up = None, threading.Lock(), (0.0, "")

    def end_rest(self) -> None:
        """Ask the server at the next call, though it was given up on just now."""
        self._given_up = (0.0, "")

    def __repr__(self) -> str:
        return f"RetryingStore({self._name!r})"

    def put(self, key: str, data: Bytes) -> None:
        check_key(key)
        self._call(lambda store: store.put(key, data), memoryview(data).nbytes)

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        check_key(key)
        check_range(limit, start)
        return self._call(lambda store: store.get(key, limit, start), limit)

    def list(self, prefix: str) -> dict[str, int]:
        check_prefix(prefix)
        return self._call(lambda store: store.list(prefix), 16 << 20)

    def delete(self, key: str) -> None:
        check_key(key)
        self._call(lambda store: store.delete(key), 0)

    def _call(self, operation: Callable[[Store], T], size: int) -> T:
        patience = self._patience
        start = time.monotonic()
        self._check_not_resting()
        timeout = patience.time_for(size)
        for attempt in range(patience.attempts):
            if attempt:
                time.sleep(patience.first_pause * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
            outcome = in_background(partial(self._attempt, operation))
            if not wait([outcome], timeout).done:
                # No retry. The abandoned write could land after one that the caller was told is final.
                cause = f"no answer within {timeout:.0f} s"
                break
            if (error := outcome.exception()) is None:
                return outcome.result()
            error = error if isinstance(error, XCipherError) else _without_text(error)
            cause = str(error)
            if not isinstance(error, TransientError):
                raise StoreError(f"{self._name}: {cause}")
            if time.monotonic() - start > patience.retry_window:
                break
        self._given_up = (time.monotonic() + patience.rest, cause)
        raise StoreError(f"{self._name}: {cause}")

    def _check_not_resting(self) -> None:
        until, cause = self._given_up
        if time.monotonic() < until:
            raise StoreError(f"{self._name}: {cause}")

    def _attempt(self, operation: Callable[[Store], T]) -> T:
        with self._connecting:
            if self._store is None:
                self._store = self._connect()
        return operation(self._store)


class RetryingServingStore(RetryingStore):
    """The wrapper of a store that also takes calls. A call is tried once, and its failure is its own."""

    def call(
        self, service: str, request: Bytes, limit: int, *, within: float, progress: Progress | None = None
    ) -> bytes:
        check_key(service)
        check_range(limit, 0)
        self._check_not_resting()
        abandoned, latest = threading.Event(), (0, 0)

        def pass_on(done: int, total: int) -> None:
            nonlocal latest
            if abandoned.is_set():  # As after Ctrl-C. This ends the session, and so the server's work.
                raise StoreError("the call was abandoned")
            if progress and latest != (done, total):
                latest = done, total
                progress(done, total)

        def operation(store: Store) -> bytes:
            if (server := serving(store)) is None:
                raise UnsupportedError("this kind of store takes no calls")
            return server.call(service, request, limit, within=within, progress=pass_on)

        outcome = in_background(partial(self._attempt, operation))
        try:
            finished = wait([outcome], min(within, threading.TIMEOUT_MAX)).done
        finally:
            abandoned.set()
        if not finished:
            raise StoreError(f"{self._name}: {service} did not finish in the {within:g} s allowed")
        if isinstance(error := outcome.exception(), StoreError):
            kind = UnsupportedError if isinstance(error, UnsupportedError) else StoreError
            raise kind(f"{self._name}: {error}")
        return outcome.result()


_every_store: WeakSet[RetryingStore] = WeakSet()
_inherited: list[Store | None] = []  # Kept alive: collecting them would close the parent's connections.


def _after_fork() -> None:
    for store in _every_store:
        store.start_afresh()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _without_text(error: BaseException) -> StoreError:
    cause = type(error).__name__
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.errno > 0:
        cause = os.strerror(error.errno)
    lasting = isinstance(error, PermissionError | NotImplementedError | ImportError | TypeError | ValueError)
    return StoreError(f"the request failed ({cause})") if lasting else TransientError(f"no access ({cause})")
