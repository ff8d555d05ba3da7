"""Decides, for each table in a query, between totals from the servers and fetching columns. Nothing is run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from xcipher.errors import InputError, RefusedError
from xcipher.query.sql.aggregates import Call
from xcipher.query.sql.catalog import Groups, Table, scans
from xcipher.query.sql.columns import SqlColumn, folded
from xcipher.query.sql.dialect import mean_the_same, parse, spell
from xcipher.query.sql.keys import column_spelling
from xcipher.query.sql.polynomials import Monomial
from xcipher.query.sql.rewriting import FINISH, Rewriter
from xcipher.query.sql.sandbox import DuckError, Sandbox
from xcipher.query.sql.statement import (
    check_no_rounding,
    check_select,
    explained,
    pointing,
    same_but_for_case,
)
from xcipher.query.sql.tables import Estimate, Measure, StoredTable
from xcipher.table.quoting import flag, listed, quoted, shell_word

FINISH_PARAMETERS = ["INTEGER", "VARCHAR[][]"]
_MOST_COLUMNS_TRIED = 24


@dataclass(frozen=True)
class Totalled:
    """A table of which the query needs only totals by group. The rows are counted besides."""

    groups: Groups
    measures: Mapping[Monomial, Measure]
    estimate: Estimate

    def __str__(self) -> str:
        stored = self.groups.table.stored
        by = f", for each group of {', '.join(stored.by)}" if stored.by else ""
        return f"Table {quoted(stored.name)}: totals{by}.\n{self.estimate.plan}"


@dataclass(frozen=True)
class Fetched:
    """A table of which columns are fetched and decrypted, why, and the `--by` that would avoid it, if one would."""

    table: Table
    columns: Sequence[SqlColumn]
    size: int
    why: str
    better_by: Sequence[str]

    @property
    def names(self) -> list[str]:
        return [column.stored.name for column in self.columns]

    def __str__(self) -> str:
        name = self.table.stored.name
        told = f"fetching {listed(self.names)} of {quoted(name)}, about {self.size:,} bytes, as {self.why}."
        if not self.better_by:
            return told
        by = " ".join(flag("--by", each) for each in self.better_by)
        return f"{told} If the groups are few enough, `xcipher refresh {shell_word(name)} {by}` avoids that."


@dataclass(frozen=True)
class QueryPlan:
    """`statement` is what DuckDB runs: the query, rewritten if any table is totalled. `names` are the result's."""

    query: str
    statement: str
    names: Sequence[str]
    tables: Sequence[Table]
    totalled: Sequence[Totalled]
    fetched: Sequence[Fetched]
    calls: Sequence[Call]

    @property
    def bytes_moved(self) -> int:
        return sum(each.estimate.bytes_moved for each in self.totalled) + sum(f.size for f in self.fetched)

    @property
    def unverifiable(self) -> str:
        """Why the answer would not be verified, if so."""
        reasons = [each.estimate.unverifiable for each in self.totalled]
        reasons += [each.table.stored.unverifiable(each.names) for each in self.fetched]
        return next(filter(None, reasons), "")

    def __str__(self) -> str:
        lines = [
            *map(str, self.totalled),
            *(f"Table {quoted(f.table.stored.name)}: {f}" for f in self.fetched),
        ]
        lines.append("Here: DuckDB finishes the query. The servers see none of its text.")
        lines.append(f"Expected traffic: about {self.bytes_moved:,} bytes.")
        why = self.unverifiable
        return "\n".join(
            [*lines, f"The answer is not verified, as {why}." if why else "The answer is verified."]
        )


def plan_query(query: str, lookup: Callable[[str], StoredTable]) -> QueryPlan:
    with Sandbox(planning=True) as box:
        tables = _tables(box, query, lookup)
        try:
            for table in tables.values():
                table.declare(box)
            names = _result_names(box, query)
            check_no_rounding(box, query, query)
            return _Planner(box, query, tables).plan(names)
        except DuckError as error:
            raise explained(error, query) from None


def _tables(box: Sandbox, query: str, lookup: Callable[[str], StoredTable]) -> dict[str, Table]:
    """By folded name."""
    tables: dict[str, Table] = {}
    absent = []
    for mention in {mention.name: mention for mention in reversed(check_select(box, query))}.values():
        try:
            table = Table(mention.name, lookup(mention.name))
        except InputError as error:
            absent.append((mention, error))
            continue
        if (twin := tables.setdefault(folded(table.name), table)) is not table:
            raise same_but_for_case(table.name, twin.name)
    for mention, cause in reversed(absent):
        if not mention.optional and folded(mention.name) not in tables:
            raise InputError(pointing(cause.message, query, mention.offset))
    return dict(sorted(tables.items()))


def _result_names(box: Sandbox, query: str) -> list[str]:
    try:
        return [name for name, _ in box.describe(query)]
    except DuckError:
        box.execute(query)  # It fails alike, but only this way does DuckDB say where.
        raise


@dataclass(frozen=True)
class _Attempt:
    """The outcome of rewriting over some tables' groups. It holds only if there is no obstacle."""

    statement: str
    calls: Sequence[Call]
    totalled: Sequence[Totalled]
    obstacles: Mapping[str, str]


class _Planner:
    """Plans one query that DuckDB has accepted."""

    def __init__(self, box: Sandbox, query: str, tables: Mapping[str, Table]) -> None:
        self._box, self._query, self._tables = box, query, tables
        self._serial, self._mark = count(), "#"
        while self._mark in query or any(self._mark in name for t in tables.values() for name in t.columns):
            self._mark *= 2
        try:
            tree = parse(query) if tables else None
            self._tree = tree if tree and mean_the_same(box, query, spell(tree)) else None
        except RecursionError:
            self._tree = None
        box.define(FINISH, lambda call, members: None, FINISH_PARAMETERS)

    def plan(self, names: Sequence[str]) -> QueryPlan:
        hopeful = {name: table.stored.by for name, table in self._tables.items()}
        obstacles: dict[str, str] = {}
        while (attempt := self._attempt(hopeful)).obstacles:
            obstacles |= attempt.obstacles
            hopeful = {name: by for name, by in hopeful.items() if name not in obstacles}
        read = scans(self._box, attempt.statement)
        fetched = [
            self._fetched(table, table.at(read[table.base]), obstacles[name])
            for name, table in self._tables.items()
            if table.base in read
        ]
        tables = list(self._tables.values())
        return QueryPlan(
            self._query, attempt.statement, names, tables, attempt.totalled, fetched, attempt.calls
        )

    def _attempt(self, by: Mapping[str, Sequence[str]]) -> _Attempt:
        """Supposing that these tables have these `--by`, and that the others are fetched."""
        unchanged = _Attempt(
            self._query, (), (), dict.fromkeys(by, "the query uses syntax that is not rewritten")
        )
        if self._tree is None or not by:
            return unchanged
        groups = {
            name: Groups(
                self._box, self._tables[name], each, f"{self._mark}/{next(self._serial)}", self._mark
            )
            for name, each in by.items()
        }
        rewriter = Rewriter(self._box, groups)
        try:
            statement = rewriter.rewrite(self._tree)
            read = scans(self._box, statement)
        except (DuckError, RecursionError):
            return unchanged
        totalled, obstacles = [], {}
        for name, each in groups.items():
            beyond = [c.stored.name for c in each.table.at(read.get(each.base, set())) if c not in each.bare]
            if each.table.base in read:
                obstacles[name] = rewriter.obstacles.get(name, "the query needs its single rows")
            elif beyond:
                obstacles[name] = f"the query needs the values of {listed(beyond)}, and not only totals"
            else:
                try:
                    totalled.append(_totalled(each, [call for call in rewriter.calls if call.table == name]))
                except RefusedError as error:
                    obstacles[name] = f"the vault cannot compute the totals ({error.message.rstrip('.')})"
        return _Attempt(statement, rewriter.calls, totalled, obstacles)

    def _fetched(self, table: Table, needed: list[SqlColumn], why: str) -> Fetched:
        stored = table.stored
        # Even a query that reads no column needs one, for its length.
        columns = needed or [min(table.columns.values(), key=lambda c: stored.fetch_bytes([c.stored.name]))]
        for column in columns:
            column.check_fits()
        size = stored.fetch_bytes([column.stored.name for column in columns])
        return Fetched(table, columns, size, why, self._better_by(table, needed))

    def _better_by(self, table: Table, needed: list[SqlColumn]) -> list[str]:
        """The table's `--by` and a least set of further columns with which the query is pushed down."""
        by = list(table.stored.by)
        extra = [spelling for column in needed if (spelling := column_spelling(column.name)) not in by]

        def suffices(more: list[str]) -> bool:
            return bool(more) and not self._attempt({folded(table.name): by + more}).obstacles

        if len(extra) > _MOST_COLUMNS_TRIED or not suffices(extra):
            return []
        for spelling in list(extra):
            if suffices(fewer := [other for other in extra if other != spelling]):
                extra = fewer
        return by + extra


def _totalled(groups: Groups, calls: Sequence[Call]) -> Totalled:
    """In sorted order, so that the request does not follow the query's text."""
    stored = groups.table.stored
    monomials = sorted({monomial for call in calls for monomial in call.monomials()} - {Monomial()})
    measures = {monomial: monomial.measure(stored.name) for monomial in monomials}
    return Totalled(groups, measures, stored.estimate(list(measures.values())))
