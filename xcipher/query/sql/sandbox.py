"""A DuckDB that has memory and nothing else: no files, no network, no extensions, and no place to spill."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import duckdb

from xcipher.table.arrow import Arrow

_SETTINGS: dict[str, Any] = {
    "temp_directory": "",
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
    "arrow_large_buffer_size": True,
    "errors_as_json": True,
}
Json = dict[str, Any]


class DuckError(Exception):
    """What DuckDB found wrong with a statement. `offset` counts bytes into `statement`, where DuckDB knows it."""

    def __init__(self, details: Json, statement: str) -> None:
        super().__init__(details.get("exception_message") or details["error_message"])
        self.kind = str(details.get("exception_type") or details.get("error_type", "")).lower()
        self.statement = statement
        self.offset = int(details["position"]) if "position" in details else None


@dataclass(frozen=True)
class _Stream:
    """Shows DuckDB an Arrow table as a plain stream. Given the table itself, it would import pandas."""

    table: Arrow

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.table.__arrow_c_stream__(requested_schema)


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def nodes(tree: object) -> Iterator[Json]:
    """Every object in a syntax tree or a plan."""
    waiting = [tree]
    while waiting:
        if isinstance(node := waiting.pop(), dict):
            yield node
            waiting += reversed(node.values())
        elif isinstance(node, list):
            waiting += reversed(node)


class Sandbox:
    """One database in memory, whose settings are locked. Every method raises DuckError."""

    def __init__(self, *, planning: bool = False) -> None:
        """When `planning`, tables are empty stand-ins, so DuckDB must conclude nothing from their content."""
        self._connection = duckdb.connect(":memory:", config=_SETTINGS | ({"threads": 1} if planning else {}))
        if planning:
            self.execute("SET disabled_optimizers = 'statistics_propagation, filter_pushdown, join_order'")
        self.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        self.execute("SET enable_external_access = false; SET lock_configuration = true")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.interrupt()  # After Ctrl-C its threads work on, and closing would wait for them.
        self._connection.close()

    def execute(self, statement: str) -> list[tuple[Any, ...]]:
        with _translated(statement):
            return self._connection.execute(statement).fetchall()

    def select(self, query: str) -> Arrow:
        with _translated(query):
            return self._connection.sql(query).to_arrow_table()

    def describe(self, query: str) -> list[tuple[str, str]]:
        """The names and types of a query's result. Nothing is run."""
        with _translated(query):
            relation = self._connection.sql(query)
            return list(zip(relation.columns, map(str, relation.types), strict=True))

    def load(self, name: str, table: Arrow, expressions: str) -> None:
        """Creates table `name` from expressions over `table`, whose columns are called c0, c1 and so on."""
        numbered = table.rename_columns([f"c{index}" for index in range(table.num_columns)])
        incoming = f"{name} incoming"
        self._connection.register(incoming, _Stream(numbered))
        self.execute(f"CREATE TABLE {identifier(name)} AS SELECT {expressions} FROM {identifier(incoming)}")
        self._connection.unregister(incoming)

    def define(self, name: str, function: Callable[..., str | None], parameters: list[Any]) -> None:
        """Lets SQL call a Python function that returns text. NULL is None, both ways."""
        options: Json = {"null_handling": "special"}
        self._connection.create_function(name, function, parameters, "VARCHAR", **options)

    def syntax(self, query: str) -> list[Json]:
        """DuckDB's syntax tree of each statement, if all are SELECTs."""
        return list(self._serialized(f"json_serialize_sql({literal(query)})", query)["statements"])

    def plan(self, query: str, *, optimize: bool) -> Json:
        call = f"json_serialize_plan({literal(query)}, optimize := {optimize}, skip_null := true)"
        return self._serialized(call, query)

    def _serialized(self, call: str, query: str) -> Json:
        try:
            tree: Json = json.loads(self.execute(f"SELECT {call}")[0][0])
        except RecursionError:
            tree = {"error": True, "error_message": "the query is nested too deeply"}
        if tree["error"]:
            raise DuckError(tree, query)
        return tree


@contextmanager
def _translated(statement: str) -> Iterator[None]:
    """Turns DuckDB's exceptions, whose text ends in JSON, into DuckError."""
    try:
        yield
    except duckdb.Error as error:
        details = {"exception_type": type(error).__name__, "exception_message": str(error)}
        if found := re.search(r'\{"exception_type".*', str(error), re.DOTALL):
            details = json.JSONDecoder().raw_decode(found[0])[0]
        raise DuckError(details, statement) from None
    except RuntimeError as error:
        if str(error) == "Query interrupted":  # This is how DuckDB reports Ctrl-C.
            raise KeyboardInterrupt from None
        raise
