"""Recoverable PSI. The query and the result are datasets, so they survive two lost servers like any other.

The receiver owns the vault, and the sender is its evaluator.
"""

import math
import secrets

import numpy as np

from xcipher.errors import InputError, IntegrityError
from xcipher.protocols.psi import PsiReceiver, PsiSender
from xcipher.protocols.psi.conversation import Ask
from xcipher.protocols.psi.items import Item
from xcipher.protocols.psi.stored import StoredReceiver, sender_node
from xcipher.query.bind import stored_whole
from xcipher.repository.records.description import Description, Provenance
from xcipher.repository.records.names import check_name
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.version import Version
from xcipher.table.schema import ArraySchema
from xcipher.table.source import Frame, Runs, Source
from xcipher.vault import owner_writes
from xcipher.vault.owner import Vault
from xcipher.vault.role import Evaluator
from xcipher.vault.streams import Flattening

_POWERS, _NOTES = 0, 1  # A query's streams. A result has only one.


def _look_up(snapshot: Snapshot, name: str, noun: str, streams: int) -> tuple[Version, int, int]:
    """The dataset, the number of lanes, and the blocks in each lane."""
    version = snapshot.require(name)
    shape = version.description.shape
    if (
        len(shape) != 3
        or shape[2] != snapshot.layout.block_size
        or len(version.description.streams) != streams
    ):
        raise InputError(f'"{version.name}" is not a PSI {noun}.')
    return version, shape[0], shape[1]


def store_psi_query(
    vault: Vault, name: str, receiver: PsiReceiver[Item], ask: Ask, *, replace: bool = False
) -> None:
    """Encrypt the receiver's query into the dataset `name`. `ask` reaches the sender, for the OPRF alone."""
    engine = vault.engine
    name, side = check_name(name), StoredReceiver(receiver, engine.config.layout)
    if engine.config.depth < 1:
        raise InputError("PSI takes one multiplication. Use a vault made with --depth 1 or more.")
    table = side.place(ask)
    shape = table.shape

    def chunks() -> Runs:
        yield from ((_POWERS, table.powers(lane).ravel()) for lane in range(shape.lanes))
        yield _NOTES, side.notes(table)

    schema, bits = (
        ArraySchema(shape=(shape.lanes, shape.degree, shape.slots), packing=None),
        (shape.t // 2).bit_length(),
    )
    source = Source(schema, [], secrets.token_bytes(32), (bits, bits), chunks)
    with engine.as_owner("write") as snapshot:
        owner_writes.put(
            snapshot,
            engine.own_workers(),
            engine.keys,
            name,
            source,
            Flattening(),
            overwrite=replace,
            allow_degraded=False,
        )


def evaluate_psi_query(
    evaluator: Evaluator, name: str, sender: PsiSender, result: str, *, replace: bool = False
) -> None:
    """Compute the sender's answer to the query `name`, without the secret key, into the dataset `result`."""
    result = check_name(result)
    with evaluator.engine.result_writer() as writer:
        layout = writer.snapshot.layout
        query, lanes, degree = _look_up(writer.snapshot, name, "query", streams=2)
        powers = stored_whole(query, query.description, _POWERS, math.prod(query.description.shape), layout)
        node, shape = sender_node(sender, layout, powers, lanes, degree)
        # These values are meant to wrap modulo t, so the range is not checked.
        writer.limits.check_depth(node)
        writer.limits.check_noise(node, stored=True)
        schema = ArraySchema(shape=(lanes, shape.partitions, shape.slots), packing=None)
        description = Description(schema, provenance=Provenance("a PSI sender's answer", (query.as_input,)))
        writer.store(
            result,
            description,
            [(((0, node),), math.prod(schema.shape))],
            {query.name: query},
            overwrite=replace,
        )


def reveal_psi_result(vault: Vault, name: str, receiver: PsiReceiver[Item], result: str) -> list[Item]:
    """The common items, in the receiver's order. `receiver` holds the set that the query `name` was made for."""
    with vault.engine.as_owner() as snapshot:
        query, lanes, degree = _look_up(snapshot, name, "query", streams=2)
        answer, answered_lanes, _ = _look_up(snapshot, result, "result", streams=1)
        if answered_lanes != lanes:
            raise IntegrityError(f'"{answer.name}" does not answer the query "{query.name}".')
        read = []
        for version, stream in ((query, _NOTES), (answer, 0)):
            with vault.engine.decryption(snapshot, version) as reading:
                runs = reading.stream(version.description, stream)
                read.append(np.concatenate([run for run in runs if not isinstance(run, Frame)]))
        results = read[1].reshape(lanes, -1, snapshot.layout.block_size)
        return StoredReceiver(receiver, snapshot.layout).matches(read[0], degree, results)
