"""The magic and version that start every stored format, in binary and in JSON."""

import json
import struct
import zlib
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

from blake3 import blake3

from xcipher.errors import IntegrityError

if TYPE_CHECKING:
    from pydantic import TypeAdapter

Record = TypeVar("Record")
PREFIX_SIZE = 6


@cache
def _adapter(kind: Any) -> "TypeAdapter[Any]":
    from pydantic import TypeAdapter  # Workers never need it.

    return TypeAdapter(kind)


def to_json(record: object) -> bytes:
    kind: Any = type(record)
    return _adapter(kind).dump_json(record)


def from_json(kind: type[Record], data: bytes | str, what: str) -> Record:
    try:
        record: Record = _adapter(kind).validate_json(data)  # type: ignore[arg-type]
    except ValueError:  # Pydantic's message would quote the input, which may hold a key.
        raise IntegrityError(f"{what} is damaged: its fields are not those of its format.") from None
    return record


def inflate(data: bytes, limit: int, what: str) -> bytes:
    """Undo zlib, to at most `limit` bytes."""
    try:
        return zlib.decompressobj().decompress(data, limit)
    except zlib.error:
        raise IntegrityError(f"{what} is damaged: it does not decompress.") from None


def digest(data: bytes | memoryview) -> str:
    return blake3(data).hexdigest()


def _checksum(fields: object) -> str:
    return blake3(json.dumps(fields, sort_keys=True).encode()).hexdigest(16)


@dataclass(frozen=True)
class Format:
    """One kind of stored thing. It is written at `version`, and read at that and every earlier one.

    A JSON file that is not meant to be edited is `checksummed`.
    """

    magic: bytes
    noun: str
    version: int = 1
    checksummed: bool = False

    @property
    def prefix(self) -> bytes:
        return struct.pack("<4sH", self.magic, self.version)

    def _check(self, magic: object, version: object, what: str) -> None:
        if magic != self.magic.decode():
            raise IntegrityError(f"{what} is not an X-Cipher {self.noun}.")
        if version not in range(1, self.version + 1):
            raise IntegrityError(f"{what} is damaged, or was written by a later X-Cipher; try upgrading.")

    def version_of(self, data: bytes, what: str) -> int:
        """The version that a binary value starts with."""
        magic, version = struct.unpack("<4sH", data[:PREFIX_SIZE].ljust(PREFIX_SIZE))
        self._check(magic.decode("latin-1"), version, what)
        return int(version)

    def strip(self, data: bytes, what: str) -> bytes:
        """Return what follows the prefix."""
        self.version_of(data, what)
        return data[PREFIX_SIZE:]

    def dump(self, record: object) -> bytes:
        fields = json.loads(to_json(record))
        head = {"magic": self.magic.decode(), "version": self.version}
        tail = {"checksum": _checksum(fields)} if self.checksummed else {}
        indent = None if self.checksummed else 1  # Indenting is slow, and every write saves the ledger.
        return json.dumps(head | fields | tail, indent=indent).encode() + b"\n"

    def load(self, kind: type[Record], data: bytes, what: str) -> Record:
        try:
            fields = json.loads(data)
            self._check(fields.pop("magic", None), fields.pop("version", None), what)
        except (ValueError, TypeError, AttributeError, RecursionError):
            raise IntegrityError(f"{what} is damaged: it is not the JSON of a {self.noun}.") from None
        if self.checksummed and fields.pop("checksum", None) != _checksum(fields):
            raise IntegrityError(f"{what} is damaged: its checksum does not match.")
        return from_json(kind, json.dumps(fields), what)
