"""Splitting a computation into one task per stripe, each of which carries just the inputs that it reads."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from xcipher.he import Ciphertext
from xcipher.layout import OpenStripe, Shard
from xcipher.layout.codecs import NumberCodec
from xcipher.query.bind import Versions
from xcipher.query.circuit import Reader, cut, evaluate, needs
from xcipher.query.nodes import Node, Stored
from xcipher.repository.records.segment import Stripe
from xcipher.repository.shards import Place, cells_of
from xcipher.repository.tasks import Site

_BLOCKS_AT_ONCE = 16
_CACHE_BYTES = 256 << 20


def number_codec(site: Site, stripe: Stripe) -> NumberCodec:
    codec = stripe.codec(site.layout)
    assert isinstance(codec, NumberCodec), "the binder takes no sealed arrays"
    return codec


@dataclass(frozen=True)
class Piece:
    """One stripe's part of some nodes: `length` values, in `blocks`."""

    site: Site
    index: int
    length: int
    blocks: range
    nodes: tuple[Node, ...]
    inputs: dict[tuple[Stored, int], tuple[Place, Stripe]]

    def read(self, array: Stored, index: int) -> dict[int, Shard]:
        place, stripe = self.inputs[array, index]
        io, layout = self.site.io, self.site.layout
        # Going around a slow server spends noise in the column layout, which only fresh data is sure to have.
        can_go_around = layout.exact_repair or stripe.noise == layout.model.fresh
        return cells_of(io.read(place, stripe) if can_go_around else io.read_all(place, stripe))

    def reader(self) -> Reader:
        arithmetic, layout = self.site.arithmetic(), self.site.layout
        stripe_bytes = 8 * layout.parameters.residues * layout.n * layout.count_cells(0, layout.capacity)
        room = max(2 * len({array for array, _ in self.inputs}), _CACHE_BYTES // stripe_bytes)
        opened: OrderedDict[tuple[Stored, int], OpenStripe] = OrderedDict()

        def open_stripe(array: Stored, index: int) -> OpenStripe:
            if (array, index) not in opened:
                if len(opened) == room:
                    opened.popitem(last=False)
                codec = number_codec(self.site, self.inputs[array, index][1])
                opened[array, index] = codec.open(arithmetic, self.read(array, index))
            opened.move_to_end((array, index))
            return opened[array, index]

        return Reader(arithmetic, layout, open_stripe)


def ciphertexts(node: Node, reader: Reader, blocks: range) -> Iterator[Ciphertext]:
    """Those of a node's blocks, made a few at a time."""
    for start in range(0, len(blocks), _BLOCKS_AT_ONCE):
        yield from evaluate(node, reader, blocks[start : start + _BLOCKS_AT_ONCE])


def pieces(site: Site, versions: Versions, nodes: Sequence[Node], length: int) -> Iterator[Piece]:
    layout, stripes_of = site.layout, cache(lambda array: versions[array.dataset].stripes_of(array.array))
    for index, count in enumerate(layout.stripe_lengths(length)):
        first, start = index * layout.stripe_blocks, index * layout.capacity
        blocks = range(first, first + layout.count_blocks(count))
        needed = {
            (array, block // layout.stripe_blocks) for node in nodes for array, block in needs(node, blocks)
        }
        inputs = {(array, stripe): stripes_of(array)[stripe] for array, stripe in needed}
        yield Piece(
            site, index, count, blocks, tuple(cut(node, start, start + count) for node in nodes), inputs
        )
