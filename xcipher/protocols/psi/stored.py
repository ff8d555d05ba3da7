"""The protocol for a query that is stored under a vault's keys, in blocks of the vault's layout.

As in the paper, every power is stored. The stored array's dimensions are all that the sender is told: the number
of lanes doubles as the salt, so the receiver retries a hashing failure with one lane more, and the sender adds
partitions until its bins fit.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from xcipher.errors import InputError, IntegrityError, RefusedError
from xcipher.framing import Format
from xcipher.he import Slots
from xcipher.layout import Layout
from xcipher.protocols.psi.conversation import Ask, Conversation
from xcipher.protocols.psi.hashing import SALTS
from xcipher.protocols.psi.items import Item
from xcipher.protocols.psi.plan import capacity_for
from xcipher.protocols.psi.receiver import PsiReceiver
from xcipher.protocols.psi.sender import PsiSender
from xcipher.protocols.psi.shape import (
    FALSE_MATCH_LIMIT,
    MAX_DEGREE,
    MAX_PARTITIONS,
    Shape,
    lanes_for,
    padded_bin_size,
    shapes,
)
from xcipher.protocols.psi.tables import ReceiverTable, sender_coefficients
from xcipher.query.nodes import Node, Plain, Product, Repeated, Stored, combine

_NOTES = Format(b"XPRN", "PSI query")
_HEAD_BYTES = 38  # The prefix and the set's fingerprint, a byte to a value.
_PARTS = 2
_OVERFLOW_BITS = 40  # An overflow would show in the result's size.


def _shape(layout: Layout, lanes: int, degree: int, partitions: int) -> Shape:
    return Shape(layout.parameters.t, layout.block_size, _PARTS, lanes, degree, partitions)


def _fingerprint(digests: Sequence[bytes]) -> bytes:
    return hashlib.sha256(b"".join(digests)).digest()


@dataclass(frozen=True)
class StoredReceiver(Generic[Item]):
    """The receiver's side of a stored query.

    Items are numbered in the order of their digests, so that the set may be given again in any order.
    """

    receiver: PsiReceiver[Item]
    layout: Layout

    def place(self, ask: Ask) -> ReceiverTable:
        """Get the tags from the sender, and choose the shape that stores the fewest blocks."""
        conversation = Conversation(ask, self.receiver.item_set)
        sizes = conversation.sender_size, capacity_for(len(self.receiver))
        suitable = shapes(self.layout.parameters.t, self.layout.block_size, *sizes, _OVERFLOW_BITS)
        smallest = min(
            (shape for shape in suitable if shape.parts == _PARTS),
            key=lambda shape: shape.degree + shape.partitions,
        )
        tags = conversation.tags(sorted(self.receiver.item_set.by_digest))
        for lanes in range(smallest.lanes, smallest.lanes + SALTS):
            if table := ReceiverTable.place(tags, replace(smallest, lanes=lanes), lanes, conversation.key):
                return table
        raise RefusedError(
            "no hash functions could place these items. Have the sender prepare its set again."
        )

    def notes(self, table: ReceiverTable) -> Slots:
        """What the receiver must remember to read the result, as values to encrypt beside the query."""
        head = np.frombuffer(_NOTES.prefix + _fingerprint(sorted(self.receiver.item_set.by_digest)), np.uint8)
        return np.concatenate(
            [head, [table.root], table.members.ravel(), table.values.ravel()], dtype=np.int64
        )

    def matches(self, notes: Slots, degree: int, results: Slots) -> list[Item]:
        """`results` is indexed by lane, partition and slot."""
        items, digests = self.receiver.item_set.by_digest, sorted(self.receiver.item_set.by_digest)
        if _NOTES.strip(notes[:_HEAD_BYTES].astype(np.uint8).tobytes(), "the dataset") != _fingerprint(
            digests
        ):
            raise InputError(
                "the query was made for other items, or with other case folding. Pass the same set."
            )
        lanes, partitions, _ = results.shape
        shape = _shape(self.layout, lanes, degree, partitions)
        if shape.false_match_bound(len(items)) > FALSE_MATCH_LIMIT:
            raise IntegrityError("the result has so many partitions that it could hold a false match.")
        members, values = np.split(notes[_HEAD_BYTES + 1 :], [lanes * shape.bins_per_lane])
        table = ReceiverTable(
            shape,
            members.astype(np.int32).reshape(lanes, -1),
            values.reshape(lanes, -1),
            int(notes[_HEAD_BYTES]),
        )
        found = {digests[item] for lane in range(lanes) for item in table.matches(lane, results[lane])}
        return [item for digest, item in items.items() if digest in found]


def _polynomial_values(powers: Stored, coefficients: Slots, shape: Shape) -> Node:
    """Block `lane · partitions + p` is the value of partition p's monic polynomials at that lane's items."""

    def power(exponent: int) -> Node:
        return Repeated(powers, first=exponent - 1, step=shape.degree, times=shape.partitions)

    by_exponent = coefficients.reshape(-1, shape.degree, shape.slots).swapaxes(0, 1)
    constant, *factors = (Plain(each.ravel(), shape.t // 2) for each in by_exponent)
    products = (Product(power(exponent), factor) for exponent, factor in enumerate(factors, 1))
    return combine((1, term) for term in (power(shape.degree), constant, *products))


def sender_node(
    sender: PsiSender, layout: Layout, powers: Stored, lanes: int, degree: int
) -> tuple[Node, Shape]:
    """The sender's answer to a stored query, and the shape that it has."""
    most_lanes = lanes_for(capacity_for(sender.max_query), layout.block_size, _PARTS) + SALTS
    if not (1 <= lanes < most_lanes and 1 <= degree <= MAX_DEGREE):
        raise RefusedError("the stored query is larger than this sender takes. Raise its max_query.")
    bin_size = padded_bin_size(len(sender), _shape(layout, lanes, degree, 1).bins_per_hash, _OVERFLOW_BITS)
    for partitions in range(-(-bin_size // degree), MAX_PARTITIONS + 1):
        shape = _shape(layout, lanes, degree, partitions)
        if (
            coefficients := sender_coefficients(sender.database.tags, shape, lanes, sender.database.key)
        ) is not None:
            return _polynomial_values(powers, coefficients, shape), shape
    raise RefusedError("the stored query was made for a smaller sender. Store it again with this one.")
