"""Both sides' hash tables as slot values. Part j of bin b lies in slot `j · bins_per_lane + b` of its lane."""

from dataclasses import dataclass

import numpy as np

from xcipher.errors import IntegrityError
from xcipher.he import Slots
from xcipher.protocols.psi import field, hashing
from xcipher.protocols.psi.hashing import EMPTY, Indices
from xcipher.protocols.psi.oprf import LOCATION_WORDS, Tags
from xcipher.protocols.psi.shape import Shape


def witness_root(sender_key: bytes, t: int) -> int:
    """Every root in a witness slot. It comes from the sender's key, so another sender's result is noticed."""
    return int.from_bytes(sender_key, "little") % t - t // 2


def _slot_values(tags: Tags, members: Indices, shape: Shape) -> Slots:
    """A row of slots for each row of bins. Whatever holds no item is random, and so looks like a tag."""
    values = field.random_residues((len(members), shape.slots), shape.t)
    rows, bins = np.nonzero(members != EMPTY)
    parts = field.from_words(tags[members[rows, bins], LOCATION_WORDS:][:, : shape.parts], shape.t)
    for part in range(shape.parts):
        values[rows, part * shape.bins_per_lane + bins] = parts[:, part]
    return values


def sender_coefficients(tags: Tags, shape: Shape, salt: int, sender_key: bytes) -> Slots | None:
    """Indexed by lane, partition, power and slot. None if a bin overflows under this salt."""
    bins = shape.lanes * shape.bins_per_lane
    members = hashing.fill_bins(hashing.choices(tags, shape, salt), bins, shape.bin_size)
    if members is None:
        return None
    members = members.reshape(shape.lanes, shape.bins_per_lane, shape.partitions, shape.degree)
    coefficients = np.empty((shape.lanes, shape.partitions, shape.degree, shape.slots), np.int64)
    for lane, partition in np.ndindex(shape.lanes, shape.partitions):
        roots = _slot_values(tags, members[lane, :, partition].T, shape)
        roots[:, shape.witness_start :] = witness_root(sender_key, shape.t)
        coefficients[lane, partition] = field.from_roots(roots, shape.t)
    return coefficients


@dataclass(frozen=True)
class ReceiverTable:
    """A receiver's cuckoo table: for each lane, the item in each bin and the value in each slot.

    `root` is the sender's witness root.
    """

    shape: Shape
    members: Indices
    values: Slots
    root: int

    @classmethod
    def place(cls, tags: Tags, shape: Shape, salt: int, sender_key: bytes) -> "ReceiverTable | None":
        """None if cuckoo hashing fails under this salt."""
        members = hashing.cuckoo(hashing.choices(tags, shape, salt), shape.lanes * shape.bins_per_lane)
        if members is None:
            return None
        members = members.reshape(shape.lanes, shape.bins_per_lane)
        return cls(shape, members, _slot_values(tags, members, shape), witness_root(sender_key, shape.t))

    def powers(self, lane: int) -> Slots:
        return field.powers(self.values[lane], self.shape.degree, self.shape.t)

    def matches(self, lane: int, results: Slots) -> list[int]:
        """The items that are roots in some partition, given a decrypted row of slots for each partition."""
        shape, start = self.shape, self.shape.witness_start
        # Garbage holds no zeros, so without the witness it would read as an empty intersection.
        witness = field.centre(self.values[lane, start:] - self.root, shape.t)
        if (results[:, start:] != field.powers(witness, shape.degree, shape.t)[-1]).any():
            raise IntegrityError(
                "the result does not answer this query: it is damaged, or is for another query or sender."
            )
        by_part = results[:, :start].reshape(shape.partitions, shape.parts, shape.bins_per_lane)
        found = self.members[lane, (by_part == 0).all(axis=1).any(axis=0)]
        return [int(item) for item in found if item != EMPTY]
