"""The contract of a store: one server's bytes, by key. Optional abilities are protocols of their own."""

from collections.abc import Callable
from typing import Protocol, runtime_checkable

from xcipher.errors import StoreError

Bytes = bytes | bytearray | memoryview
Progress = Callable[[int, int], None]  # How much is done, and of how much.


class UnsupportedError(StoreError):
    """The server is there, but does not offer what was asked for."""


class Store(Protocol):
    """A server is trusted with nothing: callers verify all that it returns.

    A key is up to 200 characters: segments of `[a-z0-9._-]` joined by `/`, none starting with a dot.
    Every method may be called from several threads and may be repeated safely. Every failure raises
    `StoreError`, whose message never holds a credential. A store that cannot be reached raises; it never
    looks empty.
    """

    def put(self, key: str, data: Bytes) -> None:
        """Store `data`, replacing any older value. Durable on return; never seen half written."""

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        """Return the value from byte `start` on, or None if there is none. Past its end that is b"".

        More than `limit` bytes come back cut to `limit + 1`, so that the caller can tell, and a hostile
        server cannot exhaust its memory.
        """

    def list(self, prefix: str) -> dict[str, int]:
        """Return the size of every value under the folder `prefix`: "" or a key followed by `/`.

        What an interrupted `put` left behind is listed too, under the key plus a suffix, so that it can
        be deleted.
        """

    def delete(self, key: str) -> None:
        """Remove the value, if there is one."""


@runtime_checkable
class Serving(Protocol):
    """A store whose server also does work on request."""

    def call(
        self, service: str, request: Bytes, limit: int, *, within: float, progress: Progress | None = None
    ) -> bytes:
        """Return the service's reply, of at most `limit` bytes, in at most `within` seconds.

        Raises `UnsupportedError` if the server lacks the service, and `StoreError` for any other failure.
        A call is never repeated. `progress` is called from another thread; if it raises, the call ends
        with that error.
        """


def serving(store: Store) -> Serving | None:
    """The store's ability to take calls, if its kind has it. Nothing is contacted."""
    return store if isinstance(store, Serving) else None
