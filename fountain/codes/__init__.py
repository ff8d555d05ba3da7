"""The erasure code of one block. It sees only plain, authentic symbols; its graph comes from a key stream.

An encoded symbol is the XOR of some of the block's symbols. Its row number says which. Start at the two protocols here.
"""

from collections.abc import Sequence
from typing import Protocol

from fountain.codes.dense import DENSE_LIMIT, DenseDecoder, DenseEncoder
from fountain.keystream import KeyStream
from fountain.shape import Code, Shape


class BlockEncoder(Protocol):
    """Makes any of a block's encoded symbols."""

    def symbols(self, rows: Sequence[int]) -> memoryview:
        """The encoded symbols of these rows, end to end."""


class BlockDecoder(Protocol):
    """Collects a block's encoded symbols, and solves for the block."""

    missing: int
    """The fewest further symbols that could complete the block. It is 0 exactly when `solve` will work."""

    def add(self, rows: Sequence[int], symbols: bytes) -> None:
        """Take the symbols of these rows, end to end."""

    def solve(self) -> memoryview:
        """The block, with its padding."""


def _is_dense(shape: Shape) -> bool:
    return shape.code is Code.RAPTOR and shape.block_symbols <= DENSE_LIMIT


def block_encoder(shape: Shape, stream: KeyStream, block: int, data: memoryview) -> BlockEncoder:
    """Copies `data`, and pads it with zeros to the size of a block."""
    if _is_dense(shape):
        return DenseEncoder(shape, stream, data)
    from fountain.codes.sparse import SparseEncoder  # Small messages never pay for importing numba.

    return SparseEncoder(shape, stream, block, data)


def block_decoder(shape: Shape, stream: KeyStream, block: int) -> BlockDecoder:
    if _is_dense(shape):
        return DenseDecoder(shape, stream)
    from fountain.codes.sparse import SparseDecoder

    return SparseDecoder(shape, stream, block)
