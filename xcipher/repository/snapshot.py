"""One command's view of a vault. Each dataset is looked up once, and stays as it was found."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar

from xcipher.errors import RefusedError, UnrecoverableError
from xcipher.framing import digest
from xcipher.layout import Layout
from xcipher.repository.history import Copies, Entry, resolve
from xcipher.repository.ledger import Ledger, Record
from xcipher.repository.reading import MAX_STRIKES, Listings, Reading
from xcipher.repository.records import manifest as manifests
from xcipher.repository.records.envelope import Seal
from xcipher.repository.records.manifest import Manifest
from xcipher.repository.records.names import (
    DATASET_ID,
    check_name,
    dataset_id,
    released_manifest_key,
    version_folder,
)
from xcipher.repository.records.segment import MAX_SEGMENT_BYTES, Blob
from xcipher.repository.released import pin_of
from xcipher.repository.roster import Roster
from xcipher.repository.servers import Servers, failures, successes
from xcipher.repository.shards import ShardIO
from xcipher.repository.version import Version
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Result = TypeVar("Result")
READINGS = 4
"""How often something is read again because another machine changed it meanwhile."""

log = logging.getLogger("xcipher")


class Snapshot:
    """Finds datasets, as far as `seal` can read them. A `patient` one hears slow servers out, as writers must.

    `roster` is the signed list that `servers` follow. `suspects` are the servers that were caught listing junk.
    """

    def __init__(
        self,
        servers: Servers,
        roster: Roster | None,
        seal: Seal,
        ledger: Ledger,
        layout: Layout,
        *,
        patient: bool,
    ) -> None:
        self.servers, self.roster, self.seal = servers, roster, seal
        self.ledger, self.layout, self.patient = ledger, layout, patient
        self.io = ShardIO(servers, layout)
        self.suspects: set[int] = set()
        self._entries: dict[str, Entry] = {}
        self._versions: dict[bytes, Version] = {}
        self._manifests: dict[str, dict[str, Manifest]] = defaultdict(dict)
        self._released: dict[str, Copies] = {}

    def on(self, servers: Servers, roster: Roster | None) -> "Snapshot":
        """A new snapshot for the same role."""
        return Snapshot(servers, roster, self.seal, self.ledger, self.layout, patient=self.patient)

    def _listing(self, folder: str, *, is_long: bool = False) -> Listings:
        """The names of each server's files within a folder."""

        def names(_: int, store: Store) -> set[str]:
            return {key.removeprefix(folder) for key in store.list(folder)}

        if is_long and not self.patient:
            return self.servers.ask_enough(names, bool)
        return self.servers.ask_briefly(names, bool, patient=self.patient)

    def _released_copies(self, dataset: str) -> Copies:
        if dataset not in self._released:
            key = released_manifest_key(self.servers.vault, dataset)
            self._released[dataset] = self.servers.ask_briefly(
                lambda _, store: store.get(key, manifests.MAX_MANIFEST_BYTES), bool, patient=self.patient
            )
        return self._released[dataset]

    def reading(
        self, dataset: str, listings: Listings | None = None, strikes: Counter[int] | None = None
    ) -> Reading:
        listings = listings or self._listing(version_folder(self.servers.vault, dataset))
        strikes = Counter() if strikes is None else strikes
        return Reading(
            self.servers, self.seal, self.layout, dataset, listings, strikes, self._manifests[dataset]
        )

    def look(self, dataset: str, name: str = "", *, mine: str = "", thorough: bool = False) -> Entry:
        """The dataset as it is now, which from here on is how this snapshot has it. `mine` is no rival."""
        if thorough:
            self._released.pop(dataset, None)
        return self._resolve(self.reading(dataset), name, mine, thorough)

    def _resolve(self, reading: Reading, name: str, mine: str, thorough: bool) -> Entry:
        dataset = reading.dataset
        record = self.ledger.records.get(dataset) or Record(dataset)
        record, released = replace(record, name=name or record.name), partial(self._released_copies, dataset)
        for again in range(READINGS):
            if again:
                self._released.pop(dataset, None)
                reading = self.reading(dataset, strikes=reading.strikes)
            entry = resolve(reading, record, released, mine=mine if self.patient else None, thorough=thorough)
            # A writer may have replaced the manifest between one server's answer and another's.
            if not reading.vanished and (again or not entry.trouble):
                break
        self.suspects |= {index for index, count in reading.strikes.items() if count >= MAX_STRIKES}
        if entry.forged and dataset not in self._entries:
            log.warning(
                f'ignoring a manifest of "{entry.name}" that an evaluator signed with no right to. '
                "`xcipher repair` removes it."
            )
        self._entries[dataset] = entry = replace(entry, record=self._remember(entry))
        return entry

    def _remember(self, entry: Entry) -> Record:
        record, head = entry.record, entry.head
        if head and head.rank >= record.seen and len(entry.holders()) >= self.servers.quorum:
            record = replace(record, seen=head.rank, deleted=head.inventory.deleted)
            if record.pin is None and head.is_data and head.is_released:
                record = replace(record, pin=pin_of(head, self.layout))
        if record.owned.number:
            record = replace(record, pin=None)
        if entry.dataset in self.ledger.records or any(record.seen) or any(record.owned):
            self.ledger.note(entry.dataset, record)
        return record

    def latest(self, dataset: str) -> Entry:
        """The dataset as it was last looked at."""
        return self._entries[dataset]

    def find(self, name: str) -> Entry:
        dataset = dataset_id(self.seal.catalog_key, name)
        return self._entries.get(dataset) or self.look(dataset, check_name(name))

    def require(self, name: str) -> Version:
        return self.version(entry := self.find(name), entry.require())

    def current(self, entry: Entry) -> Version | None:
        return self.version(entry, entry.head) if entry.head else None

    def version(self, entry: Entry, manifest: Manifest) -> Version:
        """Read a manifest's segments."""
        if manifest.sealed not in self._versions:
            blobs = [blob for segment in manifest.inventory.segments for blob in segment.blobs]
            files = {blob.file: data for blob in blobs if (data := self._blob(entry, blob))}
            self._versions[manifest.sealed] = Version.of(manifest, files, self.seal, self.layout)
        return self._versions[manifest.sealed]

    def _blob(self, entry: Entry, blob: Blob) -> bytes | None:
        def fetch(_: int, store: Store) -> bytes | None:
            key = version_folder(self.servers.vault, entry.dataset) + blob.file
            data = store.get(key, min(blob.size, MAX_SEGMENT_BYTES))
            return data if data and digest(data) == blob.digest else None

        # A listing may have caught the manifest and not what was written just before it.
        listed = entry.files.get(blob.file, ())
        return self.servers.ask_any(
            fetch, sorted(range(self.servers.n), key=lambda index: index not in listed)
        )

    def entries(self, *, thorough: bool = False) -> tuple[Collection[Entry], UnrecoverableError | None]:
        """Every dataset that the servers or the ledger know, by name; and why that may not be all, if so."""
        vault = self.servers.vault
        # Format 1 first: a migration writes the new manifest before it deletes the old.
        released, current = (
            self._listing(f"{vault}/{each}/", is_long=True) for each in ("manifests", "versions")
        )
        silent = failures(released) | failures(current)
        folders: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
        for index, keys in successes(current).items():
            for dataset, _, file in (key.partition("/") for key in keys):
                folders[dataset][index].append(file)
        old: dict[str, set[int]] = defaultdict(set)
        for index, keys in successes(released).items():
            for dataset in keys:
                old[dataset].add(index)

        strikes: Counter[int] = Counter()
        found = []
        for dataset in sorted(filter(DATASET_ID.fullmatch, {*folders, *old, *self.ledger.records})):
            holders = {*folders[dataset], *old[dataset]}
            may_be_invented = dataset not in self.ledger.records and len(holders) <= TOLERATED_LOSSES
            if may_be_invented and all(strikes[index] >= MAX_STRIKES for index in holders):
                continue
            if not old[dataset]:
                self._released[dataset] = {}
            listings: Listings = {
                i: silent.get(i) or folders[dataset].get(i, ()) for i in range(self.servers.n)
            }
            found.append(entry := self._resolve(self.reading(dataset, listings, strikes), "", "", thorough))
            if may_be_invented and not (
                entry.head or entry.invalid or any(".lock" in f for f in entry.files)
            ):
                strikes.update(holders)
        self.suspects |= {index for index, count in strikes.items() if count >= MAX_STRIKES}
        holding = {index for each in (released, current) for index, keys in successes(each).items() if keys}
        return sorted(found, key=lambda entry: entry.name), self.servers.too_few(
            silent, holding, "this vault"
        )

    def has_changed(self, entry: Entry) -> bool:
        """Whether another machine has written the dataset since `entry` was read."""
        self._released.pop(entry.dataset, None)
        return self.look(entry.dataset, thorough=bool(entry.released)).attempt != entry.attempt

    def steadily(self, read: Callable[[], Result], *, repeatable: bool = True) -> Result:
        """Call `read`. Shards that it misses because another machine replaced their dataset are not lost ones."""
        for _ in range(READINGS if repeatable else 1):
            try:
                return read()
            except UnrecoverableError:
                changed = [each.name for each in [*self._entries.values()] if self.has_changed(each)]
                if not changed:
                    raise
        raise RefusedError(f'another machine changed "{changed[0]}" while it was being read. Try again.')
