"""A server that answers each request with a function."""

from collections.abc import Callable
from typing import Protocol

from fountain.transport.link import DEFAULT_TIMEOUT, Link
from fountain.transport.listener import Listener
from fountain.transport.udp import Address

Handler = Callable[[bytes], bytes | bytearray | memoryview]


class Caller(Protocol):
    """The client whose request is being handled."""

    @property
    def read_only(self) -> bool:
        """Whether it holds only a reader's credential. What a reader may do is the handler's decision."""

    def report(self, done: int, total: int) -> None:
        """Tell it how far the work is, from any thread. Raises TransportError once it has gone."""


class Server(Listener):
    """Serves in the background while in its `with` block. Call `wait()` there to serve for good.

    `handler` gets each request of up to `limit` bytes, once, and returns the response. It may take as long
    as it likes, and runs in up to `max_peers` threads at a time; further clients are told that the server
    is busy. To refuse a request it raises RemoteError or any other FountainError, whose message the client
    gets. Any other exception is logged, and the client learns only that the request failed.
    """

    def __init__(
        self,
        address: Address,
        key: bytes,
        handler: Handler,
        *,
        limit: int,
        timeout: float = DEFAULT_TIMEOUT,
        max_peers: int = 64,
    ) -> None:
        def attend(link: Link) -> None:
            link.send_message(handler(b"".join(link.receive())))

        super().__init__(address, key, attend, limit=limit, timeout=timeout, max_peers=max_peers)


class SharedServer(Listener):
    """As `Server`, but `handler` also gets the request's `Caller`.

    Given `reader_limit`, the longest request that a reader may send, it admits holders of the `ReaderKey` too.
    """

    def __init__(
        self,
        address: Address,
        key: bytes,
        handler: Callable[[bytes, Caller], bytes | bytearray | memoryview],
        *,
        limit: int,
        reader_limit: int | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        max_peers: int = 64,
    ) -> None:
        def attend(link: Link) -> None:
            link.send_message(handler(b"".join(link.receive()), link))

        super().__init__(
            address, key, attend, limit=limit, reader_limit=reader_limit, timeout=timeout, max_peers=max_peers
        )
