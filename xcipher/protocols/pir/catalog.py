"""The catalog, which is all that a reader needs, and the publisher's key file. docs/formats/pir.md has both."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from blake3 import blake3
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from xcipher.errors import InputError, IntegrityError, WrongKeyError
from xcipher.files import write_file
from xcipher.framing import PREFIX_SIZE, Format, from_json, to_json
from xcipher.protocols.pir.code import MAX_GENERATION, Masks
from xcipher.server.retrieval import ALIGNMENT, MAX_REPLY, Tiling
from xcipher.table.quoting import quoted

MAX_FILES = 1 << 20
MAX_FILE_SIZE = 1 << 40
MAX_GROUPS = MAX_GROUP_SIZE = 16
MAX_CATALOG_SIZE = 1 << 30

_CATALOG = Format(b"XPRC", "library catalog")
_PUBLISHER = Format(b"XPRK", "publisher's key file", checksummed=True)
_KEY_SIZE, _SIGNATURE_SIZE = 32, 64
# Anything else could make a reader open its own files, or send its own credentials somewhere.
_READER_ADDRESS = re.compile(r"falcon://[^?&@\s]+\?reader=[^?&\s]+")


def _is_hex(text: str, size: int) -> bool:
    return len(text) == 2 * size and re.fullmatch("[0-9a-f]*", text) is not None


def is_safe_name(name: str) -> bool:
    """Whether it is a relative path that stays inside its folder."""
    return "\0" not in name and not {"", ".", ".."} & set(name.split("/"))


@dataclass(frozen=True)
class File:
    """A published file. `digest` is of its block: its content, padded and encrypted."""

    name: str
    size: int
    digest: str


@dataclass(frozen=True)
class Holding:
    """What one server holds of one size class: its code, and the digest of each tile, band by band."""

    code: str
    digests: list[str]

    @property
    def masks(self) -> Masks:
        return np.frombuffer(bytes.fromhex(self.code), "<u8")


@dataclass(frozen=True)
class SizeClass:
    """Files that are padded to one size, and that the servers cannot tell apart when one is read.

    File i is source block i. Blocks of zeros fill the last generation. A band has `band_generations` generations.
    """

    block_size: int
    slice_size: int
    generation: int
    band_generations: int
    files: list[File]
    holdings: list[Holding]

    @property
    def generations(self) -> int:
        return -(-len(self.files) // self.generation)

    def is_sound(self, servers: int) -> bool:
        if not (
            0 < self.block_size <= MAX_FILE_SIZE
            and 0 < self.slice_size <= MAX_REPLY
            and self.block_size % ALIGNMENT == self.slice_size % ALIGNMENT == 0
            and 1 <= self.generation <= min(MAX_GENERATION, len(self.files))
            and 1 <= self.band_generations <= self.generations
            and len(self.holdings) == servers
        ):
            return False
        tiles = -(-self.generations // self.band_generations) * -(-self.block_size // self.slice_size)
        return all(0 <= file.size <= self.block_size for file in self.files) and all(
            1 <= (rows := len(holding.code) // 16) <= 2 * MAX_GENERATION
            and _is_hex(holding.code, 8 * rows)
            and all(0 < mask < 1 << self.generation for mask in holding.masks.tolist())
            and len(holding.digests) == tiles
            for holding in self.holdings
        )


@dataclass(frozen=True)
class Catalog:
    """A library: its files, its key, and its servers' read-only addresses, group after group."""

    library: str
    key: str = field(repr=False)
    groups: int
    spare: int
    servers: list[str] = field(repr=False)
    classes: list[SizeClass] = field(repr=False)

    def members(self, group: int) -> range:
        size = len(self.servers) // self.groups
        return range(group * size, (group + 1) * size)

    def tiling(self, class_number: int, server: int) -> Tiling:
        size_class = self.classes[class_number]
        rows = len(size_class.holdings[server].masks)
        sizes = size_class.block_size, size_class.slice_size
        heights = rows * size_class.generations, rows * size_class.band_generations
        return Tiling(bytes.fromhex(self.library), class_number, *sizes, *heights)

    def apply_cipher(self, class_number: int, position: int, offset: int, data: bytes) -> bytes:
        """Encrypt or decrypt a block from `offset` on, with AES-CTR. The signed digest is what authenticates it."""
        counter = class_number << 96 | position << 64 | offset // 16
        cipher = Cipher(algorithms.AES(bytes.fromhex(self.key)), modes.CTR(counter.to_bytes(16, "big")))
        return cipher.encryptor().update(data)

    def check(self, what: str) -> None:
        """A signature says who wrote a catalog, not that it is harmless."""
        names = [file.name for size_class in self.classes for file in size_class.files]
        for name in names:
            if not is_safe_name(name):
                raise IntegrityError(f"{what} names the file {quoted(name)}, which could escape a folder.")
        if not all(map(_READER_ADDRESS.fullmatch, self.servers)):
            raise IntegrityError(f"{what} has an address that is not a chunk server's read-only one.")
        if not (
            _is_hex(self.library, 16)
            and _is_hex(self.key, _KEY_SIZE)
            and 2 <= self.groups <= MAX_GROUPS
            and len(self.servers) % self.groups == 0
            and 0 <= self.spare < len(self.members(0)) <= MAX_GROUP_SIZE
            and len(set(self.servers)) == len(self.servers)
            and len(set(names)) == len(names) <= MAX_FILES
            and len(self.classes) < 1 << 16
            and all(size_class.is_sound(len(self.servers)) for size_class in self.classes)
        ):
            raise IntegrityError(f"{what} is damaged: its fields contradict each other.")

    @classmethod
    def load(cls, path: Path) -> tuple["Catalog", str]:
        """The catalog, and the fingerprint of the publisher who signed it."""
        what = quoted(str(path), 300)
        data = _read(path, _CATALOG.magic, "a catalog from `xcipher pir publish`")
        _CATALOG.strip(data[:PREFIX_SIZE], what)
        signed, signature = data[:-_SIGNATURE_SIZE], data[-_SIGNATURE_SIZE:]
        signer = signed[PREFIX_SIZE : PREFIX_SIZE + _KEY_SIZE]
        try:
            Ed25519PublicKey.from_public_bytes(signer).verify(signature, signed)
        except (InvalidSignature, ValueError):
            raise IntegrityError(f"{what} is damaged: its signature does not verify.") from None
        catalog = from_json(cls, signed[PREFIX_SIZE + _KEY_SIZE :], what)
        catalog.check(what)
        return catalog, _fingerprint(signer)


@dataclass(frozen=True)
class Publisher:
    """What only the publisher has: the key that signs the catalog, and the addresses that allow writing."""

    signing_key: str = field(repr=False)
    servers: list[str] = field(repr=False)

    @property
    def _private(self) -> Ed25519PrivateKey:
        return Ed25519PrivateKey.from_private_bytes(bytes.fromhex(self.signing_key))

    @property
    def public_key(self) -> bytes:
        return self._private.public_key().public_bytes_raw()

    def sign(self, catalog: Catalog) -> bytes:
        signed = _CATALOG.prefix + self.public_key + to_json(catalog)
        if len(signed) + _SIGNATURE_SIZE > MAX_CATALOG_SIZE:
            raise InputError(
                f"the catalog would pass {MAX_CATALOG_SIZE >> 30} GiB. Publish the folder in parts."
            )
        return signed + self._private.sign(signed)

    def save(self, path: Path) -> None:
        write_file(path, _PUBLISHER.dump(self), 0o600)

    @classmethod
    def load(cls, path: Path, fingerprint: str) -> "Publisher":
        what = quoted(str(path), 300)
        data = _read(path, b"{", "the key file that `xcipher pir publish` wrote beside the catalog")
        publisher = _PUBLISHER.load(cls, data, what)
        if not _is_hex(publisher.signing_key, _KEY_SIZE) or _fingerprint(publisher.public_key) != fingerprint:
            raise WrongKeyError(f"wrong key: {what} belongs to another library.")
        return publisher


def key_file_beside(catalog: Path) -> Path:
    return Path(f"{catalog}.publisher")


def digest_of(data: bytes) -> str:
    return blake3(data).hexdigest()


def _fingerprint(public_key: bytes) -> str:
    return blake3(public_key).hexdigest(16)


def _read(path: Path, start: bytes, expected: str) -> bytes:
    what = quoted(str(path), 300)
    try:
        with open(path, "rb") as file:
            data = bytearray(file.read(len(start)))
            while data.startswith(start) and len(data) <= MAX_CATALOG_SIZE and (more := file.read(1 << 20)):
                data += more
    except OSError as error:
        raise InputError(f"cannot read {what}: {error.strerror}. It should be {expected}.") from None
    if not data.startswith(start) or len(data) > MAX_CATALOG_SIZE:
        raise InputError(f"{what} is not {expected}.")
    return bytes(data)
