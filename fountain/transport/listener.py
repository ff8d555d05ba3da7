"""The side that accepts sessions: one socket, and a thread for each peer that has proved itself."""

import itertools
import logging
import operator
import queue
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple, Self

from fountain.errors import FountainError
from fountain.keys import check_key
from fountain.transport.errors import NoAnswerError, TransportError
from fountain.transport.link import Link, check_settings, farewell
from fountain.transport.udp import MAX_DATAGRAM, Address, Peer, Port
from fountain.transport.wire import SESSION_ID, Greeting, Kind, Session

MAX_INVITATIONS = 1024
_HELLOS_REMEMBERED = 1 << 16
_MAILBOX_DATAGRAMS = 4096

log = logging.getLogger("fountain.transport")


class _Invitation(NamedTuple):
    """A WELCOME that has not been taken up yet. Anyone who recorded a HELLO might be behind it."""

    session: Session
    peer_limit: int
    sent_at: float


class _Mailbox:
    """A server's channel: a bounded queue in, the shared socket out."""

    def __init__(self, port: Port, peer: Peer) -> None:
        self._port, self._peer, self._latest = port, peer, peer
        self._queue: queue.SimpleQueue[tuple[list[bytes], Peer] | None] = queue.SimpleQueue()
        self._delivered = self._taken = 0  # Each is written by one thread only.

    def deliver(self, datagrams: list[bytes], peer: Peer) -> None:
        if self._delivered - self._taken < _MAILBOX_DATAGRAMS and len(datagrams[0]) <= MAX_DATAGRAM:
            self._delivered += len(datagrams)
            self._queue.put((datagrams, peer))

    def close(self) -> None:
        self._queue.put(None)

    def send(self, datagrams: list[bytes]) -> None:
        self._port.send(datagrams, self._peer)

    def receive(self, timeout: float) -> list[bytes]:
        try:
            batch = self._queue.get(timeout > 0, timeout)
        except queue.Empty:
            return []
        if batch is None:
            raise NoAnswerError("the server is shutting down.")
        datagrams, self._latest = batch
        self._taken += len(datagrams)
        return datagrams

    def vouch(self) -> None:
        self._peer = self._latest  # A NAT may move a client to another port.


class Listener:
    """Binds at once, and calls `attend` with each session's link while in its `with` block."""

    def __init__(
        self,
        address: Address,
        key: bytes,
        attend: Callable[[Link], None],
        *,
        limit: int,
        timeout: float,
        max_peers: int,
    ) -> None:
        check_key(key)
        check_settings(limit, timeout)
        self._key, self._attend = key, attend
        self._limit, self._timeout, self._max_peers = limit, timeout, max_peers
        self._hellos: OrderedDict[bytes, None] = OrderedDict()
        self._invitations: OrderedDict[bytes, _Invitation] = OrderedDict()
        self._peers: dict[bytes, tuple[_Mailbox, threading.Thread]] = {}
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
        peers, give_up = list(self._peers.values()), time.monotonic() + 2
        for mailbox, _thread in peers:
            mailbox.close()
        for _mailbox, thread in peers:  # A handler that takes longer is left behind.
            thread.join(max(0, give_up - time.monotonic()))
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
                if known := self._peers.get(session_id):
                    known[0].deliver(datagrams, peer)
                elif session_id in self._invitations:
                    self._admit(session_id, datagrams, peer)
                else:
                    for datagram in datagrams:
                        self._invite(datagram, peer)

    def _invite(self, datagram: bytes, peer: Peer) -> None:
        hello = Greeting.open(self._key, datagram)
        if hello is None or hello.salts in self._hellos:
            return
        welcome = hello.welcome(self._limit)
        session = Session(self._key, welcome, is_client=False)
        self._hellos[hello.salts] = None
        self._invitations[hello.session_id] = _Invitation(session, hello.limit, time.monotonic())
        if len(self._hellos) > _HELLOS_REMEMBERED:
            self._hellos.popitem(last=False)
        if len(self._invitations) > MAX_INVITATIONS:
            self._invitations.popitem(last=False)
        self._port.send([welcome.seal(self._key)], peer)

    def _admit(self, session_id: bytes, datagrams: list[bytes], peer: Peer) -> None:
        session, peer_limit, sent_at = self._invitations[session_id]
        if all(session.peek(datagram) is None for datagram in datagrams):
            return
        # The keys leave this table for good, so when the session ends, its datagrams mean nothing.
        del self._invitations[session_id]
        rtt = time.monotonic() - sent_at
        if rtt > self._timeout:  # A request that was held back must not take effect long after.
            return
        mailbox = _Mailbox(self._port, peer)
        if len(self._peers) >= self._max_peers:
            mailbox.send(session.seal(Kind.CLOSE, farewell(NoAnswerError("the server is busy."))))
            return
        mailbox.deliver(datagrams, peer)
        link = Link(
            mailbox, session, limit=self._limit, peer_limit=peer_limit, rtt=rtt, timeout=self._timeout
        )
        thread = threading.Thread(target=self._run, args=(session_id, link), daemon=True)
        self._peers[session_id] = mailbox, thread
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
