"""The side that asks, and the only one that learns the intersection."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Generic

import numpy as np

from xcipher.errors import IntegrityError, RefusedError
from xcipher.he import Decryptor, Slots, packing
from xcipher.he.backend import PUBLIC, RELINEARIZATION, SECRET, open_backend
from xcipher.protocols.psi import messages
from xcipher.protocols.psi.conversation import Ask, Conversation
from xcipher.protocols.psi.hashing import SALTS
from xcipher.protocols.psi.items import Item, ItemSet
from xcipher.protocols.psi.labels import Label
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.oprf import Tags
from xcipher.protocols.psi.plan import REPLY_LEVEL, Plan, capacity_for
from xcipher.protocols.psi.tables import ReceiverTable

# Pyfhel has no secret-key encryption, and builds new contexts for each new key: that is a sixth of a query.
_BACKEND = "seal"


@dataclass(frozen=True)
class Intersection(Generic[Item]):
    """The answer to a query. `items` are the common items in the receiver's order and spelling. None is missing.

    `false_match_bound` bounds the probability that any of them is not the sender's. It is at most 2^-40.
    If the sender has labels, `labels` has that of each common item, and `label_names` names their columns.
    """

    items: list[Item]
    false_match_bound: float
    sender_size: int
    bytes_sent: int
    bytes_received: int
    labels: dict[Item, Label] = field(default_factory=dict)
    label_names: tuple[str, ...] = ()


class QueryKeys:
    """BGV keys that are made for one query and never leave memory."""

    def __init__(self, plan: Plan) -> None:
        keys = dict(open_backend(plan.parameters, _BACKEND).generate_keys((), relinearize=plan.key_size > 0))
        self._plan, self._decryptor = plan, Decryptor(plan.parameters, keys[SECRET], keys[PUBLIC], _BACKEND)
        self._packed_key = packing.pack_key(plan.parameters, keys[RELINEARIZATION]) if plan.key_size else b""

    def encrypt(self, powers: Slots) -> bytes:
        plan, decryptor = self._plan, self._decryptor
        sent = (decryptor.arithmetic.dump(decryptor.encrypt(powers[power - 1])) for power in plan.exponents)
        return self._packed_key + b"".join(packing.pack_ciphertext(plan.parameters, data) for data in sent)

    def decrypt(self, reply: bytes, count: int) -> Slots:
        """A row of slots for each of the `count` values in a reply."""
        plan, decryptor, size, rows = self._plan, self._decryptor, self._plan.value_size, []
        if len(reply) != count * size:
            raise IntegrityError(f"the sender's reply has {len(reply):,} bytes instead of {count * size:,}.")
        for start in range(0, len(reply), size):
            data = packing.unpack_ciphertext(plan.parameters, reply[start : start + size], REPLY_LEVEL)
            rows.append(decryptor.decrypt(decryptor.arithmetic.load(data, plan.reply_noise)))
        return np.stack(rows)


def _agree_on_table(conversation: Conversation, tags: Tags, capacity: int) -> tuple[Plan, int, ReceiverTable]:
    """Find a salt under which neither side's hashing fails."""
    labels, salt = conversation.label_format, 0
    request, pieces = (Kind.LABELLED_ARRANGE, labels.pieces) if labels else (Kind.ARRANGE, 0)
    while salt < SALTS:
        fields, _ = conversation.call(request, conversation.key, capacity, salt)
        if fields[0] < salt:
            raise IntegrityError("the sender offered hash functions that had failed already.")
        salt, plan = fields[0], messages.read_plan(fields[1:], capacity, pieces)
        if table := ReceiverTable.place(tags, plan.shape, salt, conversation.key):
            return plan, salt, table
        salt += 1
    raise RefusedError("no hash functions could place these items. Have the sender prepare its set again.")


def _find(conversation: Conversation, tags: Tags) -> tuple[dict[int, bytes], float]:
    """The sealed label of each tag that the sender has too, by the tag's place, and the false-match bound."""
    capacity = capacity_for(len(tags))
    plan, salt, table = _agree_on_table(conversation, tags, capacity)
    keys = QueryKeys(plan)
    found: dict[int, bytes] = {}
    for lane in range(plan.shape.lanes):
        query, where, results = keys.encrypt(table.powers(lane)), (conversation.key, capacity, salt, lane), []
        # Every page is asked for and decrypted, so that nothing shows the sender where the matches are.
        for page, polynomials in enumerate(plan.pages):
            request = (Kind.LABELLED_QUERY, *where, page) if plan.label_pieces else (Kind.QUERY, *where)
            results.append(keys.decrypt(conversation.call(*request, body=query)[1], len(polynomials)))
        found |= table.matches(lane, np.concatenate(results))
    return found, float(plan.shape.false_match_bound(len(tags)))


class PsiReceiver(Generic[Item]):
    """Holds a set, and finds out which of its items a sender has too, and their labels.

    An item is `str`, `bytes`, or a tuple of those for a key of several columns.
    """

    def __init__(self, items: Iterable[Item], *, fold_case: bool = False) -> None:
        self.item_set = ItemSet.of(items, fold_case)

    def __len__(self) -> int:
        return len(self.item_set)

    def query(self, ask: Ask) -> Intersection[Item]:
        """Run the protocol. `ask` carries each request to `PsiSender.answer` and returns its answer."""
        conversation = Conversation(ask, self.item_set)
        tags, label_keys = conversation.look_up(list(self.item_set.by_digest))
        found, bound = _find(conversation, tags) if self.item_set else ({}, 0.0)
        items, places = list(self.item_set.by_digest.values()), sorted(found)
        result = Intersection(
            [items[place] for place in places],
            bound,
            conversation.sender_size,
            conversation.bytes_sent,
            conversation.bytes_received,
        )
        if (form := conversation.label_format) is None:
            return result
        labels = {items[place]: form.open(label_keys[place].tobytes(), found[place]) for place in places}
        return replace(result, labels=labels, label_names=form.names)
