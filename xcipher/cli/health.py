"""status, check and repair."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xcipher.cli.options import Jobs, Json, Scheduler, VaultPath, as_anyone
from xcipher.cli.terminal import harmless, print_json, print_table, say
from xcipher.errors import InputError, UnrecoverableError

if TYPE_CHECKING:
    from xcipher.vault.health import Report

REPAIRABLE_EXIT_CODE = 3
_COLOURS = {"ok": "green", "lost": "bold red", "damaged": "bold yellow", "unreachable": "bold magenta"}


def _as_json(report: "Report", settings: dict[str, Any]) -> dict[str, Any]:
    return {
        "healthy": report.healthy,
        "recoverable": report.recoverable,
        **asdict(report),
        "settings": settings,
    }


def _draw(report: "Report") -> None:
    from rich.text import Text

    def marks(states: list[str]) -> list[Text]:
        return [Text(state if state == "ok" else state.upper(), _COLOURS[state]) for state in states]

    rows: list[list[str | Text]] = [
        [
            each.name,
            *marks(list(each.parts)),
            "unlimited" if each.repairs_left is None else str(each.repairs_left),
        ]
        for each in report.datasets
    ]
    header = ["dataset", *(f"server {server.index}" for server in report.servers), "repairs left"]
    print_table(header, rows or [["(none)", *marks([server.state for server in report.servers]), ""]])
    print()
    for server in report.servers:
        if server.state != "ok":
            print(harmless(f"server {server.index} is {server.state}: {server.error or server.address}"))
    if report.reordered:
        print("The servers are listed in another order than their labels say; the labels are followed.")
    for dataset in report.datasets:
        if dataset.error:
            print(harmless(dataset.error))
    if report.healthy:
        print(
            "Healthy." if report.verified else "Nothing is missing. `xcipher check` also verifies every byte."
        )
    elif report.recoverable:
        spent = any(each.repairs_left == 0 and each.bad_shards for each in report.datasets)
        print(f"All data can be recovered. Run `xcipher {'refresh' if spent else 'repair'}`.")


def _conclude(report: "Report", settings: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(_as_json(report, settings))
    else:
        _draw(report)
    if not report.healthy:
        raise typer.Exit(REPAIRABLE_EXIT_CODE if report.recoverable else UnrecoverableError.exit_code)


def status(vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False) -> None:
    """Draw the servers against the datasets. A large vault is judged by names and sizes."""
    with as_anyone(vault, jobs) as role:
        report = role.status()
    _conclude(report, role.settings, as_json)


def check(
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False
) -> None:
    """Verify every stored byte against the signed manifests."""
    with as_anyone(vault, jobs, scheduler) as role:
        report = role.check()
    _conclude(report, role.settings, as_json)


def _parse_replacements(given: list[str]) -> dict[int, str]:
    replacements: dict[int, str] = {}
    for item in given:
        index, _, url = item.partition("=")
        if (
            not (index.isascii() and index.isdecimal() and len(index) < 4 and url)
            or int(index) in replacements
        ):
            raise InputError("--replace takes INDEX=URL, such as 1=/mnt/new, once for each server.")
        replacements[int(index)] = url
    return replacements


def repair(
    replace: Annotated[
        list[str] | None, typer.Option(metavar="INDEX=URL", help="Move a server to a new store. Repeatable.")
    ] = None,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Rebuild what is lost or damaged. Needs no secret key."""
    replacements = _parse_replacements(replace or [])
    with as_anyone(vault, jobs, scheduler) as role:
        report = role.repair(replacements)
    say(f"Rebuilt {report.rebuilt_shards:,} shard{'s' * (report.rebuilt_shards != 1)}.")
    _conclude(report, role.settings, as_json)
