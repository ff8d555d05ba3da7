"""The one order of writes. Wherever it is cut short, and whatever other machines do, a dataset is whole or absent.

1. Lock the dataset, and read its current version.   2. Write shards and segments, under this attempt's name.
3. See that they are there, and write the manifest.   4. See that no rival ranks higher. Only now has it taken effect.
5. Delete what has become useless, and unlock.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from xcipher.errors import RefusedError, StoreError, UnrecoverableError, XCipherError
from xcipher.framing import digest
from xcipher.layout.codecs import Codec
from xcipher.repository.history import Entry
from xcipher.repository.labels import roll_call
from xcipher.repository.ledger import Record
from xcipher.repository.locks import RECEIPT, Lock, Note, Standing, Watch, seal_note
from xcipher.repository.records.manifest import Inventory, Meaning, seal_manifest
from xcipher.repository.records.names import (
    Rank,
    attempt_of,
    check_name,
    dataset_id,
    number_of,
    shard_folder,
    version_folder,
)
from xcipher.repository.records.segment import Array, Blob, SegmentRef, Stripe, seal_segment
from xcipher.repository.roster import newest_roster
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
        self._snapshot, self._servers = snapshot, snapshot.servers
        self._intent, self._tolerance = intent, tolerance
        self._folder = version_folder(snapshot.servers.vault, dataset)
        self._files: dict[str, bytes] = {}
        self._published = self._unlocked = False
        self.dataset, self.name, self.attempt = dataset, name, ""
        self.errors: dict[int, StoreError] = {}
        self.leftovers: dict[int, StoreError] = {}
        self.tolerate(self._servers.down)
        # This folder's own attempts have ended, since a writer has the folder alone.
        watch = Watch(f'"{name}"', dead=set(self._record.unfinished))
        self._lock = Lock.acquire(self._servers, snapshot.seal, dataset, watch, self._look, self._begin)

    @property
    def _record(self) -> Record:
        return self._snapshot.ledger.records.get(self.dataset) or Record(self.name)

    def _note(self, **changes: Any) -> None:
        self._snapshot.ledger.note(self.dataset, replace(self._record, **changes))

    def _other_attempts(self) -> dict[str, str]:
        return {
            attempt: intent for attempt, intent in self._record.unfinished.items() if attempt != self.attempt
        }

    def _begin(self, attempt: str) -> None:
        self._note(unfinished=self._other_attempts() | {attempt: self._intent})
        self.attempt, ledger = attempt, self._snapshot.ledger
        if self._intent == REMOVAL:  # The ledger may share the full disk that a removal frees.
            ledger.save_if_possible()
        else:
            ledger.save()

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
        newest = newest_roster(*roll_call(self._servers, patient=True), snapshot.seal, snapshot.roster)
        if newest != snapshot.roster:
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
        data = seal_segment(self._snapshot.seal, tuple(arrays))
        file = f"{self.attempt}.{len(self._files)}.segment"
        self._files[file] = data
        return Blob(file, digest(data), len(data))

    def segment(self, arrays: Sequence[Array]) -> SegmentRef:
        return SegmentRef(self.blob(arrays), len(arrays), stored_bytes(arrays, self._snapshot.layout))

    def claim(self, arrays: Sequence[Array]) -> None:
        """Remember that these results were computed beside the owner's key, from nothing but its own data."""
        self._note(own=(*self._record.own, *(array.fingerprint for array in arrays)))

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
            if lost:
                self.expect_no_rival()
                self.tolerate(dict.fromkeys(lost, StoreError("it lost a shard that it had just been given")))
            if len(faults) > TOLERATED_LOSSES:
                raise beyond_repair(place, self._servers.n, faults)
        return stock

    def expect_no_rival(self) -> None:
        """Raise if another attempt ranks as high as this one, or higher."""
        if self._look(self.attempt).highest >= number_of(self.attempt):
            raise self._overtaken()

    def _overtaken(self) -> RefusedError:
        outcome = "may not have been made" if self._published else "was not made"
        return RefusedError(
            f'another machine changed "{self.name}" at the same time, so this change {outcome}. '
            "The dataset is whole; look at it, and try again."
        )

    def _publish(self, sealed: bytes, stock: Stock) -> None:
        file = f"{self.attempt}.manifest"

        def send(_: int, store: Store) -> None:
            store.put(self._folder + file, sealed)

        def make_room_and_send(index: int, store: Store) -> None:
            for key in successes(stock).get(index, ()):
                store.delete(key)
            send(index, store)

        self._published = True
        errors = failures(self._servers.ask(send))
        if self._intent == REMOVAL and (full := sorted(set(errors) - set(self.errors))):
            self.expect_no_rival()
            spare = TOLERATED_LOSSES - len(self.errors)
            for emptied, index in enumerate(full):
                # Until some server has the tombstone, no more are emptied than the dataset can spare.
                if len(errors) < self._servers.n or emptied < spare:
                    del errors[index]
                    errors |= failures(self._servers.ask(make_room_and_send, [index]))
        self.tolerate(errors)
        self.expect_no_rival()
        if len(self.entry.files.get(file, ())) < self._servers.quorum:
            raise self._overtaken()

    def _send_receipt(self) -> None:
        receipt = seal_note(self._snapshot.seal, RECEIPT, Note(self.dataset, self.attempt))
        key = f"{self._folder}{self.attempt}.receipt"
        self.leftovers = failures(self._servers.ask(lambda _, store: store.put(key, receipt)))
        if len(self.leftovers) > TOLERATED_LOSSES:
            self.tolerate(self.leftovers)

    def _settle(self, version: Version, stock: Stock) -> None:
        manifest = version.manifest
        if manifest.by_owner:
            self._send_receipt()
            self._note(owned=manifest.rank, pin=None)
        self._note(seen=manifest.rank, deleted=manifest.inventory.deleted)
        record = self._record
        self.leftovers |= sweep(
            self._snapshot, replace(self.entry, record=record), version, stock, whole=False
        )
        self.leftovers |= self._lock.release()
        self._unlocked = True
        # An attempt that took effect unannounced is remembered until its command is run again.
        unfinished = {
            attempt: intent
            for attempt, intent in record.unfinished.items()
            if attempt in manifest.inventory.ancestors and intent != self._intent
        }
        if self._intent == REMOVAL and (self.errors or self.leftovers):
            unfinished[self.attempt] = REMOVAL
        held = {array.fingerprint for array, _ in version.arrays()} if record.own else set()
        self._note(unfinished=unfinished, own=tuple(each for each in record.own if each in held))

    def _clear(self) -> dict[int, StoreError]:
        """Delete all that this attempt wrote, but for its lock."""

        def clear(_: int, store: Store) -> None:
            for folder in (shard_folder(self._servers.vault, self.dataset), self._folder):
                for key in store.list(folder):
                    if attempt_of(key) == self.attempt and not key.endswith(".lock"):
                        store.delete(key)

        return failures(self._servers.ask(clear, set(range(self._servers.n)) - set(self._servers.down)))

    def close(self) -> None:
        """End an attempt that did not get through `commit`. A lock that stays tells `repair` to clear up."""
        self._lock.stop_renewing()  # First, since a second Ctrl-C may cut the rest short.
        if self._unlocked:
            return
        if self._published or self._clear():
            self._lock.expire()
        elif not self._lock.release():
            self._note(unfinished=self._other_attempts())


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
    except UnrecoverableError:
        change.expect_no_rival()  # One that broke the lock has deleted what this attempt reads.
        raise
    finally:
        with suppress(OSError, XCipherError):
            change.close()
    if intent != REPAIR and (errors := change.errors | change.leftovers):
        log.warning(f'"{name}" was stored, but {explain(errors)}. Mend that, then run `xcipher repair`.')
