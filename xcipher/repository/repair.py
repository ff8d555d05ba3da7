"""Rebuilding what is lost or damaged, without the secret key.

A version that cannot be recovered is never spread, and nothing older is deleted for its sake.
"""

from collections.abc import Collection, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial

from xcipher.errors import RefusedError, StoreError, UnrecoverableError
from xcipher.repository.check import (
    READINGS,
    Faults,
    Finding,
    copy_faults,
    intruders,
    make_report,
    needlessly_replaced,
    shared_files,
)
from xcipher.repository.history import RELEASED, Entry
from xcipher.repository.labels import clear_old_probes
from xcipher.repository.locks import Standing, Watch
from xcipher.repository.manifest import Meaning
from xcipher.repository.names import Rank, rank_of, released_manifest_key, shard_folder, version_folder
from xcipher.repository.pull import Pull
from xcipher.repository.report import Report
from xcipher.repository.roster import enrol, server_states
from xcipher.repository.segment import SegmentRef, Stripe
from xcipher.repository.servers import Servers, explain, failures
from xcipher.repository.shards import Place, cells_of, shard_key
from xcipher.repository.site import Run, Site
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.sweep import sweep, take_stock
from xcipher.repository.transaction import REPAIR, Transaction, transaction
from xcipher.repository.version import Version
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

Located = tuple[Place, Stripe]


@dataclass(frozen=True)
class _Outcome:
    """A stripe as the manifest must now list it, and the faults that remain."""

    stripe: Stripe
    faults: Faults
    rebuilt: int = 0
    errors: dict[int, StoreError] = field(default_factory=dict)


def _mendable(faults: Faults) -> list[int]:
    return (
        [j for j, fault in faults.items() if fault != "unreachable"]
        if len(faults) <= TOLERATED_LOSSES
        else []
    )


def _restore(site: Site, place: Place, stripe: Stripe) -> _Outcome:
    """Put back the very shards that the manifest lists. Where that cannot be done, only find the faults."""
    held, faults = site.io.survey(place, stripe)
    if not stripe.codec(site.layout).exact_repair:
        needless = needlessly_replaced(site.io, place, stripe)
        refs = tuple(stripe.refs(j)[0] if j in needless else ref for j, ref in enumerate(stripe.shards))
        return _Outcome(replace(stripe, shards=refs), faults)
    written = site.io.restore(place, stripe, held, wanted) if (wanted := _mendable(faults)) else {}
    errors = {column: each.error for column, each in written.items() if each.error}
    remaining = {
        column: fault for column, fault in faults.items() if column in errors or column not in written
    }
    return _Outcome(stripe, remaining, len(written) - len(errors), errors)


def _recompute(site: Site, place: Place, stripe: Stripe, attempt: str) -> _Outcome:
    """Make new ciphertexts of the lost values, as the column layout must."""
    held, faults = site.io.survey(place, stripe)
    codec, wanted = stripe.codec(site.layout), _mendable(faults)
    rebuilt = codec.rebuild(cells_of(held), wanted, site.arithmetic()) if wanted else {}
    written = site.io.write(codec, place, attempt, rebuilt, read_back=True)
    errors = {column: each.error for column, each in written.items() if each.error}
    if not (mended := set(written) - set(errors)):
        return _Outcome(stripe, faults, errors=errors)
    refs = tuple(written[j].ref if j in mended else ref for j, ref in enumerate(stripe.shards))
    revised = replace(stripe, noise=site.layout.noise_after_rebuild(stripe.noise), shards=refs)
    return _Outcome(
        revised, {j: fault for j, fault in faults.items() if j not in mended}, len(mended), errors
    )


class _Repair:
    """One run of `repair`, and its tally."""

    def __init__(
        self, snapshot: Snapshot, site: Site, run: Run, retired: Servers | None, read_all: bool
    ) -> None:
        self._snapshot, self._site, self._run, self._retired = snapshot, site, run, retired
        self._servers, self._pull = snapshot.servers, None if read_all else Pull(snapshot.io)
        self.rebuilt, self.verified = 0, True
        self.errors = dict(snapshot.servers.down)
        self.out_of_noise: list[str] = []

    def _tally(self, stripes: Collection[Located], outcomes: Collection[_Outcome]) -> dict[Located, _Outcome]:
        for outcome in outcomes:
            self.rebuilt += outcome.rebuilt
            self.errors |= outcome.errors
        return dict(zip(stripes, outcomes, strict=True))

    def _restore_all(self, version: Version) -> dict[Located, _Outcome]:
        stripes = version.stripes()
        away: Faults = dict.fromkeys(self._servers.down, "unreachable")
        whole, rebuilt = self._pull.mend(stripes) if self._pull else (set(), 0)
        self.rebuilt, self.verified = self.rebuilt + rebuilt, self.verified and not whole
        rest = [each for each in stripes if each not in whole]
        tasks = (partial(_restore, self._site, *each) for each in rest)
        with closing(self._run(f"repairing {version.name}", tasks, len(rest), light=True)) as outcomes:
            return {each: _Outcome(each[1], away) for each in whole} | self._tally(rest, list(outcomes))

    def _wait_for_writers(self, entry: Entry) -> Entry:
        """Those that were at work when the repair began. They may not know of a move."""
        earlier, found = set(entry.standing.locks), [entry]

        def look() -> Standing:
            found.append(self._snapshot.look(entry.dataset, thorough=True))
            return Standing({a: at for a, at in found[-1].standing.locks.items() if a in earlier}, 0)

        if earlier:
            Watch(f'"{entry.name}"', dead=entry.record.unfinished).until_free(look)
        return found[-1]

    def mend(self, entry: Entry) -> Finding:
        entry = self._wait_for_writers(entry)
        ended = {*entry.standing.locks, *entry.record.unfinished}
        for _ in range(READINGS):
            finding = self._mend_once(entry, ended)
            is_whole = not finding.copies and not any(finding.stripes.values())
            if is_whole or not (self._snapshot.has_changed(finding.entry) or self._carry_over(finding)):
                break
            entry = self._snapshot.look(entry.dataset, thorough=True)
        return finding

    def _mend_once(self, entry: Entry, ended: Collection[str]) -> Finding:
        snapshot = self._snapshot
        version = snapshot.current(entry)
        outcomes = self._restore_all(version) if version and not entry.trouble else {}
        finding = Finding(entry, version, {}, {each: outcome.faults for each, outcome in outcomes.items()})
        if not finding.error(self._servers.n):
            rank = entry.head.rank if entry.head else Rank()
            is_lost = entry.head is None and entry.record.deleted and any(entry.record.owned)
            # An attempt that died must be outranked before its shards may go, since it may only be asleep.
            if (
                self._to_recompute(entry, outcomes)
                or any(o.stripe != each[1] for each, o in outcomes.items())
                or (any((rank_of(attempt) or rank) > rank for attempt in ended) and not is_lost)
            ):
                version, outcomes = self._revise(entry, version, outcomes)
            entry = (
                self._settle(version, not any(o.faults for o in outcomes.values()), ended)
                if version
                else self._clear(entry)
            )
        files = shared_files(snapshot, entry, version) if version else {}
        stripes = {(place, outcome.stripe): outcome.faults for (place, _), outcome in outcomes.items()}
        return Finding(entry, version, copy_faults(snapshot, entry, version, files), stripes)

    def _to_recompute(self, entry: Entry, outcomes: Mapping[Located, _Outcome]) -> list[Located]:
        layout = self._snapshot.layout
        wanting = [
            each
            for each, o in outcomes.items()
            if _mendable(o.faults) and not o.stripe.codec(layout).exact_repair
        ]
        affordable = [each for each in wanting if layout.repairs_left(each[1].noise)]
        if len(affordable) < len(wanting):
            self.out_of_noise.append(entry.name)
        return affordable

    def _revise(
        self, entry: Entry, version: Version | None, outcomes: dict[Located, _Outcome]
    ) -> tuple[Version | None, dict[Located, _Outcome]]:
        """Sign a successor, with new shards where the column layout has lost some."""
        try:
            with transaction(
                self._snapshot, entry.name, REPAIR, tolerance=TOLERATED_LOSSES, dataset=entry.dataset
            ) as change:
                if change.entry.trouble or (change.entry.head and change.entry.head.attempt) != (
                    entry.head and entry.head.attempt
                ):
                    return version, outcomes
                if version is None:
                    return change.commit(Meaning(""), deleted=True), outcomes
                wanted = self._to_recompute(entry, outcomes)
                tasks = (
                    partial(_recompute, self._site, each[0], outcomes[each].stripe, change.attempt)
                    for each in wanted
                )
                with closing(self._run(f"repairing {entry.name}", tasks, len(wanted))) as recomputed:
                    revised = outcomes | self._tally(wanted, list(recomputed))
                inventory = version.manifest.inventory
                segments = _with_repairs(change, version, revised)
                successor = change.commit(
                    version.manifest.meaning,
                    segments,
                    computed=inventory.computed,
                    deleted=inventory.deleted,
                    reusing=version,
                )
                self._discard_replaced(revised)
                return successor, revised
        except StoreError as error:
            raise StoreError(f"the repair is not finished: {error.message}") from None

    def _discard_replaced(self, outcomes: Mapping[Located, _Outcome]) -> None:
        """The owner's damaged shards, which a sweep spares because it does not read them."""

        def discard(column: int, store: Store) -> None:
            for (place, old), outcome in outcomes.items():
                if outcome.stripe.shards[column] not in old.refs(column):
                    store.delete(shard_key(self._servers.vault, place, column, old.refs(column)[0]))

        self.errors |= failures(self._servers.ask(discard))

    def _settle(self, version: Version, whole: bool, ended: Collection[str]) -> Entry:
        """Give every server a recoverable version's manifest, and then clear what it has made useless."""
        snapshot, head = self._snapshot, version.manifest
        entry = snapshot.latest(dataset := head.inventory.dataset)
        files = shared_files(snapshot, entry, version)

        def send(_: int, store: Store) -> None:
            for key, data in files.items():
                if store.get(key, len(data)) != data:
                    store.put(key, data)

        self.errors |= failures(self._servers.ask(send, quick=True))
        stock, entry = take_stock(snapshot, dataset), snapshot.look(dataset, thorough=True)
        is_current = entry.head and entry.head.sealed == head.sealed and not entry.trouble
        if (
            is_current
            and len(entry.holders()) >= self._servers.quorum
            and entry.standing.highest <= head.rank.number
        ):
            if head.attempt in ended or head.attempt not in entry.standing.locks:
                lock = f"{head.attempt}.lock"
                key = version_folder(self._servers.vault, dataset) + lock
                self.errors |= failures(
                    self._servers.ask(lambda _, store: store.delete(key), entry.files.get(lock, ()))
                )
            self.errors |= sweep(snapshot, entry, version, stock, whole=whole)
            return snapshot.look(dataset, thorough=True) if intruders(entry) else entry
        return entry if is_current else replace(entry, head=head)

    def _clear(self, entry: Entry) -> Entry:
        """Remove junk under a name that has no dataset."""
        vault = self._servers.vault
        for file, holders in intruders(entry).items():
            key = (
                released_manifest_key(vault, entry.dataset)
                if file == RELEASED
                else version_folder(vault, entry.dataset) + file
            )
            self.errors |= failures(
                self._servers.ask(partial(_delete, key), set(holders) - self._snapshot.suspects)
            )
        return self._snapshot.look(entry.dataset, thorough=True)

    def _carry_over(self, finding: Finding) -> bool:
        """Copy a dataset's shards from the stores that have just retired, if it was written to them meanwhile."""
        retired, servers = self._retired, self._servers
        if retired is None or not finding.error(servers.n):
            return False

        def copy(index: int, store: Store) -> bool:
            folder = shard_folder(servers.vault, finding.entry.dataset)
            sizes = retired.store(index).list(folder)
            missing = set(sizes) - set(store.list(folder))
            for key in missing:
                store.put(key, retired.store(index).get(key, min(sizes[key], 1 << 28)) or b"")
            return bool(missing)

        moved = [
            j
            for j in range(servers.n)
            if retired.addresses[j] != servers.addresses[j] and j not in retired.down
        ]
        return True in servers.ask(copy, moved).values()


def _delete(key: str, _: int, store: Store) -> None:
    store.delete(key)


def _with_repairs(
    change: Transaction, version: Version, outcomes: Mapping[Located, _Outcome]
) -> list[SegmentRef]:
    """The version's segments, each listed again if a stripe of it has new shards."""
    segments, located = [], iter(version.arrays())
    for segment, arrays in zip(version.manifest.inventory.segments, version.segments, strict=True):
        revised = [
            replace(array, stripes=tuple(outcomes[each].stripe for each in stripes))
            for _, (array, stripes) in zip(arrays or (), located, strict=False)
        ]
        plain = [replace(a, stripes=tuple(replace(s, originals=()) for s in a.stripes)) for a in revised]
        segments.append(segment if tuple(revised) == arrays else replace(segment, repairs=change.blob(plain)))
    return segments


def _adopt(snapshot: Snapshot) -> None:
    """Label the stores that are new or were wiped, unless so many look empty that disks may just be unmounted."""
    servers = snapshot.servers
    if len({*servers.unlabelled, *servers.down}) > TOLERATED_LOSSES and (trouble := snapshot.entries()[1]):
        raise UnrecoverableError(
            f"{trouble.message}\nNothing was changed. If a store is empty for good, name it with --replace INDEX=URL."
        )
    unwell = [
        index
        for index, state in server_states(servers, snapshot.roster).items()
        if state in ("lost", "damaged")
    ]
    answers = servers.ask(partial(enrol, servers.vault, snapshot.roster), {*unwell, *servers.unlabelled})
    servers.down |= failures(answers)
    servers.unlabelled -= set(answers) - set(servers.down)


def repair(
    snapshot: Snapshot, site: Site, run: Run, *, retired: Servers | None = None, read_all: bool = False
) -> Report:
    """Mend all that can be mended, and only then raise for what could not. `retired` are the servers before a move."""
    _adopt(snapshot)
    work = _Repair(snapshot, site, run, retired, read_all)
    entries, trouble = snapshot.entries(thorough=True)
    findings = [work.mend(entry) for entry in entries]
    work.errors |= clear_old_probes(snapshot.servers)
    report = replace(
        make_report(snapshot, findings, trouble, verified=work.verified), rebuilt_shards=work.rebuilt
    )
    if not report.recoverable:
        raise UnrecoverableError(
            report.error or "\n".join(each.error for each in report.datasets if each.error)
        )
    if work.out_of_noise:
        raise RefusedError(
            f'another keyless repair would make "{work.out_of_noise[0]}" unreadable, so it was not repaired.\n'
            "It is still whole: have the owner run `xcipher refresh`, which also rebuilds the lost servers."
        )
    if work.errors or not report.healthy:
        unwell = {
            s.index: StoreError(s.error or f"it is {s.state} again")
            for s in report.servers
            if s.state != "ok"
        }
        raise StoreError(
            f"the repair is not finished, as {explain(work.errors or unwell)}.\n"
            "Mend that and run `xcipher repair` again, or move to another store with --replace INDEX=URL."
        )
    return report
