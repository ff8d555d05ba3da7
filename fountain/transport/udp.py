"""Addresses, and UDP sockets that move datagrams in batches."""

import errno
import itertools
import re
import selectors
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from fountain.errors import InputError
from fountain.transport.errors import NoAnswerError, TransportError

Address = tuple[str, int]
Peer = tuple[Any, ...]  # An address as the socket module gives it.

MAX_DATAGRAM = 1232  # An MTU of 1,280 bytes, less the IPv6 and UDP headers.
MAX_BATCH = 48
# Linux cuts one write into datagrams, and joins them for one read. Each call also gives up Python's
# global lock, so this matters most in a process with busy threads.
_UDP_SEGMENT, _UDP_GRO = 103, 104
_BUFFER_SIZE = 4 << 20
_CONGESTED = (errno.EAGAIN, errno.EWOULDBLOCK, errno.ENOBUFS, errno.EPERM)
_NO_SEGMENTS = (errno.EIO, errno.EINVAL, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)
_Selector = getattr(selectors, "PollSelector", selectors.SelectSelector)


def parse_address(text: str, *, listening: bool = False) -> Address:
    """Read `HOST:PORT` or `[IPV6]:PORT`. A listener may leave out the host for loopback, and use port 0."""
    match = re.fullmatch(r"(?:\[([0-9A-Za-z:.%]{2,80})\]:|([\w.-]{0,253}):)?([0-9]{1,5})", text)
    if match and int(match[3]) < 1 << 16 and (listening or (int(match[3]) and (match[1] or match[2]))):
        return match[1] or match[2] or "127.0.0.1", int(match[3])
    raise InputError(f"{text[:80]!r} is not an address. Write HOST:PORT, as in 127.0.0.1:7000 or [::1]:7000.")


def format_address(address: Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Port:
    """A UDP socket that never blocks on a write. A datagram that cannot be sent counts as lost."""

    def __init__(self, address: Address, *, listening: bool) -> None:
        self.failure: OSError | None = None
        """The last thing that the system had against the path, such as a closed port."""
        try:
            self._socket = _open(address, listening)
        except (OSError, UnicodeError, OverflowError) as error:
            cause = f"{format_address(address)}: {getattr(error, 'strerror', None) or 'not a valid address'}."
            if listening:
                raise TransportError(f"cannot listen on {cause} Choose another address.") from None
            raise NoAnswerError(f"cannot reach {cause}") from None
        self.address: Address = self._socket.getsockname()[:2]
        self._joins = False
        if sys.platform == "linux":
            with suppress(OSError):
                self._socket.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, 1)
                self._joins = True
        self._cuts = self._joins
        self._selector = _Selector()
        self._selector.register(self._socket, selectors.EVENT_READ)

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def send(self, datagrams: Sequence[bytes], peer: Peer | None = None) -> None:
        for size, run in itertools.groupby(datagrams, len):
            while batch := list(itertools.islice(run, MAX_BATCH)):
                if len(batch) == 1 or not 0 < size <= MAX_DATAGRAM or not self._send_joined(batch, peer):
                    for datagram in batch:
                        self._send_one(datagram, peer)

    def receive(self, timeout: float) -> tuple[list[bytes], Peer]:
        """Datagrams from one peer; none if `timeout` seconds pass or the path fails."""
        while True:
            try:
                return self._read()
            except BlockingIOError:
                if timeout <= 0 or not self._selector.select(timeout):
                    return [], ()
                timeout = 0
            except OSError as error:
                self._note(error)
                return [], ()

    def _read(self) -> tuple[list[bytes], Peer]:
        if not self._joins:
            data, peer = self._socket.recvfrom(1 << 16)
            return [data], peer
        data, notes, _, peer = self._socket.recvmsg(1 << 16, 64)
        if not notes:
            return [data], peer
        size = int.from_bytes(notes[0][2], sys.byteorder)
        return [data[start : start + size] for start in range(0, len(data), size)], peer

    def _send_joined(self, batch: list[bytes], peer: Peer | None) -> bool:
        if self._cuts:
            note = (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", len(batch[0])))
            try:
                self._socket.sendmsg([b"".join(batch)], [note], 0, peer)
            except OSError as error:
                if error.errno in _NO_SEGMENTS:
                    self._cuts = False
                else:
                    self._note(error)
        return self._cuts

    def _send_one(self, datagram: bytes, peer: Peer | None) -> None:
        try:
            if peer:
                self._socket.sendto(datagram, peer)
            else:
                self._socket.send(datagram)
        except OSError as error:
            self._note(error)

    def _note(self, error: OSError) -> None:
        if error.errno not in _CONGESTED:
            self.failure = error


def _open(address: Address, listening: bool) -> socket.socket:
    # IPv4 first, so that both ends take a name such as localhost for the same address.
    family, kind, _, _, place = min(socket.getaddrinfo(*address, type=socket.SOCK_DGRAM), key=lambda c: c[0])
    opened = socket.socket(family, kind)
    try:
        opened.setblocking(False)
        for buffer in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            with suppress(OSError):  # The system's limit may be lower.
                opened.setsockopt(socket.SOL_SOCKET, buffer, _BUFFER_SIZE)
        if listening:
            opened.bind(place)
        else:
            opened.connect(place)
    except OSError:
        opened.close()
        raise
    return opened
