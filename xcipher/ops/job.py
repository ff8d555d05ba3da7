"""Splitting a computation into one task per stripe, each of which carries just the inputs that it reads."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

from xcipher.he import Ciphertext
from xcipher.layout import OpenStripe, Shard
from xcipher.ops.nodes import Node, Reader, Stored
from xcipher.ops.site import Site
from xcipher.pool import Result, Task
from xcipher.repository.manifest import Manifest, Place, Stripe

_BLOCKS_AT_ONCE = 16
_CACHE_BYTES = 256 << 20


class Run(Protocol):
    def __call__(self, tasks: Iterator[Task[Result]], total: int) -> Iterator[Result]: ...


@dataclass(frozen=True)
class Piece:
    """One stripe's share of some nodes: `length` values, in `blocks`."""

    site: Site
    index: int
    length: int
    blocks: range
    nodes: tuple[Node, ...]
    inputs: dict[tuple[Stored, int], tuple[Place, Stripe]]

    def read(self, array: Stored, index: int, only: int | None = None) -> tuple[Stripe, dict[int, Shard]]:
        place, stripe = self.inputs[array, index]
        layout = self.site.layout
        # Going around a slow server spends noise in the column layout, which only fresh data is sure to have.
        patient = not layout.exact_repair and stripe.noise != layout.model.fresh
        return stripe, self.site.io.read(place, stripe, only=only, patient=patient)

    def reader(self) -> Reader:
        evaluator, layout = self.site.evaluator(), self.site.layout
        stripe_bytes = 8 * layout.parameters.residues * layout.n * layout.count_cells(0, layout.capacity)
        room = max(2 * len({array for array, _ in self.inputs}), _CACHE_BYTES // stripe_bytes)
        opened: OrderedDict[tuple[Stored, int], OpenStripe] = OrderedDict()

        def open_stripe(array: Stored, index: int) -> OpenStripe:
            if (array, index) not in opened:
                if len(opened) == room:
                    opened.popitem(last=False)
                stripe, shards = self.read(array, index)
                opened[array, index] = layout.open(evaluator, shards, stripe.length, stripe.noise)
            opened.move_to_end((array, index))
            return opened[array, index]

        return Reader(evaluator, layout, open_stripe)


def evaluate(node: Node, reader: Reader, blocks: range) -> Iterator[Ciphertext]:
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        yield from node.evaluate(reader, blocks[start : start + _BLOCKS_AT_ONCE])


@dataclass(frozen=True)
class Job:
    """`manifest_of` gives an array's manifest as it is now, which a repair or refresh may have changed."""

    site: Site
    run: Run
    manifest_of: Callable[[Stored], Manifest]

    def count_pieces(self, length: int) -> int:
        return len(self.site.layout.stripe_lengths(length))

    def pieces(self, nodes: Sequence[Node], length: int) -> Iterator[Piece]:
        layout = self.site.layout
        for index, count in enumerate(layout.stripe_lengths(length)):
            first, start = index * layout.stripe_blocks, index * layout.capacity
            blocks = range(first, first + layout.count_blocks(count))
            needed = {
                (array, block // layout.stripe_blocks)
                for node in nodes
                for array, block in node.needs(blocks)
            }
            inputs = {}
            for array, stripe in needed:
                manifest = self.manifest_of(array)
                inputs[array, stripe] = (
                    manifest.place(array.array, stripe),
                    manifest.arrays[array.array].stripes[stripe],
                )
            cut = tuple(node.cut(start, start + count) for node in nodes)
            yield Piece(self.site, index, count, blocks, cut, inputs)
