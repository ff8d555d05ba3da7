"""The envelope of all that a role signs: encrypted against the servers, and signed against forgery."""

import secrets
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from blake3 import blake3
from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.framing import PREFIX_SIZE, Format

_VAULT_ID, _PUBLIC_KEY, _SIGNATURE, _NONCE = 16, 32, 64, 12
_SIGNER_AT = PREFIX_SIZE + _VAULT_ID
_CERTIFICATE_AT = _SIGNER_AT + _PUBLIC_KEY
_NONCE_AT = _CERTIFICATE_AT + _SIGNATURE
_CERTIFICATE = Format(b"XCCT", "certificate")


def public_key_of(signing_key: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(signing_key).public_key().public_bytes_raw()


def certify(owner_key: bytes, vault: str, signer: bytes) -> bytes:
    """The owner's word that `signer` may sign for this vault."""
    statement = _CERTIFICATE.prefix + bytes.fromhex(vault) + signer
    return Ed25519PrivateKey.from_private_bytes(owner_key).sign(statement)


@lru_cache(maxsize=16)
def _check_certificate(owner: bytes, vault: bytes, signer: bytes, certificate: bytes) -> None:
    Ed25519PublicKey.from_public_bytes(owner).verify(certificate, _CERTIFICATE.prefix + vault + signer)


def encrypt(key: bytes, head: bytes, payload: bytes) -> bytes:
    """`head`, a nonce, and the payload under AES-GCM, which also covers what precedes it."""
    nonce = secrets.token_bytes(_NONCE)
    return head + nonce + AESGCM(key).encrypt(nonce, payload, head + nonce)


def decrypt(key: bytes, head_size: int, data: bytes, what: str) -> bytes:
    start = head_size + _NONCE
    try:
        return AESGCM(key).decrypt(data[head_size:start], data[start:], data[:start])
    except (InvalidTag, ValueError):
        raise IntegrityError(f"{what} is damaged: it does not decrypt.") from None


def inventory_key_of(catalog_key: bytes) -> bytes:
    return blake3(catalog_key, derive_key_context="xcipher 2 inventory").digest()


@dataclass(frozen=True)
class Seal:
    """One role's means to read and write envelopes. None of it can decrypt data.

    The inventory key opens what is stored where. The catalog key also opens names and schemas. An auditor has
    only the first, and nothing to sign with.
    """

    vault: str
    owner: bytes
    inventory_key: bytes = field(repr=False)
    catalog_key: bytes = field(default=b"", repr=False)
    signing_key: bytes = field(default=b"", repr=False)
    certificate: bytes = b""

    @cached_property
    def _signer(self) -> bytes:
        return public_key_of(self.signing_key) if self.signing_key else b""

    @property
    def is_owners(self) -> bool:
        return self._signer == self.owner

    def wrap(self, kind: Format, payload: bytes, key: bytes) -> bytes:
        signed = encrypt(
            key, kind.prefix + bytes.fromhex(self.vault) + self._signer + self.certificate, payload
        )
        return signed + Ed25519PrivateKey.from_private_bytes(self.signing_key).sign(signed)

    def verify(self, kind: Format, data: bytes, what: str) -> bool:
        """Raise unless a key that the owner certified signed `data`. Returns whether it was the owner's own."""
        kind.version_of(data, what)
        if len(data) < _NONCE_AT + _NONCE + _SIGNATURE:
            raise IntegrityError(f"{what} is cut short.")
        vault, signer = data[PREFIX_SIZE:_SIGNER_AT], data[_SIGNER_AT:_CERTIFICATE_AT]
        if vault.hex() != self.vault:
            raise WrongKeyError(f"wrong key: {what} belongs to another vault.")
        try:
            _check_certificate(self.owner, vault, signer, data[_CERTIFICATE_AT:_NONCE_AT])
            Ed25519PublicKey.from_public_bytes(signer).verify(data[-_SIGNATURE:], data[:-_SIGNATURE])
        except InvalidSignature:
            raise IntegrityError(f"{what} is damaged: its signature does not verify.") from None
        return signer == self.owner

    def unwrap(self, kind: Format, data: bytes, key: bytes, what: str) -> tuple[bytes, bool]:
        """Return the payload, and whether the owner signed it rather than an evaluator."""
        by_owner = self.verify(kind, data, what)
        return decrypt(key, _NONCE_AT, data[:-_SIGNATURE], what), by_owner
