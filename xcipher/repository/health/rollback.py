"""Returning to the newest version of a dataset that can be recovered."""

from collections.abc import Iterator
from dataclasses import replace

from xcipher.errors import UnrecoverableError
from xcipher.repository.health.check import Finding, read_stripes
from xcipher.repository.history import Entry
from xcipher.repository.records.manifest import Manifest
from xcipher.repository.records.segment import SegmentRef
from xcipher.repository.released import keeps
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Run
from xcipher.repository.transaction import Transaction
from xcipher.repository.version import Version


def _candidates(snapshot: Snapshot, entry: Entry) -> list[Manifest]:
    """Every version that a server still has a rightful manifest of, the newest first."""
    reading = snapshot.reading(entry.dataset)
    released = snapshot.look(entry.dataset, thorough=True).released_versions
    found = [*filter(None, map(reading.manifest, reading.attempts("manifest"))), *released]
    found += [each.base for each in found if each.base]

    def is_rightful(manifest: Manifest) -> bool:
        # With the owner's newer manifest gone, an evaluator's result under this name cannot be told from a forgery.
        rests_on_owner = manifest.by_owner or manifest.is_data or not any(entry.record.owned)
        is_stale = not manifest.by_owner and manifest.owned_rank < entry.record.owned < manifest.rank
        return manifest.attempt == entry.attempt or (
            rests_on_owner and not is_stale and keeps(entry.record.pin, manifest, snapshot.layout)
        )

    rightful = {each.sealed: each for each in [*found, *filter(None, [entry.head])] if is_rightful(each)}
    return sorted(rightful.values(), key=lambda manifest: manifest.rank, reverse=True)


def _own_segments(change: Transaction, version: Version) -> Iterator[SegmentRef]:
    """The version's segments, with a real one in place of a manifest of format 1."""
    for segment in version.manifest.inventory.segments:
        yield segment if segment.blob.file else replace(segment, blob=change.blob(version.manifest.released))


def roll_back(snapshot: Snapshot, run: Run, change: Transaction) -> Version | None:
    """Sign that version anew, as the newest. Returns it, or None if it is the newest already."""
    entry = change.entry
    if not entry.trouble:
        entry.require()
    for manifest in _candidates(snapshot, entry):
        if manifest.inventory.deleted:
            continue
        version = snapshot.version(entry, manifest)
        finding = Finding(replace(entry, trouble=None), version, {}, read_stripes(snapshot, run, version))
        if not finding.error(snapshot.layout.n):
            if manifest.attempt == entry.attempt and not entry.trouble:
                return None
            segments = list(_own_segments(change, version))
            change.commit(manifest.meaning, segments, computed=manifest.inventory.computed, reusing=version)
            return version
    raise UnrecoverableError(
        f'no version of "{entry.name}" can be recovered from these servers, and nothing was changed.\n'
        "Bring back a server that has it, or give it up with `xcipher rm`."
    )
