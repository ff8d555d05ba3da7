"""Finding a dataset's current version among what the servers list, some of which may be stale, forged or junk."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

from xcipher.errors import InputError, IntegrityError, StoreError, UnrecoverableError, WrongKeyError
from xcipher.layout import Layout
from xcipher.repository import manifest as manifests
from xcipher.repository.envelope import Seal
from xcipher.repository.ledger import Record
from xcipher.repository.locks import LOCK, MAX_NOTE_BYTES, RECEIPT, Standing, open_note
from xcipher.repository.manifest import ForgedError, Manifest
from xcipher.repository.names import ATTEMPT, Rank, number_of, version_folder
from xcipher.repository.released import Pin, pin_of
from xcipher.repository.servers import Servers, failures, name_servers, successes
from xcipher.repository.version import open_manifest
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Opened = TypeVar("Opened")
Listings = Mapping[int, Collection[str] | StoreError]
Copies = Mapping[int, bytes | StoreError | None]
MAX_STRIKES = 8
"""A server that has listed so many things of its own invention is no longer believed on its own."""

RELEASED = "released"
"""Stands for the manifest of format 1 among the names of files."""


@dataclass(frozen=True)
class Entry:
    """What the servers say of one dataset.

    `files` has the servers that list each file of its folder, and `released` their manifests of format 1. `forged`
    and `invalid` are files that were ignored: signed by an evaluator that had no right to, or not signed at all.
    """

    dataset: str
    record: Record
    head: Manifest | None
    standing: Standing
    files: Mapping[str, Collection[int]]
    released: Mapping[int, bytes]
    silent: Mapping[int, StoreError]
    forged: Collection[str]
    invalid: Collection[str]
    trouble: UnrecoverableError | None

    @property
    def name(self) -> str:
        return self.record.name

    @property
    def live(self) -> Manifest | None:
        """The manifest, or None if there is no such dataset. Raises if there is one that cannot be read."""
        if self.trouble:
            raise self.trouble
        return None if self.head is None or self.head.inventory.deleted else self.head

    @property
    def is_listed(self) -> bool:
        return not self.record.deleted if self.trouble else self.live is not None

    def require(self) -> Manifest:
        if (manifest := self.live) is None:
            raise InputError(f'there is no dataset "{self.name}". `xcipher ls` lists them.')
        return manifest

    def holders(self) -> Collection[int]:
        """The servers that have the current manifest."""
        if self.head is None or self.head.rank.number:
            return self.files.get(f"{self.head.attempt}.manifest", ()) if self.head else ()
        return [index for index, copy in self.released.items() if copy == self.head.sealed]

    def was_cut_short(self, intent: str) -> list[str]:
        """This folder's attempts at `intent` that took effect, although their commands did not get to say so."""
        lineage = (self.head.attempt, *self.head.inventory.ancestors) if self.head else ()
        return [attempt for attempt in lineage if self.record.unfinished.get(attempt) == intent]


@dataclass
class History:
    """One reading of a dataset's folder. If a file `vanished` meanwhile, a writer was at work: read again."""

    servers: Servers
    seal: Seal
    layout: Layout
    dataset: str
    listings: Listings
    strikes: Counter[int]
    vanished: bool = False
    _forged: set[str] = field(default_factory=set)
    _invalid: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._silent = failures(self.listings)
        self._files: dict[str, list[int]] = defaultdict(list)
        for index, files in successes(self.listings).items():
            for file in files:
                self._files[file].append(index)

    def _attempts(self, kind: str) -> Iterator[str]:
        """Those with a file of that kind, the highest first."""
        names = (file.removesuffix(f".{kind}") for file in self._files if file.endswith(f".{kind}"))
        for attempt in sorted(
            filter(ATTEMPT.fullmatch, names), key=lambda a: (number_of(a), a), reverse=True
        ):
            if self._believed(self._files[f"{attempt}.{kind}"]):
                yield attempt

    def _believed(self, holders: Collection[int]) -> bool:
        return len(holders) > TOLERATED_LOSSES or any(self.strikes[index] < MAX_STRIKES for index in holders)

    def _copy(
        self, file: str, limit: int, parse: Callable[[bytes], Opened], index: int, store: Store
    ) -> Opened | None:
        try:
            if (
                data := store.get(version_folder(self.servers.vault, self.dataset) + file, limit)
            ) is not None:
                return parse(data)
            self.vanished = True
        except StoreError as error:
            self._silent[index] = error
            return None
        except ForgedError:
            self._forged.add(file)
        except (IntegrityError, WrongKeyError):
            self._invalid.add(file)
        self.strikes[index] += len(self._files[file]) <= TOLERATED_LOSSES
        return None

    def _open(self, file: str, limit: int, parse: Callable[[bytes], Opened]) -> Opened | None:
        opened = self.servers.ask_any(partial(self._copy, file, limit, parse), self._files[file])
        if opened is not None:
            self._invalid.discard(file)
            self._forged.discard(file)
        return opened

    def _manifest(self, attempt: str) -> Manifest | None:
        def parse(data: bytes) -> Manifest:
            if (manifest := open_manifest(self.seal, self.layout, data, self.dataset)).attempt != attempt:
                raise IntegrityError("the manifest is that of another version.")
            return manifest

        return self._open(f"{attempt}.manifest", manifests.MAX_MANIFEST_BYTES, parse)

    def manifests(self) -> Iterator[Manifest]:
        """Every valid manifest of format 2, the newest first."""
        return filter(None, map(self._manifest, self._attempts("manifest")))

    def _owned(self, record: Record) -> Rank:
        """The newest version that the owner is known to have stored."""
        for attempt in self._attempts("receipt"):
            if number_of(attempt) <= record.owned.number:
                break
            parse = partial(open_note, self.seal, RECEIPT, dataset=self.dataset, attempt=attempt)
            if self._open(f"{attempt}.receipt", MAX_NOTE_BYTES, parse):
                return Rank(number_of(attempt))
        return record.owned

    def _locks(self, head: Manifest | None, mine: str) -> dict[str, float]:
        locks, newest = {}, head.rank.number if head else 0
        for attempt in self._attempts("lock"):
            holders = self._files[file := f"{attempt}.lock"]
            is_left_over = head and attempt == head.attempt and len(holders) <= TOLERATED_LOSSES
            if attempt != mine and number_of(attempt) >= newest and not is_left_over:
                parse = partial(open_note, self.seal, LOCK, dataset=self.dataset, attempt=attempt)
                copies = self.servers.ask(partial(self._copy, file, MAX_NOTE_BYTES, parse), holders)
                if times := [note.time for note in successes(copies).values() if note]:
                    locks[attempt] = max(times)
                    self._invalid.discard(file)
        return locks

    def released_manifests(self, copies: Collection[bytes], record: Record) -> list[Manifest]:
        """Every valid manifest of format 1, the newest first."""
        opened = []
        for copy in set(copies) if self.seal.catalog_key else ():
            try:
                manifest = open_manifest(self.seal, self.layout, copy, self.dataset)
            except ForgedError:
                self._forged.add(RELEASED)
            except (IntegrityError, WrongKeyError):
                continue
            else:
                opened += (
                    [manifest] if not manifest.rank.number and manifest.attempt not in record.void else []
                )
        return sorted(opened, key=lambda manifest: (manifest.rank, manifest.sealed), reverse=True)

    def keeps(self, pin: Pin | None, manifest: Manifest | None) -> bool:
        """Whether a manifest leaves alone what the owner is known to have stored in format 1."""
        if pin is None or (manifest and manifest.by_owner):
            return True
        return bool(manifest and manifest.is_data and pin_of(manifest, self.layout, pin) == pin)

    def _is_rightful(self, manifest: Manifest, record: Record) -> bool:
        return manifest.owned_rank >= record.owned and self.keeps(record.pin, manifest.owners)

    def _pinned(self, record: Record, released: list[Manifest]) -> Record:
        """The record, with what these manifests of format 1 show the owner to have stored."""
        signed = next((each for each in released if each.by_owner and each.rank >= record.seen), None)
        if record.owned.number or signed is None or signed.rank <= record.owned:
            return record
        return replace(record, pin=pin_of(signed, self.layout) if signed.is_data else None)

    def entry(
        self, record: Record, released: Callable[[], Copies], mine: str = "", thorough: bool = False
    ) -> Entry:
        """`released` fetches the copies of format 1, which matter only to a `thorough` reading or with no successor."""
        record = replace(record, owned=self._owned(record))
        head, copies, published, unreadable = None, {}, record.seen.number, False
        old: list[Manifest] = []
        if thorough or not record.owned.number:
            answers = released()
            self._silent |= failures(answers)
            copies = {index: copy for index, copy in successes(answers).items() if copy is not None}
            record = self._pinned(record, old := self.released_manifests(copies.values(), record))
        for attempt in self._attempts("manifest"):
            manifest, file = self._manifest(attempt), f"{attempt}.manifest"
            if manifest is None and file not in self._forged:
                # So many servers cannot all have invented it: it is damaged everywhere, or of a later format.
                if file in self._invalid and len({*self._files[file], *self._silent}) > TOLERATED_LOSSES:
                    unreadable, published = True, max(published, number_of(attempt))
            elif manifest and self._is_rightful(manifest, record):
                head = manifest
                break
            elif manifest and not manifest.by_owner and manifest.rank > record.owned:
                self._forged.add(file)
        for manifest in old:
            superseded = head is not None and manifest.rank <= head.inventory.supersedes
            if not self._is_rightful(manifest, record) and not manifest.by_owner and not superseded:
                self._forged.add(RELEASED)
            elif head is None and self._is_rightful(manifest, record):
                head = manifest
        if head and head.rank < max(record.seen, record.owned):
            head = None
        if head and head.attempt != mine:
            published = max(published, head.rank.number)
        unreadable |= (
            head is None and bool(self.seal.catalog_key) and not old and len(copies) > TOLERATED_LOSSES
        )
        standing = Standing(self._locks(head, mine), max(published, record.owned.number))
        record = replace(record, name=head.name or record.name) if head else record
        trouble = self._trouble(record, head, copies, unreadable)
        return Entry(
            self.dataset, record, head, standing, dict(self._files), copies, self._silent,
            self._forged, self._invalid, trouble,
        )  # fmt: skip

    def _trouble(
        self, record: Record, head: Manifest | None, copies: Collection[int], unreadable: bool
    ) -> UnrecoverableError | None:
        blank = self.servers.unlabelled - {
            *copies,
            *(index for held in self._files.values() for index in held),
        }
        if len(missing := {*self._silent, *blank}) > TOLERATED_LOSSES:
            return too_few_servers(self.servers, missing, f'"{record.name}"')
        if unreadable or (head is None and not record.deleted and any(max(record.seen, record.owned))):
            return UnrecoverableError(
                f'no server has the newest manifest of "{record.name}": every copy is missing, damaged, rolled back or '
                "from a later X-Cipher.\nBring back a server that has it, then run `xcipher repair`; return to an "
                "older version with `xcipher rollback`; or give it up with `xcipher rm`."
            )
        return None


def too_few_servers(servers: Servers, missing: Collection[int], what: str) -> UnrecoverableError:
    cause = next(
        (f"\nServer {i}: {servers.down[i].message}" for i in sorted(missing) if i in servers.down), ""
    )
    return UnrecoverableError(
        f"{len(missing)} of {servers.n} servers are lost or cannot be reached for {what} ({name_servers(missing)}), "
        f"and it takes {servers.quorum}.\nBring them back, then try again.{cause}"
    )
