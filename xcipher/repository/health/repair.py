"""Making a vault whole again: every shard rebuilt, every copy in place, and all that is useless gone.

A version that cannot be recovered is never spread, and nothing older is deleted for its sake.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

from xcipher.errors import RefusedError, StoreError, UnrecoverableError
from xcipher.repository.health.check import Finding, copy_faults, intruders, make_report, shared_files
from xcipher.repository.health.moves import carry_over
from xcipher.repository.health.rebuild import Outcomes, Rebuilder
from xcipher.repository.health.report import Report
from xcipher.repository.history import Entry
from xcipher.repository.labels import clear_old_probes
from xcipher.repository.locks import Standing, Watch
from xcipher.repository.reading import RELEASED
from xcipher.repository.records.manifest import Meaning
from xcipher.repository.records.names import Rank, rank_of, released_manifest_key, version_folder
from xcipher.repository.roster import enrol, server_states
from xcipher.repository.servers import Servers, explain, failures
from xcipher.repository.snapshot import READINGS, Snapshot
from xcipher.repository.sweep import sweep, take_stock
from xcipher.repository.tasks import Run, Site
from xcipher.repository.transaction import REPAIR, transaction
from xcipher.repository.version import Version
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES


def _must_outrank(entry: Entry, ended: Collection[str]) -> bool:
    """An attempt that seems dead may only be asleep, so its shards may go only once a version ranks higher."""
    if entry.head is None and entry.record.deleted and any(entry.record.owned):
        return False  # The owner's tombstone is lost, and an evaluator's would have nothing to rest on.
    rank = entry.head.rank if entry.head else Rank()
    return any((rank_of(attempt) or rank) > rank for attempt in ended)


class _Repair:
    """Mends one dataset after another. `retired` are the servers before a move."""

    def __init__(self, snapshot: Snapshot, rebuilder: Rebuilder, retired: Servers | None) -> None:
        self._snapshot, self._servers = snapshot, snapshot.servers
        self._rebuilder, self._retired = rebuilder, retired
        self.errors = dict(snapshot.servers.down)

    def _look(self, entry: Entry) -> Entry:
        return self._snapshot.look(entry.dataset, thorough=True)

    def _wait_for(self, writers: Collection[str], entry: Entry) -> Entry:
        def look() -> Standing:
            return Standing({a: at for a, at in self._look(entry).standing.locks.items() if a in writers}, 0)

        if writers:
            Watch(f'"{entry.name}"', dead=entry.record.unfinished).until_free(look)
        return self._snapshot.latest(entry.dataset)

    def mend(self, entry: Entry) -> Finding | None:
        """None if other machines replaced the dataset during every try, so that no finding still holds."""
        for _ in range(READINGS):
            # Writers that are at work may not know of a move. What is left of their locks afterwards has expired.
            entry = self._wait_for(writers := set(entry.standing.locks), entry)
            finding = self._mend_once(
                entry, {*writers.intersection(entry.standing.locks), *entry.record.unfinished}
            )
            if finding.is_whole or not (self._is_contended(finding) or self._carry_over(finding)):
                return finding
            entry = self._look(entry)
        return finding if entry.attempt == finding.entry.attempt else None

    def _is_contended(self, finding: Finding) -> bool:
        """Whether its faults may be nothing but another machine's work in progress."""
        entry = finding.entry
        if self._snapshot.has_changed(entry):
            return True
        return not finding.error(self._servers.n) and bool(entry.standing.locks)

    def _carry_over(self, finding: Finding) -> bool:
        retired = self._retired if finding.error(self._servers.n) else None
        return retired is not None and carry_over(retired, self._servers, finding.entry.dataset)

    def _mend_once(self, entry: Entry, ended: Collection[str]) -> Finding:
        snapshot, rebuilder = self._snapshot, self._rebuilder
        version = snapshot.current(entry)
        outcomes = rebuilder.restore(version) if version and not entry.trouble else {}
        finding = Finding(entry, version, {}, {each: outcome.faults for each, outcome in outcomes.items()})
        if finding.error(self._servers.n):
            unchecked = shared_files(snapshot, entry, version) if version else {}
        else:
            is_relisted = any(outcome.stripe != stripe for (_, stripe), outcome in outcomes.items())
            if rebuilder.to_recompute(outcomes) or is_relisted or _must_outrank(entry, ended):
                version, outcomes = self._revise(entry, version, outcomes)
            is_whole = not any(outcome.faults for outcome in outcomes.values())
            unchecked = self._spread(version) if version else {}
            entry = self._settle(version, is_whole, ended) if version else self._clear(entry)
        stripes = {(place, outcome.stripe): outcome.faults for (place, _), outcome in outcomes.items()}
        return Finding(entry, version, copy_faults(snapshot, entry, version, unchecked), stripes)

    def _revise(
        self, entry: Entry, version: Version | None, outcomes: Outcomes
    ) -> tuple[Version | None, Outcomes]:
        """Sign a successor, unless another machine does so first."""
        changing = transaction(
            self._snapshot, entry.name, REPAIR, tolerance=TOLERATED_LOSSES, dataset=entry.dataset
        )
        try:
            with changing as change:
                if change.entry.trouble or change.entry.attempt != entry.attempt:
                    return version, outcomes
                if version is None:
                    return change.commit(Meaning(""), deleted=True), outcomes
                return self._rebuilder.revise(change, version, outcomes)
        except StoreError as error:
            raise StoreError(f"the repair is not finished: {error.message}") from None

    def _delete(self, entry: Entry, file: str, holders: Collection[int]) -> None:
        vault, dataset = self._servers.vault, entry.dataset
        key = (
            released_manifest_key(vault, dataset)
            if file == RELEASED
            else version_folder(vault, dataset) + file
        )
        heeded = set(holders) - self._snapshot.suspects
        self.errors |= failures(self._servers.ask(lambda _, store: store.delete(key), heeded))

    def _spread(self, version: Version) -> dict[str, bytes]:
        """Give every server a recoverable version's files. Returns them for reading back, unless all had them."""
        entry = self._snapshot.latest(version.manifest.inventory.dataset)
        files = shared_files(self._snapshot, entry, version)

        def send(_: int, store: Store) -> list[str]:
            wrong = [key for key, data in files.items() if store.get(key, len(data)) != data]
            for key in wrong:
                store.put(key, files[key])
            return wrong

        if entry.attempt != version.manifest.attempt:
            return files
        sent = self._servers.ask(send, quick=True)
        self.errors |= failures(sent)
        return files if any(sent.values()) else {}

    def _settle(self, version: Version, whole: bool, ended: Collection[str]) -> Entry:
        """Clear what a recoverable version has made useless, if it is still the current one."""
        snapshot, head, dataset = self._snapshot, version.manifest, version.manifest.inventory.dataset
        stock, entry = take_stock(snapshot, dataset), snapshot.look(dataset, thorough=True)
        if entry.trouble or entry.head is None or entry.head.sealed != head.sealed:
            return replace(entry, head=head)
        if len(entry.holders()) < self._servers.quorum or entry.standing.highest > head.rank.number:
            return entry
        if head.attempt in ended or head.attempt not in entry.standing.locks:
            self._delete(entry, lock := f"{head.attempt}.lock", entry.files.get(lock, ()))
        self.errors |= sweep(snapshot, entry, version, stock, whole=whole)
        return self._look(entry) if intruders(entry) else entry

    def _clear(self, entry: Entry) -> Entry:
        """Remove junk under a name that has no dataset."""
        for file, holders in intruders(entry).items():
            self._delete(entry, file, holders)
        return self._look(entry)


def _adopt(snapshot: Snapshot) -> None:
    """Label the stores that are new or were wiped, unless so many look empty that disks may just be unmounted."""
    servers = snapshot.servers
    if len({*servers.unlabelled, *servers.down}) > TOLERATED_LOSSES and (trouble := snapshot.entries()[1]):
        raise UnrecoverableError(
            f"{trouble.message}\nNothing was changed. If a store is empty for good, name it with --replace INDEX=URL."
        )
    states = server_states(servers, snapshot.roster)
    unwell = [index for index, state in states.items() if state in ("lost", "damaged")]
    answers = servers.ask(partial(enrol, servers.vault, snapshot.roster), {*unwell, *servers.unlabelled})
    servers.down |= failures(answers)
    servers.unlabelled -= set(answers) - set(servers.down)


def repair(
    snapshot: Snapshot, site: Site, run: Run, *, retired: Servers | None = None, read_all: bool = False
) -> Report:
    """Mend all that can be mended, and only then raise for what could not. `retired` are the servers before a move."""
    _adopt(snapshot)
    rebuilder = Rebuilder(site, run, read_all=read_all)
    work = _Repair(snapshot, rebuilder, retired)
    entries, trouble = snapshot.entries(thorough=True)
    mended = [(entry.name, work.mend(entry)) for entry in entries]
    findings = [finding for _, finding in mended if finding]
    errors = work.errors | rebuilder.errors | clear_old_probes(snapshot.servers)
    report = make_report(snapshot, findings, trouble, verified=rebuilder.verified)
    if not report.recoverable:
        raise UnrecoverableError(
            report.error or "\n".join(each.error for each in report.datasets if each.error)
        )
    if rebuilder.out_of_noise:
        raise RefusedError(
            f'another keyless repair would make "{min(rebuilder.out_of_noise)}" unreadable, so it was not repaired.\n'
            "It is still whole: have the owner run `xcipher refresh`, which also rebuilds the lost servers."
        )
    if errors or not report.healthy:
        unwell = {
            s.index: StoreError(s.error or f"it is {s.state} again")
            for s in report.servers
            if s.state != "ok"
        }
        raise StoreError(
            f"the repair is not finished, as {explain(errors or unwell)}.\n"
            "Mend that and run `xcipher repair` again, or move to another store with --replace INDEX=URL."
        )
    if overtaken := [name for name, finding in mended if finding is None]:
        raise RefusedError(
            f'the repair is not finished, as another machine kept changing "{overtaken[0]}". Run it again.'
        )
    return replace(report, rebuilt_shards=rebuilder.rebuilt)
