"""Datagrams, and the keys of one session (docs/formats/transport.md)."""

import secrets
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

PREAMBLE = b"FALT\x01"  # magic and version
KIND_AT = len(PREAMBLE)
SESSION_ID = slice(KIND_AT + 1, KIND_AT + 9)
HEADER_SIZE = SESSION_ID.stop + 8
_TAG_SIZE = 16
DATAGRAM_OVERHEAD = HEADER_SIZE + _TAG_SIZE
NO_LIMIT = (1 << 64) - 1
_NONCE_AT = HEADER_SIZE - 12
_SALT_SIZE = 16
_LIMIT = struct.Struct(">Q")
_GREETING_SIZE = DATAGRAM_OVERHEAD + _SALT_SIZE + _LIMIT.size
_REPLAY_WINDOW = 4096


class Kind(IntEnum):
    HELLO = 1
    WELCOME = 2
    DATA = 3
    ACK = 4
    PING = 5
    CLOSE = 6
    NOTE = 7


def number_of(datagram: bytes) -> int:
    return int.from_bytes(datagram[SESSION_ID.stop : HEADER_SIZE])


def _derive(key: bytes, size: int, salt: bytes, info: bytes) -> bytes:
    return HKDF(SHA256(), size, salt=salt, info=info).derive(key)


@dataclass(frozen=True)
class Greeting:
    """A HELLO or a WELCOME. Each side adds a random salt, so no session's keys ever come back."""

    kind: Kind
    session_id: bytes
    salts: bytes
    limit: int  # The longest message that the sender of this greeting takes.

    @classmethod
    def hello(cls, limit: int) -> Self:
        return cls(Kind.HELLO, secrets.token_bytes(8), secrets.token_bytes(_SALT_SIZE), limit)

    def welcome(self, limit: int) -> "Greeting":
        return Greeting(Kind.WELCOME, self.session_id, self.salts + secrets.token_bytes(_SALT_SIZE), limit)

    def seal(self, key: bytes) -> bytes:
        header = PREAMBLE + bytes([self.kind]) + self.session_id + bytes(8)
        cipher = AESGCM(_derive(key, 32, self.salts, header))
        limit = _LIMIT.pack(min(self.limit, NO_LIMIT))
        return header + self.salts[-_SALT_SIZE:] + cipher.encrypt(header[_NONCE_AT:], limit, header)

    @classmethod
    def open(cls, key: bytes, datagram: bytes, answering: "Greeting | None" = None) -> Self | None:
        """An authentic HELLO, or with `answering` the authentic WELCOME to that HELLO; else None."""
        kind = Kind.WELCOME if answering else Kind.HELLO
        if len(datagram) != _GREETING_SIZE or not datagram.startswith(PREAMBLE + bytes([kind])):
            return None
        header, sealed_at = datagram[:HEADER_SIZE], HEADER_SIZE + _SALT_SIZE
        salts = (answering.salts if answering else b"") + datagram[HEADER_SIZE:sealed_at]
        cipher = AESGCM(_derive(key, 32, salts, header))
        try:
            limit = cipher.decrypt(header[_NONCE_AT:], datagram[sealed_at:], header)
        except InvalidTag:
            return None
        return cls(kind, datagram[SESSION_ID], salts, *_LIMIT.unpack(limit))


class Session:
    """Numbers, seals and opens one side's datagrams. Those of every kind share one count, from 1."""

    def __init__(self, key: bytes, welcome: Greeting, *, is_client: bool) -> None:
        keys = _derive(key, 128, welcome.salts, PREAMBLE + b"session" + welcome.session_id)
        outward, inward = (keys[:64], keys[64:]) if is_client else (keys[64:], keys[:64])
        self._sealer, self.encoding_key = AESGCM(outward[:32]), outward[32:]
        self._opener, self.decoding_key = AESGCM(inward[:32]), inward[32:]
        self._id = welcome.session_id
        self.is_client = is_client
        self.sent = 0
        self.received = 0
        self.highest = 0
        self._seen: list[int] = []

    def seal(self, kind: Kind, bodies: Iterable[bytes]) -> list[bytes]:
        """Not for two threads at once: they could use one nonce twice."""
        start, encrypt = PREAMBLE + bytes([kind]) + self._id, self._sealer.encrypt
        datagrams = []
        for body in bodies:
            self.sent += 1
            header = start + self.sent.to_bytes(8)
            datagrams.append(header + encrypt(header[_NONCE_AT:], body, header))
        return datagrams

    def peek(self, datagram: bytes) -> bytes | None:
        """The body of an authentic datagram, even one that was opened before."""
        if len(datagram) < DATAGRAM_OVERHEAD:
            return None
        header = datagram[:HEADER_SIZE]
        try:
            return self._opener.decrypt(header[_NONCE_AT:], datagram[HEADER_SIZE:], header)
        except InvalidTag:
            return None

    def open(self, datagram: bytes) -> bytes | None:
        """The body of an authentic datagram, the first time that it comes."""
        body = self.peek(datagram)
        if body is None:
            return None
        seen = self._seen = self._seen or [0] * _REPLAY_WINDOW  # Not before a peer has proved itself.
        number = int.from_bytes(datagram[SESSION_ID.stop : HEADER_SIZE])
        if seen[number % _REPLAY_WINDOW] >= number:
            return None
        seen[number % _REPLAY_WINDOW] = number
        self.received += 1
        if number > self.highest:
            self.highest = number
        return body
