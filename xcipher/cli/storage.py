"""init, put, get, ls, rm, refresh and passphrase."""

import csv
import os
import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, BinaryIO, cast

import typer

from xcipher.cli import reading
from xcipher.cli.options import (
    PASSPHRASE_VARIABLE,
    AllowDegraded,
    Jobs,
    Json,
    Name,
    Replace,
    VaultPath,
    as_anyone,
    as_owner,
    ask_passphrase,
)
from xcipher.cli.terminal import Stdout, human_size, print_json, print_table, say
from xcipher.errors import InputError, UnrecoverableError
from xcipher.table.options import ReadOptions

if TYPE_CHECKING:
    from xcipher.vault.datasets import Summary

NEW_PASSPHRASE_VARIABLE = "XCIPHER_NEW_PASSPHRASE"
By = Annotated[
    list[str] | None,
    typer.Option(
        metavar="EXPRESSION",
        help="Store a table by groups, for `sql`: a column, or such as year(day). Repeatable.",
    ),
]
Order = Annotated[
    str | None,
    typer.Option(help="How to flatten an array: row-major, column-major, z-order, hilbert or tiled."),
]
Operand = Annotated[
    str | None,
    typer.Option(
        metavar="SIDE",
        help="Prepare a matrix for matmul: left, right, both or none. Default: both, up to 256×256.",
    ),
]


def _new_passphrase(variable: str = PASSPHRASE_VARIABLE) -> str:
    passphrase = ask_passphrase("New passphrase: ", variable)
    if not passphrase:
        raise InputError(f"a new passphrase is typed at a terminal, or given in ${variable}.")
    if passphrase != ask_passphrase("Once more: ", variable):
        raise InputError("the two passphrases differ. Nothing was changed.")
    return passphrase


def init(
    servers: Annotated[int | None, typer.Option(help="A prime from 5 to 31. Default: 5.")] = None,
    store: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="A folder or URL. Once per server.")
    ] = None,
    layout: Annotated[str, typer.Option(help="cell, or the paper's column.")] = "cell",
    depth: Annotated[int, typer.Option(help="Multiplications in a row, from 0 to 3.")] = 1,
    security: Annotated[int, typer.Option(help="128, 192 or 256 bits.")] = 128,
    passphrase: Annotated[
        bool, typer.Option("--passphrase", help=f"Lock the secret key. Implied by ${PASSPHRASE_VARIABLE}.")
    ] = False,
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Make a vault: its keys, and its servers."""
    from xcipher.vault.owner import Vault

    if store and servers not in (None, len(store)):
        raise InputError(
            f"--servers is {servers}, but --store is given {len(store)} times. Leave --servers out."
        )
    secret = _new_passphrase() if passphrase or os.environ.get(PASSPHRASE_VARIABLE) else None
    chosen = store or (5 if servers is None else servers)
    made = Vault.create(
        vault, servers=chosen, layout=layout, depth=depth, security=security, passphrase=secret
    ).settings
    say(
        f"Made {vault}: {made['servers']} servers, {made['layout']} layout, depth {made['depth']}, "
        f"{made['security']}-bit security, exact up to {made['value_bits']} bits.\n"
        f"Back up {Path(vault) / 'owner'}. With it, any {made['servers'] - 2} servers give all data back; "
        "without it, nothing does.\n"
        + (
            "Keep the passphrase too."
            if secret
            else "The secret key has no passphrase; `xcipher passphrase` sets one."
        )
    )
    if as_json:
        print_json(made)


def _facts(summary: "Summary") -> dict[str, Any]:
    if summary.error:
        return {"name": summary.name, "error": summary.error}
    return {key: value for key, value in asdict(summary).items() if value is not None}


def _extent(summary: "Summary") -> str:
    return " × ".join(f"{size:,}" for size in summary.shape) + (" bytes" if summary.kind == "raw" else "")


def report_stored(summary: "Summary", as_json: bool, verb: str = "Stored") -> None:
    size = human_size(summary.stored_bytes)
    say(f'{verb} "{summary.name}": {summary.kind}, {_extent(summary)}, {size} on the servers.')
    if as_json:
        print_json(_facts(summary))


@reading.with_flags
def put(
    file: Annotated[
        str, typer.Argument(help="CSV, TSV or .npy; Parquet or a workbook with --table; else bytes.")
    ],
    name: Annotated[str | None, typer.Option(help="Default: the file's stem.")] = None,
    replace: Replace = False,
    allow_degraded: AllowDegraded = False,
    order: Order = None,
    operand: Operand = None,
    by: By = None,
    options: ReadOptions = reading.FLAGS,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
    as_json: Json = False,
) -> None:
    """Encrypt a file and spread it over the servers."""
    with as_owner(vault, jobs) as owner:
        dataset = owner.put(
            file,
            name,
            options=options,
            replace=replace,
            allow_degraded=allow_degraded,
            order=order,
            operand=operand,
            by=by or (),
        )
    report_stored(dataset.last_seen, as_json)


def get(
    name: Name,
    output: Annotated[
        str | None, typer.Option("--output", "-o", metavar="FILE", help="Default: stdout.")
    ] = None,
    columns: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Only these; quote as in CSV. Repeatable.")
    ] = None,
    rows: Annotated[
        list[str] | None, typer.Option(metavar="5-9,20", help="Only these, counted from 1. Repeatable.")
    ] = None,
    escape_formulas: Annotated[
        bool, typer.Option("--escape-formulas", help="Keep cells such as =1+1 text in a spreadsheet.")
    ] = False,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
) -> None:
    """Decrypt a dataset, from any n-2 servers."""
    try:
        chosen = (
            [name for row in csv.reader(columns, skipinitialspace=True) for name in row] if columns else None
        )
    except csv.Error as error:
        raise InputError(f"--columns takes names as a row of CSV: {error}.") from None
    to_stdout = output in (None, "-")
    with as_owner(vault, jobs, bars=not (to_stdout and sys.stdout.isatty())) as owner:
        stdout = Stdout()
        owner.export(
            name,
            cast(BinaryIO, stdout) if to_stdout else str(output),
            columns=chosen,
            rows=",".join(rows) if rows else None,
            escape_formulas=escape_formulas,
        )
        stdout.finish()


def ls(vault: VaultPath = "vault", as_json: Json = False) -> None:
    """List the datasets."""
    with as_anyone(vault) as role:
        listed = role.summaries()
    rows = [
        [each.name, "unreadable; see `xcipher status`", "", ""]
        if each.error
        else [each.name, each.kind, _extent(each), human_size(each.stored_bytes)]
        for each in listed
    ]
    if as_json:
        print_json(list(map(_facts, listed)))
    elif rows:
        print_table(["name", "kind", "shape", "stored"], rows)
    else:
        say("The vault is empty. `xcipher put FILE` stores a dataset.")
    if any(each.error for each in listed):
        raise typer.Exit(UnrecoverableError.exit_code)


def rm(name: Name, vault: VaultPath = "vault") -> None:
    """Delete a dataset from every server."""
    with as_owner(vault) as owner:
        owner.remove(name)
    say(f'Removed "{name}".')


def refresh(
    name: Annotated[str | None, typer.Argument(help="Default: every dataset.")] = None,
    allow_degraded: AllowDegraded = False,
    order: Order = None,
    operand: Operand = None,
    by: By = None,
    narrow: Annotated[
        bool,
        typer.Option(
            "--narrow",
            help="Shrink a separate evaluator's results to their real width, which it then learns.",
        ),
    ] = False,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
) -> None:
    """Encrypt anew in the newest format, which restores the noise budget and the depth."""
    with as_owner(vault, jobs) as owner:
        owner.refresh(
            name, allow_degraded=allow_degraded, order=order, operand=operand, narrow=narrow, by=by or None
        )
    say("Refreshed " + ("every dataset." if name is None else f'"{name}".'))


def passphrase(
    remove: Annotated[bool, typer.Option("--remove", help="Keep the secret key unlocked.")] = False,
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Set, change or remove the secret key's passphrase."""
    with as_owner(vault) as owner:
        _ = owner.engine.keys  # The present passphrase is asked for first.
        owner.set_passphrase(None if remove else _new_passphrase(NEW_PASSPHRASE_VARIABLE))
    say(f"The secret key is {'unlocked' if remove else 'locked'}. Older backups of owner/ are as they were.")
    if as_json:
        print_json({"locked": not remove})
