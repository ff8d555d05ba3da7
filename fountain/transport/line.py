"""A client's channel to a server, and the lines that it keeps between requests."""

import math
import os
import time
import weakref
from collections import deque
from contextlib import suppress

from fountain.transport.credentials import Credential
from fountain.transport.errors import NoAnswerError
from fountain.transport.handshake import NO_SEQUEL, Knock
from fountain.transport.heartbeat import HEARTBEAT
from fountain.transport.link import Channel
from fountain.transport.udp import Address, Port, format_address
from fountain.transport.wire import Session, Terms

_FIRST_PAUSE = 0.004
_FIRST_DOUBT = 0.05  # Seconds without a word, besides two round trips, before a sequel is doubted.
_SEQUEL_LASTS = 5.0  # Servers keep one for their time-out, 10 s by default.
_HANDSHAKE_LASTS = 120.0
_MOST_IDLE = 8


class ForgottenError(NoAnswerError):
    """The server does not know this sequel, and never will. The line now holds a new session."""


class Line(Channel):
    """A socket of its own, which carries one `session` at a time. `limit` is the longest response."""

    session: Session
    terms: Terms

    def __init__(self, address: Address, credential: Credential, key: bytes | None, limit: int) -> None:
        self._port, self._name = Port(address, listening=False), format_address(address)
        self._credential, self._key, self._limit = credential, key, limit
        self._process = os.getpid()
        self._heard = False
        self._shaken_at = self._begun_at = -math.inf
        self._knock: Knock | None = None
        self._knock_at, self._pause = math.inf, _FIRST_PAUSE

    def close(self) -> None:
        self._port.close()

    def shake_hands(self, patience: float, *, wait_for_server: bool = False) -> None:
        """With `wait_for_server`, a closed port counts as silence rather than as a failure."""
        give_up = time.monotonic() + patience
        self._knock_again(NO_SEQUEL)
        while (left := give_up - time.monotonic()) > 0:
            if time.monotonic() >= self._knock_at:
                self._knock_again(NO_SEQUEL)
            if wait_for_server:
                self._port.failure = None
            if self._welcomed_by(self._read(min(left, self._knock_at - time.monotonic()))):
                return
        readers_only = "" if self._key else " A server that knows only version 1 admits no readers."
        raise NoAnswerError(
            f"no answer from {self._name} within {patience:g} s. "
            f"Check that it is running, that UDP gets through, and that it has the same key.{readers_only}"
        )

    def begin_sequel(self) -> bool:
        """Move on to the session that follows the last, if the server is likely to be waiting for it."""
        now = time.monotonic()
        is_fresh = now - self._begun_at < _SEQUEL_LASTS and now - self._shaken_at < _HANDSHAKE_LASTS
        # A forked child would seal under its parent's key and nonces.
        if not (is_fresh and self._process == os.getpid() and (sequel := self.session.sequel())):
            return False
        self._port.receive(0)  # This takes away any old complaint of the system's.
        self.session, self._begun_at, self._heard, self._port.failure = sequel, now, False, None
        self._knock_at, self._pause = now + _FIRST_DOUBT + 2 * self.terms.rtt, _FIRST_DOUBT
        return True

    def send(self, datagrams: list[bytes]) -> None:
        self._port.send(datagrams)

    def receive(self, timeout: float) -> list[bytes]:
        # A server that was restarted is silent about a sequel, as about all that it cannot open.
        if time.monotonic() >= self._knock_at:
            self._knock_again(self.session.id)
        datagrams = self._read(timeout)
        if self._welcomed_by(datagrams):
            raise ForgottenError("the server has forgotten the session.")
        return datagrams

    def vouch(self) -> None:
        self._heard, self._port.failure = True, None
        self._knock, self._knock_at = None, math.inf

    def _knock_again(self, giving_up: bytes) -> None:
        self._knock = self._knock or Knock(self._credential, self._key, self._limit, giving_up)
        self._port.send(self._knock.attempt())
        self._knock_at, self._pause = time.monotonic() + self._pause, min(2.5 * self._pause, HEARTBEAT)

    def _welcomed_by(self, datagrams: list[bytes]) -> bool:
        if not (self._knock and (opened := self._knock.answered_by(datagrams))):
            return False
        self.session, self.terms = opened
        self._shaken_at = self._begun_at = time.monotonic()
        self._knock, self._knock_at, self._port.failure = None, math.inf, None
        return True

    def _read(self, timeout: float) -> list[bytes]:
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


class IdleLines:
    """A few lines whose last request went well. Threads may share it, and a copy of it is empty."""

    def __init__(self) -> None:
        self._lines: deque[Line] = deque()
        weakref.finalize(self, _close_all, self._lines)

    def __reduce__(self) -> tuple[type["IdleLines"], tuple[()]]:
        return IdleLines, ()

    def take(self) -> Line | None:
        """A line that is ready for a request, with no handshake."""
        with suppress(IndexError):
            while not (line := self._lines.pop()).begin_sequel():
                line.close()
            return line
        return None

    def keep(self, line: Line) -> None:
        self._lines.append(line)
        with suppress(IndexError):
            while len(self._lines) > _MOST_IDLE:
                self._lines.popleft().close()


def _close_all(lines: deque[Line]) -> None:
    with suppress(IndexError):
        while True:
            lines.pop().close()
