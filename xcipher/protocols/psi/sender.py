"""The side that answers. It trusts nothing that it is sent, and keeps no state for a receiver."""

import os
import threading
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from xcipher.errors import InputError, IntegrityError, RefusedError, XCipherError
from xcipher.he import Arithmetic, Polys, packing
from xcipher.he.backend import RELINEARIZATION
from xcipher.he.products import prepare_plain
from xcipher.protocols.psi import circuit, messages, oprf
from xcipher.protocols.psi.database import Database
from xcipher.protocols.psi.hashing import SALTS
from xcipher.protocols.psi.items import MAX_ITEMS, AnyItem
from xcipher.protocols.psi.labels import Label
from xcipher.protocols.psi.messages import Kind
from xcipher.protocols.psi.plan import (
    DEFAULT_MAX_QUERY,
    REPLY_LEVEL,
    SMALLEST_CAPACITY,
    Plan,
    capacity_for,
    choose_plan,
)
from xcipher.protocols.psi.tables import SenderTable

_TABLES_KEPT, _KEPT_BYTES = 3, 1 << 30
_MAX_LABELLED_TABLE = 1 << 32

_Polynomials = list[list[Polys]]
"""For each lane, its `SenderTable.polynomials`, ready to multiply ciphertexts."""


class _TableName(NamedTuple):
    """Which of the sender's tables a request is for."""

    capacity: int
    salt: int
    labelled: bool


class PsiSender:
    """Holds a set, and lets receivers learn which of their items are in it. Threads may share one.

    `max_query` is the most items in one query. `max_lookups` is the most that this object ever looks up, over
    all queries, which is what stops a receiver from trying every possible item.

    With `labels`, one for each item and in the same order, a receiver also learns the label of each match. A label
    is `str`, `bytes`, or a tuple of `str` whose columns `label_names` names.
    """

    def __init__(
        self,
        items: Iterable[AnyItem] | Database,
        *,
        labels: Iterable[Label] | None = None,
        label_names: Sequence[str] = (),
        fold_case: bool = False,
        max_query: int = DEFAULT_MAX_QUERY,
        max_lookups: int | None = None,
        jobs: int | None = None,
    ) -> None:
        if not 1 <= max_query <= MAX_ITEMS:
            raise InputError(f"the largest query must be from 1 to {MAX_ITEMS:,} items; got {max_query:,}.")
        if max_lookups is not None and max_lookups < 0:
            raise InputError(f"the number of lookups cannot be negative; got {max_lookups:,}.")
        if labels is None and label_names:
            raise InputError("label_names names the columns of the labels, so it needs labels=.")
        if isinstance(items, Database):
            self.database = items
        elif labels is None:
            self.database = Database.build(items, fold_case, jobs)
        else:
            self.database = Database.build_labelled(items, labels, label_names, fold_case, jobs)
        self.max_query, self._lookups_left = max_query, max_lookups
        self._tables: dict[_TableName, _Polynomials] = {}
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
        self._arrange(_TableName(capacity_for(receiver_size), 0, self.database.labels is not None))

    def answer(self, request: bytes) -> bytes:
        """Answer one message from `PsiReceiver.query`. A bad request gets a refusal, never an exception."""
        try:
            return self._answer(request)
        except XCipherError as error:
            return messages.pack(Kind.REFUSAL, body=str(error).encode())

    def _answer(self, request: bytes) -> bytes:
        kind, fields, body = messages.unpack(request)
        if kind % 2 == 0:
            raise IntegrityError(f"a message of kind {kind.name} is not a request.")
        if kind in (Kind.HELLO, Kind.DESCRIBE):
            return self._introduce(kind)
        if fields[0] != self.database.key:
            raise RefusedError("its database has changed since this query began. Query again.")
        if kind is Kind.BLINDED:
            return messages.pack(Kind.EVALUATED, body=self._look_up(body))
        _, capacity, salt, *lane_and_page = fields
        name = _TableName(capacity, salt, kind in (Kind.LABELLED_ARRANGE, Kind.LABELLED_QUERY))
        if kind in (Kind.ARRANGE, Kind.LABELLED_ARRANGE):
            return messages.pack(Kind(kind + 1), self._arrange(name), *messages.plan_fields(self._plan(name)))
        return messages.pack(Kind(kind + 1), body=self._evaluate(name, body, *lane_and_page))

    def _introduce(self, greeting: Kind) -> bytes:
        database, labels = self.database, self.database.labels
        offer = database.key, len(self), self.max_query, database.fold_case
        if greeting is Kind.DESCRIBE:
            size, names = (labels.format.sealed_size, labels.format.packed_names) if labels else (0, b"")
            return messages.pack(Kind.DESCRIPTION, *offer, database.key_columns, size, body=names)
        if database.key_columns > 1:  # That receiver has no such keys, and would be told that none is common.
            raise RefusedError("its keys have several columns. Upgrade X-Cipher to query it.")
        return messages.pack(Kind.OFFER, *offer)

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

    def _plan(self, name: _TableName) -> Plan:
        capacity, labels = name.capacity, self.database.labels
        if capacity != capacity_for(capacity) or capacity > capacity_for(self.max_query):
            raise RefusedError(f"it keeps no table for {capacity:,} items.")
        if not name.labelled:
            return choose_plan(len(self), capacity)
        if labels is None:
            raise RefusedError("it has no labels.")
        plan = choose_plan(len(self), capacity, labels.format.pieces)
        # Each bin is padded with labels of the full size, so wide queries for long labels cost far more than the set.
        if capacity > SMALLEST_CAPACITY and plan.table_size > _MAX_LABELLED_TABLE:
            raise RefusedError(f"its labels are too long for a query of {capacity:,} items. Split the query.")
        return plan

    def _build(self, name: _TableName) -> _Polynomials | None:
        """None if the items cannot be placed under this salt."""
        database, plan = self.database, self._plan(name)
        table = SenderTable.place(database.tags, plan.shape, name.salt, database.key)
        if table is None or (name.labelled and not table.can_carry_labels()):
            return None
        labels = database.labels.rows if name.labelled and database.labels else None
        lanes = (table.polynomials(lane, labels) for lane in range(plan.shape.lanes))
        return [[prepare_plain(plan.parameters, rows) for rows in lane] for lane in lanes]

    def _table(self, name: _TableName) -> _Polynomials | None:
        with self._building:
            table = self._tables.pop(name, None) or self._build(name)
            if table is not None:
                self._tables[name] = table  # The most recently used is last.
            while len(self._tables) > 1 and self._keeps_too_much():
                del self._tables[next(iter(self._tables))]
            return table

    def _keeps_too_much(self) -> bool:
        size = sum(self._plan(name).table_size for name in self._tables)
        return len(self._tables) > _TABLES_KEPT or size > _KEPT_BYTES

    def _arrange(self, first: _TableName) -> int:
        """The first salt, from that of `first` on, under which there is a table."""
        self._plan(first)
        for salt in range(first.salt, SALTS):
            if self._table(_TableName(first.capacity, salt, first.labelled)) is not None:
                return salt
        raise RefusedError("no hash functions were left to try. Prepare the database again.")

    def _evaluate(self, name: _TableName, query: bytes, lane: int, page: int = 0) -> bytes:
        plan = self._plan(name)
        if len(query) != plan.query_size:
            raise IntegrityError(f"the query has {len(query):,} bytes instead of {plan.query_size:,}.")
        parameters, size = plan.parameters, plan.power_size
        keys = (
            {RELINEARIZATION: packing.unpack_key(parameters, query[: plan.key_size])} if plan.key_size else {}
        )
        arithmetic, sent = Arithmetic(parameters, keys.get), {}
        for exponent, start in zip(plan.exponents, range(plan.key_size, len(query), size), strict=True):
            data = packing.unpack_ciphertext(parameters, query[start : start + size], parameters.levels)
            sent[exponent] = arithmetic.load(data, arithmetic.model.fresh)
        offered = name.salt < SALTS and lane < plan.shape.lanes and page < len(plan.pages)
        if not offered or (table := self._table(name)) is None:
            raise IntegrityError("the query names a table, a lane or a page that was not offered.")
        try:
            powers = circuit.complete_powers(arithmetic, sent, plan.shape.degree)
            polynomials = (table[lane][index] for index in plan.pages[page])
            values = circuit.prepared_dot_products(arithmetic, powers, polynomials, plan.value_noise)
            replies = (arithmetic.dump(arithmetic.lower(value, REPLY_LEVEL)) for value in values)
            return b"".join(packing.pack_ciphertext(parameters, reply) for reply in replies)
        except RuntimeError as error:  # SEAL's answer to ciphertexts that were made to cancel out.
            raise IntegrityError(f"the query cannot be evaluated ({error}).") from None
