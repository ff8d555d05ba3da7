"""The side that asks, and the only one that learns the intersection."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from xcipher.errors import IntegrityError, RefusedError
from xcipher.he import Decryptor, Slots, generate_keys, packing
from xcipher.he.backend import PUBLIC, RELINEARIZATION, SECRET
from xcipher.protocols.psi import messages
from xcipher.protocols.psi.conversation import Ask, Conversation
from xcipher.protocols.psi.hashing import SALTS
from xcipher.protocols.psi.items import Item, ItemSet, distinct
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.oprf import Tags
from xcipher.protocols.psi.plan import REPLY_LEVEL, Plan, capacity_for
from xcipher.protocols.psi.tables import ReceiverTable


@dataclass(frozen=True)
class Intersection(Generic[Item]):
    """The answer to a query. `items` are the common items in the receiver's order and spelling. None is missing.

    `false_match_bound` bounds the probability that any of them is not the sender's. It is at most 2^-40.
    """

    items: list[Item]
    false_match_bound: float
    sender_size: int
    bytes_sent: int
    bytes_received: int


class QueryKeys:
    """BGV keys that are made for one query and never leave memory."""

    def __init__(self, plan: Plan) -> None:
        keys = dict(generate_keys(plan.parameters, relinearize=plan.key_size > 0))
        self._plan, self._decryptor = plan, Decryptor(plan.parameters, keys[SECRET], keys[PUBLIC])
        self._packed_key = packing.pack_key(plan.parameters, keys[RELINEARIZATION]) if plan.key_size else b""

    def encrypt(self, powers: Slots) -> bytes:
        plan, decryptor = self._plan, self._decryptor
        sent = (decryptor.evaluator.dump(decryptor.encrypt(powers[power - 1])) for power in plan.exponents)
        return self._packed_key + b"".join(packing.pack_ciphertext(plan.parameters, data) for data in sent)

    def decrypt(self, reply: bytes) -> Slots:
        plan, decryptor, rows = self._plan, self._decryptor, []
        if len(reply) != plan.reply_size:
            raise IntegrityError(
                f"the sender's reply has {len(reply):,} bytes instead of {plan.reply_size:,}."
            )
        size = len(reply) // plan.shape.partitions
        for start in range(0, len(reply), size):
            data = packing.unpack_ciphertext(plan.parameters, reply[start : start + size], REPLY_LEVEL)
            rows.append(decryptor.decrypt(decryptor.evaluator.load(data, plan.reply_noise)))
        return np.stack(rows)


def _agree_on_table(conversation: Conversation, tags: Tags, capacity: int) -> tuple[Plan, int, ReceiverTable]:
    """Find a salt under which neither side's hashing fails."""
    salt = 0
    while salt < SALTS:
        fields, _ = conversation.call(Kind.ARRANGE, conversation.key, capacity, salt)
        if fields[0] < salt:
            raise IntegrityError("the sender offered hash functions that had failed already.")
        salt, plan = fields[0], messages.read_plan(fields[1:], capacity)
        if table := ReceiverTable.place(tags, plan.shape, salt, conversation.key):
            return plan, salt, table
        salt += 1
    raise RefusedError("no hash functions could place these items. Have the sender prepare its set again.")


class PsiReceiver(Generic[Item]):
    """Holds a set, and finds out which of its items a sender has too."""

    def __init__(self, items: Iterable[Item], *, fold_case: bool = False) -> None:
        self.item_set = ItemSet(distinct(items, fold_case), fold_case)

    def __len__(self) -> int:
        return len(self.item_set)

    def query(self, ask: Ask) -> Intersection[Item]:
        """Run the protocol. `ask` carries each request to `PsiSender.answer` and returns its answer."""
        conversation = Conversation(ask, self.item_set)
        found, bound = self._find(conversation) if self.item_set else ([], 0.0)
        items = list(self.item_set.by_digest.values())
        common = [items[index] for index in sorted(found)]
        return Intersection(
            common, bound, conversation.sender_size, conversation.bytes_sent, conversation.bytes_received
        )

    def _find(self, conversation: Conversation) -> tuple[list[int], float]:
        capacity = capacity_for(len(self))
        plan, salt, table = _agree_on_table(
            conversation, conversation.tags(list(self.item_set.by_digest)), capacity
        )
        keys, found = QueryKeys(plan), []
        for lane in range(plan.shape.lanes):
            query = keys.encrypt(table.powers(lane))
            _, reply = conversation.call(Kind.QUERY, conversation.key, capacity, salt, lane, body=query)
            found += table.matches(lane, keys.decrypt(reply))
        return found, float(plan.shape.false_match_bound(len(self)))
