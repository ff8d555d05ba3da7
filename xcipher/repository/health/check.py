"""Finding what is lost or damaged."""

import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from xcipher.errors import IntegrityError, StoreError, UnrecoverableError, WrongKeyError
from xcipher.layout import Layout
from xcipher.repository.health.report import DatasetHealth, Report, ServerHealth
from xcipher.repository.history import Entry
from xcipher.repository.locks import MAX_NOTE_BYTES, RECEIPT, open_note
from xcipher.repository.reading import RELEASED
from xcipher.repository.records.names import attempt_of, released_manifest_key, version_folder
from xcipher.repository.records.segment import Stripe
from xcipher.repository.roster import server_states
from xcipher.repository.shards import Fault, Held, Place, ShardIO, beyond_repair
from xcipher.repository.snapshot import READINGS, Snapshot
from xcipher.repository.sweep import listed_faults, receipt_file, take_stock
from xcipher.repository.tasks import Run
from xcipher.repository.version import Version
from xcipher.stores import describe
from xcipher.stores.contract import Store
from xcipher.xcode import TOLERATED_LOSSES

MAX_STATUS_READ = 256 << 20
_WORST_FIRST = ("unreachable", "damaged", "lost")
log = logging.getLogger("xcipher")

Faults = dict[int, Fault]
StripeFaults = dict[tuple[Place, Stripe], Faults]


@dataclass(frozen=True)
class Finding:
    """One dataset's faults: those of the `copies` that every server keeps, and those of its `stripes`."""

    entry: Entry
    version: Version | None
    copies: Faults
    stripes: StripeFaults

    @property
    def is_whole(self) -> bool:
        return not self.copies and not any(self.stripes.values())

    def error(self, n: int) -> UnrecoverableError | None:
        hopeless = (
            beyond_repair(place, n, faults)
            for (place, _), faults in self.stripes.items()
            if len(faults) > TOLERATED_LOSSES
        )
        return self.entry.trouble or (self.version and self.version.trouble) or next(hopeless, None)

    def health(self, layout: Layout) -> DatasetHealth:
        found = {fault for each in (self.copies, *self.stripes.values()) for fault in each.items()}
        parts = tuple(next((s for s in _WORST_FIRST if (j, s) in found), "ok") for j in range(layout.n))
        noises = {stripe.noise for _, stripe in self.stripes if stripe.encoding == "words"} or {
            layout.model.fresh
        }
        counts = [count for noise in noises if (count := layout.repairs_left(noise)) is not None]
        bad, error = sum(map(len, self.stripes.values())), self.error(layout.n)
        return DatasetHealth(
            self.entry.name, parts, bad, min(counts, default=None), error.message if error else None
        )


def shared_files(snapshot: Snapshot, entry: Entry, version: Version) -> dict[str, bytes]:
    """What every server should hold of a version besides shards, by key, in the order of writing."""
    servers, vault, head = snapshot.servers, snapshot.servers.vault, version.manifest
    if head.is_released:
        return {released_manifest_key(vault, entry.dataset): head.sealed}
    folder = version_folder(vault, entry.dataset)
    files = {**version.files, f"{head.attempt}.manifest": head.sealed}

    def receipt(file: str, _: int, store: Store) -> bytes | None:
        with suppress(IntegrityError, WrongKeyError):
            data = store.get(folder + file, MAX_NOTE_BYTES) or b""
            open_note(snapshot.seal, RECEIPT, data, entry.dataset, attempt_of(file))
            return data
        return None

    if (file := receipt_file(entry)) and (data := servers.ask_any(partial(receipt, file), entry.files[file])):
        files[file] = data
    return {folder + file: data for file, data in files.items()}


def intruders(entry: Entry) -> dict[str, Collection[int]]:
    """The files that were ignored, with the servers that hold them."""
    found = {file: entry.files[file] for file in {*entry.forged, *entry.invalid} if file in entry.files}
    if entry.released and (RELEASED in entry.forged or (entry.head is None and not entry.record.deleted)):
        found[RELEASED] = [
            j for j, copy in entry.released.items() if not entry.head or copy != entry.head.sealed
        ]
    return found


def copy_faults(
    snapshot: Snapshot, entry: Entry, version: Version | None, files: Mapping[str, bytes]
) -> Faults:
    """Compare the servers' copies of `files`."""

    def compare(_: int, store: Store) -> Fault | None:
        for key, expected in files.items():
            if (copy := store.get(key, len(expected))) != expected:
                return "lost" if copy is None else "damaged"
        return None

    faults: Faults = {}
    if entry.trouble and version is None:
        faults = {
            j: "damaged" if any(j in h for h in entry.files.values()) else "lost"
            for j in range(snapshot.layout.n)
        }
    for index, answer in snapshot.servers.ask(compare, quick=True).items():
        if answer:
            faults[index] = "unreachable" if isinstance(answer, StoreError) else answer
    damaged: Faults = {index: "damaged" for holders in intruders(entry).values() for index in holders}
    return faults | damaged | dict.fromkeys(entry.silent, "unreachable")


def needlessly_replaced(io: ShardIO, place: Place, stripe: Stripe) -> list[int]:
    """The servers on which an evaluator's shard has taken the place of an owner's that is still whole."""
    columns = [j for j in range(io.servers.n) if len(stripe.refs(j)) > 1]
    held = io.servers.ask(
        partial(io.fetch, place, replace(stripe, shards=stripe.originals)), columns, quick=True
    )
    return [column for column, each in held.items() if isinstance(each, Held)]


def _read_faults(io: ShardIO, place: Place, stripe: Stripe) -> Faults:
    return io.survey(place, stripe)[1] | dict.fromkeys(needlessly_replaced(io, place, stripe), "damaged")


def read_stripes(snapshot: Snapshot, run: Run, version: Version) -> StripeFaults:
    """Verify every byte of a version's shards."""
    stripes = version.stripes()
    tasks = (partial(_read_faults, snapshot.io, *each) for each in stripes)
    with closing(run(f"checking {version.name}", tasks, len(stripes), light=True)) as found:
        return dict(zip(stripes, found, strict=True))


def list_stripes(snapshot: Snapshot, version: Version) -> StripeFaults:
    """Judge a version's shards by their names and sizes."""
    stock = take_stock(snapshot, version.manifest.inventory.dataset)
    return {each: listed_faults(snapshot, stock, *each) for each in version.stripes()}


def examine(snapshot: Snapshot, entry: Entry, stripes: Callable[[Version], StripeFaults]) -> Finding:
    """One dataset's faults. What is missing because another machine has just replaced it is looked at again."""
    for _ in range(READINGS):
        version = snapshot.current(entry)
        files = shared_files(snapshot, entry, version) if version else {}
        finding = Finding(
            entry, version, copy_faults(snapshot, entry, version, files), stripes(version) if version else {}
        )
        if finding.is_whole or not snapshot.has_changed(entry):
            break
        entry = snapshot.look(entry.dataset, thorough=True)
    if entry.head and any(each.is_data for each in entry.stored_by_release(entry.head)):
        log.warning(
            f'X-Cipher 0.1 has stored other data as "{entry.name}". It is kept, and only 0.1 reads it.'
        )
    return finding


def make_report(
    snapshot: Snapshot, findings: Collection[Finding], trouble: UnrecoverableError | None, *, verified: bool
) -> Report:
    servers, layout = snapshot.servers, snapshot.layout
    states, healths = server_states(servers, snapshot.roster), [each.health(layout) for each in findings]
    listed = [health for finding, health in zip(findings, healths, strict=True) if finding.entry.is_listed]
    intruded = {index for each in findings for holders in intruders(each.entry).values() for index in holders}
    rows = []
    for index, address in enumerate(servers.addresses):
        parts, state = {dataset.parts[index] for dataset in listed}, states[index]
        error = servers.down[index].message if index in servers.down else None
        if "unreachable" in parts:
            state = "unreachable"
        elif index in snapshot.suspects:
            state, error = "damaged", "it lists many manifests that are not this vault's"
        elif state == "ok" and (parts - {"ok"} or index in intruded):
            state = "damaged"
        rows.append(ServerHealth(index, describe(address), state, error))
    return Report(
        tuple(rows), tuple(listed), verified, servers.reordered, error=trouble.message if trouble else None
    )


def inspect(snapshot: Snapshot, run: Run, *, verify: bool | None) -> Report:
    """With `verify=None`, read every byte only if there are few."""
    entries, trouble = snapshot.entries(thorough=True)
    if verify is None:
        segments = [segment for entry in entries if entry.head for segment in entry.head.inventory.segments]
        verify = sum(segment.stored_bytes for segment in segments) <= MAX_STATUS_READ
    stripes = partial(read_stripes, snapshot, run) if verify else partial(list_stripes, snapshot)
    return make_report(
        snapshot, [examine(snapshot, entry, stripes) for entry in entries], trouble, verified=verify
    )
