"""A table that is not encrypted, for the many queries that test only the rewriting; and DuckDB as the oracle."""

import math
from decimal import Decimal
from fractions import Fraction
from functools import cache

import duckdb
import pyarrow as pa
import pytest

from tests.table.trips import Stored
from xcipher.errors import InputError, RefusedError
from xcipher.query.formula import Read
from xcipher.query.sql.grouping import check_by, group_rows
from xcipher.query.sql.query_plan import plan_query
from xcipher.query.sql.running import run_plan
from xcipher.query.sql.tables import Estimate, GroupTotals
from xcipher.table import read_arrow


def factors(formula, step=-1):
    step = formula.steps[step]
    if isinstance(step, Read):
        return [step.column]
    assert step.operator == "*"
    return factors(formula, step.left) + factors(formula, step.right)


class PlainTable:
    """A StoredTable that records what it is asked."""

    def __init__(self, name, data, by=(), most_factors=8, **options):
        stored = Stored(data, **options)
        self.name, self.schema, self.most_factors = name, stored.schema, most_factors
        self.by = check_by(by, self.schema)
        self.data = read_arrow(self.schema, stored.read_stream)
        self.asked = []
        self.groups, self.keys = (
            group_rows(self.by, self.schema, self.data) if by else ([0] * len(data), None)
        )
        self.total = cache(self.total)

    def estimate(self, measures):
        if any(m.formula and len(factors(m.formula)) > self.most_factors for m in measures):
            raise RefusedError("it is too deep.")
        return Estimate("; ".join(str(m.formula) for m in measures), 1000 * len(measures))

    def total(self, measure):
        names = factors(measure.formula) if measure.formula else []
        scale = sum(self.schema.column(name).scale for name in names)
        totals = [0] * len(set(self.groups))
        for group, row in zip(self.groups, self.data.to_pylist(), strict=True):
            if all(row[name] is not None for name in [*names, *measure.present]):
                totals[group] += int(math.prod(Fraction(row[name]) for name in names) * 10**scale)
        return totals, scale

    def totals(self, measures):
        self.asked.append(("totals", list(measures)))
        found = [self.total(measure) for measure in measures]
        rows = [list(self.groups).count(group) for group in range(len(set(self.groups)))]
        return GroupTotals(self.keys, rows, [totals for totals, _ in found], [scale for _, scale in found])

    def fetch_bytes(self, columns):
        return self.data.select(columns).nbytes

    def fetch(self, columns):
        self.asked.append(("fetch", list(columns)))
        return self.data.select(columns)

    def unverifiable(self, columns):
        return ""


def plan(query, *tables):
    def lookup(name):
        for table in tables:
            if table.name == name:
                table.asked.clear()
                return table
        raise InputError(f"there is no dataset {name!r}.")

    return plan_query(query, lookup)


def ask(query, *tables):
    """The result, and whether it came from totals alone."""
    result = run_plan(made := plan(query, *tables))
    fetched = [kind for table in made.tables for kind, _ in table.stored.asked if kind == "fetch"]
    assert len(fetched) == len(made.fetched)
    return result, not fetched


def oracle(**tables):
    connection = duckdb.connect(config={"threads": 1})
    connection.execute("SET TimeZone = 'UTC'")
    for name, table in tables.items():
        connection.from_arrow(table).create(name)
    return connection


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def assert_same(result, expected, query, ordered=True):
    """Names, types and exact numbers are equal. DuckDB's doubles have rounding errors that ours have not."""
    assert result.column_names == expected.column_names, query
    types = [
        [pa.string() if t == pa.large_string() else t for t in each.schema.types]
        for each in (result, expected)
    ]
    assert list(map(str, types[0])) == list(map(str, types[1])) or any(map(pa.types.is_nested, types[0])), (
        query
    )
    ours, theirs = rows_of(result), rows_of(expected)
    if not ordered:
        ours, theirs = (sorted(rows, key=_exact_part) for rows in (ours, theirs))
    assert len(ours) == len(theirs), query
    for our_row, their_row in zip(ours, theirs, strict=True):
        for our, their in zip(our_row, their_row, strict=True):
            if isinstance(their, float):
                their = pytest.approx(their, rel=1e-8, abs=1e-7, nan_ok=True)
            assert our == their, (query, our_row, their_row)


def _exact_part(row):
    return [f"{cell:.5g}" if isinstance(cell, float) else repr(cell) for cell in row]


def decimals(values, scale):
    """In the type that SQL gives a stored column."""
    numbers = [None if value is None else Decimal(f"{value}e-{scale}") for value in values]
    digits = max(19 + scale, *(len(str(abs(value or 0))) for value in values))
    return pa.array(numbers, pa.decimal128(min(38, digits), scale))
