"""From a schema's streams to a segment's arrays: limbs, orders, and the permuted copies of a matrix."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xcipher.errors import InputError
from xcipher.he import Slots
from xcipher.layout import Layout, limbs
from xcipher.layout.orders import OPERANDS, ORDERS, arrange
from xcipher.query.limits import Limits
from xcipher.repository.records.description import Description, Limb
from xcipher.repository.shards import shard_size
from xcipher.table.schema import ArraySchema, RawSchema, Schema
from xcipher.table.source import Frame, Integers
from xcipher.vault.encryption import Blank, fresh_codec

MAX_AUTOMATIC_OPERAND = 256
_SIDES = {"left": ("left",), "right": ("right",), "both": OPERANDS, "none": ()}


@dataclass(frozen=True)
class Flattening:
    """The user's --order and --operand. None leaves the choice to the shape."""

    order: str | None = None
    operand: str | None = None

    def __post_init__(self) -> None:
        if self.order not in (None, *ORDERS):
            raise InputError(f"--order must be one of {', '.join(ORDERS)}; got {self.order!r}.")
        if self.operand not in (None, *_SIDES):
            raise InputError(f"--operand must be one of {', '.join(_SIDES)}; got {self.operand!r}.")

    def _sides(self, shape: tuple[int, ...], fits: bool, old: Description | None) -> Sequence[str]:
        if self.operand is None and old is None:
            is_small = len(shape) == 2 and 0 < min(shape) <= max(shape) <= MAX_AUTOMATIC_OPERAND
            return OPERANDS if is_small and fits else ()
        sides = tuple(old.operands) if old and self.operand is None else _SIDES[self.operand or "none"]
        if sides and (len(shape) not in (1, 2) or 0 in shape):
            raise InputError(
                f"--operand needs a matrix or a vector that is not empty; this has the shape {shape}."
            )
        if sides and not fits:
            raise InputError(
                "these numbers have too many digits for a matrix product. Round them with --scale."
            )
        return sides

    def describe(
        self, schema: Schema, bits: int | None, layout: Layout, old: Description | None = None
    ) -> Description:
        """`bits` is the width of the first stream."""
        if not isinstance(schema, ArraySchema) or schema.text:
            if self != Flattening():
                raise InputError(
                    "--order and --operand apply to arrays of numbers. For a CSV file, add --matrix."
                )
            return replace(old, schema=schema) if old else Description(schema)
        sides = self._sides(schema.shape, (bits or 0) <= layout.parameters.value_bits, old)
        operands = {side: number for number, side in enumerate(sides, 1)}
        if old and self.order is None:
            return replace(old, operands=operands)
        # Products come out tiled, so their operands are too: then `a @ b + c` needs no rearranging.
        order = self.order or ("tiled" if sides and len(schema.shape) == 2 else "row-major")
        main = arrange(order, schema.shape, layout.block_size)
        return replace(
            old or Description(schema), order=order, grid=(main.rows, main.columns), operands=operands
        )


def add_limbs(blanks: list[Blank], stream: Blank, limits: Limits, *, whole: bool = False) -> tuple[Limb, ...]:
    """Add the arrays that a stream takes to `blanks`. `stream` has the width of its whole numbers."""
    bits, first = stream.bits or 0, len(blanks)
    shifts = (0,) if whole else limbs.shifts_for(bits, limits.layout.parameters, multiplies=limits.depth > 0)
    blanks += [
        Blank(end - shift or None, stream.origin)
        for shift, end in zip(shifts, [*shifts[1:], bits], strict=True)
    ]
    return tuple(Limb(shift, first + number) for number, shift in enumerate(shifts))


@dataclass(frozen=True)
class Placement:
    """A `description` whose streams point to `blanks`, the arrays that are to be written."""

    description: Description
    blanks: tuple[Blank, ...]
    layout: Layout

    @classmethod
    def of(cls, description: Description, streams: Sequence[Blank], limits: Limits) -> "Placement":
        """`streams` have the widths of whole numbers. Operands are added to them."""
        streams = [*streams, *(streams[0] for _ in description.operands)]
        # A matrix product and a PSI query take their arrays block by block, so those stay whole.
        stays_whole = isinstance(description.schema, ArraySchema) and len(streams) > 1
        blanks: list[Blank] = []
        placed = []
        for stream in streams:
            placed.append(add_limbs(blanks, stream, limits, whole=stays_whole))
        return cls(replace(description, streams=tuple(placed)), tuple(blanks), limits.layout)

    def _split(self, stream: int, values: Integers) -> Iterator[tuple[int, Slots]]:
        shifts, arrays = zip(*self.description.streams[stream], strict=True)
        return zip(arrays, limbs.split(values, shifts), strict=True)

    def pieces(self, runs: Iterable[tuple[int, Integers | Frame]]) -> Iterator[tuple[int, Slots | Frame]]:
        """Runs of the streams as pieces of the arrays."""
        description, block_size = self.description, self.layout.block_size
        if description.order == "row-major" and not description.operands:
            for stream, run in runs:
                yield from (
                    [(description.streams[stream][0].array, run)]
                    if isinstance(run, Frame)
                    else self._split(stream, run)
                )
            return
        values = np.concatenate(
            [np.zeros(0, np.int64), *(run for _, run in runs if not isinstance(run, Frame))]
        )
        yield from (
            (array, description.arrangement(self.layout).flatten(limb))
            for array, limb in self._split(0, values)
        )
        for side, stream in description.operands.items():
            operand = arrange(side, description.shape, block_size)
            matrix = values.astype(np.int64).reshape(operand.rows, operand.columns)
            for block in range(operand.length // block_size):
                yield description.streams[stream][0].array, operand.operand_block(matrix, block)

    def _lengths(self) -> Iterator[int]:
        """Of the arrays of numbers."""
        description, schema = self.description, self.description.schema
        orders = {stream: side for side, stream in description.operands.items()}
        for stream, placed in enumerate(description.streams):
            if isinstance(schema, ArraySchema):
                length = arrange(
                    orders.get(stream, description.order), schema.shape, self.layout.block_size
                ).length
            else:
                length = 0 if isinstance(schema, RawSchema) else schema.rows
            yield from (length for limb in placed if self.blanks[limb.array].bits)

    def count_stripes(self) -> int | None:
        """For the progress bar. A sealed array is guessed to take one."""
        numbers = [math.ceil(length / self.layout.capacity) for length in self._lengths()]
        return sum(numbers) + len(self.blanks) - len(numbers) if numbers else None

    def ciphertext_bytes(self) -> int:
        """What the numbers will take on all servers together."""
        layout = self.layout
        stripes = [each for length in self._lengths() for each in layout.stripe_lengths(length)]
        codecs = {length: fresh_codec(layout, length, sealed=False) for length in set(stripes)}
        sizes = {
            length: sum(shard_size(codec, j) for j in range(layout.n)) for length, codec in codecs.items()
        }
        return sum(map(sizes.__getitem__, stripes))
