"""The options that several commands share, and opening a vault by them."""

import getpass
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xcipher.cli.terminal import progress_bars
from xcipher.errors import InputError

if TYPE_CHECKING:
    from xcipher.vault.owner import Vault
    from xcipher.vault.role import Role

VAULT_VARIABLE, PASSPHRASE_VARIABLE = "XCIPHER_VAULT", "XCIPHER_PASSPHRASE"

VaultPath = Annotated[
    str, typer.Option("--vault", envvar=VAULT_VARIABLE, metavar="DIR", help="The vault's folder.")
]
Name = Annotated[str, typer.Argument(help="The dataset.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Report as JSON.")]
Jobs = Annotated[int | None, typer.Option("--jobs", "-j", help="Local workers. Default: one per core.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
]
Replace = Annotated[bool, typer.Option("--replace", help="Replace a dataset of that name.")]
AllowDegraded = Annotated[bool, typer.Option("--allow-degraded", help="Go on without up to two servers.")]
Strict = Annotated[bool, typer.Option("--strict", help="Refuse an answer that is stale or not verified.")]


def parse_stores(given: list[str] | None, flag: str) -> dict[int, str]:
    stores: dict[int, str] = {}
    for item in given or ():
        index, _, url = item.partition("=")
        if not (index.isascii() and index.isdecimal() and len(index) < 4 and url) or int(index) in stores:
            raise InputError(
                f"{flag} takes INDEX=URL, such as 1=/mnt/new or 1=falcon://..., once for each server."
            )
        stores[int(index)] = url
    return stores


def ask_passphrase(prompt: str = "Passphrase: ", variable: str = PASSPHRASE_VARIABLE) -> str | None:
    try:
        return os.environ.get(variable) or (getpass.getpass(prompt) if sys.stdin.isatty() else None)
    except EOFError:
        return None


def has_owner(vault: str) -> bool:
    return (Path(vault) / "owner").is_dir()


@contextmanager
def as_owner(
    vault: str, jobs: int | None = None, scheduler: str | None = None, bars: bool = True
) -> Iterator["Vault"]:
    if not has_owner(vault) and (Path(vault) / "evaluator").is_dir():
        raise InputError(
            f"this needs the secret key, and {vault} has no owner/ folder.\n"
            "An evaluator can check, repair, and compute with -o RESULT, which the owner opens with `xcipher reveal`."
        )
    from xcipher.vault.owner import Vault

    with _workers(scheduler) as executor, progress_bars() as progress:
        yield Vault(
            vault,
            passphrase=ask_passphrase,
            jobs=jobs,
            executor=executor,
            progress=progress if bars else None,
        )


@contextmanager
def as_anyone(
    vault: str, jobs: int | None = None, scheduler: str | None = None
) -> Iterator["Role[Any, Any]"]:
    """The owner where owner/ is at hand, since it remembers versions and can restore evaluator/."""
    if has_owner(vault):
        with as_owner(vault, jobs, scheduler) as owner:
            yield owner
        return
    from xcipher.vault.role import Evaluator

    with _workers(scheduler) as executor, progress_bars() as progress:
        yield Evaluator(vault, jobs=jobs, executor=executor, progress=progress)


@contextmanager
def _workers(scheduler: str | None) -> Iterator[object]:
    with ExitStack() as stack:
        if scheduler is None:
            yield None
        else:
            from xcipher.execute.cluster import connect

            yield stack.enter_context(connect(scheduler))
