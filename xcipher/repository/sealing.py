"""The envelope of manifests and results: encrypted against the servers, and signed against forgery."""

import secrets
from dataclasses import dataclass, field

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.framing import PREFIX_SIZE, Format

_VAULT_ID, _PUBLIC_KEY, _SIGNATURE, _NONCE = 16, 32, 64, 12
_SIGNER_AT = PREFIX_SIZE + _VAULT_ID
_CERTIFICATE_AT = _SIGNER_AT + _PUBLIC_KEY
_NONCE_AT = _CERTIFICATE_AT + _SIGNATURE
_HEAD = _NONCE_AT + _NONCE
_CERTIFICATE = Format(b"XCCT", "certificate")


def public_key_of(signing_key: bytes) -> bytes:
    return Ed25519PrivateKey.from_private_bytes(signing_key).public_key().public_bytes_raw()


def certify(owner_key: bytes, vault: str, signer: bytes) -> bytes:
    """The owner's word that `signer` may sign for this vault."""
    statement = _CERTIFICATE.prefix + bytes.fromhex(vault) + signer
    return Ed25519PrivateKey.from_private_bytes(owner_key).sign(statement)


@dataclass(frozen=True)
class Seal:
    """One role's means to write and read envelopes. None of it can decrypt data."""

    vault: str
    owner: bytes
    catalog_key: bytes = field(repr=False)
    signing_key: bytes = field(repr=False)
    certificate: bytes

    def wrap(self, kind: Format, payload: bytes) -> bytes:
        nonce = secrets.token_bytes(_NONCE)
        head = (
            kind.prefix
            + bytes.fromhex(self.vault)
            + public_key_of(self.signing_key)
            + self.certificate
            + nonce
        )
        signed = head + AESGCM(self.catalog_key).encrypt(nonce, payload, head)
        return signed + Ed25519PrivateKey.from_private_bytes(self.signing_key).sign(signed)

    def unwrap(self, kind: Format, data: bytes, what: str) -> tuple[bytes, bool]:
        """Return the payload, and whether the owner signed it rather than an evaluator."""
        kind.strip(data[:PREFIX_SIZE], what)
        if len(data) < _HEAD + _SIGNATURE:
            raise IntegrityError(f"{what} is cut short.")
        vault, signer = data[PREFIX_SIZE:_SIGNER_AT], data[_SIGNER_AT:_CERTIFICATE_AT]
        if vault.hex() != self.vault:
            raise WrongKeyError(f"wrong key: {what} belongs to another vault.")
        try:
            Ed25519PublicKey.from_public_bytes(self.owner).verify(
                data[_CERTIFICATE_AT:_NONCE_AT], _CERTIFICATE.prefix + vault + signer
            )
            Ed25519PublicKey.from_public_bytes(signer).verify(data[-_SIGNATURE:], data[:-_SIGNATURE])
            cipher = AESGCM(self.catalog_key)
            payload = cipher.decrypt(data[_NONCE_AT:_HEAD], data[_HEAD:-_SIGNATURE], data[:_HEAD])
        except (InvalidSignature, InvalidTag):
            raise IntegrityError(f"{what} is damaged: its signature does not verify.") from None
        return payload, signer == self.owner
