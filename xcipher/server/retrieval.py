"""A chunk server's part in private retrieval: the XOR of the coded blocks that a reader selects.

The server knows nothing of a library. A request says how the blocks lie in its folder (docs/formats/pir.md).
"""

import mmap
import os
import struct
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fountain.codes.jit import Symbols, compiled
from xcipher.errors import IntegrityError, StoreError
from xcipher.framing import Format
from xcipher.server.services import Service
from xcipher.stores import FolderStore
from xcipher.threads import in_background

NAME = "pir"
MAX_REPLY = 16 << 20
ALIGNMENT = 64
"""Every width is a multiple of this, and so is the place of every row in a tile."""

_REQUEST = Format(b"XPRQ", "retrieval request")
_FIELDS = struct.Struct("<16sHQIIIII")
TILE_HEADER = Format(b"XPRT", "tile").prefix.ljust(ALIGNMENT, b"\0")
READY = _REQUEST.prefix
"""The reply to an empty request, by which a publisher learns that the service is there."""

_MAX_MAPPED = 256  # Each holds a file descriptor.
_SWEEP_SECONDS = 30


@dataclass(frozen=True)
class Tiling:
    """How a server keeps its coded blocks of one size class.

    The blocks are the rows of a matrix, which is cut into tiles: across into bands of `band_rows` rows, and down into
    slices of `slice_size` bytes. The last band and the last slice may be smaller. Each tile is one stored value.
    """

    library: bytes
    size_class: int
    block_size: int
    slice_size: int
    rows: int
    band_rows: int

    @property
    def bands(self) -> int:
        return -(-self.rows // self.band_rows)

    @property
    def slices(self) -> int:
        return -(-self.block_size // self.slice_size)

    def height(self, band: int) -> int:
        return min(self.band_rows, self.rows - band * self.band_rows)

    def width(self, slices: range) -> int:
        return min(slices.stop * self.slice_size, self.block_size) - slices.start * self.slice_size

    def key(self, band: int, slice_: int) -> str:
        return f"{library_folder(self.library)}{self.size_class}/{band}-{slice_}"

    def tile_size(self, band: int, slice_: int) -> int:
        return len(TILE_HEADER) + self.height(band) * self.width(range(slice_, slice_ + 1))


def library_folder(library: bytes) -> str:
    return f"pir/{library.hex()}/"


@dataclass(frozen=True)
class Request:
    """Asks for these slices of the XOR of the selected rows. `selection` has a 0 or a 1 for each row."""

    tiling: Tiling
    slices: range
    selection: NDArray[np.uint8]

    def pack(self) -> bytes:
        fields = _FIELDS.pack(*vars(self.tiling).values(), self.slices.start, self.slices.stop)
        return _REQUEST.prefix + fields + np.packbits(self.selection, bitorder="little").tobytes()

    @classmethod
    def unpack(cls, message: bytes) -> "Request":
        rest = _REQUEST.strip(message, "what arrived")
        *dimensions, start, stop = _FIELDS.unpack(rest[: _FIELDS.size].ljust(_FIELDS.size, b"\0"))
        tiling, slices, bits = Tiling(*dimensions), range(start, stop), rest[_FIELDS.size :]
        if not (
            min(tiling.block_size, tiling.slice_size, tiling.rows, tiling.band_rows) > 0
            and tiling.block_size % ALIGNMENT == tiling.slice_size % ALIGNMENT == 0
            and start < stop <= tiling.slices
            and tiling.width(slices) <= MAX_REPLY
            and len(bits) == -(-tiling.rows // 8)
        ):
            raise IntegrityError("the retrieval request is malformed, or asks for too much at once")
        return cls(tiling, slices, np.unpackbits(np.frombuffer(bits, np.uint8), None, tiling.rows, "little"))


@compiled
def _add_selected(total: Symbols, rows: Symbols, selection: NDArray[np.uint8]) -> None:
    """XOR the selected rows into `total`. Four a pass keep more reads in flight, and write a quarter as much."""
    chosen = np.flatnonzero(selection)
    fours = len(chosen) - len(chosen) % 4
    for at in range(0, fours, 4):
        a, b, c, d = rows[chosen[at]], rows[chosen[at + 1]], rows[chosen[at + 2]], rows[chosen[at + 3]]
        for word in range(len(total)):
            total[word] ^= a[word] ^ b[word] ^ c[word] ^ d[word]
    for index in chosen[fours:]:
        row = rows[index]
        for word in range(len(total)):
            total[word] ^= row[word]


def _identity(path: str) -> tuple[int, ...] | None:
    try:
        status = os.lstat(path)
    except OSError:
        return None
    return status.st_size, status.st_dev, status.st_ino, status.st_mtime_ns


class _MappedTiles:
    """Tiles that stay mapped into memory between requests, since mapping one costs more than reading it."""

    def __init__(self) -> None:
        self._tiles: dict[str, tuple[tuple[int, ...], Symbols]] = {}
        self._lock, self._sweeping = threading.Lock(), False

    def words(self, store: FolderStore, key: str, size: int) -> Symbols:
        """What follows the header of a tile of `size` bytes."""
        path = f"{store.path}/{key}"
        identity = _identity(path)
        if identity is None or identity[0] != size:
            raise _unusable(key)
        with self._lock:
            known = self._tiles.pop(path, None)
            words = known[1] if known and known[0] == identity else self._map(store, key, size)
            self._tiles[path] = identity, words  # The most recently used is last.
            if len(self._tiles) > _MAX_MAPPED:
                del self._tiles[next(iter(self._tiles))]
            if not self._sweeping:
                self._sweeping = True
                in_background(self._sweep)
        return words

    @staticmethod
    def _map(store: FolderStore, key: str, size: int) -> Symbols:
        # Through the store first, which follows no link and opens nothing but a regular file.
        if store.get(key, len(TILE_HEADER) - 1) != TILE_HEADER:
            raise _unusable(key)
        try:
            with open(store.path / key, "rb") as file:
                mapped = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
        except (OSError, ValueError):
            raise _unusable(key) from None
        return np.frombuffer(mapped, np.uint64, offset=len(TILE_HEADER))

    def _sweep(self) -> None:
        """A deleted file takes up its space for as long as it is mapped."""
        while True:
            time.sleep(_SWEEP_SECONDS)
            with self._lock:
                self._tiles = {path: tile for path, tile in self._tiles.items() if _identity(path) == tile[0]}


def _unusable(key: str) -> StoreError:
    return StoreError(f"its tile {key} is missing or damaged")


_mapped = _MappedTiles()


def answer(store: FolderStore, message: bytes, progress: Callable[[int, int], None]) -> bytes:
    if not message:
        return READY
    request = Request.unpack(message)
    tiling, slices = request.tiling, request.slices
    total, words = np.zeros(tiling.width(slices) // 8, np.uint64), tiling.slice_size // 8
    for done, slice_ in enumerate(slices):
        part = total[done * words : (done + 1) * words]
        for band in range(tiling.bands):
            progress(done * tiling.bands + band, len(slices) * tiling.bands)
            rows = _mapped.words(store, tiling.key(band, slice_), tiling.tile_size(band, slice_))
            selection = request.selection[band * tiling.band_rows : (band + 1) * tiling.band_rows]
            _add_selected(part, rows.reshape(-1, len(part)), selection)
    return total.tobytes()


def warm_up() -> None:
    _add_selected(
        np.zeros(1, np.uint64), np.frombuffer(bytes(8), np.uint64).reshape(1, 1), np.ones(1, np.uint8)
    )


SERVICE = Service(answer)
