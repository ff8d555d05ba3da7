"""The datagrams of version 2's handshake, and a client's side of it. The server's side is in `door`."""

import hmac
import struct
import time

from fountain.transport import noise
from fountain.transport.credentials import Credential
from fountain.transport.greeting import Greeting
from fountain.transport.wire import (
    HEADER_SIZE,
    NO_LIMIT,
    PREAMBLES,
    SESSION_ID,
    Kind,
    Session,
    Terms,
    derive,
    header_of,
    number_of,
)

PROLOGUE = PREAMBLES[2]
HELLO_PAYLOAD = struct.Struct(">Q8s")  # The client's limit; the id of a sequel that it gives up, or zeros.
WELCOME_PAYLOAD = struct.Struct(">Q")  # The server's limit.
NO_SEQUEL = bytes(8)
STAMP_SIZE = 16
HELLO_SIZE = HEADER_SIZE + noise.MESSAGE_OVERHEAD + HELLO_PAYLOAD.size + STAMP_SIZE
_WELCOME_SIZE = HEADER_SIZE + noise.MESSAGE_OVERHEAD + WELCOME_PAYLOAD.size


class Stamp:
    """The MAC that ends a HELLO. As with WireGuard's mac1, a stranger's datagram costs no key exchange."""

    def __init__(self, credential: Credential) -> None:
        self._key = derive(credential.secret, 32, credential.server, PROLOGUE + b"stamp")

    def add(self, unstamped: bytes) -> bytes:
        return unstamped + hmac.digest(self._key, unstamped, "sha256")[:STAMP_SIZE]

    def is_on(self, datagram: bytes) -> bool:
        return hmac.compare_digest(self.add(datagram[:-STAMP_SIZE]), datagram)


class Knock:
    """A client's attempts at one handshake.

    Given the `key` itself it greets in version 1 as well, saying there that it knows version 2. A server
    that knows version 2 ignores such a greeting, so nobody on the path can force the older version.
    """

    def __init__(
        self, credential: Credential, key: bytes | None, limit: int, giving_up: bytes = NO_SEQUEL
    ) -> None:
        self._key, self._limit, self._stamp = key, limit, Stamp(credential)
        payload = HELLO_PAYLOAD.pack(min(limit, NO_LIMIT), giving_up)
        self._initiator = noise.Initiator(PROLOGUE, credential.server, credential.secret, payload)
        self._id = self._initiator.message[:8]  # Of the ephemeral key, so that no other client can claim it.
        self._sent_at: list[float] = []
        self._greetings: dict[bytes, tuple[Greeting, float]] = {}

    def attempt(self) -> list[bytes]:
        """Datagrams to send now. Each goes twice: waiting for a lost one is most of a small request's time."""
        now, header = time.monotonic(), header_of(2, Kind.HELLO, self._id, len(self._sent_at))
        self._sent_at.append(now)
        datagrams = [self._stamp.add(header + self._initiator.message)] * 2
        if self._key:
            for _ in range(2):  # A server of version 1 answers no HELLO twice.
                hello = Greeting.hello(self._limit, knows=2)
                self._greetings[hello.session_id] = hello, now
                datagrams.append(hello.seal(self._key))
        return datagrams

    def answered_by(self, datagrams: list[bytes]) -> tuple[Session, Terms] | None:
        """The session that the first authentic WELCOME among these opens."""
        for datagram in datagrams:
            if opened := self._open(datagram) or self._open_version_1(datagram):
                return opened
        return None

    def _open(self, datagram: bytes) -> tuple[Session, Terms] | None:
        start = PREAMBLES[2] + bytes([Kind.WELCOME]) + self._id
        if len(datagram) != _WELCOME_SIZE or not datagram.startswith(start):
            return None
        attempt = number_of(datagram)
        if attempt >= len(self._sent_at) or not (finished := self._initiator.finish(datagram[HEADER_SIZE:])):
            return None
        payload, agreement = finished
        terms = Terms(WELCOME_PAYLOAD.unpack(payload)[0], time.monotonic() - self._sent_at[attempt])
        return Session.keyed_by(self._id, *agreement, is_client=True), terms

    def _open_version_1(self, datagram: bytes) -> tuple[Session, Terms] | None:
        if self._key and datagram[SESSION_ID] in self._greetings:
            hello, sent_at = self._greetings[datagram[SESSION_ID]]
            if welcome := Greeting.open(self._key, datagram, answering=hello):
                terms = Terms(welcome.limit, time.monotonic() - sent_at)
                return welcome.session(self._key, is_client=True), terms
        return None
