"""The side that answers. It trusts nothing that it is sent, and keeps no state for a receiver."""

import os
import threading
from collections.abc import Iterable
from pathlib import Path

from xcipher.errors import InputError, IntegrityError, RefusedError, XCipherError
from xcipher.he import Evaluator, Slots, packing
from xcipher.he.backend import RELINEARIZATION
from xcipher.protocols.psi import circuit, messages, oprf
from xcipher.protocols.psi.database import Database
from xcipher.protocols.psi.hashing import SALTS
from xcipher.protocols.psi.items import MAX_ITEMS
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.plan import DEFAULT_MAX_QUERY, REPLY_LEVEL, Plan, capacity_for, choose_plan
from xcipher.protocols.psi.tables import sender_coefficients

_TABLES_KEPT = 3


class PsiSender:
    """Holds a set, and lets receivers learn which of their items are in it. Threads may share one.

    `max_query` is the most items in one query. `max_lookups` is the most that this object ever looks up, over
    all queries, which is what stops a receiver from trying every possible item.
    """

    def __init__(
        self,
        items: Iterable[str | bytes] | Database,
        *,
        fold_case: bool = False,
        max_query: int = DEFAULT_MAX_QUERY,
        max_lookups: int | None = None,
        jobs: int | None = None,
    ) -> None:
        if not 1 <= max_query <= MAX_ITEMS:
            raise InputError(f"the largest query must be from 1 to {MAX_ITEMS:,} items; got {max_query:,}.")
        if max_lookups is not None and max_lookups < 0:
            raise InputError(f"the number of lookups cannot be negative; got {max_lookups:,}.")
        self.database = items if isinstance(items, Database) else Database.build(items, fold_case, jobs)
        self.max_query, self._lookups_left = max_query, max_lookups
        self._tables: dict[tuple[int, int], Slots] = {}
        self._building, self._counting = threading.Lock(), threading.Lock()

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        max_query: int = DEFAULT_MAX_QUERY,
        max_lookups: int | None = None,
    ) -> "PsiSender":
        return cls(Database.load(Path(path)), max_query=max_query, max_lookups=max_lookups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a database for `load`. It holds the OPRF key, so only its owner can read it."""
        self.database.save(Path(path))

    def __len__(self) -> int:
        return len(self.database.tags)

    def expect(self, receiver_size: int) -> None:
        """Build the table for receivers of about this size now, so that the first does not wait for it."""
        self._arrange(capacity_for(receiver_size), 0)

    def answer(self, request: bytes) -> bytes:
        """Answer one message from `PsiReceiver.query`. A bad request gets a refusal, never an exception."""
        try:
            return self._answer(request)
        except XCipherError as error:
            return messages.pack(Kind.REFUSAL, body=str(error).encode())

    def _answer(self, request: bytes) -> bytes:
        kind, fields, body = messages.unpack(request)
        if kind is Kind.HELLO:
            return messages.pack(
                Kind.OFFER, self.database.key, len(self), self.max_query, self.database.fold_case
            )
        if kind not in (Kind.BLINDED, Kind.ARRANGE, Kind.QUERY):
            raise IntegrityError(f"a message of kind {kind.name} is not a request.")
        if fields[0] != self.database.key:
            raise RefusedError("its database has changed since this query began. Query again.")
        if kind is Kind.BLINDED:
            return messages.pack(Kind.EVALUATED, body=self._look_up(body))
        if kind is Kind.ARRANGE:
            return self._arrange(*fields[1:])
        capacity, salt, lane = fields[1:]
        return messages.pack(Kind.REPLY, body=self._evaluate(capacity, salt, lane, body))

    def _look_up(self, blinded: bytes) -> bytes:
        count = len(blinded) // oprf.ELEMENT_SIZE
        if count > self.max_query:
            raise RefusedError(f"it takes at most {self.max_query:,} items in a query.")
        evaluated = oprf.evaluate_blinded(self.database.seed, blinded)
        with self._counting:
            if self._lookups_left is not None:
                if count > self._lookups_left:
                    raise RefusedError("this query would pass its limit on lookups (--max-lookups).")
                self._lookups_left -= count
        return evaluated

    def _plan(self, capacity: int) -> Plan:
        if capacity != capacity_for(capacity) or capacity > capacity_for(self.max_query):
            raise RefusedError(f"it keeps no table for {capacity:,} items.")
        return choose_plan(len(self), capacity)

    def _table(self, capacity: int, salt: int) -> Slots | None:
        with self._building:
            table = self._tables.pop((capacity, salt), None)
            if table is None:
                table = sender_coefficients(
                    self.database.tags, self._plan(capacity).shape, salt, self.database.key
                )
            if table is not None:
                self._tables[capacity, salt] = table  # The most recently used is last.
            if len(self._tables) > _TABLES_KEPT:
                del self._tables[next(iter(self._tables))]
            return table

    def _arrange(self, capacity: int, first_salt: int) -> bytes:
        plan = self._plan(capacity)
        for salt in range(first_salt, SALTS):
            if self._table(capacity, salt) is not None:
                return messages.pack(Kind.PLAN, salt, *messages.plan_fields(plan))
        raise RefusedError("no hash functions were left to try. Prepare the database again.")

    def _evaluate(self, capacity: int, salt: int, lane: int, query: bytes) -> bytes:
        plan = self._plan(capacity)
        if len(query) != plan.query_size:
            raise IntegrityError(f"the query has {len(query):,} bytes instead of {plan.query_size:,}.")
        parameters, size = plan.parameters, plan.power_size
        keys = (
            {RELINEARIZATION: packing.unpack_key(parameters, query[: plan.key_size])} if plan.key_size else {}
        )
        evaluator, sent = Evaluator(parameters, keys.get), {}
        for exponent, start in zip(plan.exponents, range(plan.key_size, len(query), size), strict=True):
            data = packing.unpack_ciphertext(parameters, query[start : start + size], parameters.levels)
            sent[exponent] = evaluator.load(data, evaluator.model.fresh)
        if salt >= SALTS or lane >= plan.shape.lanes or (table := self._table(capacity, salt)) is None:
            raise IntegrityError("the query names a table or a lane that was not offered.")
        try:
            powers = circuit.complete_powers(evaluator, sent, plan.shape.degree)
            values = (circuit.dot_product(evaluator, powers, partition) for partition in table[lane])
            replies = (evaluator.dump(evaluator.lower(value, REPLY_LEVEL)) for value in values)
            return b"".join(packing.pack_ciphertext(parameters, reply) for reply in replies)
        except RuntimeError as error:  # SEAL's answer to ciphertexts that were made to cancel out.
            raise IntegrityError(f"the query cannot be evaluated ({error}).") from None
