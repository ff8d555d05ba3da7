"""The handshake of version 1, for peers that know no other. Its keys come from the shared key and two salts."""

import secrets
import struct
from dataclasses import dataclass
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fountain.transport.wire import (
    DATAGRAM_OVERHEAD,
    HEADER_SIZE,
    NO_LIMIT,
    NONCE,
    PREAMBLES,
    SESSION_ID,
    Kind,
    Session,
    derive,
    header_of,
    number_of,
)

_SALT_SIZE = 16
_LIMIT = struct.Struct(">Q")
_GREETING_SIZE = DATAGRAM_OVERHEAD + _SALT_SIZE + _LIMIT.size


@dataclass(frozen=True)
class Greeting:
    """A HELLO or a WELCOME. Each side adds a random salt, so no session's keys ever come back."""

    kind: Kind
    session_id: bytes
    salts: bytes
    limit: int  # The longest message that the sender of this greeting takes.
    knows: int = 0  # The latest version that a HELLO's sender speaks; 0 if this is its only one.

    @classmethod
    def hello(cls, limit: int, knows: int = 0) -> Self:
        return cls(Kind.HELLO, secrets.token_bytes(8), secrets.token_bytes(_SALT_SIZE), limit, knows)

    def welcome(self, limit: int) -> "Greeting":
        return Greeting(Kind.WELCOME, self.session_id, self.salts + secrets.token_bytes(_SALT_SIZE), limit)

    def session(self, key: bytes, *, is_client: bool) -> Session:
        """The session that this WELCOME opens."""
        keys = derive(key, 128, self.salts, PREAMBLES[1] + b"session" + self.session_id)
        return Session(1, self.session_id, keys, is_client=is_client)

    def seal(self, key: bytes) -> bytes:
        header = header_of(1, self.kind, self.session_id, self.knows)
        cipher = AESGCM(derive(key, 32, self.salts, header))
        limit = _LIMIT.pack(min(self.limit, NO_LIMIT))
        return header + self.salts[-_SALT_SIZE:] + cipher.encrypt(header[NONCE], limit, header)

    @classmethod
    def open(cls, key: bytes, datagram: bytes, answering: "Greeting | None" = None) -> Self | None:
        """An authentic HELLO, or with `answering` the authentic WELCOME to that HELLO; else None."""
        kind = Kind.WELCOME if answering else Kind.HELLO
        if len(datagram) != _GREETING_SIZE or not datagram.startswith(PREAMBLES[1] + bytes([kind])):
            return None
        header, sealed_at = datagram[:HEADER_SIZE], HEADER_SIZE + _SALT_SIZE
        salts = (answering.salts if answering else b"") + datagram[HEADER_SIZE:sealed_at]
        cipher = AESGCM(derive(key, 32, salts, header))
        try:
            limit = cipher.decrypt(header[NONCE], datagram[sealed_at:], header)
        except InvalidTag:
            return None
        return cls(kind, datagram[SESSION_ID], salts, _LIMIT.unpack(limit)[0], number_of(datagram))
