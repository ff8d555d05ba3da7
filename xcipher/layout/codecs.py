"""The four ways in which a stripe's cells are stored as bytes. Here a `Shard` is bytes, a cell to a row."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.he import Arithmetic, Decryptor, Noise, Polys, Slots, cells
from xcipher.he.ring import ring_of
from xcipher.he.tags import TagKey, byte_capacity, bytes_as_polynomial, tag_shape
from xcipher.layout.base import Layout, OpenStripe, Shard
from xcipher.layout.grid import Content, Grid
from xcipher.xcode import Cell

Encoding = Literal["words", "packed", "seeded", "sealed"]
Tags = NDArray[np.uint64]
"""For each stored cell of a stripe: the owner's tags of its two polynomials, and the auditor's of the first."""

OWNERS_TAGS, OWNERS_FIRST_TAG, AUDITORS_TAG = slice(0, 2), 0, 2
_SMALLEST_CELL = 2048


@dataclass(frozen=True)
class Codec(ABC):
    """One stripe of `length` values, or bytes. A stripe that has a `seed` has tags."""

    layout: Layout
    length: int
    noise: Noise
    seed: bytes = b""

    encoding: ClassVar[Encoding]

    @property
    def exact_repair(self) -> bool:
        """Whether `rebuild` returns the lost bytes themselves."""
        return True

    @property
    @abstractmethod
    def cell_size(self) -> int: ...

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.layout.code, self.layout.count_blocks(self.length))

    def count_cells(self, column: int) -> int:
        return len(self.grid.column(column))

    @cached_property
    def tags_shape(self) -> tuple[int, ...]:
        return len(self.grid.stored()) if self.seed else 0, 3, *tag_shape(self.layout.parameters)

    def cell_id(self, cell: Cell) -> bytes:
        """Never the same for two contents, since every stripe that is written draws its own seed."""
        return self.seed + bytes(cell)

    def add(self, out: Content, added: Sequence[Content], subtracted: Sequence[Content]) -> None:
        cells.packed_sum(self.layout.parameters, out, added, subtracted)

    def rebuild(
        self, shards: Mapping[int, Shard], wanted: Collection[int], arithmetic: Arithmetic | None = None
    ) -> dict[int, Shard]:
        """Compute the `wanted` shards from any n-2 others. An exact repair needs no `arithmetic`."""
        return self.grid.rebuild(shards, wanted, self.add)

    def data(self, shards: Mapping[int, Shard]) -> list[Content]:
        """The data cells in the order of their blocks, from any n-2 shards."""
        n = self.layout.n
        lost = [j for j in range(min(n, self.grid.blocks)) if j not in shards]
        whole = {**shards, **self.grid.rebuild(shards, lost, self.add)} if lost else shards
        return [whole[block % n][block // n] for block in range(self.grid.blocks)]


class NumberCodec(Codec):
    """Cells that are BGV ciphertexts."""

    @abstractmethod
    def polynomials(self, cell: Cell, content: Content) -> Polys:
        """The ordinary ciphertext that a stored cell stands for."""

    def words(self, column: int, shard: Shard) -> Shard:
        """A shard as a layout takes it."""
        rows = [self.polynomials(*each) for each in zip(self.grid.column(column), shard, strict=True)]
        return np.array(rows, np.uint64).reshape(len(rows), self.layout.parameters.residues)

    def _block(self, data: Sequence[Content], block: int) -> Polys:
        return self.polynomials(Cell(*divmod(block, self.layout.n)), data[block])

    def open(self, arithmetic: Arithmetic, shards: Mapping[int, Shard]) -> OpenStripe:
        data = self.data(shards)
        return OpenStripe(lambda block: arithmetic.from_polys(self._block(data, block), self.noise))

    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard]) -> Slots:
        data = self.data(shards)
        blocks = [owner.decrypt_polys(self._block(data, block)) for block in range(len(data))]
        return np.concatenate(blocks)[: self.length]


class WordCodec(NumberCodec):
    """Both polynomials, eight bytes a residue: all of format 1, and the column layout's numbers."""

    encoding = "words"

    @property
    def exact_repair(self) -> bool:
        return self.layout.exact_repair

    @property
    def cell_size(self) -> int:
        return 8 * self.layout.parameters.residues

    def count_cells(self, column: int) -> int:
        return self.layout.count_cells(column, self.length)

    def polynomials(self, cell: Cell, content: Content) -> Polys:
        return content.view("<u8").reshape(2, self.layout.parameters.levels, -1)

    def words(self, column: int, shard: Shard) -> Shard:
        return shard.view("<u8")

    def from_words(self, shard: Shard) -> Shard:
        return shard.view(np.uint8)

    def _all_words(self, shards: Mapping[int, Shard]) -> dict[int, Shard]:
        return {column: self.words(column, shard) for column, shard in shards.items()}

    def rebuild(
        self, shards: Mapping[int, Shard], wanted: Collection[int], arithmetic: Arithmetic | None = None
    ) -> dict[int, Shard]:
        assert arithmetic or self.exact_repair
        arithmetic = arithmetic or Arithmetic(self.layout.parameters, keys=None)
        rebuilt = self.layout.rebuild(arithmetic, self._all_words(shards), wanted, self.length, self.noise)
        return {column: self.from_words(shard) for column, shard in rebuilt.items()}

    def open(self, arithmetic: Arithmetic, shards: Mapping[int, Shard]) -> OpenStripe:
        return self.layout.open(arithmetic, self._all_words(shards), self.length, self.noise)

    def decrypt(self, owner: Decryptor, shards: Mapping[int, Shard]) -> Slots:
        return self.layout.decrypt(owner, self._all_words(shards), self.length, self.noise)


class PackedCodec(NumberCodec):
    """Both polynomials, each residue in its prime's bits: results in the cell layout."""

    encoding = "packed"

    @property
    def cell_size(self) -> int:
        return 2 * cells.packed_size(self.layout.parameters)

    def polynomials(self, cell: Cell, content: Content) -> Polys:
        return cells.unpack(self.layout.parameters, content)

    def from_words(self, shard: Shard) -> Shard:
        parameters = self.layout.parameters
        packed = cells.pack(parameters, shard.reshape(-1, parameters.levels, parameters.slots))
        return packed.reshape(len(shard), self.cell_size)


class SeededCodec(NumberCodec):
    """The first polynomial alone, packed. The second follows from the seed. What the owner encrypts."""

    encoding = "seeded"

    @property
    def cell_size(self) -> int:
        return cells.packed_size(self.layout.parameters)

    def _seed_of(self, block: int) -> bytes:
        cell = Cell(*divmod(block, self.layout.n))
        return blake3(self.cell_id(cell), derive_key_context="xcipher 2 cell seeds").digest()

    def polynomials(self, cell: Cell, content: Content) -> Polys:
        parameters = self.layout.parameters
        first, *others = map(self._seed_of, self.grid.column(cell.column)[cell])
        both = cells.unpack_seeded(parameters, content, first)
        for seed in others:  # Only a parity cell has any.
            both[1] = ring_of(parameters).add(both[1], cells.expand(parameters, seed))
        return both

    def encrypt(
        self, owner: Decryptor, values: Slots, owners_key: TagKey, auditors_key: TagKey
    ) -> tuple[list[Shard], Tags]:
        parameters, n = self.layout.parameters, self.layout.n
        blocks = [owner.encrypt_seeded(v, self._seed_of(b)) for b, v in enumerate(self.layout.split(values))]
        shards = self.grid.encode([cells.pack(parameters, block[:1]) for block in blocks], self.add)
        tags = np.zeros(self.tags_shape, np.uint64)
        for cell, content in self.grid.cells(dict(enumerate(shards))).items():
            tag = tags[self.grid.position(cell)]
            is_data = cell.row < n - 2
            polynomials = blocks[cell.row * n + cell.column] if is_data else cells.unpack(parameters, content)
            tag[: len(polynomials)] = owners_key.tag(self.cell_id(cell), polynomials)
            tag[AUDITORS_TAG] = auditors_key.tag(self.cell_id(cell), polynomials[:1])[0]
        return shards, tags


class SealedCodec(Codec):
    """Bytes that AES-GCM has sealed, in up to n·(n-2) equal cells with XOR for parity."""

    encoding = "sealed"

    @staticmethod
    def capacity(layout: Layout) -> int:
        """The bytes of a full stripe. A cell must fit one polynomial, to be tagged as one."""
        return byte_capacity(layout.parameters) * layout.n * (layout.n - 2)

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.layout.code, -(-self.length // self.cell_size))

    @property
    def cell_size(self) -> int:
        # Every cell has tags, which would outweigh a few bytes.
        return max(-(-self.length // (self.layout.n * (self.layout.n - 2))), min(self.length, _SMALLEST_CELL))

    def add(self, out: Content, added: Sequence[Content], subtracted: Sequence[Content]) -> None:
        out[:] = added[0]
        for content in (*added[1:], *subtracted):
            out ^= content

    def encode(self, data: bytes, owners_key: TagKey, auditors_key: TagKey) -> tuple[list[Shard], Tags]:
        padded = np.frombuffer(data.ljust(self.grid.blocks * self.cell_size, b"\0"), np.uint8)
        shards = self.grid.encode(list(padded.reshape(-1, self.cell_size)), self.add)
        tags = np.zeros(self.tags_shape, np.uint64)
        for cell, content in self.grid.cells(dict(enumerate(shards))).items() if self.seed else ():
            tag, polynomial = (
                tags[self.grid.position(cell)],
                bytes_as_polynomial(self.layout.parameters, content),
            )
            tag[OWNERS_FIRST_TAG] = owners_key.tag(self.cell_id(cell), polynomial)[0]
            tag[AUDITORS_TAG] = auditors_key.tag(self.cell_id(cell), polynomial)[0]
        return shards, tags

    def decode(self, shards: Mapping[int, Shard]) -> bytes:
        return b"".join(content.data for content in self.data(shards))[: self.length]


CODECS: dict[Encoding, type[Codec]] = {
    codec.encoding: codec for codec in (WordCodec, PackedCodec, SeededCodec, SealedCodec)
}


def result_codec(layout: Layout, length: int, noise: Noise) -> WordCodec | PackedCodec:
    """How a computed stripe is stored."""
    return (PackedCodec if layout.exact_repair else WordCodec)(layout, length, noise)
