"""A server's side of the handshakes: whom it answers, and which datagram begins a session."""

import math
import time
from collections import OrderedDict
from typing import Any, NamedTuple

from fountain.transport import noise
from fountain.transport.credentials import Credential, ReaderKey, static_key
from fountain.transport.greeting import Greeting
from fountain.transport.handshake import (
    HELLO_PAYLOAD,
    HELLO_SIZE,
    PROLOGUE,
    STAMP_SIZE,
    WELCOME_PAYLOAD,
    Stamp,
)
from fountain.transport.udp import Peer
from fountain.transport.wire import (
    HEADER_SIZE,
    NO_LIMIT,
    PREAMBLES,
    SESSION_ID,
    Kind,
    Session,
    Terms,
    header_of,
    number_of,
)

MAX_INVITATIONS = 1024
IDS_REMEMBERED = 1 << 16
_BEGUN = -math.inf


class Invitation(NamedTuple):
    """A session that may begin, from one address. Anyone who recorded a HELLO might be behind it."""

    session: Session
    terms: Terms
    peer: Peer
    made_at: float
    welcome: bytes = b""  # What follows the header of its WELCOME. A sequel has none.


class _Entrance(NamedTuple):
    """How one kind of client is known, and the longest request that it may send."""

    credential: Credential
    stamp: Stamp
    limit: int


class Door:
    """Holds a bounded amount of state, and none for a stranger. Use it from one thread.

    Each address that a HELLO comes from is given keys of its own. So a client's first datagram proves that
    it receives at its address, and a copy of the HELLO from elsewhere takes nothing away from it.
    """

    def __init__(self, key: bytes, *, limit: int, reader_limit: int | None, timeout: float) -> None:
        self._key, self._static, self._limit, self._timeout = key, static_key(key), limit, timeout
        kinds = [(Credential.full(key), limit), (ReaderKey.of(key), reader_limit)]
        self._entrances = [_Entrance(kind, Stamp(kind), most) for kind, most in kinds if most is not None]
        self._open_until: OrderedDict[bytes, float] = OrderedDict()  # By session id.
        self._invitations: OrderedDict[tuple[bytes, Peer], Invitation] = OrderedDict()
        self._sequels: OrderedDict[bytes, Invitation] = OrderedDict()

    def greet(self, datagram: bytes, peer: Peer) -> bytes | None:
        """The WELCOME to send back, if this is an authentic HELLO whose session can still begin."""
        session_id, now = datagram[SESSION_ID], time.monotonic()
        if now > self._open_until.get(session_id, now):
            return None
        if datagram.startswith(PREAMBLES[1]):
            invitation = self._invite_version_1(datagram, peer)
        else:
            invitation = self._invite(datagram, peer)
        if invitation is None:
            return None
        _remember(self._open_until, session_id, now + self._timeout, IDS_REMEMBERED)
        _remember(self._invitations, (session_id, peer), invitation, MAX_INVITATIONS)
        header = header_of(invitation.session.version, Kind.WELCOME, session_id, number_of(datagram))
        return header + invitation.welcome

    def admit(self, session_id: bytes, datagrams: list[bytes], peer: Peer) -> Invitation | None:
        """The invitation that these datagrams take up. No other with its id is ever taken up again."""
        invitation, now = (
            self._invitations.get((session_id, peer)) or self._sequels.get(session_id),
            time.monotonic(),
        )
        if invitation is None or invitation.peer != peer:
            return None
        # A request that was held back must not take effect long after.
        if now > self._open_until.get(session_id, invitation.made_at + self._timeout):
            return None
        if all(invitation.session.peek(datagram) is None for datagram in datagrams):
            return None
        self._invitations.pop((session_id, peer), None)
        self._sequels.pop(session_id, None)
        _remember(self._open_until, session_id, _BEGUN, IDS_REMEMBERED)
        self._open_until[session_id] = _BEGUN
        if invitation.welcome:
            invitation.terms.rtt = now - invitation.made_at
        if sequel := invitation.session.sequel():
            _remember(
                self._sequels, sequel.id, Invitation(sequel, invitation.terms, peer, now), MAX_INVITATIONS
            )
        return invitation

    def sweep(self) -> None:
        """Forget the keys of sessions that can no longer begin."""
        too_old = time.monotonic() - self._timeout
        for table in (self._invitations, self._sequels):
            while table and next(iter(table.values())).made_at < too_old:
                table.popitem(last=False)

    def _invite(self, datagram: bytes, peer: Peer) -> Invitation | None:
        session_id, message = datagram[SESSION_ID], datagram[HEADER_SIZE:-STAMP_SIZE]
        start = PREAMBLES[2] + bytes([Kind.HELLO]) + message[:8]
        if len(datagram) != HELLO_SIZE or not datagram.startswith(start):
            return None
        entrance = next((each for each in self._entrances if each.stamp.is_on(datagram)), None)
        if entrance is None:
            return None
        if known := self._invitations.get((session_id, peer)):
            return known
        offer = WELCOME_PAYLOAD.pack(min(entrance.limit, NO_LIMIT))
        response = noise.respond(PROLOGUE, self._static, entrance.credential.secret, message, offer)
        if response is None:
            return None
        peer_limit, given_up = HELLO_PAYLOAD.unpack(response.received)
        # The client will send its request again. So the sequel that carried it must never run, or have run.
        if self._open_until.get(given_up) == _BEGUN:
            return None
        self._sequels.pop(given_up, None)
        session = Session.keyed_by(session_id, *response.agreement, is_client=False)
        terms = Terms(peer_limit, read_only=isinstance(entrance.credential, ReaderKey))
        return Invitation(session, terms, peer, time.monotonic(), response.reply)

    def _invite_version_1(self, datagram: bytes, peer: Peer) -> Invitation | None:
        # The number is authenticated, and is 0 only from a client that knows no later version.
        hello = None if number_of(datagram) else Greeting.open(self._key, datagram)
        if hello is None:
            return None
        if known := self._invitations.get((hello.session_id, peer)):
            return known
        welcome = hello.welcome(self._limit)
        session, body = welcome.session(self._key, is_client=False), welcome.seal(self._key)[HEADER_SIZE:]
        return Invitation(session, Terms(hello.limit), peer, time.monotonic(), body)


def _remember(table: OrderedDict[Any, Any], key: object, value: object, most: int) -> None:
    """Add an entry unless there is one. The oldest gives way."""
    table.setdefault(key, value)
    if len(table) > most:
        table.popitem(last=False)
