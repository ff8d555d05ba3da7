"""What a chunk server and its clients say to each other (docs/formats/transport.md)."""

import re
import struct
from enum import IntEnum
from typing import NamedTuple, Self

from xcipher.errors import StoreError
from xcipher.stores.contract import Bytes
from xcipher.stores.keys import is_key

MAX_VALUE_SIZE = 256 << 20
_REQUEST = struct.Struct(">5sBQB")  # magic and version, operation, limit, length of the key
_REQUEST_START = b"XCRQ\x01"
_ABSENT, _PRESENT = b"XCRS\x01\x00", b"XCRS\x01\x01"
MAX_REQUEST_SIZE = _REQUEST.size + 255 + MAX_VALUE_SIZE
RESPONSE_OVERHEAD = len(_PRESENT)
_ENTRY = re.compile(r"(\S+) ([0-9]{1,19})")


class Operation(IntEnum):
    PUT = 1
    GET = 2
    LIST = 3
    DELETE = 4


class Request(NamedTuple):
    operation: Operation
    key: str
    limit: int = 0
    value: Bytes = b""

    def pack(self) -> bytes:
        key = self.key.encode("ascii")
        return b"".join(
            [_REQUEST.pack(_REQUEST_START, self.operation, self.limit, len(key)), key, self.value]
        )

    @classmethod
    def unpack(cls, message: bytes) -> Self:
        try:
            start, operation, limit, length = _REQUEST.unpack_from(message)
            (key,) = struct.unpack_from(f"{length}s", message, _REQUEST.size)
            if start == _REQUEST_START:
                value = memoryview(message)[_REQUEST.size + length :]
                return cls(Operation(operation), key.decode("ascii"), limit, value)
        except (struct.error, ValueError):
            pass
        raise StoreError("this is a chunk server, and that was not a request of a version that it knows")


def pack_response(value: bytes | None) -> bytes:
    return _ABSENT if value is None else _PRESENT + value


def unpack_response(message: bytes) -> bytes | None:
    if message == _ABSENT:
        return None
    if message.startswith(_PRESENT):
        return message[RESPONSE_OVERHEAD:]
    raise StoreError("what answers there is not a chunk server of a version that this one knows")


def pack_listing(sizes: dict[str, int]) -> bytes:
    return "".join(f"{key} {size}\n" for key, size in sorted(sizes.items())).encode("ascii")


def unpack_listing(listing: bytes | None, prefix: str) -> dict[str, int]:
    malformed = StoreError("the server sent a malformed listing")
    if listing is None:
        raise malformed
    sizes = {}
    for line in listing.decode("ascii", "replace").splitlines():
        entry = _ENTRY.fullmatch(line)
        if not (entry and is_key(entry[1]) and entry[1].startswith(prefix)):
            raise malformed
        sizes[entry[1]] = int(entry[2])
    return sizes
