"""A vault's tables as SQL sees them: totals by group from the servers' lanes, or whole columns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from xcipher import table
from xcipher.execute.answers import NOT_ASKED, Job, lane_totals, node_totals
from xcipher.execute.pending import by_name, columns_read
from xcipher.execute.pool import Runner
from xcipher.execute.shares import runs_on_server, shares_of
from xcipher.query import plaintext
from xcipher.query.nodes import stored_in
from xcipher.query.plaintext import Measure
from xcipher.query.plan import Batch, Plan, canonical, plan_measures, scale_of
from xcipher.query.sql.grouping import by_columns, concatenate_keys, group_rows
from xcipher.query.sql.tables import Estimate, GroupTotals, StoredTable
from xcipher.repository.records.description import Description
from xcipher.repository.shards import stored_bytes
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Site
from xcipher.vault.engine import OwnerEngine
from xcipher.vault.tables.groups import Groups, read_keys
from xcipher.vault.tables.reader import TableReader, in_memory, streams_of, table_of

Result = TypeVar("Result")
Totals = NDArray[np.object_]


@dataclass(frozen=True)
class _Piece:
    """The groups of one part, or of the buffers: their keys, their rows, and each measure's totals."""

    keys: Any
    rows: Totals
    totals: list[Totals]


class _Table:
    """A `StoredTable` on a vault."""

    def __init__(self, tables: "Tables", name: str) -> None:
        self._engine, self._snapshot, self._verify = tables.engine, tables.snapshot, tables.verify
        self._version = version = tables.snapshot.require(name)
        self._job = Job(
            {version.name: version},
            tables.site,
            tables.run,
            self._engine.executor is None,
            self._engine.progress,
        )
        self._read = partial(self._engine.read_chunks, self._snapshot, version)
        self.name, self.by = version.name, version.description.by
        self.schema = table_of(version, by_rows=False, exact_repair=self._snapshot.layout.exact_repair)

    def _plan(self, measures: Sequence[Measure]) -> Plan:
        """In an order of its own, so that the servers cannot tell two queries of the same totals apart."""
        return plan_measures(
            self._version, sorted(set(measures), key=canonical), self._engine.limits, by_group=True
        )

    def _sealed_bytes(self, arrays: Sequence[int], chunks: slice = slice(None)) -> int:
        return sum(chunk.size for number in arrays for chunk in self._version.array(number).chunks[chunks])

    def _array_bytes(self, arrays: Sequence[int]) -> int:
        return stored_bytes(map(self._version.array, arrays), self._snapshot.layout)

    def estimate(self, measures: Sequence[Measure]) -> Estimate:
        plan, site, description = self._plan(measures), self._job.site, self._version.description
        why, layout = plan.unverifiable if self._verify else NOT_ASKED, site.layout
        moved = self._sealed_bytes([each.array for each in description.buffers])
        moved += self._sealed_bytes(
            [part.grouping.array for part in description.stored_parts if part.grouping], slice(2)
        )
        remote = local = 0
        for batch in plan.batches:
            shares = (
                shares_of(batch.circuit, batch.length, self._job.versions, layout, prove=not why)
                if batch.circuit
                else []
            )
            served = [share for share in shares if why in ("", NOT_ASKED) and runs_on_server(site, share)]
            moved += sum(share.work.reply_size(layout) for share in served)
            inputs = self._array_bytes([array.array for array in stored_in(batch.nodes)])
            moved += (
                inputs * (layout.n - 2) // layout.n * (len(shares) - len(served)) // len(shares)
                if shares
                else inputs
            )
            remote, local = remote + len(served), local + len(shares) - len(served)
        where = (
            f"{remote} shares run on the servers, and {local} here on fetched cells"
            if remote
            else "it runs here, on fetched cells"
        )
        return Estimate(f"{plan}\n  {where}", moved, why)

    def _lane_piece(self, plan: Plan, number: int, batch: Batch, part: Description) -> _Piece:
        assert part.grouping is not None and batch.circuit is not None
        layout, groups = self._snapshot.layout, Groups.read(part.grouping, self._read)
        lanes = np.zeros((len(batch.nodes), layout.n, layout.block_size), object)
        for node, server, slots in lane_totals(
            plan, self._job, self._engine.checking_keys, batch, verify=self._verify
        ):
            lanes[node, server] += slots.astype(object)
        counts, placed = groups.counts.astype(object), groups.lanes(layout)
        nodes = [
            placed.group_totals(each.ravel()) + counts * p.constant
            for each, p in zip(lanes, batch.circuit.polynomials, strict=True)
        ]
        flags, totals = dict(zip(part.grouping.uniform, groups.present, strict=True)), []
        for measure, terms in zip(plan.measures, plan.outputs, strict=True):
            total = sum(
                (nodes[t.node] * (t.factor << t.shift) for t in terms if t.batch == number), counts * 0
            )
            for presence in {part.table.column(name or "").presence for name in measure.columns()}:
                total = total * flags[presence].astype(object) if presence in flags else total
            totals.append(total)
        return _Piece(read_keys(part.grouping, self._read).take(groups.keys), counts, totals)

    def _stored_pieces(self, plan: Plan) -> list[_Piece]:
        parts = self._version.description.stored_parts
        if self.by:
            return [
                self._lane_piece(plan, number, *each)
                for number, each in enumerate(zip(plan.batches, parts, strict=True))
            ]
        nodes = node_totals(plan, self._job, self._engine.checking_keys, verify=self._verify)
        totals = [sum(nodes[t.batch][t.node] * t.factor << t.shift for t in terms) for terms in plan.outputs]
        rows = sum(part.table.rows for part in parts)
        return [_Piece(None, np.array([rows], object), [np.array([total], object) for total in totals])]

    def _pending_piece(self, measures: Sequence[Measure]) -> _Piece:
        keyed = by_columns(self.by, self.schema) if self.by else []
        columns = sorted(
            {*columns_read(self._version, measures), *(self.schema.column(name).stream for name in keyed)}
        )
        with self._engine.decryption(self._snapshot, self._version) as decryption:
            entries = TableReader(decryption).entries(columns)
        ids, keys = np.zeros(len(entries), np.int32), None
        if self.by:
            ids, keys = group_rows(
                self.by,
                self.schema,
                table.read_arrow(*in_memory(self.schema, entries.columns), columns=keyed),
            )

        def by_group(values: NDArray[Any]) -> Totals:
            totals = np.zeros(1 if keys is None else len(keys), object)
            np.add.at(totals, ids, values.astype(object))
            return totals

        terms = (
            plaintext.terms(measure, by_name(self._version, entries), entries.signs) for measure in measures
        )
        return _Piece(keys, by_group(entries.signs), [by_group(each.values) for each in terms])

    def totals(self, measures: Sequence[Measure]) -> GroupTotals:
        plan = self._plan(measures)
        pieces = self._stored_pieces(plan) + (
            [self._pending_piece(plan.measures)] if self._version.description.buffers else []
        )
        keys = concatenate_keys([piece.keys for piece in pieces]) if self.by else None
        # A retraction must meet its row's group here: a group that is left with no rows does not exist.
        ids, keys = distinct_keys(keys) if self.by else (np.zeros(len(pieces), np.int64), None)

        def added(arrays: Sequence[Totals]) -> Totals:
            sums = np.zeros(int(ids.max(initial=-1)) + 1, object)
            np.add.at(sums, ids, np.concatenate(arrays))
            return sums

        rows = added([piece.rows for piece in pieces])
        kept = np.flatnonzero(rows)
        totals = [
            added([piece.totals[plan.measures.index(measure)] for piece in pieces])[kept].tolist()
            for measure in measures
        ]
        scales = [scale_of(measure, self._version) for measure in measures]
        return GroupTotals(None if keys is None else keys.take(kept), rows[kept].tolist(), totals, scales)

    def _arrays(self, columns: Sequence[str]) -> list[int]:
        return sorted(
            {
                limb.array
                for part in self._version.description.stored_parts
                for column in map(part.table.column, columns)
                for stream in {column.stream, column.presence}
                if stream is not None
                for limb in part.streams[stream]
            }
        )

    def fetch_bytes(self, columns: Sequence[str]) -> int:
        description = self._version.description
        sealed = [
            *(each.array for each in description.buffers),
            *(p.grouping.array for p in description.stored_parts if p.grouping),
        ]
        return self._array_bytes(self._arrays(columns)) + self._sealed_bytes(sealed)

    def fetch(self, columns: Sequence[str]) -> Any:
        with self._engine.decryption(self._snapshot, self._version) as decryption:
            return table.read_arrow(*streams_of(decryption, columns, None), columns=columns)

    def unverifiable(self, columns: Sequence[str]) -> str:
        arrays = list(map(self._version.array, self._arrays(columns)))
        if any(array.origin != "put" for array in arrays):
            return f'it reads a result that an evaluator\'s key stored in "{self.name}"'
        if any(stripe.originals for array in arrays for stripe in array.stripes):
            return "it reads shards that an evaluator repaired in the column layout"
        return ""


def distinct_keys(keys: Any) -> tuple[NDArray[np.int64], Any]:
    """For each row of an Arrow table, the number of its kind; and one row of each kind."""
    import pyarrow as pa

    numbered = keys.append_column("row", pa.array(np.arange(len(keys))))
    members = (
        numbered.group_by(keys.column_names, use_threads=False)
        .aggregate([("row", "list")])["row_list"]
        .to_pylist()
    )
    ids = np.zeros(len(keys), np.int64)
    for number, rows in enumerate(members):
        ids[rows] = number
    return ids, keys.take(np.array([rows[0] for rows in members], np.int64))


@dataclass(frozen=True)
class Tables:
    """Call it with a name to get that table, as one snapshot has it."""

    engine: OwnerEngine
    snapshot: Snapshot
    site: Site
    run: Runner
    verify: bool

    def __call__(self, name: str) -> StoredTable:
        return _Table(self, name)

    def steadily(self, call: Callable[[], Result]) -> Result:
        """Call again if another machine replaces a table meanwhile. `call` must look its tables up itself."""
        return self.snapshot.steadily(call)


@contextmanager
def open_tables(engine: OwnerEngine, *, verify: bool = True) -> Iterator[Tables]:
    with engine.snapshot() as snapshot, engine.workers(snapshot) as (site, run):
        yield Tables(engine, snapshot, site, run, verify)
