"""The one wrapper that gives every remote store retries, back-off and time-outs."""

import os
import random
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import TypeVar

from xcipher.errors import StoreError, XCipherError
from xcipher.stores.contract import Bytes, Store
from xcipher.stores.keys import check_key, check_prefix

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

    def __repr__(self) -> str:
        return f"RetryingStore({self._name!r})"

    def put(self, key: str, data: Bytes) -> None:
        check_key(key)
        self._call(lambda store: store.put(key, data), memoryview(data).nbytes)

    def get(self, key: str, limit: int) -> bytes | None:
        check_key(key)
        return self._call(lambda store: store.get(key, limit), limit)

    def list(self, prefix: str) -> dict[str, int]:
        check_prefix(prefix)
        return self._call(lambda store: store.list(prefix), 16 << 20)

    def delete(self, key: str) -> None:
        check_key(key)
        self._call(lambda store: store.delete(key), 0)

    def _call(self, operation: Callable[[Store], T], size: int) -> T:
        patience = self._patience
        start = time.monotonic()
        until, cause = self._given_up
        if start < until:
            raise StoreError(f"{self._name}: {cause}")
        timeout = patience.time_for(size)
        for attempt in range(patience.attempts):
            if attempt:
                time.sleep(patience.first_pause * 2 ** (attempt - 1) * random.uniform(0.5, 1.5))
            outcome: Future[T] = Future()
            # Not a pool: Python joins a pool's threads at exit, and a hung server would hold that up.
            threading.Thread(target=self._attempt, args=(operation, outcome), daemon=True).start()
            if not wait([outcome], timeout).done:
                # No retry. The abandoned write could land after one that the caller was told is final.
                cause = f"no answer within {timeout:.0f} s"
                break
            if (error := outcome.exception()) is None:
                return outcome.result()
            cause = str(error)
            if not isinstance(error, TransientError):
                raise StoreError(f"{self._name}: {cause}")
            if time.monotonic() - start > patience.retry_window:
                break
        self._given_up = (time.monotonic() + patience.rest, cause)
        raise StoreError(f"{self._name}: {cause}")

    def _attempt(self, operation: Callable[[Store], T], outcome: Future[T]) -> None:
        try:
            with self._connecting:
                if self._store is None:
                    self._store = self._connect()
            outcome.set_result(operation(self._store))
        except XCipherError as error:
            outcome.set_exception(error)
        except Exception as error:
            outcome.set_exception(_without_text(error))


def _without_text(error: Exception) -> StoreError:
    cause = type(error).__name__
    if isinstance(error, OSError) and isinstance(error.errno, int) and error.errno > 0:
        cause = os.strerror(error.errno)
    lasting = isinstance(error, PermissionError | NotImplementedError | ImportError | TypeError | ValueError)
    return StoreError(f"the request failed ({cause})") if lasting else TransientError(f"no access ({cause})")
