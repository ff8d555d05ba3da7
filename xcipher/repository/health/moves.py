"""Moving servers to other stores, so that every machine follows."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial

from xcipher.errors import InputError, RefusedError, StoreError
from xcipher.repository.health.check import examine, list_stripes
from xcipher.repository.labels import find_aliases, retire, roll_call
from xcipher.repository.locks import Lock, Standing, Watch
from xcipher.repository.records.names import attempt_of, number_of, shard_folder, version_folder
from xcipher.repository.roster import Roster, enrol, newest_roster, put_roster, sign_roster
from xcipher.repository.servers import Servers, explain, failures, name_servers, successes
from xcipher.repository.snapshot import Snapshot
from xcipher.stores import parse_address
from xcipher.stores.contract import Store

_LOCKED = "servers"  # Takes a dataset's place in the lock's key.
_LARGEST_SHARD = 1 << 28
log = logging.getLogger("xcipher")


def _unrecoverable(snapshot: Snapshot, datasets: Mapping[str, str]) -> set[str]:
    findings = (examine(snapshot, snapshot.look(each), partial(list_stripes, snapshot)) for each in datasets)
    return {datasets[each.entry.dataset] for each in findings if each.error(snapshot.layout.n)}


def _after_move(snapshot: Snapshot, replacements: Mapping[int, str]) -> Servers:
    """The servers as they would be, if nothing is lost by that."""
    old, addresses = snapshot.servers, list(snapshot.servers.addresses)
    for index, address in replacements.items():
        if index not in range(old.n):
            raise InputError(f"there is no server {index}; they are numbered from 0 to {old.n - 1}.")
        addresses[index] = parse_address(address)
    if len(set(addresses)) < old.n:
        raise InputError("that store serves this vault already. Each server needs its own.")
    new = Servers(old.vault, addresses, {i: error for i, error in old.down.items() if i not in replacements})
    if aliases := find_aliases(new):
        raise InputError(
            f"two stores lead to the same place ({name_servers(aliases)}). Each server needs its own."
        )
    new, _ = roll_call(new, patient=True)
    if errors := {i: error for i, error in new.down.items() if new.addresses[i] not in old.addresses}:
        raise StoreError(
            f"{explain(errors)}.\nA server can only move to a store that answers. Nothing was changed."
        )
    listed = {entry.dataset: entry.name for entry in snapshot.entries()[0] if entry.is_listed}
    lost = _unrecoverable(snapshot.on(new, snapshot.roster), listed)
    if needed := lost and lost - _unrecoverable(snapshot, listed):
        raise RefusedError(
            f'"{min(needed)}" still needs a server that would be replaced.\n'
            "Run `xcipher repair` first, and replace at most two servers at a time."
        )
    return new


def move_servers(snapshot: Snapshot, saved: Sequence[str], replacements: Mapping[int, str]) -> Snapshot:
    """Sign and spread a new roster, and return the view from there. `saved` spells the present addresses."""
    old, seal, known = snapshot.servers, snapshot.seal, snapshot.roster
    new = _after_move(snapshot, replacements)
    vault, moved = old.vault, [i for i in range(old.n) if new.addresses[i] != old.addresses[i]]
    leaving = [i for i in range(old.n) if old.addresses[i] not in new.addresses]
    view = snapshot.on(new, known)

    def newest() -> Roster | None:
        return newest_roster(*roll_call(new, patient=True), seal, known)

    def look(mine: str) -> Standing:
        return Standing(
            view.look(_LOCKED, mine=mine).standing.locks, number_of(known.attempt) if known else 0
        )

    lock = Lock.acquire(new, seal, _LOCKED, Watch("the list of servers", dead=()), look, lambda _: None)
    addresses = [
        new.addresses[i] if i in moved else (known.addresses if known else saved)[i] for i in range(old.n)
    ]
    roster = sign_roster(seal, lock.attempt, addresses, [*{*moved, *(known.moved if known else ())}])
    rival = RefusedError(
        "another machine moved a server at the same time. Look at `xcipher status`, and try again."
    )
    try:
        if newest() != known:
            raise rival
        if new.n - len(lock.errors) < new.quorum:
            raise StoreError(
                f"{explain(lock.errors)}.\nA move takes {new.quorum} servers. Nothing was changed."
            )
        # The old stores first: once the others have dropped them, a machine that hears only them must learn why.
        told = successes(old.ask(lambda _, store: put_roster(vault, roster, store)))
        errors = failures(new.ask(lambda _, store: put_roster(vault, roster, store)))
        if newest() != roster or look(lock.attempt).highest > number_of(lock.attempt):
            raise rival
        if new.n - len(errors) < new.quorum:
            raise StoreError(f"{explain(errors)}.\nThe move may be half made. Mend that, and try again.")
    except BaseException:
        lock.expire()
        raise
    lock.release()
    old.ask(partial(retire, vault), leaving)

    def join(index: int, store: Store) -> None:
        enrol(vault, roster, index, store)
        for key in store.list(version_folder(vault, _LOCKED)):
            if number_of(attempt_of(key)) <= number_of(roster.attempt):
                store.delete(key)

    joining = {*replacements, *moved, *(set(range(new.n)) - new.unlabelled)}
    new.unlabelled -= set(successes(new.ask(join, joining)))
    if len(told) < old.quorum:
        log.warning(
            "too few of the old stores heard of this move. Copy servers.signed to the other machines' folders."
        )
    return snapshot.on(new, roster)


def carry_over(retired: Servers, servers: Servers, dataset: str) -> bool:
    """Copy the shards that were written to stores just as those retired. Returns whether there were any."""
    folder = shard_folder(servers.vault, dataset)

    def copy(index: int, store: Store) -> bool:
        sizes = retired.store(index).list(folder)
        missing = sorted(set(sizes) - set(store.list(folder)))
        for key in missing:
            store.put(key, retired.store(index).get(key, min(sizes[key], _LARGEST_SHARD)) or b"")
        return bool(missing)

    moved = [
        j for j in range(servers.n) if retired.addresses[j] != servers.addresses[j] and j not in retired.down
    ]
    return any(successes(servers.ask(copy, moved)).values())
