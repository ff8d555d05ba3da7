"""One session at work: a message from the client, then a message from the server."""

import math
import secrets
import struct
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Protocol, Self

from fountain.errors import FountainError, InputError
from fountain.transport.blocks import PROGRESS, Block, Inbound, Outbound, blocks_of
from fountain.transport.errors import NoAnswerError, RemoteError, TooLargeError, TransportError
from fountain.transport.heartbeat import HEART, HEARTBEAT
from fountain.transport.pacing import Pacer
from fountain.transport.wire import KIND_AT, Kind, Session, Terms, number_of

DEFAULT_TIMEOUT = 10.0
_ARRIVALS = struct.Struct(">QQ")  # The highest number that arrived, and how many did.
_NOTE = struct.Struct(">QQ")  # How much of the work is done, and of how much.
_BETWEEN_NOTES = 0.05
_DATAGRAMS_PER_ACK = 96
_MOST_BACKLOG = 4096  # Heartbeats that may have queued up between two reports.
# The first byte of a CLOSE. 0 is a plain goodbye.
_REASONS: tuple[type[TransportError], ...] = (NoAnswerError, RemoteError, TooLargeError, NoAnswerError)

Progress = Callable[[int, int], None]


class Channel(Protocol):
    """Where a link's datagrams go to and come from. Only a server's peer can change its address."""

    def send(self, datagrams: list[bytes]) -> None: ...

    def receive(self, timeout: float) -> list[bytes]:
        """Some datagrams, or none once `timeout` seconds have passed."""

    def vouch(self) -> None:
        """One of the datagrams last received was new and authentic."""
        return

    def wants_proof(self) -> bool:
        """Whether those datagrams came from a new address that should be challenged now."""
        return False

    def challenge(self, datagrams: list[bytes], proof: bytes) -> None:
        """Send these to that address. Only one who receives them there can come back with `proof`."""
        return

    def take_proof(self, proof: bytes) -> None:
        """The peer has sent what may be the answer to a challenge."""
        return


def check_settings(limit: int, timeout: float) -> None:
    if limit < 0:
        raise InputError(f"a limit is a number of bytes; got {limit}.")
    if not 1 <= timeout <= 86400:
        raise InputError(f"a time-out is 1 to 86,400 seconds; got {timeout}.")


def farewell(error: BaseException | None) -> list[bytes]:
    """The bodies of CLOSE datagrams: several, since nothing acknowledges them."""
    if error is None:
        return [b"\0"] * 4
    reason = 2 if isinstance(error, TooLargeError) else 3 if isinstance(error, NoAnswerError) else 1
    text = str(error) if isinstance(error, FountainError) else "the other side failed, or was stopped."
    return [bytes([reason]) + text.encode(errors="replace")[:1000]] * 4


class Link:
    """Use it in a `with` block, from one thread. An error that ends the block is reported to the peer.

    Another thread repeats the latest acknowledgement. So the peer keeps waiting, and does not time out,
    while this side is busy with a handler or a slow disk.
    """

    def __init__(
        self,
        channel: Channel,
        session: Session,
        terms: Terms,
        *,
        limit: int,
        timeout: float,
        deadline: float = math.inf,
        progress: Progress | None = None,
    ) -> None:
        self.read_only = terms.read_only
        self._progress, self._latest_note = progress, 0
        self._note: bytes | None = None
        self._noted_at, self._heard_at = -math.inf, time.monotonic()
        self._reporting, self._answered = threading.Lock(), False
        self._channel, self._session = channel, session
        self._terms, self._timeout, self._deadline = terms, timeout, deadline
        self._inbound = Inbound(session.decoding_key, limit)
        self._sending: tuple[Outbound, Pacer] | None = None
        self._report = self._current_report()
        self._highest_acknowledged = 0
        self._silence = 0.0  # Seconds spent listening in vain. Time spent on other work does not count.
        self._peer_closed: TransportError | None = None
        self._sealing = threading.Lock()
        self._closed = False

    def __enter__(self) -> Self:
        HEART.add(self._beat)
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        with self._reporting:
            self._closed = True
        HEART.remove(self._beat)
        self._transmit(Kind.CLOSE, farewell(error))
        if isinstance(error, Exception) and not isinstance(error, NoAnswerError):
            # The peer should learn why. It answers a CLOSE with its own.
            give_up = time.monotonic() + 1
            with suppress(TransportError):
                while not self._peer_closed and time.monotonic() < give_up:
                    self._listen(0.05)
                    self._transmit(Kind.CLOSE, farewell(error)[:1])

    def report(self, done: int, total: int) -> None:
        """Between the two messages, from any thread: tell the peer how far the work is. Raises once it is gone."""
        with self._reporting:
            if self._closed or self._answered:
                raise NoAnswerError("the request is over.")
            self._note = _NOTE.pack(max(0, int(done)), max(0, int(total)))
            now = time.monotonic()
            if now - self._noted_at >= _BETWEEN_NOTES or 0 < total <= done:
                self._noted_at = now if total else self._noted_at
                self._transmit(Kind.NOTE, [self._note])
            for _ in range(_MOST_BACKLOG // _DATAGRAMS_PER_ACK):
                if not self._listen(0):
                    break
            if time.monotonic() - self._heard_at > self._timeout:
                raise NoAnswerError(f"the peer has been silent for {self._timeout:g} s.")

    def check_fits(self, length: int) -> None:
        if length > (limit := self._terms.peer_limit):
            raise TooLargeError(
                f"the message has {length:,} bytes, and its receiver takes at most {limit:,}."
            )

    def send_message(self, message: bytes | bytearray | memoryview) -> None:
        self.check_fits(memoryview(message).nbytes)
        self.send(blocks_of(message))

    def send(self, blocks: Iterable[Block]) -> None:
        """Return once the peer has them all."""
        outbound = Outbound(self._session.encoding_key, blocks, may_repeat=self._session.version > 1)
        pacer = Pacer(self._terms.rtt, helped_at := time.monotonic())
        with self._reporting:  # A handler's stray thread must not go on listening.
            self._sending, self._answered = (outbound, pacer), True
        last_sent, probes = helped_at, 0
        # A response proves that the request arrived, even if every acknowledgement was lost.
        while not outbound.done and not (self._session.is_client and self._inbound.started):
            now = time.monotonic()
            if outbound.in_vain < 64:
                helped_at = now
            elif now - helped_at > self._timeout:
                raise NoAnswerError("the peer answers, but no data reaches it. Is the MTU below 1,280?")
            allowance = pacer.allowance(now)
            if allowance and (bodies := outbound.draw(allowance, pacer.loss)):
                last_sent, probes, pause = time.monotonic(), 0, 0.0
                numbers = self._transmit(Kind.DATA, bodies)
                outbound.sent(numbers)
                pacer.sent(numbers, last_sent)
            elif not allowance and pacer.has_room:
                pause = min(HEARTBEAT, pacer.pause)
            elif (pause := last_sent + _probe_after(pacer.rtt, probes) - now) <= 0:
                # The last packets or their acknowledgement may be lost. A later number settles them.
                pacer.sent(self._transmit(Kind.PING, [b""] * 2), now)
                last_sent, probes = now, probes + 1
            self._listen(pause)
        self._sending, self._terms.rtt = None, pacer.least_rtt

    def receive(self) -> Iterator[bytes]:
        """The peer's message, block by block. It is whole only if this ends without an error."""
        while True:
            while self._inbound.ready:
                yield self._inbound.ready.popleft()
            if self._inbound.done:
                return
            self._listen(HEARTBEAT)

    def _listen(self, timeout: float) -> bool:
        """Act on what arrives, and return whether the peer was heard."""
        if self._peer_closed:
            raise self._peer_closed
        session, start = self._session, time.monotonic()
        before, taken, asked = session.received, 0, False
        while taken < _DATAGRAMS_PER_ACK and (datagrams := self._channel.receive(0 if taken else timeout)):
            taken += len(datagrams)
            earlier = session.received
            asked |= self._take(datagrams)
            if session.received > earlier:
                self._channel.vouch()
                if self._channel.wants_proof():
                    self._challenge()
        now = time.monotonic()
        if now > self._deadline:
            raise NoAnswerError("the server did not finish in the time allowed.")
        if session.received == before:
            self._silence += now - start
            if self._silence > self._timeout:
                raise NoAnswerError(f"the peer has been silent for {self._timeout:g} s.")
            return False
        self._silence, self._heard_at = 0.0, now
        self._report = self._current_report()
        if asked:
            # On a link that has lost anything, twice: a lost one can leave the sender waiting.
            self._transmit(Kind.ACK, [self._report] * (1 + (session.received < session.highest)))
        return True

    def _take(self, datagrams: list[bytes]) -> bool:
        """Act on each datagram, and return whether any asks for an acknowledgement."""
        asked, data, unseal, packets = False, int(Kind.DATA), self._session.open, []
        for datagram in datagrams:
            if (body := unseal(datagram)) is None:
                continue
            kind = datagram[KIND_AT]
            if kind == data:
                packets.append(body)
            elif kind == Kind.PING:
                asked = True
            elif kind == Kind.ACK and len(body) == _ARRIVALS.size + PROGRESS.size:
                self._take_report(body)
            elif kind == Kind.NOTE and len(body) == _NOTE.size:
                self._take_note(number_of(datagram), body)
            elif kind == Kind.CHALLENGE:
                self._transmit(Kind.ECHO, [body])
            elif kind == Kind.ECHO:
                self._channel.take_proof(body)
            elif kind == Kind.CLOSE and body:
                self._peer_closed = self._peer_closed or _as_error(body)
        self._inbound.extend(packets)
        return asked or bool(packets)

    def _challenge(self) -> None:
        session = self._session
        with self._sealing:
            if session.version == 1:  # It has no ECHO, but an ACK names the highest number that arrived.
                self._channel.challenge(session.seal(Kind.PING, [b""]), session.sent.to_bytes(8))
            else:
                token = secrets.token_bytes(8)
                self._channel.challenge(session.seal(Kind.CHALLENGE, [token]), token)

    def _take_report(self, body: bytes) -> None:
        highest, received = _ARRIVALS.unpack_from(body)
        if self._session.version == 1:
            self._channel.take_proof(highest.to_bytes(8))
        if self._sending and highest >= self._highest_acknowledged:
            self._highest_acknowledged = highest
            outbound, pacer = self._sending
            pacer.acknowledged(highest, received, time.monotonic())
            outbound.acknowledged(highest, body[_ARRIVALS.size :])

    def _take_note(self, number: int, body: bytes) -> None:
        if self._progress and not self._closed and number > self._latest_note:
            self._latest_note = number
            done, total = _NOTE.unpack(body)
            self._progress(min(done, total), total)

    def _current_report(self) -> bytes:
        return _ARRIVALS.pack(self._session.highest, self._session.received) + self._inbound.progress()

    def _transmit(self, kind: Kind, bodies: list[bytes]) -> range:
        with self._sealing:
            self._channel.send(self._session.seal(kind, bodies))
            return range(self._session.sent - len(bodies) + 1, self._session.sent + 1)

    def _beat(self) -> None:
        self._transmit(Kind.ACK, [self._report])
        if self._note:
            self._transmit(Kind.NOTE, [self._note])


def _probe_after(rtt: float, probes: int) -> float:
    return min(HEARTBEAT, (1.5 * rtt + 0.001) * 1.5 ** min(probes, 20))


def _as_error(body: bytes) -> TransportError:
    text = "".join(letter if letter.isprintable() else "?" for letter in body[1:].decode(errors="replace"))
    kind = _REASONS[body[0]] if body[0] < len(_REASONS) else RemoteError
    return kind(text or "the peer closed the session.")
