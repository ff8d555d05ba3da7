"""Recoverable PSI. The query and the result are datasets, so they survive two lost servers like any other.

The receiver owns the vault, and the sender is its evaluator.
"""

import dataclasses
import math
import secrets

import numpy as np

from xcipher.errors import InputError, IntegrityError
from xcipher.protocols.psi import PsiReceiver, PsiSender
from xcipher.protocols.psi.conversation import Ask
from xcipher.protocols.psi.items import Item
from xcipher.protocols.psi.stored import StoredReceiver, sender_node
from xcipher.repository.catalog import check_name
from xcipher.repository.manifest import Manifest
from xcipher.table import ArraySchema, Source
from xcipher.table.source import Runs
from xcipher.vault import computing, writing
from xcipher.vault.decryption import Streams
from xcipher.vault.description import Description, stored
from xcipher.vault.owner import Vault
from xcipher.vault.role import Evaluator
from xcipher.vault.session import Session

_POWERS, _NOTES = 0, 1  # A query's arrays. A result has only one.


def _look_up(session: Session, name: str, noun: str, arrays: int) -> tuple[Manifest, int, int]:
    """The manifest, the number of lanes, and the blocks in each lane."""
    manifest = session.catalog.require(name)
    shape = Description.of(manifest).shape
    if len(shape) != 3 or shape[2] != session.layout.block_size or len(manifest.arrays) != arrays:
        raise InputError(f'"{manifest.name}" is not a PSI {noun}.')
    return manifest, shape[0], shape[1]


def store_psi_query(
    vault: Vault, name: str, receiver: PsiReceiver[Item], ask: Ask, *, replace: bool = False
) -> None:
    """Encrypt the receiver's query into the dataset `name`. `ask` reaches the sender, for the OPRF alone."""
    name, side = check_name(name), StoredReceiver(receiver, vault._limits.layout)
    if vault._limits.depth < 1:
        raise InputError("PSI takes one multiplication. Use a vault made with --depth 1 or more.")
    table = side.place(ask)
    shape = table.shape

    def chunks() -> Runs:
        yield from ((_POWERS, table.powers(lane).ravel()) for lane in range(shape.lanes))
        yield _NOTES, side.notes(table)

    schema = ArraySchema(shape=(shape.lanes, shape.degree, shape.slots))
    source = Source(schema, [], secrets.token_bytes(32), 2, chunks)
    with vault._owner_session(write=True) as session:
        writing.put(
            session, vault._keys, name, source, writing.Flattening(), overwrite=replace, allow_degraded=False
        )


def evaluate_psi_query(
    evaluator: Evaluator, name: str, sender: PsiSender, result: str, *, replace: bool = False
) -> None:
    """Compute the sender's answer to the query `name`, without the secret key, into the dataset `result`."""
    result = check_name(result)
    with evaluator._session(write=True) as session:
        manifest, lanes, degree = _look_up(session, name, "query", arrays=2)
        node = sender_node(sender, session.layout, stored(manifest, _POWERS, session.layout), lanes, degree)
        # These values are meant to wrap modulo t, so only depth and noise can refuse them.
        evaluator._limits.check_storable(dataclasses.replace(node, bound=1))
        schema = ArraySchema(shape=(lanes, node.shape.partitions, node.shape.slots))
        computing.store_nodes(
            session, result, Description(schema), [(node, math.prod(schema.shape))], replace
        )


def reveal_psi_result(vault: Vault, name: str, receiver: PsiReceiver[Item], result: str) -> list[Item]:
    """The common items, in the receiver's order. `receiver` holds the set that the query `name` was made for."""
    with vault._owner_session() as session:
        query, lanes, degree = _look_up(session, name, "query", arrays=2)
        answer, answered_lanes, _ = _look_up(session, result, "result", arrays=1)
        if answered_lanes != lanes:
            raise IntegrityError(f'"{answer.name}" does not answer the query "{query.name}".')
        notes, values = (
            np.concatenate(list(Streams(session, vault._keys.data, manifest)(array)))
            for manifest, array in ((query, _NOTES), (answer, 0))
        )
        results = values.reshape(lanes, -1, session.layout.block_size)
        return StoredReceiver(receiver, session.layout).matches(notes, degree, results)
