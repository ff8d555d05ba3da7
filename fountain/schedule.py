"""Which block each packet belongs to. The answer is derived under the key and never sent."""

from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence

from fountain.keystream import KeyStream, Purpose
from fountain.shape import Shape, Spread

STRIPE = 16  # packets of one block that lie side by side in an encoded file
_DRAWS_AT_ONCE = 4096


class Schedule:
    """Says which block and row each packet of a message carries."""

    def __init__(self, shape: Shape, stream: KeyStream) -> None:
        self._shape = shape
        self._stream = stream
        self._deck = self._shuffle() if shape.spread is Spread.SHUFFLED else None

    def _shuffle(self) -> Sequence[int]:
        """FalconS's permutation, by Fisher and Yates. Rows are keyed by counter, so only blocks matter."""
        deck = array("I")
        for start in range(0, self._shape.packets, _DRAWS_AT_ONCE):
            places = range(start, min(start + _DRAWS_AT_ONCE, self._shape.packets))
            for place, draw in zip(places, self._stream.numbers(Purpose.SCHEDULE, places), strict=True):
                deck.append(place // self._shape.block_packets)
                other = draw % (place + 1)
                deck[place], deck[other] = deck[other], deck[place]
        return deck

    def by_block(self, counters: Sequence[int]) -> Mapping[int, Sequence[int]]:
        """These counters, sorted into the blocks that they belong to."""
        if self._shape.blocks == 1:
            return {0: counters}
        groups = defaultdict(list)
        for counter, block in zip(counters, self._blocks_of(counters), strict=True):
            groups[block].append(counter)
        return groups

    def _blocks_of(self, counters: Sequence[int]) -> list[int]:
        blocks = self._shape.blocks
        if self._deck is not None:
            return [self._deck[counter] for counter in counters]
        if self._shape.spread is Spread.RANDOM:
            return [draw % blocks for draw in self._stream.numbers(Purpose.SCHEDULE, counters)]
        turns = self._stream.numbers(Purpose.SCHEDULE, [c // STRIPE // blocks for c in counters])
        return [(c // STRIPE - turn) % blocks for c, turn in zip(counters, turns, strict=True)]

    def stripes_of(self, block: int) -> list[range]:
        """A block's counters in an encoded file: one stripe in each round, at a keyed place.

        Any contiguous damage so costs all blocks the same, and aimed damage cannot find one block.
        """
        blocks = self._shape.blocks
        turns = self._stream.numbers(Purpose.SCHEDULE, range(self._shape.block_packets // STRIPE))
        places = (round_ * blocks + (block + turn) % blocks for round_, turn in enumerate(turns))
        return [range(place * STRIPE, (place + 1) * STRIPE) for place in places]
