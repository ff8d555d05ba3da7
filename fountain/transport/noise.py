"""The handshake Noise_NKpsk0_25519_AESGCM_SHA256, from revision 34 of the Noise Protocol Framework.

    <- s
    ...
    -> psk, e, es
    <- e, ee

The initiator knows the responder's public key beforehand, and both know a secret. Names follow section 5
of the specification. The tests run each side against the `noiseprotocol` package, byte for byte.
"""

import copy
import hashlib
import secrets
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from fountain.transport.wire import derive

PROTOCOL_NAME = b"Noise_NKpsk0_25519_AESGCM_SHA256"  # Exactly a hash long, so it is used as it is.
PUBLIC_KEY_SIZE = 32
MESSAGE_OVERHEAD = PUBLIC_KEY_SIZE + 16
_FIRST_NONCE = bytes(12)  # In this pattern no key seals more than one payload.


class Agreement(NamedTuple):
    """What a finished handshake gives both sides."""

    keys: bytes  # The two keys of Split(): the initiator's, then the responder's.
    transcript: bytes  # The handshake hash.


def public_key(private: X25519PrivateKey) -> bytes:
    return private.public_key().public_bytes_raw()


def _new_ephemeral() -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(secrets.token_bytes(32))


class _SymmetricState:
    """The chaining key and the hash of all that was said. It starts with the `psk` token mixed in."""

    def __init__(self, prologue: bytes, responder: bytes, psk: bytes) -> None:
        self._hash = PROTOCOL_NAME
        self._mix_hash(prologue)
        self._mix_hash(responder)
        outputs = derive(psk, 96, PROTOCOL_NAME, b"")
        self._chaining_key, self._key = outputs[:32], outputs[64:]
        self._mix_hash(outputs[32:64])

    def mix_ephemeral(self, public: bytes) -> None:
        self._mix_hash(public)
        self._mix_key(public)  # As section 9.2 requires of patterns with a `psk`.

    def mix_exchange(self, private: X25519PrivateKey, public: bytes) -> None:
        """Raises ValueError if `public` is no key, or has a low order."""
        self._mix_key(private.exchange(X25519PublicKey.from_public_bytes(public)))

    def encrypt_and_hash(self, payload: bytes) -> bytes:
        sealed = AESGCM(self._key).encrypt(_FIRST_NONCE, payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def write(self, ephemeral: X25519PrivateKey, theirs: bytes, payload: bytes) -> bytes:
        """Both messages have one shape: an ephemeral key, one exchange with it, and the payload."""
        ours = public_key(ephemeral)
        self.mix_ephemeral(ours)
        self.mix_exchange(ephemeral, theirs)
        return ours + self.encrypt_and_hash(payload)

    def read(self, private: X25519PrivateKey, message: bytes) -> bytes | None:
        """The payload; or None, and then this state is of no more use."""
        theirs, sealed = message[:PUBLIC_KEY_SIZE], message[PUBLIC_KEY_SIZE:]
        self.mix_ephemeral(theirs)
        try:
            self.mix_exchange(private, theirs)
            payload = AESGCM(self._key).decrypt(_FIRST_NONCE, sealed, self._hash)
        except (InvalidTag, ValueError):
            return None
        self._mix_hash(sealed)
        return payload

    def split(self) -> Agreement:
        return Agreement(derive(b"", 64, self._chaining_key, b""), self._hash)

    def _mix_hash(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()

    def _mix_key(self, material: bytes) -> None:
        outputs = derive(material, 64, self._chaining_key, b"")
        self._chaining_key, self._key = outputs[:32], outputs[32:]


class Initiator:
    """The side that sends the first `message`."""

    def __init__(self, prologue: bytes, responder: bytes, psk: bytes, payload: bytes) -> None:
        self._ephemeral, self._state = _new_ephemeral(), _SymmetricState(prologue, responder, psk)
        self.message = self._state.write(self._ephemeral, responder, payload)

    def finish(self, reply: bytes) -> tuple[bytes, Agreement] | None:
        """The reply's payload and the keys; or None, and then the true reply may still come."""
        state = copy.copy(self._state)
        payload = state.read(self._ephemeral, reply)
        return None if payload is None else (payload, state.split())


class Response(NamedTuple):
    """What the responder has after an authentic first message."""

    received: bytes  # That message's payload.
    reply: bytes
    agreement: Agreement


def respond(
    prologue: bytes, static: X25519PrivateKey, psk: bytes, message: bytes, payload: bytes
) -> Response | None:
    """Answer a first message with `payload`. None if it is not authentic."""
    state = _SymmetricState(prologue, public_key(static), psk)
    if (received := state.read(static, message)) is None:
        return None
    reply = state.write(_new_ephemeral(), message[:PUBLIC_KEY_SIZE], payload)
    return Response(received, reply, state.split())
