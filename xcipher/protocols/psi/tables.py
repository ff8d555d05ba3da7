"""Both sides' hash tables as slot values. Part j of bin b lies in slot `j · bins_per_lane + b` of its lane."""

import secrets
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import IntegrityError
from xcipher.he import Slots
from xcipher.protocols.psi import field, hashing
from xcipher.protocols.psi.hashing import EMPTY, Indices
from xcipher.protocols.psi.oprf import LOCATION_WORDS, Tags
from xcipher.protocols.psi.shape import Shape

_LABEL_WORD = np.dtype("<i4")  # As much of a label as one slot carries.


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


@dataclass(frozen=True)
class SenderTable:
    """A sender's padded bins. For each lane, partition and row: the item in each bin, and the root in each slot."""

    shape: Shape
    members: Indices
    roots: Slots

    @classmethod
    def place(cls, tags: Tags, shape: Shape, salt: int, sender_key: bytes) -> "SenderTable | None":
        """None if a bin overflows under this salt."""
        bins = shape.lanes * shape.bins_per_lane
        members = hashing.fill_bins(hashing.choices(tags, shape, salt), bins, shape.bin_size)
        if members is None:
            return None
        members = members.reshape(shape.lanes, shape.bins_per_lane, shape.partitions, shape.degree)
        members = members.transpose(0, 2, 3, 1)
        roots = np.empty((shape.lanes, shape.partitions, shape.degree, shape.slots), np.int64)
        for place in np.ndindex(shape.lanes, shape.partitions):
            roots[place] = _slot_values(tags, members[place], shape)
        roots[..., shape.witness_start :] = witness_root(sender_key, shape.t)
        return cls(shape, members, roots)

    def can_carry_labels(self) -> bool:
        """Not if a polynomial has a root twice, since it cannot have two labels as its value there."""
        roots = self.roots[..., : self.shape.witness_start]
        return all(np.diff(np.sort(partition, axis=0), axis=0).all() for lane in roots for partition in lane)

    def polynomials(self, lane: int, labels: NDArray[np.uint8] | None = None) -> Iterator[Slots]:
        """For each partition, the polynomial that is zero at its items, then one for each piece of their labels.

        All are monic and of one degree. Each is a row of slots for each power below that.
        """
        for members, roots in zip(self.members[lane], self.roots[lane], strict=True):
            matching = field.from_roots(roots, self.shape.t)
            yield matching
            if labels is not None:
                # Adding `matching` changes no value at a root, and lets one circuit and witness serve for all.
                for piece in self._through_labels(members, roots, labels):
                    yield field.centre(piece + matching, self.shape.t)

    def _through_labels(self, members: Indices, roots: Slots, labels: NDArray[np.uint8]) -> Slots:
        from xcipher.protocols.psi.interpolation import interpolate  # Only labels pay for importing numba.

        shape, used = self.shape, self.shape.witness_start
        # Padding gets random bytes, which look like an encrypted label.
        filler = bytearray(secrets.token_bytes(members.size * labels.shape[1]))
        sealed = np.frombuffer(filler, np.uint8).reshape(*members.shape, -1)
        sealed[members != EMPTY] = labels[members[members != EMPTY]]
        words = sealed.view(_LABEL_WORD).reshape(shape.degree, shape.bins_per_lane, -1, shape.parts)
        values = words.transpose(2, 0, 3, 1).reshape(-1, shape.degree, used).astype(np.int64)
        coefficients = np.zeros((len(values), shape.degree, shape.slots), np.int64)
        coefficients[..., :used] = interpolate(roots[:, :used], values, shape.t)
        return coefficients


def sender_coefficients(tags: Tags, shape: Shape, salt: int, sender_key: bytes) -> Slots | None:
    """Without labels, indexed by lane, partition, power and slot. None if a bin overflows under this salt."""
    table = SenderTable.place(tags, shape, salt, sender_key)
    if table is None:
        return None
    coefficients = np.empty_like(table.roots)
    for lane in range(shape.lanes):
        for partition, polynomial in enumerate(table.polynomials(lane)):
            coefficients[lane, partition] = polynomial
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

    def matches(self, lane: int, results: Slots) -> dict[int, bytes]:
        """The items that are roots in some partition, each with its sealed label, which may be empty.

        `results` has a decrypted row of slots for each of `SenderTable.polynomials`.
        """
        shape, start = self.shape, self.shape.witness_start
        # Garbage holds no zeros, so without the witness it would read as an empty intersection.
        witness = field.centre(self.values[lane, start:] - self.root, shape.t)
        if (results[:, start:] != field.powers(witness, shape.degree, shape.t)[-1]).any():
            raise IntegrityError(
                "the result does not answer this query: it is damaged, or is for another query or sender."
            )
        values = results[:, :start].reshape(shape.partitions, -1, shape.parts, shape.bins_per_lane)
        members = self.members[lane]
        partitions, bins = np.nonzero((values[:, 0] == 0).all(axis=1) & (members != EMPTY))
        labels = values[partitions, 1:, :, bins].astype(_LABEL_WORD)
        return {int(item): label.tobytes() for item, label in zip(members[bins], labels, strict=True)}
