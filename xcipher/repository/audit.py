"""Audits: each server proves that it holds its cells with one random combination of them, as in ELAR.

The combination of the cells must match the same combination of their tags, which a server cannot forge. Shards'
headers, manifests and segments are covered by a hash under the challenge. docs/proofs.md has the argument.
"""

import secrets
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from blake3 import blake3

from xcipher.errors import InputError, IntegrityError, StoreError
from xcipher.framing import Format, digest
from xcipher.he import cells
from xcipher.he.tags import Combination, TagKey, tag_shape
from xcipher.layout import Layout
from xcipher.layout.codecs import AUDITORS_TAG, Encoding
from xcipher.repository.check import (
    Faults,
    Finding,
    copy_faults,
    list_stripes,
    make_report,
    read_stripes,
    shared_files,
)
from xcipher.repository.history import Entry
from xcipher.repository.report import AuditReport
from xcipher.repository.requests import ANY_SEED, MAX_SHARDS, Setting, checked_codec, pack_message
from xcipher.repository.segment import Stripe
from xcipher.repository.shards import Fault, Place, read_unverified, shard_key
from xcipher.repository.site import Run
from xcipher.repository.snapshot import Snapshot
from xcipher.stores import UnsupportedError, serving
from xcipher.stores.contract import Store

SERVICE = "audit"
REQUEST, REPLY = Format(b"XCAQ", "audit request"), Format(b"XCAP", "audit reply")
MAX_FILE_BYTES = 64 << 20
_HASH, _PATIENCE_SECONDS, _SECONDS_PER_SHARD = 32, 60, 0.5


@dataclass(frozen=True)
class AuditRequest:
    """`shards` are by dataset: each one's name, encoding, length, and challenged rows, or None for all of them.

    `files` are keys with their sizes. `owners` says whose tags are combined: the owner's, or the auditor's.
    """

    setting: Setting
    challenge: str
    owners: bool
    shards: dict[str, list[tuple[str, Encoding, int, list[int] | None]]]
    files: dict[str, int]


def prove(
    store: Store, request: AuditRequest, progress: Callable[[int, int], None] = lambda *_: None
) -> bytes:
    """A server's side of an audit. For a store that cannot compute, the auditor runs it itself."""
    setting, layout = request.setting, request.setting.layout()
    shards = [
        (setting.shard_key(dataset, each[0]), *each[1:])
        for dataset, all_ in request.shards.items()
        for each in all_
    ]
    sizes_fit = all(0 <= size <= MAX_FILE_BYTES for size in request.files.values())
    if len(shards) + len(request.files) > MAX_SHARDS or len(request.challenge) != 2 * _HASH or not sizes_fit:
        raise InputError(
            f"an audit covers up to {MAX_SHARDS} shards and files, with a challenge of {_HASH} bytes"
        )
    challenge = blake3(request.challenge.encode()).digest()
    combination, hashed = Combination(layout.parameters, challenge), blake3(key=challenge)
    for key, size in request.files.items():
        hashed.update(blake3(store.get(key, size) or b"", key=challenge).digest())
    for number, (key, encoding, length, rows) in enumerate(shards):
        progress(number, len(shards))
        codec = checked_codec(layout, encoding, length, ANY_SEED)
        every = range(codec.count_cells(setting.column))
        if encoding not in ("seeded", "sealed") or not set(rows or ()) <= set(every):
            raise InputError("the audit names cells that have no tags")
        stored, first = (
            list(codec.grid.column(setting.column)),
            sum(map(codec.count_cells, range(setting.column))),
        )
        for run in [every] if rows is None else [range(row, row + 1) for row in sorted(set(rows))]:
            codec, held, header = read_unverified(store, key, codec, setting.column, run)
            hashed.update(digest(header).encode())
            add = combination.add_bytes if encoding == "sealed" else combination.add
            for row, cell in zip(run, held.cells, strict=True):
                add(
                    codec.cell_id(stored[row]),
                    cell,
                    held.tags[first + row, 0 if request.owners else AUDITORS_TAG],
                )
    polynomial, tags = combination.result()
    return b"".join(
        (
            REPLY.prefix,
            hashed.digest(),
            tags.tobytes(),
            cells.pack(layout.parameters, polynomial[np.newaxis]).data,
        )
    )


@dataclass(frozen=True)
class _Item:
    """What one server must show of one dataset: a file, or rows of a shard."""

    dataset: str
    file: tuple[str, bytes] | None = None
    located: tuple[Place, Stripe] | None = None
    rows: tuple[int, ...] | None = None


@dataclass(frozen=True)
class _Verifier:
    """Challenges servers under one tag key."""

    vault: str
    layout: Layout
    key: TagKey
    owners: bool

    def passes(self, column: int, store: Store, items: Sequence[_Item]) -> bool:
        nonce = secrets.token_hex(_HASH)
        challenge = blake3(nonce.encode()).digest()
        hashed, files = blake3(key=challenge), dict(item.file for item in items if item.file)
        for data in files.values():
            hashed.update(blake3(data, key=challenge).digest())
        shards: dict[str, list[tuple[str, Encoding, int, list[int] | None]]] = defaultdict(list)
        challenged = []
        for item, (place, stripe) in ((item, item.located) for item in items if item.located):
            codec, ref = stripe.codec(self.layout), stripe.shards[column]
            name = shard_key(self.vault, place, column, ref).rpartition("/")[2]
            shards[item.dataset].append(
                (name, stripe.encoding, stripe.length, list(item.rows) if item.rows else None)
            )
            stored = list(codec.grid.column(column))
            challenged += [codec.cell_id(stored[row]) for row in item.rows or range(len(stored))]
            hashed.update(ref.digest.encode() * len(item.rows or [None]))
        sizes = {key: len(data) for key, data in files.items()}
        reply = self._reply(
            store,
            AuditRequest(Setting.of(self.vault, self.layout, column), nonce, self.owners, shards, sizes),
        )
        return self._accepts(reply, hashed.digest(), challenge, challenged)

    def _size(self) -> tuple[int, int]:
        parameters = self.layout.parameters
        start = len(REPLY.prefix) + _HASH + 8 * int(np.prod(tag_shape(parameters)))
        return start, start + cells.packed_size(parameters)

    def _reply(self, store: Store, request: AuditRequest) -> bytes:
        within = _PATIENCE_SECONDS + _SECONDS_PER_SHARD * sum(map(len, request.shards.values()))
        try:
            if server := serving(store):
                return server.call(SERVICE, pack_message(REQUEST, request), self._size()[1], within=within)
        except UnsupportedError:
            pass
        except StoreError:
            store.list("labels/")  # Raises if it is unreachable, rather than unable to prove.
            return b""
        try:
            return prove(store, request)
        except IntegrityError:
            return b""

    def _accepts(self, reply: bytes, hashed: bytes, challenge: bytes, challenged: list[bytes]) -> bool:
        parameters, (start, end) = self.layout.parameters, self._size()
        if len(reply) != end or not reply.startswith(REPLY.prefix + hashed):
            return False
        tags = np.frombuffer(reply[len(REPLY.prefix) + _HASH : start], "<u8").reshape(tag_shape(parameters))
        try:
            polynomial = cells.unpack(parameters, np.frombuffer(reply, np.uint8, offset=start))[0]
        except IntegrityError:
            return False
        return self.key.accepts_combination(challenge, challenged, polynomial, tags)

    def failed(self, items: Mapping[int, Sequence[_Item]], column: int, store: Store) -> set[str]:
        """The datasets that a server cannot prove. One challenge covers many, and is halved where it fails."""

        def narrow(some: Sequence[_Item]) -> set[str]:
            datasets = list(dict.fromkeys(item.dataset for item in some))
            if self.passes(column, store, some):
                return set()
            if len(datasets) == 1:
                return set(datasets)
            first = set(datasets[: len(datasets) // 2])
            halves = (
                [item for item in some if item.dataset in first],
                [item for item in some if item.dataset not in first],
            )
            return (narrow(halves[0]) | narrow(halves[1])) or set(datasets)

        mine = items[column]
        return set().union(
            *(narrow(mine[start : start + MAX_SHARDS]) for start in range(0, len(mine), MAX_SHARDS))
        )


def _tagged(finding: Finding) -> Iterator[tuple[Place, Stripe]]:
    """The stripes whose tags the owner made. An evaluator's manifest could claim tags that no server can show."""
    if version := finding.version:
        located = iter(version.arrays())
        for segment, arrays in zip(version.manifest.inventory.segments, version.segments, strict=True):
            for _, (_, stripes) in zip(arrays or (), located, strict=False):
                yield from (each for each in stripes if each[1].seed and not segment.foreign)


def _draw(
    layout: Layout, stripes: Sequence[tuple[Place, Stripe]], sample: int | None
) -> tuple[dict[int, list[_Item]], int, int]:
    """Each server's items, the number of cells, and the number of them drawn."""
    every = [(k, j, row) for k, (_, s) in enumerate(stripes) for j, row in _cells(s, layout)]
    items: dict[int, list[_Item]] = {column: [] for column in range(layout.n)}
    if sample is None or sample >= len(every):
        for column in items:
            items[column] = [_Item(each[0].dataset, located=each) for each in stripes]
        return items, len(every), len(every)
    drawn: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, column, row in sorted(secrets.SystemRandom().sample(every, sample)):
        drawn[number, column].append(row)
    for (number, column), rows in drawn.items():
        items[column].append(_Item(stripes[number][0].dataset, located=stripes[number], rows=tuple(rows)))
    return items, len(every), sample


def _cells(stripe: Stripe, layout: Layout) -> Iterator[tuple[int, int]]:
    codec = stripe.codec(layout)
    return ((column, row) for column in range(layout.n) for row in range(codec.count_cells(column)))


def _by_listing(snapshot: Snapshot, entry: Entry) -> Finding:
    """The faults that need no proof. Shards with tags are left to the challenge."""
    version = snapshot.current(entry)
    finding = Finding(entry, version, copy_faults(snapshot, entry, version, {}), {})
    if version and len(list(_tagged(finding))) < len(version.stripes()):
        return replace(finding, stripes=list_stripes(snapshot, version))
    return finding


def audit(
    snapshot: Snapshot, run: Run, key: TagKey, *, owners: bool, only: Entry | None, sample: int | None
) -> AuditReport:
    """Challenge every cell that has tags, or a `sample` of them, of the vault or of `only` one dataset."""
    if sample is not None and sample < 1:
        raise InputError(f"--sample takes a number of cells, at least 1; got {sample}.")
    if only and not (only.trouble or only.released):
        only.require()
    servers, layout = snapshot.servers, snapshot.layout
    entries, trouble = ([only], None) if only else snapshot.entries(thorough=True)
    unreadable = [e for e in entries if e.head is None and e.released and not snapshot.seal.catalog_key]
    findings = [_by_listing(snapshot, entry) for entry in entries if entry not in unreadable]
    items, count, challenged = _draw(
        layout, [each for finding in findings for each in _tagged(finding)], sample
    )
    for finding in (each for each in findings if each.entry.is_listed):
        for file in shared_files(snapshot, finding.entry, finding.version).items() if finding.version else ():
            for listed in items.values():
                listed.append(_Item(finding.entry.dataset, file))
    for listed in items.values():
        listed.sort(key=lambda item: item.dataset)
    answers = servers.ask(partial(_Verifier(servers.vault, layout, key, owners).failed, items))

    def concluded(finding: Finding) -> Finding:
        faults: Faults = {}
        for column, failed in answers.items():
            if isinstance(failed, StoreError) or finding.entry.dataset in failed:
                fault: Fault = "lost" if column in servers.unlabelled else "damaged"
                faults[column] = "unreachable" if isinstance(failed, StoreError) else fault
        if faults and snapshot.has_changed(finding.entry):
            changed.append(finding.entry.name)
            return _by_listing(snapshot, snapshot.latest(finding.entry.dataset))
        finding = replace(finding, copies=faults | finding.copies)
        # So many servers may have failed in different stripes. Only the hashes can tell.
        if (
            finding.version
            and len({*finding.copies, *(j for f in finding.stripes.values() for j in f)})
            > layout.n - servers.quorum
        ):
            return replace(finding, stripes=read_stripes(snapshot, run, finding.version))
        return finding

    changed: list[str] = []
    untagged = [
        each.entry.name
        for each in findings
        if each.version
        and len(list(_tagged(each))) < len(each.version.stripes()) + (None in each.version.segments)
    ]
    report = make_report(snapshot, list(map(concluded, findings)), trouble, verified=False)
    not_audited = tuple(sorted({*untagged, *changed, *(entry.name for entry in unreadable)}))
    facts: dict[str, Any] = vars(report) | {"verified": challenged == count and not not_audited}
    return AuditReport(**facts, cells=count, challenged=challenged, not_audited=not_audited)
