"""The owner's changes to a dataset: put, refresh and remove."""

import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from blake3 import blake3

from xcipher.errors import InputError, RefusedError, StoreError
from xcipher.he import Slots
from xcipher.layout import Layout
from xcipher.layout.orders import OPERANDS, ORDERS
from xcipher.ops.expression import arrange
from xcipher.repository.catalog import Entry
from xcipher.repository.commit import explain, was_cut_short
from xcipher.repository.manifest import Manifest
from xcipher.table import ArraySchema, Schema, Source, TableSchema
from xcipher.vault.decryption import Streams
from xcipher.vault.description import Description
from xcipher.vault.encryption import Chunks, encrypt_arrays
from xcipher.vault.owner_keys import OwnerKeys
from xcipher.vault.session import Session, log

MAX_AUTOMATIC_OPERAND = 256
_SIDES = {"left": ("left",), "right": ("right",), "both": OPERANDS, "none": ()}


@dataclass(frozen=True)
class Flattening:
    """The user's --order and --operand. None leaves the choice to the shape."""

    order: str | None = None
    operand: str | None = None

    def __post_init__(self) -> None:
        if self.order not in (None, *ORDERS):
            raise InputError(f"--order must be one of {', '.join(ORDERS)}; got {self.order!r}.")
        if self.operand not in (None, *_SIDES):
            raise InputError(f"--operand must be one of {', '.join(_SIDES)}; got {self.operand!r}.")

    def describe(self, schema: Schema, layout: Layout, old: Description | None = None) -> Description:
        if not isinstance(schema, ArraySchema) or schema.text:
            if self != Flattening():
                raise InputError(
                    "--order and --operand apply to arrays of numbers. For a CSV file, add --matrix."
                )
            return Description(schema)
        shape = schema.shape
        if self.operand is not None:
            sides = _SIDES[self.operand]
        elif old:
            sides = tuple(old.operands)
        else:
            sides = (
                OPERANDS if len(shape) == 2 and 0 < min(shape) <= max(shape) <= MAX_AUTOMATIC_OPERAND else ()
            )
        if sides and (len(shape) not in (1, 2) or 0 in shape):
            raise InputError(
                f"--operand needs a matrix or a vector that is not empty; this has the shape {shape}."
            )
        operands = {side: number for number, side in enumerate(sides, 1)}
        if old and self.order is None:
            return replace(old, operands=operands)
        # Products come out tiled, so their operands are too: then `a @ b + c` needs no rearranging.
        order = self.order or ("tiled" if sides and len(shape) == 2 else "row-major")
        main = arrange(order, shape, layout.block_size)
        return Description(schema, order, (main.rows, main.columns), operands)


def _arranged(chunks: Chunks, description: Description, layout: Layout) -> Iterator[tuple[int, Slots]]:
    if description.order == "row-major" and not description.operands:
        yield from chunks
        return
    values = np.concatenate([np.zeros(0, np.int64), *(chunk for _, chunk in chunks)])
    yield 0, description.arrangement(layout).flatten(values)
    for side, number in description.operands.items():
        operand = arrange(side, description.shape, layout.block_size)
        for block in range(operand.length // layout.block_size):
            yield number, operand.operand_block(values.reshape(operand.rows, operand.columns), block)


def _count_stripes(description: Description, streams: int, layout: Layout) -> int | None:
    """For the progress bar. Compressed streams are guessed to be as long as the others."""
    schema = description.schema
    if isinstance(schema, TableSchema):
        lengths = [schema.rows] * streams
    elif isinstance(schema, ArraySchema):
        lengths = [
            arrange(o, schema.shape, layout.block_size).length
            for o in (description.order, *description.operands)
        ]
    else:
        return None
    return sum(math.ceil(length / layout.capacity) for length in lengths)


def _write(
    session: Session,
    keys: OwnerKeys,
    entry: Entry,
    description: Description,
    chunks: Chunks,
    streams: int,
    *,
    intent: str,
    allow_degraded: bool,
    content: str | None = None,
    computed: bool = False,
) -> None:
    layout = session.layout
    with session.attempt(entry, intent, tolerance=2 if allow_degraded else 0) as attempt:
        count, expected = streams + len(description.operands), _count_stripes(description, streams, layout)
        arrays = encrypt_arrays(
            session, keys.data, attempt, _arranged(chunks, description, layout), count, expected
        )
        content = content or secrets.token_hex(8)
        attempt.publish(
            Manifest(entry.dataset, attempt.name, "", content, description.fields(), arrays, computed)
        )


def refuse_to_replace(entry: Entry, intent: str) -> None:
    if entry.live and not was_cut_short(entry, intent):
        raise RefusedError(f'"{entry.record.name}" exists already. Pass --replace, or choose another --name.')


def put(
    session: Session,
    keys: OwnerKeys,
    name: str,
    source: Source,
    flattening: Flattening,
    *,
    overwrite: bool,
    allow_degraded: bool,
) -> None:
    description = flattening.describe(source.schema, session.layout)
    # Keyed, because the evaluator's ledger must not let anyone test guesses at the content.
    intent = blake3(source.digest + repr(flattening).encode(), key=keys.derive("intents")).hexdigest(16)
    session.settle_servers()
    entry = session.catalog.find(name, patient=True)
    if not overwrite:
        refuse_to_replace(entry, intent)
    for notice in source.notices:
        log.warning(notice)
    if description.operands and flattening.operand is None:
        log.info("also storing the permuted copies that matmul needs; --operand none leaves them out")
    _write(
        session,
        keys,
        entry,
        description,
        source.chunks(),
        source.streams,
        intent=intent,
        allow_degraded=allow_degraded,
    )


def _with_missing_zeroed(streams: Streams, count: int) -> tuple[Description, Chunks]:
    """Every stream in turn. A derived column whose missing rows still hold something is put in the usual form."""
    description = streams.description
    schema = description.schema
    columns = schema.columns if isinstance(schema, TableSchema) else ()
    rough = {column.stream: column for column in columns if column.present_at != 1}

    def chunks() -> Iterator[tuple[int, Slots]]:
        for number in sorted(set(range(count)) - {column.presence for column in rough.values()}):
            if (column := rough.get(number)) and column.presence is not None:
                for values, counts in zip(streams(number), streams(column.presence), strict=True):
                    present = (counts == column.present_at).astype(np.int64)
                    yield from ((number, values * present), (column.presence, present))
            else:
                yield from ((number, values) for values in streams(number))

    if rough:
        tidy = tuple(column.model_copy(update={"present_at": 1}) for column in columns)
        description = replace(description, schema=schema.model_copy(update={"columns": tidy}))
    return description, chunks()


def refresh(
    session: Session, keys: OwnerKeys, name: str, flattening: Flattening, *, allow_degraded: bool
) -> None:
    session.settle_servers()
    entry = session.catalog.find(name, patient=True)
    manifest = entry.require()
    streams = Streams(session, keys.data, manifest)
    count = len(manifest.arrays) - len(streams.description.operands)
    old, chunks = _with_missing_zeroed(streams, count)
    new = flattening.describe(old.schema, session.layout, old) if flattening != Flattening() else old
    _write(
        session,
        keys,
        entry,
        new,
        chunks,
        count,
        intent="refresh",
        allow_degraded=allow_degraded,
        content=manifest.content if new == old else None,
        computed=manifest.computed,
    )


def remove(session: Session, name: str) -> None:
    """A signed tombstone takes the manifest's place, so that a server that was away cannot bring the dataset back."""
    session.settle_servers()
    entry = session.catalog.find(name, patient=True)
    if not entry.trouble and not was_cut_short(entry, "remove"):
        entry.require()
    with session.attempt(entry, "remove", tolerance=2) as attempt:
        attempt.publish(Manifest(entry.dataset, attempt.name, "", "", {}, (), deleted=True))
        if attempt.leftovers:
            raise StoreError(
                f'"{name}" is removed, but not every part of it, as {explain(attempt.leftovers)}.\n'
                "Mend that, then run the command again or `xcipher repair`."
            )
