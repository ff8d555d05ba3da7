"""One command's view of a vault. Each dataset is looked up once, and stays as it was found."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import TypeVar

from xcipher.errors import RefusedError, StoreError, UnrecoverableError
from xcipher.framing import digest
from xcipher.layout import Layout
from xcipher.repository import manifest as manifests
from xcipher.repository.envelope import Seal
from xcipher.repository.history import MAX_STRIKES, Copies, Entry, History, Listings, too_few_servers
from xcipher.repository.ledger import Ledger, Record
from xcipher.repository.manifest import Manifest
from xcipher.repository.names import DATASET_ID, check_name, dataset_id, released_manifest_key, version_folder
from xcipher.repository.released import pin_of
from xcipher.repository.roster import Roster
from xcipher.repository.segment import MAX_SEGMENT_BYTES, Blob
from xcipher.repository.servers import Question, Servers, failures, successes
from xcipher.repository.shards import ShardIO
from xcipher.repository.version import Version
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Result = TypeVar("Result")
_READINGS = 4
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
        self._released: dict[str, Copies] = {}

    def on(self, servers: Servers, roster: Roster | None) -> "Snapshot":
        """A new snapshot for the same role."""
        return Snapshot(servers, roster, self.seal, self.ledger, self.layout, patient=self.patient)

    def _ask(self, question: Question[Result]) -> dict[int, Result | StoreError]:
        if self.patient:
            return self.servers.ask(question, quick=True)
        return self.servers.ask_enough(question, bool)

    def listing(self, folder: str) -> dict[int, dict[str, int] | StoreError]:
        """The sizes of each server's files under a folder, by their names within it."""
        return self._ask(
            lambda _, store: {k.removeprefix(folder): size for k, size in store.list(folder).items()}
        )

    def released_copies(self, dataset: str) -> Copies:
        if dataset not in self._released:
            key = released_manifest_key(self.servers.vault, dataset)
            self._released[dataset] = self._ask(lambda _, store: store.get(key, manifests.MAX_MANIFEST_BYTES))
        return self._released[dataset]

    def history(
        self, dataset: str, listings: Listings | None = None, strikes: Counter[int] | None = None
    ) -> History:
        listings = listings or self.listing(version_folder(self.servers.vault, dataset))
        return History(
            self.servers, self.seal, self.layout, dataset, listings, Counter() if strikes is None else strikes
        )

    def look(self, dataset: str, name: str = "", *, mine: str = "", thorough: bool = False) -> Entry:
        """The dataset as it is now, which from here on is how this snapshot has it. `mine` is no rival."""
        return self._read(dataset, name, None, None, mine, thorough)

    def _read(
        self,
        dataset: str,
        name: str,
        listings: Listings | None,
        strikes: Counter[int] | None,
        mine: str,
        thorough: bool,
    ) -> Entry:
        record = self.ledger.records.get(dataset) or Record(name or dataset)
        record = replace(record, name=name) if name else record
        for again in range(_READINGS):
            if again:
                self._released.pop(dataset, None)
            history = self.history(dataset, None if again else listings, strikes)
            entry = history.entry(record, partial(self.released_copies, dataset), mine, thorough)
            self.suspects |= {index for index, count in history.strikes.items() if count >= MAX_STRIKES}
            # A writer may have replaced the manifest between one server's answer and another's.
            if not (history.vanished or (entry.trouble and not again)):
                break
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
            if record.pin is None and head.is_data and not head.rank.number:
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
        released, current = self.listing(f"{vault}/manifests/"), self.listing(f"{vault}/versions/")
        silent = failures(released) | failures(current)
        folders: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
        for index, keys in successes(current).items():
            for dataset, _, file in (key.partition("/") for key in keys):
                folders[dataset][index].append(file)
        old = {key for keys in successes(released).values() for key in keys}
        strikes: Counter[int] = Counter()
        found = []
        for dataset in sorted(filter(DATASET_ID.fullmatch, {*folders, *old, *self.ledger.records})):
            old_holders = {index for index, keys in successes(released).items() if dataset in keys}
            holders = {*folders[dataset], *old_holders}
            if (
                dataset not in self.ledger.records
                and len(holders) <= TOLERATED_LOSSES
                and holders <= self.suspects
            ):
                continue
            if not old_holders:
                self._released[dataset] = {}
            listings: Listings = {
                i: silent.get(i) or folders[dataset].get(i, ()) for i in range(self.servers.n)
            }
            found.append(entry := self._read(dataset, "", listings, strikes, "", thorough))
            if entry.head is None and self.seal.catalog_key and len(old_holders) <= TOLERATED_LOSSES:
                strikes.update(old_holders)
        held = {
            index for listing in (released, current) for index, keys in successes(listing).items() if keys
        }
        missing = {*silent, *(self.servers.unlabelled - held)}
        trouble = (
            too_few_servers(self.servers, missing, "this vault") if len(missing) > TOLERATED_LOSSES else None
        )
        return sorted(found, key=lambda entry: entry.name), trouble

    def has_changed(self, entry: Entry) -> bool:
        """Whether another machine has written the dataset since `entry` was read."""
        self._released.pop(entry.dataset, None)
        now = self.look(entry.dataset, thorough=bool(entry.released))
        return (now.head and now.head.attempt) != (entry.head and entry.head.attempt)

    def steadily(self, read: Callable[[], Result], *, repeatable: bool = True) -> Result:
        """Call `read`. Shards that it misses because another machine replaced their dataset are not lost ones."""
        for _ in range(_READINGS if repeatable else 1):
            try:
                return read()
            except UnrecoverableError:
                if not (
                    changed := [each.name for each in [*self._entries.values()] if self.has_changed(each)]
                ):
                    raise
        raise RefusedError(f'another machine changed "{changed[0]}" while it was being read. Try again.')
