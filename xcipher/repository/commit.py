"""The order of writes that leaves every dataset whole or absent, wherever a command is cut short.

1. The ledger notes the attempt.  2. Shards are written under names that only this attempt uses.  3. The manifest
replaces the old one on each server.  4. The ledger notes the new rank.  5. What nothing refers to is deleted.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from xcipher.errors import StoreError, XCipherError
from xcipher.repository.catalog import Catalog, Entry
from xcipher.repository.ledger import Record
from xcipher.repository.manifest import Manifest, rank_of, seal_manifest
from xcipher.repository.servers import failures, name_servers
from xcipher.repository.shards import shard_folder, shard_key
from xcipher.stores.contract import Store


def explain(errors: dict[int, StoreError]) -> str:
    return f"{name_servers(errors)} failed: {errors[min(errors)]}"


def was_cut_short(entry: Entry, intent: str) -> bool:
    """Whether the dataset is the work of this very command, which did not get to report success."""
    return entry.manifest is not None and entry.record.unfinished.get(entry.manifest.attempt) == intent


class Attempt:
    """One try at changing a dataset. `tolerance` is the number of servers that may fail."""

    def __init__(self, catalog: Catalog, entry: Entry, intent: str, tolerance: int, revise: bool) -> None:
        self._catalog = catalog
        self._tolerance = tolerance
        self.dataset, self.name = entry.dataset, entry.record.name
        self.errors: dict[int, StoreError] = {}
        self.leftovers: dict[int, StoreError] = {}
        self.published = False
        current = entry.manifest.rank if entry.manifest else (0, 0)
        taken = [current, *entry.record.ranks()]
        if revise:
            rank = current[0], 1 + max(revision for version, revision in taken if version == current[0])
        else:
            rank = max(taken)[0] + 1, 0
        self.id = f"{rank[0]}-{rank[1]}-{secrets.token_hex(4)}"
        self.tolerate(catalog.servers.down)
        self._note(replace(entry.record, unfinished={**entry.record.unfinished, self.id: intent}))

    @property
    def _record(self) -> Record:
        return self._catalog.ledger.records[self.dataset]

    def _note(self, record: Record) -> None:
        self._catalog.ledger.save(self.dataset, record)

    def tolerate(self, errors: dict[int, StoreError]) -> None:
        self.errors |= errors
        if len(self.errors) > self._tolerance:
            outcome = "is whole, but not settled on every server" if self.published else "was left as it was"
            advice = (
                "" if self._tolerance else ", or pass --allow-degraded to go on without up to two servers"
            )
            raise StoreError(
                f'{explain(self.errors)}.\n"{self.name}" {outcome}. Mend that and run the command again{advice}.'
            )

    def publish(self, manifest: Manifest) -> None:
        catalog = self._catalog
        manifest = replace(manifest, attempt=self.id)
        sealed = seal_manifest(catalog.seal, manifest)
        self.published = True
        errors = failures(
            catalog.servers.ask(lambda _, store: store.put(catalog.folder + self.dataset, sealed))
        )
        self.tolerate(errors)
        self._note(replace(self._record, seen=manifest.rank, deleted=manifest.deleted))
        self.leftovers = errors | sweep(catalog, self.dataset, manifest, all_heard=not errors)

    def abandon(self) -> None:
        """No manifest was written, so nothing can refer to this attempt's shards."""
        with suppress(OSError, XCipherError):
            self._note(self._record.merged(Record(self.name, void=(self.id,))))
            if not sweep(self._catalog, self.dataset, None, all_heard=False):
                self._note(
                    replace(self._record, void=tuple(each for each in self._record.void if each != self.id))
                )


@contextmanager
def attempt(
    catalog: Catalog, entry: Entry, intent: str, *, tolerance: int, revise: bool = False
) -> Iterator[Attempt]:
    """`revise` keeps the dataset's version, so that the change can never win against new content."""
    trying = Attempt(catalog, entry, intent, tolerance, revise)
    try:
        yield trying
    finally:
        if not trying.published:
            trying.abandon()


def sweep(
    catalog: Catalog, dataset: str, current: Manifest | None, *, all_heard: bool, whole: bool = False
) -> dict[int, StoreError]:
    """Delete the shards that `current`, which at least n-2 servers hold, has made useless.

    Shards of a higher rank may be another machine's work in progress. They go only if this ledger began them, and
    `all_heard` says that no server holds their manifest. A shard on the wrong server goes only once the dataset is
    known to be `whole`.
    """
    servers, record = catalog.servers, catalog.ledger.records.get(dataset) or Record(dataset)
    floor = current.rank if current else (0, 0)
    if all_heard and (overtaken := tuple(each for each in record.unfinished if rank_of(each) > floor)):
        catalog.ledger.save(dataset, record := record.merged(Record(record.name, void=overtaken)))
    folder = shard_folder(servers.vault, dataset)

    def is_useless(key: str) -> bool:
        writer = key.removeprefix(folder).partition(".")[0]
        try:
            return writer in record.void or (current is not None and rank_of(writer) <= floor)
        except ValueError:  # Not a name that this program gives.
            return False

    def clear(column: int, store: Store) -> None:
        kept = {
            shard_key(servers.vault, place, j, stripe.shards[j])
            for place, stripe in (current.stripes() if current else ())
            for j in ([column] if whole else range(servers.n))
        }
        half_written = [
            key for key in store.list(catalog.folder) if key.startswith(f"{catalog.folder}{dataset}.")
        ]
        for key in [*filter(is_useless, set(store.list(folder)) - kept), *half_written]:
            store.delete(key)

    errors = failures(servers.ask(clear))
    settled = replace(
        record,
        unfinished={each: intent for each, intent in record.unfinished.items() if rank_of(each) > floor},
        void=tuple(each for each in record.void if rank_of(each) > floor),
    )
    # A removal stays unfinished while a server keeps its shards, so that `rm` can be run again.
    if settled != record and not (current and current.deleted and (errors or not all_heard)):
        catalog.ledger.save(dataset, settled)
    return errors
