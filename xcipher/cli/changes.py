"""append, update, delete, compact and drop."""

from typing import Annotated

import typer

from xcipher.cli import reading
from xcipher.cli.options import AllowDegraded, Jobs, Json, Name, VaultPath, as_owner
from xcipher.cli.storage import report_stored
from xcipher.errors import InputError
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import quoted


@reading.with_flags
def append(
    name: Name,
    file: Annotated[str, typer.Argument(help="Rows, in any form that `put` reads as a table.")],
    allow_degraded: AllowDegraded = False, options: ReadOptions = reading.FLAGS,
    vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Add rows to a table. Columns are matched by name."""
    with as_owner(vault, jobs) as owner:
        report_stored(
            owner.append(name, file, options=options, allow_degraded=allow_degraded).last_seen, as_json
        )


def _parse_values(given: list[str]) -> dict[str, object]:
    values: dict[str, object] = {}
    for item in given:
        column, equals, value = item.partition("=")
        if not equals or column in values:
            raise InputError(f"--set takes COLUMN=VALUE, once for each column; not {quoted(item)}.")
        values[column] = value
    return values


@reading.with_flags
def update(
    name: Name,
    file: Annotated[str | None, typer.Argument(help="New values, with the --key column.", show_default=False)] = None,
    key: Annotated[str | None, typer.Option(metavar="COLUMN", help="The column that finds each row of FILE.")] = None,
    row: Annotated[list[int] | None, typer.Option(metavar="N", help="The row to change, counted from 1.")] = None,
    set_: Annotated[list[str] | None, typer.Option("--set", metavar="COLUMN=VALUE", help="Repeatable.")] = None,
    allow_degraded: AllowDegraded = False, options: ReadOptions = reading.FLAGS,
    vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Change values in a table: in one row, or in the rows that a file's keys find."""
    if row and len(row) > 1:
        raise InputError("--row names one row. To change several, give a file and --key.")
    with as_owner(vault, jobs) as owner:
        changed = owner.update(
            name, file, key=key, row=row[0] if row else None, values=_parse_values(set_) if set_ else None,
            options=options, allow_degraded=allow_degraded,
        )  # fmt: skip
    report_stored(changed.last_seen, as_json)


def delete(
    name: Name,
    rows: Annotated[list[str], typer.Option(metavar="5-9,20", help="Counted from 1. Repeatable.")],
    allow_degraded: AllowDegraded = False, vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Remove rows from a table. Their values stay on the servers, encrypted, until `compact`."""
    with as_owner(vault, jobs) as owner:
        report_stored(owner.delete(name, ",".join(rows), allow_degraded=allow_degraded).last_seen, as_json)


def compact(
    name: Name,
    allow_degraded: AllowDegraded = False,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
    as_json: Json = False,
) -> None:
    """Store a table as it is now, and delete old values from the servers for good."""
    with as_owner(vault, jobs) as owner:
        report_stored(owner.compact(name, allow_degraded=allow_degraded).last_seen, as_json)


def drop(
    name: Name,
    column: Annotated[str, typer.Argument(help="The column.", show_default=False)],
    allow_degraded: AllowDegraded = False, vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False,
) -> None:  # fmt: skip
    """Remove a column from a table."""
    with as_owner(vault, jobs) as owner:
        report_stored(owner.drop(name, column, allow_degraded=allow_degraded).last_seen, as_json)
