"""The side that starts a session."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from fountain.transport.credentials import Credential, ReaderKey
from fountain.transport.line import ForgottenError, IdleLines, Line
from fountain.transport.link import DEFAULT_TIMEOUT, Link, Progress, check_settings
from fountain.transport.udp import Address
from fountain.transport.wire import NO_LIMIT


class Client:
    """Sends requests to one server, and gives up after `timeout` seconds of silence from it.

    Every request has a socket to itself, and keys of its own. A client needs no closing, and any number of
    threads and processes can share one.
    """

    def __init__(self, address: Address, key: bytes | ReaderKey, *, timeout: float = DEFAULT_TIMEOUT) -> None:
        self._credential = key if isinstance(key, ReaderKey) else Credential.full(key)
        self._key = None if isinstance(key, ReaderKey) else key
        check_settings(0, timeout)
        self.address, self._timeout = address, timeout
        self._idle = IdleLines()

    def request(
        self,
        message: bytes | bytearray | memoryview,
        *,
        limit: int,
        within: float = math.inf,
        progress: Progress | None = None,
        repeatable: bool = False,
    ) -> bytes:
        """The server's response, of at most `limit` bytes. Raises TransportError.

        The handler runs at most once, and is waited for as long as the server is alive, or `within` seconds.
        `progress` gets what it reports. A `repeatable` request that soon follows another needs no handshake;
        should the server be restarted in the middle of it, the handler may run both before and after.
        """
        check_settings(limit, self._timeout)
        deadline = time.monotonic() + within

        def exchange(line: Line) -> bytes:
            with Link(
                line,
                line.session,
                line.terms,
                limit=limit,
                timeout=self._timeout,
                deadline=deadline,
                progress=progress,
            ) as link:
                link.send_message(message)
                return b"".join(link.receive())

        with ExitStack() as cleanup:
            idle = self._idle.take() if repeatable else None
            # A line that is kept carries responses of any length; the link still holds each to its limit.
            line = idle or Line(self.address, self._credential, self._key, NO_LIMIT if repeatable else limit)
            cleanup.callback(line.close)
            if idle is None:
                line.shake_hands(min(self._timeout, within))
            try:
                response = exchange(line)
            except ForgottenError:
                response = exchange(line)
            if repeatable:
                cleanup.pop_all()
                self._idle.keep(line)
            return response


@contextmanager
def connect(
    address: Address, key: bytes, *, limit: int, timeout: float, wait_for_server: bool = False
) -> Iterator[Link]:
    """Open a session, for a message that comes block by block."""
    check_settings(limit, timeout)
    with closing(Line(address, Credential.full(key), key, limit)) as line:
        line.shake_hands(timeout, wait_for_server=wait_for_server)
        with Link(line, line.session, line.terms, limit=limit, timeout=timeout) as link:
            yield link
