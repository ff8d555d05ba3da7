"""Audits of a vault: which cells are challenged, and what follows from the proofs. See `prover` and `verifier`."""

import secrets
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, islice
from typing import Any

from xcipher.errors import InputError, StoreError
from xcipher.he.tags import TagKey
from xcipher.layout import Layout
from xcipher.repository.health.check import (
    Faults,
    Finding,
    copy_faults,
    list_stripes,
    make_report,
    read_stripes,
    shared_files,
)
from xcipher.repository.health.report import AuditReport
from xcipher.repository.health.verifier import Owed, OwedCells, OwedFile, Verifier
from xcipher.repository.history import Entry
from xcipher.repository.locks import Standing, Watch
from xcipher.repository.records.segment import Stripe
from xcipher.repository.shards import Place
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Run
from xcipher.repository.version import Version
from xcipher.xcode import TOLERATED_LOSSES

_Stripes = Sequence[tuple[Place, Stripe]]


def _tagged(version: Version) -> _Stripes:
    """The stripes whose tags the owner made. An evaluator's manifest could claim tags that no server can show."""
    tagged, located = [], version.arrays()
    for segment, arrays in zip(version.manifest.inventory.segments, version.segments, strict=True):
        stripes = [each for _, stripes in islice(located, len(arrays or ())) for each in stripes]
        tagged += [(place, stripe) for place, stripe in stripes if stripe.seed and not segment.foreign]
    return tagged


def _is_wholly_tagged(version: Version) -> bool:
    return not version.trouble and len(_tagged(version)) == len(version.stripes())


def _draw(layout: Layout, stripes: _Stripes, sample: int | None) -> tuple[list[list[Owed]], int]:
    """The cells that each server is asked for, and the number of cells that there are."""
    grids = [stripe.codec(layout).grid for _, stripe in stripes]
    starts = [0, *accumulate(len(grid.stored()) for grid in grids)]
    count = starts[-1]
    if sample is None or sample >= count:
        return [[OwedCells(*each) for each in stripes] for _ in range(layout.n)], count
    rows: dict[tuple[int, int], list[int]] = defaultdict(list)
    for drawn in sorted(secrets.SystemRandom().sample(range(count), sample)):
        number = bisect_right(starts, drawn) - 1
        cell = grids[number].stored()[drawn - starts[number]]
        rows[number, cell.column].append(list(grids[number].column(cell.column)).index(cell))
    owed: list[list[Owed]] = [[] for _ in range(layout.n)]
    for (number, column), some in rows.items():
        owed[column].append(OwedCells(*stripes[number], tuple(some)))
    return owed, count


def _files(snapshot: Snapshot, entry: Entry, version: Version) -> Iterator[tuple[OwedFile, Collection[int]]]:
    """What is stored besides shards, and the servers that owe it. A writer at work may not have reached them all."""
    lock = {attempt: at for attempt, at in entry.standing.locks.items() if attempt == entry.attempt}
    is_arriving = Watch(entry.name, dead=entry.record.unfinished).sees_live(Standing(lock, 0))
    for key, data in shared_files(snapshot, entry, version).items():
        listing = entry.files.get(key.rpartition("/")[2], ())
        yield OwedFile(entry.dataset, key, data), listing if is_arriving else range(snapshot.servers.n)


def _by_listing(snapshot: Snapshot, entry: Entry) -> Finding:
    """The faults that need no proof. Shards without tags are judged by their names and sizes."""
    version = snapshot.current(entry)
    stripes = list_stripes(snapshot, version) if version and not _is_wholly_tagged(version) else {}
    return Finding(entry, version, copy_faults(snapshot, entry, version, {}), stripes)


def _unproved(snapshot: Snapshot, dataset: str, failed: Mapping[int, set[str] | StoreError]) -> Faults:
    """The servers that have not proved a dataset."""
    faults: Faults = {}
    for column, datasets in failed.items():
        if isinstance(datasets, StoreError):
            faults[column] = "unreachable"
        elif dataset in datasets:
            faults[column] = "lost" if column in snapshot.servers.unlabelled else "damaged"
    return faults


def _with_faults(snapshot: Snapshot, run: Run, finding: Finding, faults: Faults) -> Finding:
    finding = replace(finding, copies=faults | finding.copies)
    faulty = set(finding.copies).union(*finding.stripes.values())
    if finding.version and len(faulty) > TOLERATED_LOSSES:
        # They may have failed in different stripes, and then nothing is lost. Only the hashes can tell.
        return replace(finding, stripes=read_stripes(snapshot, run, finding.version))
    return finding


def audit(
    snapshot: Snapshot, run: Run, key: TagKey, *, owners: bool, only: Entry | None, sample: int | None
) -> AuditReport:
    """Challenge every cell that has tags, or a `sample` of them, of the vault or of `only` one dataset."""
    if sample is not None and sample < 1:
        raise InputError(f"--sample takes a number of cells, at least 1; got {sample}.")
    if only and not (only.trouble or only.released):
        only.require()
    entries, trouble = ([only], None) if only else snapshot.entries(thorough=True)
    # Format 1 has no part that an auditor's key opens.
    closed = [each for each in entries if each.released and not (each.head or snapshot.seal.catalog_key)]
    findings = [_by_listing(snapshot, entry) for entry in entries if entry not in closed]
    live = [(each.entry, each.version) for each in findings if each.version and each.entry.is_listed]
    cells, count = _draw(snapshot.layout, [each for _, version in live for each in _tagged(version)], sample)
    files = [each for entry, version in live for each in _files(snapshot, entry, version)]
    verifier = Verifier(snapshot.servers.vault, snapshot.layout, key, owners)
    owed = [[*(file for file, holders in files if j in holders), *some] for j, some in enumerate(cells)]
    failed = snapshot.servers.ask(lambda j, store: verifier.failed(j, store, owed[j]))

    not_audited = {entry.name for entry in closed}
    not_audited |= {entry.name for entry, version in live if not _is_wholly_tagged(version)}
    concluded = []
    for finding in findings:
        faults = _unproved(snapshot, finding.entry.dataset, failed)
        if faults and snapshot.has_changed(finding.entry):  # Its cells were replaced during the audit.
            not_audited.add(finding.entry.name)
            concluded.append(_by_listing(snapshot, snapshot.latest(finding.entry.dataset)))
        else:
            concluded.append(_with_faults(snapshot, run, finding, faults))
    challenged = min(count, sample or count)
    report = make_report(snapshot, concluded, trouble, verified=challenged == count and not not_audited)
    facts: dict[str, Any] = vars(report)
    return AuditReport(**facts, cells=count, challenged=challenged, not_audited=tuple(sorted(not_audited)))
