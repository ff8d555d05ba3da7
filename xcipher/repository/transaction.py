"""The one order of writes. Wherever it is cut short, and whatever other machines do, a dataset is whole or absent.

1. Lock the dataset, and read its current version.   2. Write shards and segments, under this attempt's name.
3. See that they are there, and write the manifest.   4. See that no rival ranks higher. Only now has it taken effect.
5. Delete what has become useless, and unlock.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from xcipher.errors import RefusedError, StoreError, XCipherError
from xcipher.framing import digest
from xcipher.layout.codecs import Codec
from xcipher.repository.history import Entry
from xcipher.repository.labels import roll_call
from xcipher.repository.ledger import Record
from xcipher.repository.locks import RECEIPT, Lock, Note, Standing, Watch, seal_note
from xcipher.repository.manifest import Inventory, Meaning, seal_manifest
from xcipher.repository.names import Rank, check_name, dataset_id, number_of, shard_folder, version_folder
from xcipher.repository.roster import newest_roster
from xcipher.repository.segment import Array, Blob, SegmentRef, Stripe, seal_segment
from xcipher.repository.servers import explain, failures, successes
from xcipher.repository.shards import Place, Written, beyond_repair, stored_bytes
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.sweep import Stock, listed_faults, sweep, take_stock
from xcipher.repository.version import Version, open_manifest
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

ANCESTORS_KEPT = 64
REMOVAL, REPAIR = "remove", "repair"
log = logging.getLogger("xcipher")


class Transaction:
    """One attempt at changing a dataset, under its lock. `entry` is the dataset as it was once locked.

    `tolerance` is the number of servers that may fail. `errors` has those that did, and `leftovers` those that
    failed only after the change had taken effect.
    """

    def __init__(self, snapshot: Snapshot, dataset: str, name: str, intent: str, tolerance: int) -> None:
        self._snapshot, self._servers, self._intent, self._tolerance = (
            snapshot,
            snapshot.servers,
            intent,
            tolerance,
        )
        self._folder = version_folder(snapshot.servers.vault, dataset)
        self._files: dict[str, bytes] = {}
        self._published = self._settled = False
        self.dataset, self.name, self.attempt = dataset, name, ""
        self.errors: dict[int, StoreError] = {}
        self.leftovers: dict[int, StoreError] = {}
        self.tolerate(self._servers.down)
        watch = Watch(
            f'"{name}"', dead=set(self._record.unfinished)
        )  # The folder's own lock shows that they ended.
        self._lock = Lock.acquire(self._servers, snapshot.seal, dataset, watch, self._look, self._begin)

    @property
    def _record(self) -> Record:
        return self._snapshot.ledger.records.get(self.dataset) or Record(self.name)

    def _note(self, record: Record) -> None:
        self._snapshot.ledger.note(self.dataset, record)
        if (
            self._intent == REMOVAL or self._settled
        ):  # The ledger may share the full disk that a removal frees.
            self._snapshot.ledger.save_if_possible()
        else:
            self._snapshot.ledger.save()

    def _without(self, *attempts: str) -> dict[str, str]:
        return {
            attempt: intent for attempt, intent in self._record.unfinished.items() if attempt not in attempts
        }

    def _begin(self, attempt: str) -> None:
        self._note(replace(self._record, unfinished=self._without(self.attempt) | {attempt: self._intent}))
        self.attempt = attempt

    def _look(self, mine: str) -> Standing:
        self.entry: Entry = self._snapshot.look(self.dataset, self.name, mine=mine)
        self.tolerate(self.entry.silent)
        return self.entry.standing

    def tolerate(self, errors: Mapping[int, StoreError]) -> None:
        self.errors |= errors
        if len(self.errors) > self._tolerance:
            outcome = "may be in either state, and is whole" if self._published else "was left as it was"
            advice = (
                ""
                if self._tolerance
                else f", or pass --allow-degraded to do without {TOLERATED_LOSSES} servers"
            )
            raise StoreError(
                f'{explain(self.errors)}.\n"{self.name}" {outcome}. Mend that and try again{advice}.'
            )

    def open(self) -> None:
        """Finish locking. A removal needs no lock, since it rests on nothing, and a full store takes none."""
        if self._intent != REMOVAL:
            self.tolerate(self._lock.errors)
        snapshot = self._snapshot
        # Whoever moves a server writes the roster and then looks for locks, so one of us sees the other.
        if (
            newest_roster(*roll_call(self._servers, patient=True), snapshot.seal, snapshot.roster)
            != snapshot.roster
        ):
            raise RefusedError(
                f'another machine has just moved a server. "{self.name}" was left as it was; try again.'
            )

    def place(self, array: int, index: int) -> Place:
        return Place(self.dataset, self.name, array, index)

    def stripe(self, codec: Codec, written: Mapping[int, Written]) -> Stripe:
        """The stripe whose shards this attempt wrote."""
        self.tolerate({column: each.error for column, each in written.items() if each.error})
        refs = tuple(written[column].ref for column in sorted(written))
        return Stripe(codec.encoding, codec.length, codec.noise, refs, codec.seed.hex())

    def blob(self, arrays: Sequence[Array]) -> Blob:
        data, file = (
            seal_segment(self._snapshot.seal, tuple(arrays)),
            f"{self.attempt}.{len(self._files)}.segment",
        )
        self._files[file] = data
        return Blob(file, digest(data), len(data))

    def segment(self, arrays: Sequence[Array]) -> SegmentRef:
        return SegmentRef(self.blob(arrays), len(arrays), stored_bytes(arrays, self._snapshot.layout))

    def claim(self, arrays: Sequence[Array]) -> None:
        """Remember that these results were computed beside the owner's key, from nothing but its own data."""
        self._snapshot.ledger.note(
            self.dataset, replace(self._record, own=(*self._record.own, *(a.fingerprint for a in arrays)))
        )

    def commit(
        self,
        meaning: Meaning,
        segments: Sequence[SegmentRef] = (),
        *,
        computed: bool = False,
        deleted: bool = False,
        reusing: Version | None = None,
    ) -> Version:
        """Make this the dataset. Segments that this attempt did not write are those of `reusing`."""
        snapshot, head = self._snapshot, self.entry.head
        ancestors = (head.attempt, *head.inventory.ancestors)[:ANCESTORS_KEPT] if head else ()
        inventory = Inventory(
            self.dataset, self.attempt, ancestors, tuple(segments), computed, deleted, self._supersedes()
        )
        base = head.owners if head and not snapshot.seal.is_owners else None
        sealed = seal_manifest(snapshot.seal, inventory, meaning, base)
        known = {**(reusing.files if reusing else {}), **self._files}
        files = {
            blob.file: known[blob.file]
            for segment in segments
            for blob in segment.blobs
            if blob.file in known
        }
        manifest = open_manifest(snapshot.seal, snapshot.layout, sealed, self.dataset)
        version = Version.of(manifest, files, snapshot.seal, snapshot.layout)
        stock = self._make_durable(version)
        self._publish(sealed, stock)
        self._settle(version, stock)
        return version

    def _supersedes(self) -> Rank:
        head, record = self.entry.head, self._record
        ranks = [rank for rank in (record.seen, record.owned) if not rank.number]
        return max([*ranks, head.inventory.supersedes if head else Rank()])

    def _make_durable(self, version: Version) -> Stock:
        def send(index: int, store: Store) -> None:
            for file, data in version.files.items():
                if index not in self.entry.files.get(file, ()):
                    store.put(self._folder + file, data)

        if version.trouble:
            raise version.trouble
        self.tolerate(failures(self._servers.ask(send)))
        stock = take_stock(self._snapshot, self.dataset)
        self.tolerate(failures(stock))
        for place, stripe in version.stripes():
            faults = listed_faults(self._snapshot, stock, place, stripe)
            lost = {j for j in faults if stripe.shards[j].attempt == self.attempt and j not in self.errors}
            if (lost or len(faults) > TOLERATED_LOSSES) and self._is_overtaken():
                raise RefusedError(
                    f'another machine took "{self.name}" over, so this change was not made. Try again.'
                )
            self.tolerate(dict.fromkeys(lost, StoreError("it lost a shard that it had just been given")))
            if len(faults) > TOLERATED_LOSSES:
                raise beyond_repair(place, self._servers.n, faults)
        return stock

    def _is_overtaken(self) -> bool:
        return self._look(self.attempt).highest >= number_of(self.attempt)

    def _publish(self, sealed: bytes, stock: Stock) -> None:
        def send(_: int, store: Store) -> None:
            store.put(f"{self._folder}{self.attempt}.manifest", sealed)

        def make_room_and_send(index: int, store: Store) -> None:
            for key in successes(stock).get(index, ()):
                store.delete(key)
            send(index, store)

        self._published = True
        errors = failures(self._servers.ask(send))
        if self._intent == REMOVAL:
            # Until some server has the tombstone, no more are emptied than the dataset can spare.
            for emptied, index in enumerate(sorted(set(errors) - set(self.errors))):
                if len(errors) < self._servers.n or emptied + len(self.errors) < TOLERATED_LOSSES:
                    del errors[index]
                    errors |= failures(self._servers.ask(make_room_and_send, [index]))
        self.tolerate(errors)
        if (
            self._is_overtaken()
            or len(self.entry.files.get(f"{self.attempt}.manifest", ())) < self._servers.quorum
        ):
            raise RefusedError(
                f'another machine changed "{self.name}" at the same time, so this change may not have been made. '
                "The dataset is whole; look at it, and try again."
            )

    def _settle(self, version: Version, stock: Stock) -> None:
        snapshot, manifest = self._snapshot, version.manifest
        record = replace(self._record, seen=manifest.rank, deleted=manifest.inventory.deleted)
        if manifest.by_owner:
            receipt = seal_note(snapshot.seal, RECEIPT, Note(self.dataset, self.attempt))
            self.leftovers = failures(
                self._servers.ask(lambda _, s: s.put(f"{self._folder}{self.attempt}.receipt", receipt))
            )
            if len(self.leftovers) > TOLERATED_LOSSES:
                self.tolerate(self.leftovers)
            record = replace(record, owned=manifest.rank, pin=None)
        self._settled = True
        self._note(record)
        self.leftovers |= sweep(snapshot, replace(self.entry, record=record), version, stock, whole=False)
        self.leftovers |= self._lock.release()
        # An attempt that took effect unannounced is remembered until its command is run again.
        kept = {
            a: i
            for a, i in record.unfinished.items()
            if a in manifest.inventory.ancestors and i != self._intent
        }
        if (self.errors or self.leftovers) and self._intent == REMOVAL:
            kept[self.attempt] = REMOVAL
        held = {array.fingerprint for array, _ in version.arrays()} if record.own else set()
        self._note(replace(record, unfinished=kept, own=tuple(each for each in record.own if each in held)))

    def close(self) -> None:
        """End an attempt that did not get through `commit`."""
        if self._published:
            return (
                None if self._settled and self.attempt not in self._record.unfinished else self._lock.expire()
            )

        def clear(_: int, store: Store) -> None:
            for folder in (shard_folder(self._servers.vault, self.dataset), self._folder):
                for key in store.list(folder):
                    if key.startswith(f"{folder}{self.attempt}.") and not key.endswith(".lock"):
                        store.delete(key)

        # The lock goes last, and only if all else has gone: it is what tells `repair` to clear up.
        if failures(self._servers.ask(clear, set(range(self._servers.n)) - set(self._servers.down))):
            self._lock.expire()
        elif not self._lock.release():
            self._note(replace(self._record, unfinished=self._without(self.attempt)))
        return None


@contextmanager
def transaction(
    snapshot: Snapshot, name: str, intent: str, *, tolerance: int, dataset: str = ""
) -> Iterator[Transaction]:
    """Change the dataset of that name, or of the id `dataset`. Tasks that write shards must end within the block.

    `intent` identifies the command, so that running it again after a crash is recognised.
    """
    if not dataset:
        name, dataset = check_name(name), dataset_id(snapshot.seal.catalog_key, name)
    change = Transaction(snapshot, dataset, name, intent, tolerance)
    try:
        change.open()
        yield change
    finally:
        with suppress(OSError, XCipherError):
            change.close()
    if intent != REPAIR and (errors := change.errors | change.leftovers):
        log.warning(f'"{name}" was stored, but {explain(errors)}. Mend that, then run `xcipher repair`.')
