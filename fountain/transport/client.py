"""The side that starts a session."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from fountain.keys import check_key
from fountain.transport.errors import NoAnswerError
from fountain.transport.link import DEFAULT_TIMEOUT, HEARTBEAT, Link, Progress, check_settings
from fountain.transport.udp import Address, Port, format_address
from fountain.transport.wire import SESSION_ID, Greeting, Session


class Client:
    """Sends requests to one server, and gives up after `timeout` seconds of silence from it.

    Every request has its own socket and keys. So a client holds nothing to close, and any number of
    threads and processes can share one.
    """

    def __init__(self, address: Address, key: bytes, *, timeout: float = DEFAULT_TIMEOUT) -> None:
        check_key(key)
        check_settings(0, timeout)
        self.address, self._key, self._timeout = address, key, timeout

    def request(
        self,
        message: bytes | bytearray | memoryview,
        *,
        limit: int,
        within: float = math.inf,
        progress: Progress | None = None,
    ) -> bytes:
        """The server's response, of at most `limit` bytes. Raises TransportError.

        The handler runs at most once, and is waited for as long as the server is alive, or `within` seconds.
        """
        with connect(
            self.address, self._key, limit=limit, timeout=self._timeout, within=within, progress=progress
        ) as link:
            link.send_message(message)
            return b"".join(link.receive())


class _Line:
    """A client's channel: a socket of its own."""

    def __init__(self, port: Port, name: str) -> None:
        self._port, self._name = port, name
        self._heard = False

    def send(self, datagrams: list[bytes]) -> None:
        self._port.send(datagrams)

    def receive(self, timeout: float) -> list[bytes]:
        failure = self._port.failure
        refused = isinstance(failure, ConnectionError)
        if self._heard and not refused:
            failure = None  # A route that has worked may come back.
        # What the server sent before it went away is still read: it may be the response.
        datagrams, _ = self._port.receive(0 if failure else timeout)
        if failure and timeout > 0 and not datagrams:
            cause = "nothing is listening there" if refused else failure.strerror
            raise NoAnswerError(f"cannot reach {self._name}: {cause}.")
        return datagrams

    def vouch(self) -> None:
        self._heard, self._port.failure = True, None


@contextmanager
def connect(
    address: Address,
    key: bytes,
    *,
    limit: int,
    timeout: float,
    within: float = math.inf,
    wait_for_server: bool = False,
    progress: Progress | None = None,
) -> Iterator[Link]:
    """Open a session. With `wait_for_server`, a closed port counts as silence rather than as a failure."""
    check_key(key)
    check_settings(limit, timeout)
    name, deadline = format_address(address), time.monotonic() + within
    with closing(Port(address, listening=False)) as port:
        line = _Line(port, name)
        # The server answers no HELLO twice, so each attempt is a new one.
        attempts: dict[bytes, tuple[Greeting, float]] = {}
        patience, pause, welcome = min(timeout, within), 0.004, None
        while welcome is None:
            if patience <= 0:
                raise NoAnswerError(
                    f"no answer from {name} within {min(timeout, within):g} s. "
                    "Check that it is running, that UDP gets through, and that it has the same key."
                )
            # Two at a time: on a lossy link, waiting for a lost one is most of a small request's time.
            hellos = [Greeting.hello(limit), Greeting.hello(limit)]
            attempts |= {hello.session_id: (hello, time.monotonic()) for hello in hellos}
            line.send([hello.seal(key) for hello in hellos])
            until = time.monotonic() + pause
            while welcome is None and (left := until - time.monotonic()) > 0:
                if wait_for_server:
                    port.failure = None
                welcome = _welcome_among(line.receive(left), key, attempts)
            patience, pause = patience - pause, min(2.5 * pause, HEARTBEAT)
        port.failure = None
        rtt = time.monotonic() - attempts[welcome.session_id][1]
        session = Session(key, welcome, is_client=True)
        with Link(
            line,
            session,
            limit=limit,
            peer_limit=welcome.limit,
            rtt=rtt,
            timeout=timeout,
            deadline=deadline,
            progress=progress,
        ) as link:
            yield link


def _welcome_among(
    datagrams: list[bytes], key: bytes, attempts: dict[bytes, tuple[Greeting, float]]
) -> Greeting | None:
    for datagram in datagrams:
        attempt = attempts.get(datagram[SESSION_ID])
        if attempt and (welcome := Greeting.open(key, datagram, answering=attempt[0])):
            return welcome
    return None
