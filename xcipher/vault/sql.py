"""SQL on a vault: one snapshot, a plan, the notices that the owner is due, and the answer."""

import logging
from dataclasses import dataclass

from xcipher.errors import RefusedError
from xcipher.query.sql.query_plan import QueryPlan, plan_query
from xcipher.query.sql.running import run_plan
from xcipher.table.arrow import Arrow
from xcipher.vault.engine import OwnerEngine, note_unverified
from xcipher.vault.grouped import open_tables

log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class SqlAnswer:
    """A query's result as an Arrow table. It was `pushed_down` if it came from totals alone."""

    table: Arrow
    verified: bool
    pushed_down: bool


def run_sql(
    engine: OwnerEngine, query: str, *, fetch: bool = True, verify: bool = True, strict: bool = False
) -> SqlAnswer:
    """Without `fetch`, refuses a query that totals cannot answer. With `strict`, one that cannot be verified."""
    with open_tables(engine, verify=verify) as tables:

        def answer() -> SqlAnswer:
            plan = plan_query(query, tables)
            if plan.fetched and not fetch:
                raise RefusedError(f"--no-fetch forbids {plan.fetched[0]}")
            note_unverified(plan.unverifiable, strict=strict)
            for fetched in plan.fetched:
                log.info("%s", fetched)
            return SqlAnswer(run_plan(plan), not plan.unverifiable, not plan.fetched)

        return tables.steadily(answer)


def explain_sql(engine: OwnerEngine, query: str, *, verify: bool = True) -> QueryPlan:
    """The plan, whose `str` says what would run where. It reads the tables' descriptions, and none of their data."""
    with open_tables(engine, verify=verify) as tables:
        return tables.steadily(lambda: plan_query(query, tables))
