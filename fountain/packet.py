"""The packet format, and the keys of one message (docs/formats/fountain.md)."""

import secrets
import struct
from typing import Self

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from fountain.errors import InputError
from fountain.keystream import KeyStream
from fountain.shape import Code, Shape, Spread

MAGIC = b"FALC"
VERSION = 1
_SALT_SIZE = 16
_COUNTER_SIZE = 4
_NONCE_SIZE = 12
_TAG_SIZE = 16
# After the magic: version, spread, code, batch, length, blocks, packets per block.
_FIELD_SIZES = (1, 1, 1, 1, 6, 3, 3)
LABEL_SIZE = len(MAGIC) + sum(_FIELD_SIZES) + _SALT_SIZE
PACKET_OVERHEAD = LABEL_SIZE + _COUNTER_SIZE + _TAG_SIZE

Bytes = bytes | bytearray | memoryview


def _fields(label: bytes) -> list[int]:
    fields, start = [], len(MAGIC)
    for size in _FIELD_SIZES:
        fields.append(int.from_bytes(label[start : start + size]))
        start += size
    return fields


def claimed_length(label: bytes) -> int:
    """The message length that a label states. Nothing vouches for it yet."""
    return _fields(label)[4]


class Message:
    """Seals and opens the packets of one message.

    Every packet starts with the same label. The keys are derived from all of it, so a packet whose
    label was changed fails authentication, and the random salt in it keeps nonces from repeating.
    """

    def __init__(self, key: bytes, context: bytes, shape: Shape, label: bytes) -> None:
        self.shape = shape
        self.label = label
        self.packet_size = PACKET_OVERHEAD + shape.payload_size
        self._layout = struct.Struct(f">{LABEL_SIZE}sI{shape.payload_size + _TAG_SIZE}s")
        self._packets = shape.packets
        info = label + shape.symbol_size.to_bytes(4) + context
        keys = HKDF(SHA256(), 64, salt=label[-_SALT_SIZE:], info=info).derive(key)
        self._cipher = AESGCM(keys[:32])
        self.stream = KeyStream(keys[32:])

    @classmethod
    def create(cls, key: bytes, context: bytes, shape: Shape) -> Self:
        fields = (
            VERSION,
            shape.spread,
            shape.code,
            shape.batch,
            shape.length,
            shape.blocks,
            shape.block_packets,
        )
        packed = b"".join(field.to_bytes(size) for field, size in zip(fields, _FIELD_SIZES, strict=True))
        return cls(key, context, shape, MAGIC + packed + secrets.token_bytes(_SALT_SIZE))

    @classmethod
    def claimed_by(cls, key: bytes, context: bytes, packet: Bytes) -> Self | None:
        """The message that a packet says it is part of. Trust it only once `open` has accepted a packet."""
        label = bytes(packet[:LABEL_SIZE])
        if len(packet) <= PACKET_OVERHEAD or not label.startswith(MAGIC):
            return None
        version, spread, code, batch, length, blocks, block_packets = _fields(label)
        if version != VERSION or batch == 0:
            return None
        symbol_size = (len(packet) - PACKET_OVERHEAD) // batch
        try:
            shape = Shape(length, symbol_size, batch, Code(code), Spread(spread), blocks, block_packets)
        except (InputError, ValueError):
            return None
        return cls(key, context, shape, label)

    def seal(self, counter: int, payload: memoryview) -> bytes:
        sealed = self._cipher.encrypt(counter.to_bytes(_NONCE_SIZE), payload, None)
        return self._layout.pack(self.label, counter, sealed)

    def open(self, packet: Bytes) -> tuple[int, bytes] | None:
        """The counter and payload of an authentic packet of this message. Any other becomes an erasure."""
        try:
            label, counter, sealed = self._layout.unpack(packet)
            if label == self.label and counter < self._packets:
                return counter, self._cipher.decrypt(counter.to_bytes(_NONCE_SIZE), sealed, None)
        except (struct.error, InvalidTag):
            pass
        return None
