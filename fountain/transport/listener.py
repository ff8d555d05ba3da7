"""The side that accepts sessions: one socket, and a thread for each peer that has proved itself."""

import itertools
import logging
import operator
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, Self

from fountain.errors import FountainError
from fountain.transport.door import Door, Invitation
from fountain.transport.errors import NoAnswerError, TransportError
from fountain.transport.link import Link, check_settings, farewell
from fountain.transport.mailbox import Mailbox
from fountain.transport.udp import Address, Port
from fountain.transport.wire import SESSION_ID, Kind

_READERS_SHARE = 3 / 4  # Of the sessions, so that readers cannot shut out a client with full access.

log = logging.getLogger("fountain.transport")


class _Visit(NamedTuple):
    """A session under way."""

    mailbox: Mailbox
    thread: threading.Thread
    read_only: bool


class Listener:
    """Binds at once, and calls `attend` with each session's link while in its `with` block.

    It admits readers only if given a `reader_limit`, the longest request that one may send.
    """

    def __init__(
        self,
        address: Address,
        key: bytes,
        attend: Callable[[Link], None],
        *,
        limit: int,
        timeout: float,
        max_peers: int,
        reader_limit: int | None = None,
    ) -> None:
        check_settings(min(limit, reader_limit or 0), timeout)
        self._door = Door(key, limit=limit, reader_limit=reader_limit, timeout=timeout)
        self._attend, self._timeout, self._max_peers = attend, timeout, max_peers
        self._limit, self._reader_limit = limit, reader_limit or 0
        self._peers: dict[bytes, _Visit] = {}
        self._stopping = threading.Event()
        self._dispatcher = threading.Thread(target=self._dispatch, daemon=True)
        self._port = Port(address, listening=True)
        self.address = self._port.address
        """Where it listens: with the port that was picked, if port 0 was asked for."""

    def __enter__(self) -> Self:
        self._dispatcher.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._dispatcher.join()
        visits, give_up = list(self._peers.values()), time.monotonic() + 2
        for visit in visits:
            visit.mailbox.close()
        for visit in visits:  # A handler that takes longer is left behind.
            visit.thread.join(max(0, give_up - time.monotonic()))
        self._port.close()

    def wait(self) -> None:
        """Block until another thread leaves the `with` block, or a signal such as Ctrl-C raises."""
        while not self._stopping.wait(0.5):
            if not self._dispatcher.is_alive() and not self._stopping.is_set():
                raise TransportError("the server has stopped after an internal error.")

    def _dispatch(self) -> None:
        session_of = operator.itemgetter(SESSION_ID)
        while not self._stopping.is_set():
            batch, peer = self._port.receive(0.1)
            for session_id, run in itertools.groupby(batch, session_of):
                datagrams = list(run)
                if visit := self._peers.get(session_id):
                    visit.mailbox.deliver(datagrams, peer)
                elif invitation := self._door.admit(session_id, datagrams, peer):
                    self._begin(invitation, datagrams)
                else:
                    welcomes = [self._door.greet(datagram, peer) for datagram in datagrams]
                    self._port.send(list(filter(None, welcomes)), peer)
            self._door.sweep()

    def _has_room(self, read_only: bool) -> bool:
        visits = list(self._peers.values())
        if read_only and sum(visit.read_only for visit in visits) >= self._max_peers * _READERS_SHARE:
            return False
        return len(visits) < self._max_peers

    def _begin(self, invitation: Invitation, datagrams: list[bytes]) -> None:
        session, terms, mailbox = invitation.session, invitation.terms, Mailbox(self._port, invitation.peer)
        if not self._has_room(terms.read_only):
            mailbox.send(session.seal(Kind.CLOSE, farewell(NoAnswerError("the server is busy."))))
            return
        mailbox.deliver(datagrams, invitation.peer)
        limit = self._reader_limit if terms.read_only else self._limit
        link = Link(mailbox, session, terms, limit=limit, timeout=self._timeout)
        thread = threading.Thread(target=self._run, args=(session.id, link), daemon=True)
        self._peers[session.id] = _Visit(mailbox, thread, terms.read_only)
        thread.start()

    def _run(self, session_id: bytes, link: Link) -> None:
        try:
            with link:
                self._attend(link)
        except FountainError as error:
            log.debug("a session ended early: %s", error)
        except Exception:
            log.exception("a request failed")
        finally:
            del self._peers[session_id]
