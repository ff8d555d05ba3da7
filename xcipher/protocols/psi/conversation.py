"""A receiver's exchange with one sender, up to the point where its items are tags."""

from collections.abc import Callable, Sequence
from typing import Any

from xcipher.errors import InputError, IntegrityError, RefusedError
from xcipher.protocols.psi import messages, oprf
from xcipher.protocols.psi.items import MAX_ITEMS, ItemSet
from xcipher.protocols.psi.messages import Kind

Ask = Callable[[bytes], bytes]
"""Carries a request to `PsiSender.answer`, wherever that runs, and returns the answer."""


class Conversation:
    """A receiver's line to one sender, which counts the bytes both ways.

    Opening it greets the sender, and refuses at once a query that the sender would not answer.
    """

    def __init__(self, ask: Ask, items: ItemSet[Any]) -> None:
        self._ask, self.bytes_sent, self.bytes_received = ask, 0, 0
        offer, _ = self.call(Kind.HELLO)
        self.key: bytes = offer[0]
        self.sender_size, max_query, sender_folds = offer[1:]
        if self.sender_size > MAX_ITEMS:
            raise IntegrityError("the sender claims more items than a set can hold.")
        if sender_folds != items.fold_case:
            state, advice = ("with", "Add") if sender_folds else ("without", "Leave out")
            raise InputError(f"the sender's set was prepared {state} case folding. {advice} --fold-case.")
        if len(items) > max_query:
            raise RefusedError(
                f"the sender takes at most {max_query:,} items in a query, and this has {len(items):,}. "
                "Split it, or have the sender raise --max-query."
            )

    def call(self, kind: Kind, *fields: object, body: bytes = b"") -> tuple[tuple[Any, ...], bytes]:
        request = messages.pack(kind, *fields, body=body)
        answer = self._ask(request)
        self.bytes_sent += len(request)
        self.bytes_received += len(answer)
        return messages.unpack_answer(kind, answer)

    def tags(self, digests: Sequence[bytes]) -> oprf.Tags:
        def evaluate(blinded: bytes) -> bytes:
            return self.call(Kind.BLINDED, self.key, body=blinded)[1]

        return oprf.tag_obliviously(digests, self.key, evaluate)
