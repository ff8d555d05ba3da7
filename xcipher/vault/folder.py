"""A role's folder on this machine, and the way from it to a snapshot of the servers."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from xcipher.errors import InputError, IntegrityError, StoreError, WrongKeyError, XCipherError
from xcipher.files import write_file
from xcipher.query.limits import noise_explained
from xcipher.repository.labels import Labels, roll_call
from xcipher.repository.ledger import Ledger
from xcipher.repository.records.envelope import Seal
from xcipher.repository.roster import Roster, enrol, newest_roster, open_roster
from xcipher.repository.servers import Servers, failures
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import RESTORE_ADVICE
from xcipher.stores import describe, uses_own_credentials
from xcipher.vault.keys.config import EVALUATOR, OWNER, PRIVATE, ROSTER_FILE, Config, locked

Purpose = Literal["read", "inspect", "write", "repair"]
"""A reader does not wait for slow servers. A writer has the folder alone. Only a repair adopts any store."""

_INSIDE = re.compile(r"servers/[0-9]+")
log = logging.getLogger("xcipher")


class PendingError(StoreError):
    """A server has moved to an address that the owner has not accepted."""


def pending_in(servers: Servers) -> dict[int, StoreError]:
    return {index: error for index, error in servers.down.items() if isinstance(error, PendingError)}


@contextmanager
def evaluator_files() -> Iterator[None]:
    try:
        yield
    except (IntegrityError, FileNotFoundError) as error:
        cause = error.message if isinstance(error, IntegrityError) else f"{error.filename} is missing."
        raise IntegrityError(f"{cause}\n{RESTORE_ADVICE}") from None


@dataclass
class _Route:
    """The addresses in use, as they are saved, and the roster that they follow. The `pending` are not contacted."""

    config: Config
    roster: Roster | None
    pending: dict[int, StoreError] = field(default_factory=dict)


@dataclass(frozen=True)
class VaultFolder:
    """`roles` are the subfolders that may be read. The last is this role's own, and the only one that is trusted."""

    path: Path
    roles: tuple[str, ...]

    def _folders(self) -> list[Path]:
        return [self.path / role for role in self.roles if (self.path / role).is_dir()]

    def _configs(self) -> list[Config]:
        if not (self.path / self.roles[-1]).is_dir():
            raise InputError(
                f"there is no {self.roles[-1]}/ folder in {self.path}. Run `xcipher init`, or pass --vault."
            )
        copies = []
        for folder in self._folders():
            with evaluator_files() if folder.name == EVALUATOR else ExitStack():
                copies.append(Config.load(folder))
        if len({copy.id for copy in copies}) > 1:
            raise WrongKeyError(
                f"wrong key: owner/ and evaluator/ in {self.path} belong to different vaults."
            )
        return copies

    def config(self) -> Config:
        return self._configs()[-1]

    def _roster(self, folder: Path, seal: Seal, n: int) -> Roster | None:
        with suppress(OSError, XCipherError):  # The servers have it too.
            return open_roster(seal, (folder / ROSTER_FILE).read_bytes(), n)
        return None

    def spelling(self, addresses: Sequence[str]) -> tuple[str, ...]:
        """Addresses as they are saved: the folders inside the vault by relative paths, so that it can be moved."""
        prefix = f"{self.path}/"
        return tuple(
            each.removeprefix(prefix) if _INSIDE.fullmatch(each.removeprefix(prefix)) else each
            for each in addresses
        )

    def remember(self, addresses: Sequence[str], roster: Roster | None) -> None:
        """Save where the servers are, in every role's folder."""
        copies = self._configs()
        config = replace(copies[-1], servers=self.spelling(addresses))
        for folder, copy in zip(self._folders(), copies, strict=True):
            if copy != config:
                config.save(folder)
            path = folder / ROSTER_FILE
            if roster and not (path.exists() and path.read_bytes() == roster.sealed):
                write_file(path, roster.sealed, PRIVATE)

    def _call(self, route: _Route, patient: bool) -> tuple[Servers, Labels]:
        listed = route.config.addresses(self.path)
        servers = Servers(route.config.id, listed, route.pending)
        if patient:
            servers.forget_failures(range(servers.n))
        servers, labels = roll_call(servers, patient=patient)
        servers.reordered = list(servers.addresses) != listed
        return servers, labels

    def _objection(self, address: str, *, signed: bool, accept: bool) -> str:
        """Why this role does not follow a move to that address unasked, if so."""
        if not address:
            return "it has moved. Ask the owner for a new auditor/ folder"
        is_plain = "://" in address or Path(address).is_absolute() or _INSIDE.fullmatch(address)
        if accept or OWNER not in self.roles or (signed and is_plain and not uses_own_credentials(address)):
            return ""
        why = "which would use this machine's credentials" if signed else "by a move that nobody signed"
        return f"it has moved to {describe(address)}, {why}. To agree, run `xcipher repair --accept-servers`"

    def _move(
        self, route: _Route, servers: Servers, moves: dict[int, str], *, signed: bool, accept: bool
    ) -> None:
        saved = list(self.spelling(servers.addresses))
        route.pending = {i: error for i, error in pending_in(servers).items() if i not in moves}
        for index, address in moves.items():
            if address in saved:
                continue
            if objection := self._objection(address, signed=signed, accept=accept):
                log.warning(f"server {index} is not used: {objection}")
                route.pending[index] = PendingError(objection)
            else:
                log.warning(f"server {index} has moved from {describe(saved[index])} to {describe(address)}")
                saved[index] = address
        route.config = replace(route.config, servers=tuple(saved))

    def _follow(self, seal: Seal, *, patient: bool, accept: bool, tidy: bool) -> tuple[Servers, _Route, bool]:
        """The servers after every signed move, and whether to save that. To `tidy` is to save any difference."""
        *others, config = self._configs()
        if seal.vault != config.id:
            raise WrongKeyError(
                f"wrong key: {self.path} now holds another vault than the one that was opened."
            )
        *offered, known = (self._roster(folder, seal, len(config.servers)) for folder in self._folders())
        route = _Route(config, known)
        servers, labels = self._call(route, patient)
        # X-Cipher 0.1 let an evaluator move servers in its own file alone.
        for other in (each for each in others if known is None and each.serial > config.serial):
            self._move(route, servers, dict(enumerate(other.servers)), signed=False, accept=accept)
            servers, labels = self._call(route, patient)
        while True:
            newest = newest_roster(servers, labels, seal, route.roster)
            for each in offered:
                newest = each if each and each.is_after(newest) else newest
            if newest is None or newest == route.roster:
                break
            moves, route.roster = newest.moves_since(route.roster), newest
            self._move(route, servers, moves, signed=True, accept=accept)
            servers, labels = self._call(route, patient)
        has_moved = route != _Route(config, known)
        is_untidy = (
            servers.reordered
            or any(each != config for each in others)
            or any(each != known for each in offered)
        )
        return servers, route, has_moved or (is_untidy and tidy)

    def _prepare_writing(self, servers: Servers, route: _Route, purpose: Purpose) -> None:
        for half_written in [part for folder in self._folders() for part in folder.glob("*.part")]:
            half_written.unlink()
        saved = self.spelling(servers.addresses)
        inside = {index for index in servers.unlabelled if _INSIDE.fullmatch(saved[index])}
        servers.down |= failures(servers.ask(partial(enrol, servers.vault, route.roster), inside))
        servers.unlabelled -= inside - set(servers.down)
        if purpose == "write":
            advice = (
                "has no label of this vault. Mount its disk, or if it is new or wiped, run `xcipher repair`"
            )
            unknown = {
                i: StoreError(f"{describe(servers.addresses[i])} {advice}") for i in servers.unlabelled
            }
            servers.down = unknown | servers.down

    @contextmanager
    def snapshot(self, seal: Seal, purpose: Purpose = "read", *, accept: bool = False) -> Iterator[Snapshot]:
        """With `accept`, follow also the moves that need the owner's consent."""
        writes = purpose in ("write", "repair")
        with locked(self.path, exclusive=writes), noise_explained():
            ledger = Ledger(self._folders())
            servers, route, is_outdated = self._follow(
                seal, patient=purpose != "read", accept=accept, tidy=writes
            )
            if is_outdated and not route.pending:
                with suppress(
                    OSError
                ):  # A folder that is read-only or full follows the servers again next time.
                    self.remember(servers.addresses, route.roster)
                    servers.reordered = False
            if writes:
                self._prepare_writing(servers, route, purpose)
            try:
                yield Snapshot(
                    servers, route.roster, seal, ledger, route.config.layout, patient=purpose != "read"
                )
            finally:
                ledger.save_if_possible()
