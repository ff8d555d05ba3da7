"""Taking stock of a dataset's shards, and deleting what its current version has made useless."""

from collections.abc import Mapping

from xcipher.errors import StoreError
from xcipher.repository.history import Entry
from xcipher.repository.reading import RELEASED
from xcipher.repository.records.manifest import Manifest
from xcipher.repository.records.names import (
    attempt_of,
    number_of,
    rank_of,
    released_manifest_key,
    shard_folder,
    version_folder,
)
from xcipher.repository.records.segment import Stripe
from xcipher.repository.servers import failures, successes
from xcipher.repository.shards import Fault, Place, shard_key, shard_size
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.version import Version
from xcipher.stores.contract import Store

Stock = Mapping[int, Mapping[str, int] | StoreError]
"""The size of each shard of a dataset that each server lists, by key."""


def take_stock(snapshot: Snapshot, dataset: str) -> Stock:
    folder = shard_folder(snapshot.servers.vault, dataset)
    return snapshot.servers.ask(lambda _, store: store.list(folder), quick=True)


def listed_faults(snapshot: Snapshot, stock: Stock, place: Place, stripe: Stripe) -> dict[int, Fault]:
    """A stripe's faults, as far as names and sizes show them."""
    codec = stripe.codec(snapshot.layout)
    faults: dict[int, Fault] = dict.fromkeys(failures(stock), "unreachable")
    for column, listed in successes(stock).items():
        sizes = {
            listed.get(shard_key(snapshot.servers.vault, place, column, ref)) for ref in stripe.refs(column)
        }
        if shard_size(codec, column) not in sizes:
            faults[column] = "lost" if sizes == {None} else "damaged"
    return faults


def receipt_file(entry: Entry) -> str | None:
    """The receipt for the owner's newest version, if a server has it."""
    receipts = (file for file in entry.files if file.endswith(".receipt") and file not in entry.invalid)
    return next((f for f in receipts if number_of(attempt_of(f)) == entry.record.owned.number), None)


def _is_useless_shard(entry: Entry, head: Manifest, key: str) -> bool:
    """Given that `head` does not refer to it."""
    attempt = attempt_of(key)
    if (rank := rank_of(attempt)) is None:
        return False
    if rank.number or attempt in entry.record.void:
        return True
    # The rest is of format 1, in which an evaluator can overwrite the manifest, and which 0.1 may be writing just now.
    if head.is_released and not head.by_owner and not rank.revision:
        return False
    was_given_up = attempt in entry.record.unfinished and not head.is_released
    was_forged = RELEASED in entry.forged and not head.is_released and not entry.stored_by_release(head)
    return rank <= head.inventory.supersedes or was_given_up or was_forged


def _is_useless_file(entry: Entry, version: Version, file: str) -> bool:
    head, attempt = version.manifest, attempt_of(file)
    if ".lock" in file and file not in entry.invalid:  # A higher one may be arriving.
        return number_of(attempt) <= head.rank.number and file != f"{head.attempt}.lock"
    in_use = (f"{head.attempt}.manifest", f"{head.attempt}.receipt", *version.files, receipt_file(entry))
    return file not in in_use


def sweep(
    snapshot: Snapshot, entry: Entry, version: Version, stock: Stock, *, whole: bool
) -> dict[int, StoreError]:
    """Delete what `version` does not refer to. It is recoverable, and its manifest is on n-2 servers.

    `stock` was taken before `entry` showed that no attempt ranks higher, so nothing in it belongs to one. A shard on
    the wrong server goes only once the dataset is known to be `whole`.
    """
    servers, head, vault = snapshot.servers, version.manifest, snapshot.servers.vault
    stripes = version.stripes()
    kept = [
        {shard_key(vault, place, j, ref) for place, stripe in stripes for ref in stripe.refs(j)}
        for j in range(servers.n)
    ]
    kept_anywhere = set().union(*kept)
    files = [file for file in sorted(entry.files) if _is_useless_file(entry, version, file)]
    spared = {each.sealed for each in entry.stored_by_release(head)}
    superseded = [] if head.is_released else [j for j, copy in entry.released.items() if copy not in spared]

    def may_go(name: str) -> bool:
        """What ranks higher and has no lock is left to `repair`, in case somebody has deleted that lock."""
        return (
            whole
            or name in {*entry.forged, *entry.invalid}
            or number_of(attempt_of(name)) <= head.rank.number
        )

    def clear(column: int, store: Store) -> None:
        if isinstance(listed := stock[column], StoreError):
            raise listed
        if column in superseded:
            store.delete(released_manifest_key(vault, entry.dataset))
        for file in files:
            if column in entry.files[file] and may_go(file):
                store.delete(version_folder(vault, entry.dataset) + file)
        for key in sorted(set(listed) - (kept[column] if whole else kept_anywhere)):
            if _is_useless_shard(entry, head, key) and may_go(key):
                store.delete(key)

    return failures(servers.ask(clear, set(range(servers.n)) - snapshot.suspects))
