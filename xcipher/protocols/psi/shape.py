"""The dimensions of the hash table that both sides fill, and the two probabilities that fix them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

from xcipher.protocols.psi.field import MAX_MODULUS
from xcipher.protocols.psi.oprf import LOCATION_WORDS, TAG_WORDS

FALSE_MATCH_LIMIT = Fraction(1, 1 << 40)
HASHES = 3
MAX_PARTS = TAG_WORDS - LOCATION_WORDS
MAX_DEGREE = 128
MAX_PARTITIONS = 512
# Cuckoo hashing with three choices can fill 91% of a table. This far below, it all but never fails.
_MAX_LOAD = Fraction(2, 3)


def _bins_per_lane(slots: int, parts: int) -> int:
    return (slots - 1) // parts  # At least one slot is left for the witness.


def lanes_for(receiver_size: int, slots: int, parts: int) -> int:
    return math.ceil((receiver_size / _MAX_LOAD + HASHES) / _bins_per_lane(slots, parts))


@dataclass(frozen=True)
class Shape:
    """The dimensions of a hash table.

    It is `lanes` ciphertexts wide. A bin takes `parts` slots, one for each residue of a tag.

    A receiver's bin holds one tag. A sender's holds `partitions` groups of `degree` tags, and in each slot
    a group is the roots of one polynomial modulo `t`.
    """

    t: int
    slots: int
    parts: int
    lanes: int
    degree: int
    partitions: int

    @property
    def bins_per_lane(self) -> int:
        return _bins_per_lane(self.slots, self.parts)

    @property
    def bins_per_hash(self) -> int:
        """Each hash function has bins of its own, so that an item's choices always differ."""
        return self.lanes * self.bins_per_lane // HASHES

    @property
    def bin_size(self) -> int:
        return self.degree * self.partitions

    @property
    def witness_start(self) -> int:
        """Slots from here on belong to no bin. They carry a computation whose answer the receiver knows."""
        return self.parts * self.bins_per_lane

    def false_match_bound(self, receiver_size: int) -> Fraction:
        """A stranger's tag is uniform, and matches only if each of its parts is a root in one partition."""
        likeliest_residue = Fraction(-(-(1 << 64) // self.t), 1 << 64)
        return receiver_size * self.partitions * (self.degree * likeliest_residue) ** self.parts

    def suits(self, receiver_size: int) -> bool:
        """Whether a query of that many items is within every limit. A shape from a peer must pass this."""
        return (
            2 < self.t < MAX_MODULUS
            and 1 <= self.parts <= MAX_PARTS < self.slots
            and 1 <= self.degree <= MAX_DEGREE
            and 1 <= self.partitions <= MAX_PARTITIONS
            and self.lanes == lanes_for(receiver_size, self.slots, self.parts)
            and self.false_match_bound(receiver_size) <= FALSE_MATCH_LIMIT
        )


def padded_bin_size(items: int, bins_per_hash: int, overflow_bits: int) -> int:
    """The least size that no bin exceeds, but for a chance of 2^-overflow_bits. A bin's load is binomial."""
    p = 1 / bins_per_hash
    allowed = -overflow_bits * math.log(2) - math.log(HASHES * bins_per_hash)
    for size in range(int(items * p) + 1, items):
        k = size + 1
        ways = math.lgamma(items + 1) - math.lgamma(k + 1) - math.lgamma(items - k + 1)
        exactly_k = ways + k * math.log(p) + (items - k) * math.log1p(-p)
        # Past the mean, each term of the tail is at most `ratio` times the one before.
        ratio = (items - k) * p / ((k + 1) * (1 - p))
        if exactly_k - math.log1p(-ratio) <= allowed:
            return size
    return max(items, 1)


def shapes(t: int, slots: int, sender_size: int, receiver_size: int, overflow_bits: int) -> Iterator[Shape]:
    """Every shape worth weighing for sets of these sizes."""
    for parts in range(1, MAX_PARTS + 1):
        lanes = lanes_for(receiver_size, slots, parts)
        bins_per_hash = Shape(t, slots, parts, lanes, 1, 1).bins_per_hash
        bin_size = padded_bin_size(sender_size, bins_per_hash, overflow_bits)
        for degree in range(1, min(bin_size, MAX_DEGREE) + 1):
            shape = Shape(t, slots, parts, lanes, degree, -(-bin_size // degree))
            if shape.suits(receiver_size):
                yield shape
