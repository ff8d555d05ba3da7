"""status, check, repair, rollback, auditor and audit."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from xcipher.cli.options import (
    AllowDegraded,
    Jobs,
    Json,
    Name,
    Scheduler,
    VaultPath,
    as_anyone,
    as_owner,
    has_owner,
    parse_stores,
)
from xcipher.cli.storage import report_stored
from xcipher.cli.terminal import harmless, print_json, print_table, say
from xcipher.errors import InputError, UnrecoverableError

if TYPE_CHECKING:
    from xcipher.repository.health.report import AuditReport, Report

REPAIRABLE_EXIT_CODE = 3
_SHARES = (0.001, 0.01, 0.1)
_COLOURS = {"ok": "green", "lost": "bold red", "damaged": "bold yellow", "unreachable": "bold magenta"}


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
    for error in [report.error] if report.error else [each.error for each in report.datasets if each.error]:
        print(harmless(error))
    if report.healthy:
        print("Healthy." if report.verified else "No damage was found. `xcipher check` verifies every byte.")
    elif report.recoverable:
        spent = any(each.repairs_left == 0 and each.bad_shards for each in report.datasets)
        print(f"All data can be recovered. Run `xcipher {'refresh' if spent else 'repair'}`.")


def _conclude(report: "Report", more: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json({"healthy": report.healthy, "recoverable": report.recoverable, **asdict(report), **more})
    else:
        _draw(report)
    if not report.healthy:
        raise typer.Exit(REPAIRABLE_EXIT_CODE if report.recoverable else UnrecoverableError.exit_code)


def status(vault: VaultPath = "vault", jobs: Jobs = None, as_json: Json = False) -> None:
    """Draw the servers against the datasets. A large vault is judged by names and sizes."""
    with as_anyone(vault, jobs) as role:
        report = role.status()
    _conclude(report, {"settings": role.settings}, as_json)


def check(
    vault: VaultPath = "vault", jobs: Jobs = None, scheduler: Scheduler = None, as_json: Json = False
) -> None:
    """Verify every stored byte against the signed manifests."""
    with as_anyone(vault, jobs, scheduler) as role:
        report = role.check()
    _conclude(report, {"settings": role.settings}, as_json)


def repair(
    replace: Annotated[
        list[str] | None, typer.Option(metavar="INDEX=URL", help="Move a server to a new store. Repeatable.")
    ] = None,
    accept_servers: Annotated[
        bool,
        typer.Option("--accept-servers", help="Follow a move that needs this machine's own credentials."),
    ] = False,
    read_all: Annotated[
        bool, typer.Option("--read-all", help="Fetch and verify every byte here, also from chunk servers.")
    ] = False,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: Json = False,
) -> None:
    """Rebuild what is lost or damaged. Needs no secret key."""
    replacements = parse_stores(replace, "--replace")
    with as_anyone(vault, jobs, scheduler) as role:
        report = role.repair(replacements, accept_servers=accept_servers, read_all=read_all)
    say(f"Rebuilt {report.rebuilt_shards:,} shard{'s' * (report.rebuilt_shards != 1)}.")
    _conclude(report, {"settings": role.settings}, as_json)


def rollback(
    name: Name,
    allow_degraded: AllowDegraded = False,
    vault: VaultPath = "vault",
    jobs: Jobs = None,
    as_json: Json = False,
) -> None:
    """Fall back on the newest version of a dataset that can be recovered."""
    with as_owner(vault, jobs) as owner:
        report_stored(owner.rollback(name, allow_degraded=allow_degraded).last_seen, as_json, verb="Kept")


def auditor(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="DIR/auditor is written.")],
    store: Annotated[
        list[str] | None, typer.Option(metavar="INDEX=URL", help="A read-only address, for S3. Repeatable.")
    ] = None,
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Write all that a third party needs to audit the servers."""
    with as_owner(vault) as owner:
        owner.auditor(folder, stores=parse_stores(store, "--store"))
    say(f"Wrote {Path(folder) / 'auditor'}. Whoever has it runs `xcipher audit --vault {folder}`.")
    if as_json:
        print_json({"auditor": str(Path(folder) / "auditor")})


def _run_audit(name: str | None, sample: int | None, vault: str) -> "AuditReport":
    if has_owner(vault):
        with as_owner(vault) as owner:
            return owner.audit(name, sample=sample)
    if not (Path(vault) / "auditor").is_dir():
        raise InputError(
            f"an audit takes a tag key, and {vault} has neither owner/ nor auditor/. See `xcipher auditor`."
        )
    from xcipher.vault.auditor import Auditor

    return Auditor(vault).audit(name, sample=sample)


def audit(
    name: Annotated[str | None, typer.Argument(help="Default: every dataset.")] = None,
    sample: Annotated[
        int | None, typer.Option(metavar="N", help="Challenge only N cells, drawn at random.")
    ] = None,
    vault: VaultPath = "vault",
    as_json: Json = False,
) -> None:
    """Have the servers prove that they hold every cell."""
    report = _run_audit(name, sample, vault)
    chances = {f"{share:.1%}": report.detection(share) for share in _SHARES}
    if not as_json:
        print(f"Challenged {report.challenged:,} of {report.cells:,} cells.")
        for share, chance in chances.items() if report.challenged < report.cells else ():
            print(f"Damage to {share} of the cells is found with probability {chance:.4f}.")
        for each in report.not_audited:
            print(
                harmless(
                    f'"{each}" is not audited, wholly or in part: format 1, results and the column layout have no tags.'
                )
            )
    _conclude(report, {"detection": chances}, as_json)
