"""The owner's changes to a whole dataset: put, refresh and remove."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from blake3 import blake3

from xcipher import table
from xcipher.errors import InputError, RefusedError, StoreError
from xcipher.layout import Layout
from xcipher.query.bind import is_rearranged
from xcipher.query.limits import Limits
from xcipher.repository.history import Entry
from xcipher.repository.records.description import Description
from xcipher.repository.records.manifest import Meaning
from xcipher.repository.servers import explain
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Run
from xcipher.repository.transaction import REMOVAL, transaction
from xcipher.repository.version import Version
from xcipher.table.schema import Column, Schema, TableSchema, byte_streams
from xcipher.table.source import Frame, Integers, Runs, Source
from xcipher.vault.decryption import Decryption
from xcipher.vault.encryption import Blank, encrypt_arrays
from xcipher.vault.keys.owner import OwnerKeys
from xcipher.vault.streams import Flattening, Placement
from xcipher.vault.tables.editor import TableEditor, stream_bound, stream_origin
from xcipher.vault.tables.inputs import rows_of
from xcipher.vault.tables.levels import LevelWriter
from xcipher.vault.tables.reader import TableReader
from xcipher.xcode import TOLERATED_LOSSES

_STARTLING_GROWTH, _STARTLING_BYTES = 1000, 50e6
log = logging.getLogger("xcipher")


def tolerance_for(allow_degraded: bool) -> int:
    return TOLERATED_LOSSES if allow_degraded else 0


def keyed_intent(keys: OwnerKeys, *parts: bytes) -> str:
    """Keyed, because the evaluator's ledger must not let anyone test guesses at the content."""
    return blake3(b"".join(blake3(part).digest() for part in parts), key=keys.derive("intents")).hexdigest(16)


def refuse_to_replace(entry: Entry, intent: str) -> None:
    """Unless the dataset is the work of this very command, which was cut short."""
    if entry.live and entry.record.unfinished.get(entry.live.meaning.content) != intent:
        raise RefusedError(f'"{entry.name}" exists already. Pass --replace, or choose another --name.')


def _warn_of_growth(placement: Placement, input_bytes: int | None) -> None:
    description, size = placement.description, placement.ciphertext_bytes()
    growth = size / max(1, input_bytes or 8 * int(np.prod(description.shape)))
    if (
        isinstance(description.schema, TableSchema)
        and growth >= _STARTLING_GROWTH
        and size >= _STARTLING_BYTES
    ):
        log.warning(
            f"this will take {size / 1e6:,.0f} MB, about {growth:,.0f} times its size: each column of numbers takes "
            f"whole ciphertexts, with room for {placement.layout.block_size:,} rows. --matrix stores a table of "
            "numbers as one array, and --raw stores a file that needs no computing."
        )


def _checked_by(by: Sequence[str], schema: Schema, layout: Layout) -> tuple[str, ...]:
    """The `--by` expressions in their canonical spelling. An empty one means none."""
    if not (given := [each for each in ([by] if isinstance(by, str) else by) if each != ""]):
        return ()
    if not isinstance(schema, TableSchema):
        raise InputError("--by groups the rows of a table, and this is not one.")
    if not layout.exact_repair:
        raise RefusedError(
            "--by needs the cell layout. Without it, `xcipher sql` fetches the columns that it needs."
        )
    from xcipher.query.sql.grouping import check_by

    return check_by(given, schema)


def put(
    snapshot: Snapshot,
    run: Run,
    keys: OwnerKeys,
    name: str,
    source: Source,
    flattening: Flattening,
    *,
    overwrite: bool,
    allow_degraded: bool,
    input_bytes: int | None = None,
    by: Sequence[str] = (),
) -> Version:
    layout = snapshot.layout
    description = flattening.describe(source.schema, next(iter(source.bits), None), layout)
    placement = Placement.of(description, list(map(Blank, source.bits)), Limits(layout, keys.config.depth))
    by = _checked_by(by, source.schema, layout)
    intent = keyed_intent(keys, source.digest, ascii((flattening, by)).encode())
    with transaction(snapshot, name, intent, tolerance=tolerance_for(allow_degraded)) as change:
        if not overwrite:
            refuse_to_replace(change.entry, intent)
        for notice in source.notices:
            log.warning(notice)
        if description.operands and flattening.operand is None:
            log.info("also storing the permuted copies that matmul needs; --operand none leaves them out")
        _warn_of_growth(placement, input_bytes)
        if by:
            part = LevelWriter(snapshot.io, run, keys, change).part(rows_of(source), by)
            return change.commit(
                Meaning(change.name, change.attempt, replace(part.described, by=by)), part.segments
            )
        pieces = placement.pieces(source.chunks())
        arrays = encrypt_arrays(
            snapshot.io, run, keys, change, placement.blanks, pieces, placement.count_stripes()
        )
        return change.commit(
            Meaning(change.name, change.attempt, placement.description), [change.segment(arrays)]
        )


def _numbers(runs: Iterator[Integers | Frame]) -> Iterator[Integers]:
    return (run for run in runs if not isinstance(run, Frame))


def _tidied(reading: Decryption, old: Description, rough: dict[int, Column], stream: int) -> Runs:
    """One stream in today's form: packed bytes as frames, and a `rough` column with zeros in its missing rows."""
    read = partial(reading.stream, old)
    if (column := rough.get(stream)) and column.presence is not None:
        for values, counts in zip(_numbers(read(stream)), _numbers(read(column.presence)), strict=True):
            present = (counts == column.present_at).astype(np.int64)
            yield from ((stream, values * present), (column.presence, present))
    elif stream in byte_streams(old.schema) and old.schema.packing is not None:
        yield from ((stream, frame) for frame in table.as_frames(old.schema, stream, _numbers(read(stream))))
    elif stream not in {each.presence for each in rough.values()}:
        yield from ((stream, run) for run in read(stream))


def refresh(
    snapshot: Snapshot,
    run: Run,
    keys: OwnerKeys,
    decryption: Callable[[Version], Decryption],
    name: str,
    flattening: Flattening,
    *,
    narrow: bool,
    by: Sequence[str] | None,
    allow_degraded: bool,
) -> None:
    """A separate evaluator's results keep their declared width: the real one would tell it about the values."""
    with transaction(snapshot, name, "refresh", tolerance=tolerance_for(allow_degraded)) as change:
        version = snapshot.require(name)
        old, schema = version.description, version.description.schema
        if by is not None or is_rearranged(old):
            flattening.describe(schema, None, snapshot.layout)
            by = None if by is None else _checked_by(by, schema, snapshot.layout)
            with decryption(version) as reading:
                TableEditor(TableReader(reading), LevelWriter(snapshot.io, run, keys, change)).rewrite(
                    by=by, narrow=narrow
                )
            return
        columns = schema.columns if isinstance(schema, TableSchema) else ()
        rough = {column.stream: column for column in columns if column.present_at != 1}
        count = len(old.streams) - len(old.operands)
        with decryption(version) as reading:

            def blank(stream: int) -> Blank:
                origin = stream_origin(version, old, stream, change.entry.record.own)
                bound = stream_bound(version, old, stream)
                if stream in byte_streams(schema):
                    return Blank(None, origin)
                if stream in {column.presence for column in rough.values()}:
                    bound = 1
                elif origin == "result" or (origin == "foreign" and narrow):
                    runs = (run for each, run in _tidied(reading, old, rough, stream) if each == stream)
                    bound = max((int(abs(run).max(initial=0)) for run in _numbers(runs)), default=0)
                return Blank(
                    max(1, bound.bit_length()), "result" if origin == "foreign" and narrow else origin
                )

            blanks = list(map(blank, range(count)))
            update: dict[str, object] = {"packing": None}
            if rough:
                update["columns"] = tuple(column.model_copy(update={"present_at": 1}) for column in columns)
            new = replace(old, schema=schema.model_copy(update=update))
            new = flattening.describe(new.schema, blanks[0].bits if blanks else None, snapshot.layout, new)
            placement = Placement.of(new, blanks, Limits(snapshot.layout, keys.config.depth))
            pieces = placement.pieces(
                each for stream in range(count) for each in _tidied(reading, old, rough, stream)
            )
            arrays = encrypt_arrays(
                snapshot.io, run, keys, change, placement.blanks, pieces, placement.count_stripes()
            )
        meaning = replace(version.manifest.meaning, description=placement.description)
        change.commit(meaning, [change.segment(arrays)], computed=version.manifest.inventory.computed)


def remove(snapshot: Snapshot, name: str) -> None:
    """A signed tombstone takes the manifest's place, so that a server that was away cannot bring the dataset back."""
    with transaction(snapshot, name, REMOVAL, tolerance=TOLERATED_LOSSES) as change:
        if not change.entry.trouble and not (change.entry.head and change.entry.was_cut_short(REMOVAL)):
            change.entry.require()
        change.commit(Meaning(change.name), deleted=True)
        if errors := change.errors | change.leftovers:
            raise StoreError(
                f'"{name}" is removed, but not every part of it, as {explain(errors)}.\n'
                "Mend that, then run the command again or `xcipher repair`."
            )
