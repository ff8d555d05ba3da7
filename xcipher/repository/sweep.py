"""Taking stock of a dataset's shards, and deleting what its current version has made useless."""

from collections.abc import Mapping

from xcipher.errors import StoreError
from xcipher.repository.history import RELEASED, Entry
from xcipher.repository.names import number_of, rank_of, released_manifest_key, shard_folder, version_folder
from xcipher.repository.segment import Stripe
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
    return next((f for f in receipts if number_of(f.partition(".")[0]) == entry.record.owned.number), None)


def _useless_released(snapshot: Snapshot, entry: Entry, version: Version) -> tuple[list[int], bool]:
    """The servers whose manifest of format 1 can go, and whether its shards can."""
    head = version.manifest
    if not head.rank.number or not (entry.released or any(head.inventory.supersedes)):
        return [], False
    copies = {i: copy for i, copy in successes(snapshot.released_copies(entry.dataset)).items() if copy}
    valid = snapshot.history(entry.dataset, {0: ()}).released_manifests(copies.values(), entry.record)
    # X-Cipher 0.1 on another machine cannot see format 2, and may have stored something under the same name.
    spared = {each.sealed for each in valid if each.by_owner and each.rank > head.inventory.supersedes}
    return [
        index for index, copy in copies.items() if copy not in spared
    ], RELEASED in entry.forged and not spared


def sweep(
    snapshot: Snapshot, entry: Entry, version: Version, stock: Stock, *, whole: bool
) -> dict[int, StoreError]:
    """Delete what `version` does not refer to. It is recoverable, and its manifest is on n-2 servers.

    `stock` was taken before `entry` showed that no attempt ranks higher, so nothing in it belongs to one. A shard on
    the wrong server goes only once the dataset is known to be `whole`.
    """
    servers, head, vault = snapshot.servers, version.manifest, snapshot.servers.vault
    shards, files = shard_folder(vault, entry.dataset), version_folder(vault, entry.dataset)
    kept = [
        {shard_key(vault, place, j, ref) for place, stripe in version.stripes() for ref in stripe.refs(j)}
        for j in range(servers.n)
    ]
    kept_anywhere = set().union(*kept)
    kept_files = {f"{head.attempt}.manifest", *version.files, receipt_file(entry)}
    old_manifests, old_shards_too = _useless_released(snapshot, entry, version)

    def is_useless_shard(key: str) -> bool:
        attempt = key.removeprefix(shards).partition(".")[0]
        rank = rank_of(attempt)
        if rank is None:
            return False
        is_ours = attempt in entry.record.void or (head.rank.number and attempt in entry.record.unfinished)
        return bool(rank.number or rank <= head.inventory.supersedes or is_ours or old_shards_too)

    def is_useless_file(file: str) -> bool:
        number = number_of(file.partition(".")[0])
        if (
            ".lock" in file and file not in entry.invalid
        ):  # A higher one may be arriving, and the head's is its own.
            return number < head.rank.number or (
                number == head.rank.number and file != f"{head.attempt}.lock"
            )
        # The head's own receipt may be arriving too.
        return file not in kept_files and file != f"{head.attempt}.receipt"

    def clear(column: int, store: Store) -> None:
        if isinstance(listed := stock[column], StoreError):
            raise listed
        useless = [released_manifest_key(vault, entry.dataset)] * (column in old_manifests)
        useless += [
            files + file
            for file, holders in entry.files.items()
            if column in holders and is_useless_file(file)
        ]
        for key in [
            *useless,
            *filter(is_useless_shard, set(listed) - (kept[column] if whole else kept_anywhere)),
        ]:
            store.delete(key)

    return failures(servers.ask(clear, set(range(servers.n)) - snapshot.suspects))
