"""The contract of a store: one server's bytes, by key."""

from typing import Protocol

Bytes = bytes | bytearray | memoryview


class Store(Protocol):
    """A server is trusted with nothing: callers verify all that it returns.

    A key is up to 200 characters: segments of `[a-z0-9._-]` joined by `/`, none starting with a dot.
    Every method may be called from several threads and may be repeated safely. Every failure raises
    `StoreError`, whose message never holds a credential. A store that cannot be reached raises; it never
    looks empty.
    """

    def put(self, key: str, data: Bytes) -> None:
        """Store `data`, replacing any older value. Durable on return; never seen half written."""

    def get(self, key: str, limit: int) -> bytes | None:
        """Return the value, or None if there is none.

        A value longer than `limit` comes back cut to `limit + 1` bytes, so that the caller can tell,
        and a hostile server cannot exhaust its memory.
        """

    def list(self, prefix: str) -> dict[str, int]:
        """Return the size of every value under the folder `prefix`: "" or a key followed by `/`.

        What an interrupted `put` left behind is listed too, under the key plus a suffix, so that it can
        be deleted.
        """

    def delete(self, key: str) -> None:
        """Remove the value, if there is one."""
