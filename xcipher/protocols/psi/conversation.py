"""A receiver's exchange with one sender, up to the point where its items are tags."""

from collections.abc import Callable, Sequence
from typing import Any

from xcipher.errors import InputError, IntegrityError, RefusedError
from xcipher.protocols.psi import messages, oprf
from xcipher.protocols.psi.items import MAX_ITEMS, ItemSet
from xcipher.protocols.psi.labels import LabelFormat
from xcipher.protocols.psi.messages import Kind

Ask = Callable[[bytes], bytes]
"""Carries a request to `PsiSender.answer`, wherever that runs, and returns the answer."""


class Conversation:
    """A receiver's line to one sender, which counts the bytes both ways.

    Opening it greets the sender, and refuses at once a query that the sender would not answer.
    """

    def __init__(self, ask: Ask, items: ItemSet[Any]) -> None:
        self._ask, self.bytes_sent, self.bytes_received = ask, 0, 0
        fields, names = self._greet()
        self.key: bytes = fields[0]
        self.sender_size, max_query, sender_folds, key_columns, label_size = fields[1:]
        self.label_format = LabelFormat.read(names, label_size) if label_size else None
        if self.sender_size > MAX_ITEMS:
            raise IntegrityError("the sender claims more items than a set can hold.")
        if sender_folds != items.fold_case:
            state, advice = ("with", "Add") if sender_folds else ("without", "Leave out")
            raise InputError(f"the sender's set was prepared {state} case folding. {advice} --fold-case.")
        if key_columns != items.columns and self.sender_size and len(items):
            raise InputError(
                f"the sender's keys have {key_columns} column{'s' * (key_columns != 1)} and these have "
                f"{items.columns}, so none could match. Give the same columns, in the same order."
            )
        if len(items) > max_query:
            raise RefusedError(
                f"the sender takes at most {max_query:,} items in a query, and this has {len(items):,}. "
                "Split it, or have the sender raise --max-query."
            )

    def _greet(self) -> tuple[tuple[Any, ...], bytes]:
        """The sender's DESCRIPTION. Version 0.1 refuses that request, and has one column and no labels."""
        answer = self._exchange(messages.pack(Kind.DESCRIBE))
        if messages.unpack(answer)[0] is not Kind.REFUSAL:
            return messages.unpack_answer(Kind.DESCRIBE, answer)
        offer, _ = self.call(Kind.HELLO)
        return (*offer, 1, 0), b""

    def _exchange(self, request: bytes) -> bytes:
        answer = self._ask(request)
        self.bytes_sent += len(request)
        self.bytes_received += len(answer)
        return answer

    def call(self, kind: Kind, *fields: object, body: bytes = b"") -> tuple[tuple[Any, ...], bytes]:
        return messages.unpack_answer(kind, self._exchange(messages.pack(kind, *fields, body=body)))

    def look_up(self, digests: Sequence[bytes]) -> tuple[oprf.Tags, oprf.LabelKeys]:
        """Run the OPRF. Each digest counts against the sender's limit on lookups."""

        def evaluate(blinded: bytes) -> bytes:
            return self.call(Kind.BLINDED, self.key, body=blinded)[1]

        return oprf.split(oprf.evaluate_obliviously(digests, self.key, evaluate))

    def tags(self, digests: Sequence[bytes]) -> oprf.Tags:
        return self.look_up(digests)[0]
