"""A bad network on loopback, for tests, benchmarks and demonstrations."""

import random
import selectors
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from fountain.transport.udp import Address, Peer, Port

_MAX_CLIENTS = 64  # Each costs a socket. One that is forgotten gets a new one with its next datagram.


@dataclass
class Counts:
    """Datagrams so far, in both directions."""

    seen: int = 0
    dropped: int = 0
    corrupted: int = 0
    overflowed: int = 0
    bytes_seen: int = 0
    bytes_to_server: int = 0  # The part of `bytes_seen` that clients sent.


@dataclass
class _Lane:
    """Datagrams on their way in one direction."""

    free_at: float = 0.0
    waiting: deque[tuple[float, bytes, Port, Peer | None]] = field(default_factory=deque)


class Relay:
    """Forwards datagrams between clients that use its `address` and the server at `target`.

    In each direction it drops the share `loss` of them and changes one byte in the share `corruption` of the
    rest. `bandwidth`, in bytes per second, adds a bottleneck that queues `queue` seconds of traffic and
    drops the excess; `delay` is in seconds, one way. All of these may be changed while it runs. `tap` sees
    each datagram first, with whether it is bound for the server, and drops it by returning False.
    """

    def __init__(
        self,
        target: Address,
        *,
        loss: float = 0.0,
        corruption: float = 0.0,
        seed: int | None = None,
        bandwidth: float | None = None,
        queue: float = 0.02,
        delay: float = 0.0,
        tap: Callable[[bytes, bool], bool | None] | None = None,
    ) -> None:
        self.target, self.loss, self.corruption = target, loss, corruption
        self.bandwidth, self.queue, self.delay, self.tap = bandwidth, queue, delay, tap
        self.counts = Counts()
        self.address: Address = ("127.0.0.1", 0)
        self._random = random.Random(seed)
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Start, or after `stop` start again on the same port."""
        if self._thread is None:
            front = Port(self.address, listening=True)
            self.address = front.address
            self._stopping.clear()
            self._thread = threading.Thread(target=self._run, args=(front,), daemon=True)
            self._thread.start()

    def stop(self) -> None:
        if self._thread is not None:
            self._stopping.set()
            self._thread.join()
            self._thread = None

    def _run(self, front: Port) -> None:
        backs: OrderedDict[Peer, Port] = OrderedDict()
        lanes = {True: _Lane(), False: _Lane()}

        def back_for(client: Peer) -> Port:
            if client not in backs:
                if len(backs) >= _MAX_CLIENTS:
                    selector.unregister(oldest := backs.popitem(last=False)[1])
                    oldest.close()
                backs[client] = Port(self.target, listening=False)
                selector.register(backs[client], selectors.EVENT_READ, client)
            backs.move_to_end(client)
            return backs[client]

        with selectors.DefaultSelector() as selector:
            selector.register(front, selectors.EVENT_READ)
            while not self._stopping.is_set():
                due = [lane.waiting[0][0] - time.monotonic() for lane in lanes.values() if lane.waiting]
                for ready, _ in selector.select(min([0.05, *due])):
                    if ready.data is None:
                        datagrams, client = front.receive(0)
                        if datagrams:
                            self._pass(self._harm(datagrams, True), lanes[True], back_for(client), None)
                    elif back := backs.get(ready.data):
                        self._pass(self._harm(back.receive(0)[0], False), lanes[False], front, ready.data)
                for lane in lanes.values():
                    while lane.waiting and lane.waiting[0][0] <= time.monotonic():
                        _, datagram, port, peer = lane.waiting.popleft()
                        port.send([datagram], peer)
        for port in (front, *backs.values()):
            port.close()

    def _harm(self, datagrams: list[bytes], to_server: bool) -> list[bytes]:
        counts, draw, survivors = self.counts, self._random.random, []
        counts.seen += len(datagrams)
        size = sum(map(len, datagrams))
        counts.bytes_seen += size
        counts.bytes_to_server += size if to_server else 0
        for datagram in datagrams:
            if (self.tap and self.tap(datagram, to_server) is False) or draw() < self.loss:
                counts.dropped += 1
            elif draw() < self.corruption and datagram:
                counts.corrupted += 1
                damaged = bytearray(datagram)
                damaged[self._random.randrange(len(damaged))] ^= self._random.randrange(1, 256)
                survivors.append(bytes(damaged))
            else:
                survivors.append(datagram)
        return survivors

    def _pass(self, datagrams: list[bytes], lane: _Lane, port: Port, peer: Peer | None) -> None:
        bandwidth, now = self.bandwidth, time.monotonic()
        if bandwidth is None and not self.delay:
            port.send(datagrams, peer)
            return
        for datagram in datagrams:
            if lane.free_at - now > self.queue:
                self.counts.overflowed += 1
                continue
            lane.free_at = max(lane.free_at, now) + (len(datagram) / bandwidth if bandwidth else 0)
            lane.waiting.append((lane.free_at + self.delay, datagram, port, peer))
