"""Stored tables as DuckDB sees them: as rows, or as groups. Planning uses empty stand-ins, and running real values.

A column that a plan does not need is still there when it runs, so that every name means what it meant. In a table's
groups, reading it is an error, so a mistaken pushdown fails. Among fetched rows it is NULL, since DuckDB carries unused
columns along in some joins.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from xcipher.query.sql.columns import SqlColumn, folded, sql_columns
from xcipher.query.sql.dialect import Node, column, spell
from xcipher.query.sql.keys import Key, normal_form
from xcipher.query.sql.sandbox import Sandbox, identifier, nodes
from xcipher.query.sql.tables import StoredTable
from xcipher.table import arrow
from xcipher.table.arrow import Arrow

_UNPLANNED = "error('the plan did not expect to read this. Please report it as a bug')"


def _unreadable(each: SqlColumn) -> str:
    return f"CAST({_UNPLANNED} AS {each.type})"


def _create_view(box: Sandbox, name: str, columns: Iterable[tuple[str, str]], source: str) -> None:
    listed = ", ".join(f"{value} AS {identifier(alias)}" for alias, value in columns)
    box.execute(f"CREATE VIEW {identifier(name)} AS SELECT {listed} FROM {source}")


def _create_stand_in(box: Sandbox, name: str, base: str, columns: Sequence[tuple[str, str]]) -> None:
    """An empty view with these names and types. Its base has a spare column first, for DuckDB to count rows by."""
    declared = "".join(f", c{index} {kind}" for index, (_, kind) in enumerate(columns))
    box.execute(f"CREATE TABLE {identifier(base)} (spare BOOLEAN{declared})")
    _create_view(
        box, name, ((alias, f"c{index}") for index, (alias, _) in enumerate(columns)), identifier(base)
    )


def scans(box: Sandbox, statement: str) -> dict[str, set[int]]:
    """For each stand-in's base that a statement reads, the positions of the columns that it needs."""
    found: dict[str, set[int]] = {}
    for node in nodes(box.plan(statement, optimize=True)):
        if node.get("type") == "LOGICAL_GET" and (base := node.get("function_data", {}).get("table")):
            found.setdefault(base, set()).update(each["index"] - 1 for each in node["column_indexes"])
    return found


class Table:
    """A stored table, under the name that the query calls it by."""

    def __init__(self, name: str, stored: StoredTable) -> None:
        self.name, self.stored = name, stored
        self.columns = sql_columns(stored.schema)
        self.base = f"rows/{name}"  # No dataset's name has a slash.

    def column(self, name: str) -> SqlColumn:
        return self.columns[folded(name)]

    def at(self, positions: set[int]) -> list[SqlColumn]:
        return [each for position, each in enumerate(self.columns.values()) if position in positions]

    def declare(self, box: Sandbox) -> None:
        _create_stand_in(box, self.name, self.base, [(c.name, c.type) for c in self.columns.values()])

    def load(self, box: Sandbox, fetched: Sequence[SqlColumn], values: Arrow) -> None:
        typed = (
            f"{c.typed(f'c{n}', values.column(n))} AS {identifier(c.name)}" for n, c in enumerate(fetched)
        )
        box.load(self.base, values, ", ".join(typed))
        held = {c: identifier(c.name) for c in fetched}
        listed = ((c.name, held.get(c, f"CAST(NULL AS {c.type})")) for c in self.columns.values())
        _create_view(box, self.name, listed, identifier(self.base))

    def load_nothing(self, box: Sandbox) -> None:
        listed = ((c.name, _unreadable(c)) for c in self.columns.values())
        _create_view(box, self.name, listed, f"range(1) WHERE {_UNPLANNED}")


@dataclass(frozen=True)
class HiddenKey:
    """A key, and the name and type of the column that holds its values."""

    key: Key
    name: str
    type: str


class Groups:
    """A view with one row for each of a table's groups: the table's columns, and then the `hidden` ones.

    Those are the group's number and its keys. Their names start with `mark`, which nothing of the user's contains.
    """

    def __init__(self, box: Sandbox, table: Table, by: Sequence[str], name: str, mark: str) -> None:
        self._box, self.table, self.name, self.base = box, table, name, f"rows/{name}"
        self.number = f"{mark}group"
        keys = [Key.of(spelling, table.columns) for spelling in by]
        self._keys = [HiddenKey(key, f"{mark}by{n}", key.type(box)) for n, key in enumerate(keys)]
        self._by_form = {normal_form(each.key.tree): each for each in self._keys}
        self._roots = {type(key.tree) for key in keys}
        self.bare = {key.bare for key in keys if key.bare}
        self.hidden = [self.number, *(each.name for each in self._keys)]
        columns = [(c.name, c.type) for c in table.columns.values()]
        hidden = [(self.number, "BIGINT"), *((each.name, each.type) for each in self._keys)]
        _create_stand_in(box, self.name, self.base, columns + hidden)

    def key_for(self, expression: Node) -> HiddenKey | None:
        """The key that an expression over the table's columns is, if any."""
        return (
            self._by_form.get(normal_form(expression)) if type(expression.unnest()) in self._roots else None
        )

    def over_keys(self, expression: Node) -> Node | None:
        """An expression over the table's columns as one over the hidden keys, if they decide it."""
        keyed = expression.transform(lambda node: column(key.name) if (key := self.key_for(node)) else node)
        return keyed if all(found.name in self.hidden for found in keyed.find_all(exp.Column)) else None

    def type_of(self, expression: Node) -> str:
        return self._box.describe(f"SELECT {spell(expression)} FROM {identifier(self.name)}")[0][1]

    def load(self, box: Sandbox, keys: Arrow | None, count: int) -> None:
        values = [arrow.from_numpy(np.arange(count)), *(() if keys is None else keys.columns)]
        typed = [f"c0 AS {identifier(self.number)}"]
        for n, each in enumerate(self._keys, 1):
            value = each.key.bare.typed(f"c{n}", values[n]) if each.key.bare else f"CAST(c{n} AS {each.type})"
            typed.append(f"{value} AS {identifier(each.name)}")
        box.load(self.base, pa.Table.from_arrays(values, self.hidden), ", ".join(typed))
        held = {each.key.bare: identifier(each.name) for each in self._keys}
        columns = [(c.name, held.get(c) or _unreadable(c)) for c in self.table.columns.values()]
        _create_view(
            box, self.name, columns + [(n, identifier(n)) for n in self.hidden], identifier(self.base)
        )
