"""Who may open a session. A server's key pair and the secrets of both kinds of client come from its key."""

import re
import zlib
from dataclasses import dataclass, field
from typing import Self

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from fountain.errors import InputError
from fountain.keys import check_key
from fountain.transport.noise import PUBLIC_KEY_SIZE, public_key
from fountain.transport.wire import PREAMBLES, derive

_SPELLING = re.compile(r"FALCON-READER-([0-9]{1,9})-(.*)", re.DOTALL)


def _from_key(key: bytes, purpose: bytes) -> bytes:
    check_key(key)
    return derive(key, 32, b"", PREAMBLES[2] + purpose)


def static_key(key: bytes) -> X25519PrivateKey:
    """The private key by which a server proves who it is."""
    return X25519PrivateKey.from_private_bytes(_from_key(key, b"server"))


@dataclass(frozen=True)
class Credential:
    """What a client needs: the server's public key, and a secret that says which kind of client it is."""

    server: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def full(cls, key: bytes) -> Self:
        return cls(public_key(static_key(key)), _from_key(key, b"full"))


class ReaderKey(Credential):
    """A credential for read-only access. Neither the key nor anyone's session can be had from it."""

    @classmethod
    def of(cls, key: bytes) -> Self:
        return cls(public_key(static_key(key)), _from_key(key, b"reader"))

    def spell(self) -> str:
        """One word that `parse` reads. It is a secret."""
        both = self.server + self.secret
        return f"FALCON-READER-1-{both.hex()}-{zlib.crc32(both):08x}"

    @classmethod
    def parse(cls, text: str) -> Self:
        if (spelling := _SPELLING.fullmatch(text)) is None:
            raise InputError("that is not a reader's key, which starts with FALCON-READER.")
        if spelling[1] != "1":
            raise InputError(f"the reader's key is of version {spelling[1]}. Upgrade fountain to use it.")
        digits = re.match("[0-9a-f]{128}", spelling[2])
        both = bytes.fromhex(digits[0]) if digits else b""
        reader = cls(both[:PUBLIC_KEY_SIZE], both[PUBLIC_KEY_SIZE:])
        if reader.spell() != text or not _is_public_key(reader.server):
            raise InputError("the reader's key is damaged. Copy it again.")
        return reader


def _is_public_key(raw: bytes) -> bool:
    try:
        X25519PrivateKey.generate().exchange(X25519PublicKey.from_public_bytes(raw))
    except ValueError:
        return False
    return True
