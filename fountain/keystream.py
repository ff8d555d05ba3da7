"""The secret randomness behind a message's graph: AES in counter mode, readable at any place."""

import struct
from collections.abc import Iterable
from enum import IntEnum

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

CELL_SIZE = 16
_ADDRESS = struct.Struct("<QII")  # index, step, purpose


class Purpose(IntEnum):
    """Keeps the uses of one stream apart."""

    ROW = 0
    NEIGHBOURS = 1
    PRECODE = 2
    SCHEDULE = 3


class KeyStream:
    """A table of pseudorandom 16-byte cells, addressed by purpose, index and step."""

    def __init__(self, key: bytes) -> None:
        # Counter mode is the bare cipher applied to distinct addresses; no data passes through it.
        self._cipher = Cipher(algorithms.AES(key), modes.ECB()).encryptor()

    def cells(self, addresses: bytes | memoryview) -> bytes:
        """The cells at the given packed addresses."""
        return self._cipher.update(addresses)

    def numbers(self, purpose: Purpose, indices: Iterable[int]) -> list[int]:
        """The first cell of each index, as a 128-bit number."""
        cells = self.cells(b"".join([_ADDRESS.pack(index, 0, purpose) for index in indices]))
        return [
            int.from_bytes(cells[start : start + CELL_SIZE], "little")
            for start in range(0, len(cells), CELL_SIZE)
        ]
