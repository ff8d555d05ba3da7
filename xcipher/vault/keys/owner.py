"""The owner's secrets, and the file that keeps them."""

import secrets
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from xcipher.errors import IntegrityError, WrongKeyError
from xcipher.files import write_file
from xcipher.framing import PREFIX_SIZE, Format, digest
from xcipher.he import Decryptor, Parameters, backend_name
from xcipher.he.tags import TagKey
from xcipher.repository.records.envelope import Seal, certify, inventory_key_of, public_key_of
from xcipher.vault.keys.config import PRIVATE, Config

Passphrase = str | Callable[[], str | None] | None

SECRETS = Format(b"XCSK", "secret key file")
SECRETS_FILE = "secret.key"
_UNLOCKED, _LOCKED = SECRETS.prefix + b"\0", SECRETS.prefix + b"\1"
_SALT, _NONCE, _CHECKSUM, _SIGNING_KEY, _LENGTH = 16, 12, 32, 32, 4


def _cipher(passphrase: str, salt: bytes) -> AESGCM:
    text = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    return AESGCM(Scrypt(salt, 32, n=1 << 17, r=8, p=1).derive(text))


def _protect(body: bytes, passphrase: str | None) -> bytes:
    if passphrase is None:
        return _UNLOCKED + blake3(body).digest() + body
    salt, nonce = secrets.token_bytes(_SALT), secrets.token_bytes(_NONCE)
    return _LOCKED + salt + nonce + _cipher(passphrase, salt).encrypt(nonce, body, _LOCKED)


def _unprotect(data: bytes, passphrase: str | None, path: Path) -> bytes:
    SECRETS.strip(data[:PREFIX_SIZE], str(path))
    head, rest = data[: len(_LOCKED)], data[len(_LOCKED) :]
    if head == _UNLOCKED and blake3(rest[_CHECKSUM:]).digest() == rest[:_CHECKSUM]:
        return rest[_CHECKSUM:]
    if head != _LOCKED:
        raise IntegrityError(f"{path} is damaged. Restore owner/ from its backup.")
    if passphrase is None:
        raise WrongKeyError("the secret key is locked. Give its passphrase, or set XCIPHER_PASSPHRASE.")
    salt, nonce, locked = rest[:_SALT], rest[_SALT : _SALT + _NONCE], rest[_SALT + _NONCE :]
    try:
        return _cipher(passphrase, salt).decrypt(nonce, locked, _LOCKED)
    except (InvalidTag, ValueError):
        raise WrongKeyError(f"wrong passphrase, or {path} is damaged.") from None


@lru_cache(maxsize=2)
def _decryptor(parameters: Parameters, secret_key: bytes, public_key: bytes, backend: str) -> Decryptor:
    return Decryptor(parameters, secret_key, public_key, backend)


@dataclass(frozen=True)
class DataKeys:
    """The BGV key pair. It goes to the owner's own worker processes, and never to a cluster."""

    parameters: Parameters
    secret: bytes = field(repr=False)
    public: bytes = field(repr=False)

    def decryptor(self) -> Decryptor:
        return _decryptor(self.parameters, self.secret, self.public, backend_name())


@dataclass(frozen=True)
class OwnerKeys:
    """All of the owner's secrets. Every other key of the vault is derived from `signing`."""

    config: Config
    data: DataKeys
    signing: bytes = field(repr=False)

    def derive(self, purpose: str) -> bytes:
        return blake3(self.signing, derive_key_context=f"xcipher 1 {purpose}").digest()

    def seal_for(self, signing_key: bytes) -> Seal:
        certificate = certify(self.signing, self.config.id, public_key_of(signing_key))
        owner, catalog = public_key_of(self.signing), self.derive("catalog")
        return Seal(self.config.id, owner, inventory_key_of(catalog), catalog, signing_key, certificate)

    @cached_property
    def seal(self) -> Seal:
        return self.seal_for(self.signing)

    @cached_property
    def tags(self) -> TagKey:
        return TagKey(self.config.parameters, self.derive("owner's tags"))

    @property
    def auditors_secret(self) -> bytes:
        """The auditor's tag key, which tells nothing of the owner's."""
        return self.derive("auditor's tags")

    def chunk_cipher(self, salt: str) -> AESGCM:
        """Seals the chunks of one array of text or bytes."""
        return AESGCM(blake3(salt.encode(), key=self.derive("sealed bytes")).digest())

    def save(self, folder: Path, passphrase: str | None) -> None:
        length = len(self.data.secret).to_bytes(_LENGTH, "little")
        body = self.signing + length + self.data.secret + self.data.public
        write_file(folder / SECRETS_FILE, _protect(body, passphrase), PRIVATE)

    @classmethod
    def load(cls, folder: Path, config: Config, passphrase: Passphrase) -> "OwnerKeys":
        path = folder / SECRETS_FILE
        data = path.read_bytes()
        if callable(passphrase):
            passphrase = passphrase() if data.startswith(_LOCKED) else None
        body = _unprotect(data, passphrase, path)
        start = _SIGNING_KEY + _LENGTH
        end = start + int.from_bytes(body[_SIGNING_KEY:start], "little")
        keys = cls(config, DataKeys(config.parameters, body[start:end], body[end:]), body[:_SIGNING_KEY])
        if (public_key_of(keys.signing).hex(), digest(keys.data.public)) != (config.owner, config.public_key):
            raise WrongKeyError(f"wrong key: {path} belongs to another vault.")
        return keys
