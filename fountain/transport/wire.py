"""Datagrams, and the keys of one session (docs/formats/transport.md)."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

PREAMBLES = {1: b"FALT\x01", 2: b"FALT\x02"}  # The magic and the version.
KIND_AT = len(PREAMBLES[2])
SESSION_ID = slice(KIND_AT + 1, KIND_AT + 9)
HEADER_SIZE = SESSION_ID.stop + 8
_NUMBER = slice(SESSION_ID.stop, HEADER_SIZE)
NONCE = slice(HEADER_SIZE - 12, HEADER_SIZE)
_TAG_SIZE = 16
DATAGRAM_OVERHEAD = HEADER_SIZE + _TAG_SIZE
NO_LIMIT = (1 << 64) - 1
_REPLAY_WINDOW = 4096


class Kind(IntEnum):
    """What a datagram is for. Peers of version 1 ignore those after CLOSE."""

    HELLO = 1
    WELCOME = 2
    DATA = 3
    ACK = 4
    PING = 5
    CLOSE = 6
    NOTE = 7
    CHALLENGE = 8
    ECHO = 9


def header_of(version: int, kind: Kind, session_id: bytes, number: int) -> bytes:
    return PREAMBLES[version] + bytes([kind]) + session_id + number.to_bytes(8)


def number_of(datagram: bytes) -> int:
    return int.from_bytes(datagram[_NUMBER])


def derive(key: bytes, size: int, salt: bytes, info: bytes) -> bytes:
    return HKDF(SHA256(), size, salt=salt, info=info).derive(key)


@dataclass
class Terms:
    """What a handshake found out about the peer. It holds for the session and all its sequels."""

    peer_limit: int  # The longest message that the peer takes.
    rtt: float = 0.0  # The latest estimate of a round trip, in seconds.
    read_only: bool = False


class Session:
    """Numbers, seals and opens one side's datagrams. Those of every kind share one count, from 1."""

    def __init__(self, version: int, session_id: bytes, keys: bytes, *, is_client: bool) -> None:
        outward, inward = (keys[:64], keys[64:128]) if is_client else (keys[64:128], keys[:64])
        self._sealer, self.encoding_key = AESGCM(outward[:32]), outward[32:]
        self._opener, self.decoding_key = AESGCM(inward[:32]), inward[32:]
        self._sequel_secret, self._sequel_id = keys[128:160], keys[160:]
        self.version, self.id = version, session_id
        self.is_client = is_client
        self.sent = 0
        self.received = 0
        self.highest = 0
        self._seen: list[int] = []

    @classmethod
    def keyed_by(cls, session_id: bytes, secret: bytes, salt: bytes, *, is_client: bool) -> Self:
        """A session of version 2."""
        keys = derive(secret, 168, salt, PREAMBLES[2] + b"session" + session_id)
        return cls(2, session_id, keys, is_client=is_client)

    def sequel(self) -> Self | None:
        """The session that may follow this one with no handshake, given out once. Version 1 has none.

        Its keys are a one-way function of a secret of this one, so they say nothing about earlier sessions.
        """
        secret, self._sequel_secret = self._sequel_secret, b""
        return self.keyed_by(self._sequel_id, secret, b"", is_client=self.is_client) if secret else None

    def seal(self, kind: Kind, bodies: Iterable[bytes]) -> list[bytes]:
        """Not for two threads at once: they could use one nonce twice."""
        start, encrypt = PREAMBLES[self.version] + bytes([kind]) + self.id, self._sealer.encrypt
        datagrams = []
        for body in bodies:
            self.sent += 1
            header = start + self.sent.to_bytes(8)
            datagrams.append(header + encrypt(header[NONCE], body, header))
        return datagrams

    def peek(self, datagram: bytes) -> bytes | None:
        """The body of an authentic datagram, even one that was opened before."""
        try:
            return self._opener.decrypt(datagram[NONCE], datagram[HEADER_SIZE:], datagram[:HEADER_SIZE])
        except (InvalidTag, ValueError):  # The latter if it is too short to hold a nonce.
            return None

    def open(self, datagram: bytes) -> bytes | None:
        """The body of an authentic datagram, the first time that it comes."""
        body = self.peek(datagram)
        if body is None:
            return None
        seen = self._seen = self._seen or [0] * _REPLAY_WINDOW  # Not before a peer has proved itself.
        number = int.from_bytes(datagram[_NUMBER])
        if seen[number % _REPLAY_WINDOW] >= number:
            return None
        seen[number % _REPLAY_WINDOW] = number
        self.received += 1
        if number > self.highest:
            self.highest = number
        return body
