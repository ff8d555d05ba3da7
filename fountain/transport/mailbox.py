"""A server's channel to one client."""

import math
import queue
import time
from collections import deque

from fountain.transport.errors import NoAnswerError
from fountain.transport.heartbeat import HEARTBEAT
from fountain.transport.link import Channel
from fountain.transport.udp import MAX_DATAGRAM, Peer, Port

_MOST_DATAGRAMS = 4096
_QUIET = 1.5 * HEARTBEAT
_BETWEEN_CHALLENGES = 0.1


class Mailbox(Channel):
    """A bounded queue in, the shared socket out.

    A NAT may move a client to another address, but anyone can send copies of its datagrams from one. So
    once the old address has gone quiet the new one is challenged, and gets nothing else until it answers.
    """

    def __init__(self, port: Port, peer: Peer) -> None:
        self._port, self._peer, self._latest = port, peer, peer
        self._queue: queue.SimpleQueue[tuple[list[bytes], Peer] | None] = queue.SimpleQueue()
        self._delivered = self._taken = 0  # Each is written by one thread only.
        self._peer_heard_at, self._challenged_at = time.monotonic(), -math.inf
        self._challenges: deque[tuple[bytes, Peer]] = deque(maxlen=16)

    def deliver(self, datagrams: list[bytes], peer: Peer) -> None:
        if peer == self._peer:
            self._peer_heard_at = time.monotonic()
        if self._delivered - self._taken < _MOST_DATAGRAMS and len(datagrams[0]) <= MAX_DATAGRAM:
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

    def wants_proof(self) -> bool:
        if self._latest == self._peer:
            return False
        now = time.monotonic()
        return now - self._peer_heard_at > _QUIET and now - self._challenged_at > _BETWEEN_CHALLENGES

    def challenge(self, datagrams: list[bytes], proof: bytes) -> None:
        self._challenged_at = time.monotonic()
        self._challenges.append((proof, self._latest))
        self._port.send(datagrams, self._latest)

    def take_proof(self, proof: bytes) -> None:
        if self._challenges and (proof, self._latest) in self._challenges:
            self._peer, self._peer_heard_at = self._latest, time.monotonic()
            self._challenges.clear()
