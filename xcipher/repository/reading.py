"""Opening the files that the servers list in a dataset's folder, at a bounded cost however much junk is among them."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from xcipher.errors import IntegrityError, StoreError, WrongKeyError
from xcipher.layout import Layout
from xcipher.repository.locks import LOCK, MAX_NOTE_BYTES, RECEIPT, open_note
from xcipher.repository.records import manifest as manifests
from xcipher.repository.records.envelope import Seal
from xcipher.repository.records.manifest import ForgedError, Manifest
from xcipher.repository.records.names import ATTEMPT, number_of, version_folder
from xcipher.repository.servers import Servers, failures, successes
from xcipher.repository.version import open_manifest
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Opened = TypeVar("Opened")
Listings = Mapping[int, Collection[str] | StoreError]
MAX_STRIKES = 8
"""A server that has listed so many things of its own invention is no longer believed on its own."""

RELEASED = "released"
"""Stands for the manifest of format 1 among the names of files."""


@dataclass
class Reading:
    """One listing of a dataset's folder, and what became of the files that were opened.

    `files` has the servers that list each. `known` are manifests that need not be fetched again, by attempt. A file
    that `vanished` shows that a writer was at work.
    """

    servers: Servers
    seal: Seal
    layout: Layout
    dataset: str
    listings: Listings
    strikes: Counter[int]
    known: dict[str, Manifest]
    forged: set[str] = field(default_factory=set)
    invalid: set[str] = field(default_factory=set)
    vanished: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.silent = failures(self.listings)
        self.files: dict[str, list[int]] = defaultdict(list)
        for index, files in successes(self.listings).items():
            for file in files:
                self.files[file].append(index)

    def is_real(self, file: str) -> bool:
        """Whether more servers list it, or are silent, than can be at fault. So they have not invented it."""
        return len({*self.files[file], *self.silent}) > TOLERATED_LOSSES

    def _order(self, attempt: str) -> tuple[int, int, str]:
        """Two attempts share a number only if a lock was deleted. The one that took effect has swept the other."""
        traces = (self.files.get(f"{attempt}.{kind}", ()) for kind in ("receipt", "0.segment"))
        return number_of(attempt), sum(map(len, traces)), attempt

    def attempts(self, kind: str) -> Iterator[str]:
        """Those with a file of that kind, the highest first."""
        names = (file.removesuffix(f".{kind}") for file in self.files if file.endswith(f".{kind}"))
        for attempt in sorted(filter(ATTEMPT.fullmatch, names), key=self._order, reverse=True):
            file = f"{attempt}.{kind}"
            if self.is_real(file) or any(self.strikes[index] < MAX_STRIKES for index in self.files[file]):
                yield attempt

    def _copy(
        self, file: str, limit: int, parse: Callable[[bytes], Opened], index: int, store: Store
    ) -> Opened | None:
        try:
            data = store.get(version_folder(self.servers.vault, self.dataset) + file, limit)
            if data is not None:
                return parse(data)
            self.vanished.add(file)
        except StoreError as error:
            self.silent[index] = error
            return None
        except ForgedError:
            self.forged.add(file)
        except (IntegrityError, WrongKeyError):
            self.invalid.add(file)
        self.strikes[index] += not self.is_real(file)
        return None

    def _vindicate(self, file: str) -> None:
        """One good copy is enough."""
        for failed in (self.invalid, self.forged, self.vanished):
            failed.discard(file)

    def _open(self, file: str, limit: int, parse: Callable[[bytes], Opened]) -> Opened | None:
        if opened := self.servers.ask_any(partial(self._copy, file, limit, parse), self.files[file]):
            self._vindicate(file)
        return opened

    def manifest(self, attempt: str) -> Manifest | None:
        def parse(data: bytes) -> Manifest:
            if (manifest := open_manifest(self.seal, self.layout, data, self.dataset)).attempt != attempt:
                raise IntegrityError("the manifest is that of another version.")
            self.known[attempt] = manifest
            return manifest

        return self.known.get(attempt) or self._open(
            f"{attempt}.manifest", manifests.MAX_MANIFEST_BYTES, parse
        )

    def has_receipt(self, attempt: str) -> bool:
        parse = partial(open_note, self.seal, RECEIPT, dataset=self.dataset, attempt=attempt)
        return self._open(f"{attempt}.receipt", MAX_NOTE_BYTES, parse) is not None

    def renewal(self, attempt: str) -> float | None:
        """When that attempt last renewed its lock. One that has just been released still counts, as expired."""
        file, parse = (
            f"{attempt}.lock",
            partial(open_note, self.seal, LOCK, dataset=self.dataset, attempt=attempt),
        )
        copies = self.servers.ask(
            partial(self._copy, file, MAX_NOTE_BYTES, parse), self.files[file], quick=True
        )
        if times := [note.time for note in successes(copies).values() if note]:
            self._vindicate(file)
            return max(times) if all(times) else 0  # A server that was away has missed the expiry.
        return 0 if file in self.vanished and self.is_real(file) else None

    def released(self, copies: Collection[bytes]) -> list[Manifest]:
        """The valid manifests of format 1 among these, the newest first. An auditor can open none."""
        opened = []
        for copy in set(copies) if self.seal.catalog_key else ():
            with suppress(IntegrityError, WrongKeyError):
                try:
                    opened.append(open_manifest(self.seal, self.layout, copy, self.dataset))
                except ForgedError:
                    self.forged.add(RELEASED)
        of_format_1 = (each for each in opened if each.is_released)
        return sorted(of_format_1, key=lambda each: (each.rank, each.sealed), reverse=True)
