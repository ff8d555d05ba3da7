"""Tables that several machines change at once, and the questions that are asked of them.

Each machine changes only its own rows, so their changes commute, and each writer's rows have a history of their own.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from decimal import Decimal
from itertools import chain, count, product
from typing import Any, NamedTuple

import pyarrow

from benchmarks.fault_run.history import History
from benchmarks.fault_run.machine import Roles
from xcipher import Vault

_FIRST_ROWS = 2000


class Row(NamedTuple):
    """`id` is unique."""

    writer: str
    id: int
    amount: Decimal | None
    note: str


Rows = tuple[Row, ...]
Change = tuple[str, Rows, Callable[[Vault, bool], object]]
"""Its kind, the writer's rows afterwards, and the call that makes it, given `allow_degraded`."""


def _frame(rows: Sequence[Row]) -> Any:
    kinds = (pyarrow.string(), pyarrow.int64(), pyarrow.decimal128(12, 2), pyarrow.string())
    schema = pyarrow.schema(zip(Row._fields, kinds, strict=True))
    return pyarrow.Table.from_pylist([row._asdict() for row in rows], schema)


def _amount(draw: random.Random) -> Decimal | None:
    return None if draw.random() < 0.1 else Decimal(draw.randint(-99_999, 99_999)).scaleb(-2)


class Table:
    """Starts with many rows of its `keeper`. Only it deletes, and only those, so it knows their row numbers."""

    def __init__(
        self, vault: Vault, name: str, writers: Sequence[str], keeper: str, *, grouped: bool
    ) -> None:
        self.name, self.grouped, self._keeper, self._ids = name, grouped, keeper, count()
        draw = random.Random(name)
        first = {keeper: self._new_rows(keeper, _FIRST_ROWS, draw)}
        first |= {writer: self._new_rows(writer, 50, draw) for writer in writers if writer != keeper}
        vault.put(_frame([*chain(*first.values())]), name, by=["writer"] if grouped else [])
        self.histories = {writer: History(first[writer]) for writer in sorted(writers)}

    def _new_rows(self, writer: str, number: int, draw: random.Random) -> Rows:
        return tuple(
            Row(writer, next(self._ids), _amount(draw), f"note {draw.getrandbits(20):x}")
            for _ in range(number)
        )

    def possible(self, since: float) -> Iterator[Rows]:
        """Every content that a read may see, by writer and then in the table's order."""
        for parts in product(*(history.possible(since) for history in self.histories.values())):
            yield tuple(chain(*parts))

    def change(self, writer: str, draw: random.Random) -> Change:
        name, rows = self.name, self.histories[writer].latest
        numbered = sum(row.id < _FIRST_ROWS for row in rows) if writer == self._keeper else 0
        kind = draw.choice(["append", "append", "update", "compact", *["delete", "delete"] * bool(numbered)])
        if kind == "append":
            frame = _frame(new := self._new_rows(writer, draw.randint(1, 30), draw))
            return (
                kind,
                rows + new,
                lambda vault, degraded: vault.append(name, frame, allow_degraded=degraded),
            )
        if kind == "update":
            changed = {row.id: row._replace(amount=_amount(draw)) for row in draw.sample(rows, 3)}
            frame = _frame([*changed.values()]).select(["id", "amount"])
            return (
                kind,
                tuple(changed.get(row.id, row) for row in rows),
                lambda vault, degraded: vault.update(name, frame, key="id", allow_degraded=degraded),
            )
        if kind == "delete":
            gone = draw.randrange(numbered)
            return (
                kind,
                rows[:gone] + rows[gone + 1 :],
                lambda vault, degraded: vault.delete(name, gone + 1, allow_degraded=degraded),
            )
        return kind, rows, lambda vault, degraded: vault.compact(name, allow_degraded=degraded)


class Question(NamedTuple):
    """How the product is asked about a table of some name, and the plain answer for its rows."""

    ask: Callable[[Roles, str], object]
    oracle: Callable[[Rows], object]


def _amounts(rows: Rows, writer: str | None = None) -> list[Decimal]:
    return [row.amount for row in rows if row.amount is not None and writer in (None, row.writer)]


def _sql(query: str, *, fetch: bool) -> Callable[[Roles, str], object]:
    def ask(roles: Roles, name: str) -> object:
        answer = roles.owner.sql(query.format(name), fetch=fetch, strict=True)
        return [tuple(row.values()) for row in answer.to_pylist()]

    return ask


def _get(roles: Roles, name: str) -> Rows:
    rows = map(Row._make, zip(*roles.owner.get(name).values(), strict=True))
    return tuple(sorted(rows, key=lambda row: row.writer))


def _total(roles: Roles, name: str) -> object:
    answer = roles.owner.examine(roles.evaluator[name].sum("amount"))
    return answer.value, answer.verified


GET = Question(_get, lambda rows: rows)
EVALUATORS_TOTAL = Question(_total, lambda rows: (sum(_amounts(rows)), True))
FETCHING_SQL = Question(
    _sql("SELECT max(amount), min(note) FROM {} WHERE id % 3 = 0", fetch=True),
    lambda rows: [
        (max(_amounts(some := tuple(row for row in rows if row.id % 3 == 0))), min(row.note for row in some))
    ],
)
SQL_TOTALS = Question(
    _sql("SELECT count(*), sum(amount), sum(amount * amount) FROM {}", fetch=False),
    lambda rows: [(len(rows), sum(_amounts(rows)), sum(each * each for each in _amounts(rows)))],
)
SQL_BY_GROUP = Question(
    _sql("SELECT writer, count(amount), sum(amount) FROM {} GROUP BY ALL ORDER BY ALL", fetch=False),
    lambda rows: [
        (writer, len(_amounts(rows, writer)), sum(_amounts(rows, writer)))
        for writer in sorted({row.writer for row in rows})
    ],
)
