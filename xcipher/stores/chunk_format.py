"""What a chunk server and its clients say to each other, in both versions (docs/formats/transport.md)."""

import re
import struct
from enum import IntEnum
from typing import NamedTuple, Self

from xcipher.errors import StoreError
from xcipher.stores.contract import Bytes, UnsupportedError
from xcipher.stores.keys import is_key

MAX_VALUE_SIZE = 256 << 20
# After the magic and version: the operation, the limit, from version 2 the start, and the key's length.
_REQUESTS = {1: struct.Struct(">5sBQB"), 2: struct.Struct(">5sBQQB")}
_REQUEST_STARTS = {1: b"XCRQ\x01", 2: b"XCKQ\x02"}
_RESPONSE_STARTS = {1: b"XCRS\x01", 2: b"XCKA\x02"}
_ABSENT, _PRESENT = b"\0", b"\1"
NO_SUCH_SERVICE = _RESPONSE_STARTS[2] + b"\2"
_REQUEST_OVERHEAD = _REQUESTS[2].size + 255
MAX_REQUEST_SIZE = _REQUEST_OVERHEAD + MAX_VALUE_SIZE
MAX_READER_REQUEST_SIZE = _REQUEST_OVERHEAD + (32 << 20)
RESPONSE_OVERHEAD = len(NO_SUCH_SERVICE)
# A server of version 1 refuses version 2 in these words, and that is how clients know it.
UNKNOWN_REQUEST = "this is a chunk server, and that was not a request of a version that it knows"
_ENTRY = re.compile(r"(\S+) ([0-9]{1,19})")


class Operation(IntEnum):
    """What a request asks for. Version 1 has no CALL."""

    PUT = 1
    GET = 2
    LIST = 3
    DELETE = 4
    CALL = 5


class Request(NamedTuple):
    """One request. `key` is the prefix of a LIST, and the service of a CALL."""

    operation: Operation
    key: str
    limit: int = 0
    value: Bytes = b""
    start: int = 0
    version: int = 2

    def pack(self) -> bytes:
        key = self.key.encode("ascii")
        numbers = (self.limit,) if self.version == 1 else (self.limit, self.start)
        head = _REQUESTS[self.version].pack(_REQUEST_STARTS[self.version], self.operation, *numbers, len(key))
        return b"".join([head, key, self.value])

    @classmethod
    def unpack(cls, message: bytes) -> Self:
        version = 1 if message.startswith(_REQUEST_STARTS[1]) else 2
        head = _REQUESTS[version]
        try:
            magic, operation, limit, *start, length = head.unpack_from(message)
            (key,) = struct.unpack_from(f"{length}s", message, head.size)
            if magic == _REQUEST_STARTS[version] and (version, operation) != (1, Operation.CALL):
                value = memoryview(message)[head.size + length :]
                return cls(Operation(operation), key.decode("ascii"), limit, value, sum(start), version)
        except (struct.error, ValueError):
            pass
        raise StoreError(UNKNOWN_REQUEST)


def pack_response(value: Bytes | None, version: int = 2) -> bytes:
    return _RESPONSE_STARTS[version] + (_ABSENT if value is None else _PRESENT) + (value or b"")


def unpack_response(message: bytes, version: int = 2) -> bytes | None:
    if message == _RESPONSE_STARTS[version] + _ABSENT:
        return None
    if message.startswith(_RESPONSE_STARTS[version] + _PRESENT):
        return message[RESPONSE_OVERHEAD:]
    if message == NO_SUCH_SERVICE:
        raise UnsupportedError("the server does not offer that service; upgrade X-Cipher there")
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
