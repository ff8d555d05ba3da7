"""Writing a computed array as stripes that survive two losses, like any other."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial, reduce
from operator import or_

import numpy as np

from xcipher.execute.pieces import Piece, ciphertexts, number_codec, pieces
from xcipher.he import Arithmetic, Ciphertext, Noise, Slots
from xcipher.layout import Layout, Shard
from xcipher.layout.codecs import result_codec
from xcipher.query.bind import Versions
from xcipher.query.circuit import plain_part
from xcipher.query.limits import bound_of, depth_of
from xcipher.query.nodes import Node, Stored, is_linear, terms_of
from xcipher.repository.records.segment import Array
from xcipher.repository.shards import Place, Written
from xcipher.repository.tasks import Run, Site
from xcipher.repository.transaction import Transaction

Outcome = tuple[dict[int, Written], Noise]


def combine_shards(
    arithmetic: Arithmetic,
    layout: Layout,
    column: int,
    terms: list[tuple[int, Shard, Noise]],
    constant: Slots,
    zero: Ciphertext,
) -> tuple[Shard, Noise]:
    """One server's part of a linear combination, from that server's shards alone. The parity stays valid.

    Every block starts from the same encryption of `zero`, and a parity cell from one for each block that it sums.
    So no cell can cancel to a transparent ciphertext, and the sums modulo q still hold exactly.
    """
    shard, noise = layout.blank_shard(column, constant.size), layout.model.fresh
    for row, addends in enumerate(layout.addends(constant, column)):
        total = reduce(arithmetic.add, [zero] * len(addends))
        for slots in filter(np.any, addends):
            total = arithmetic.add_plain(total, arithmetic.encode(slots))
        for weight, source, source_noise in terms:
            total = arithmetic.add(
                total, arithmetic.scale(layout.load(arithmetic, source[row], source_noise), weight)
            )
        shard[row], noise = layout.dump(arithmetic, total), noise | total.noise
    return shard, noise


def _write(piece: Piece, place: Place, attempt: str, shards: Mapping[int, Shard], noise: Noise) -> Outcome:
    codec = result_codec(piece.site.layout, piece.length, noise)
    stored = {column: codec.from_words(shard) for column, shard in shards.items()}
    return piece.site.io.write(codec, place, attempt, stored), noise


def _own_shard(piece: Piece, array: Stored, column: int) -> tuple[Shard, Noise]:
    """One server's shard of an input, rebuilt in memory if it is lost."""
    site, (place, stripe) = piece.site, piece.inputs[array, piece.index]
    codec, held = number_codec(site, stripe), site.io.read_one(place, stripe, column)
    shards = {column: held.cells} if held else piece.read(array, piece.index)
    if column in shards:
        return codec.words(column, shards[column]), stripe.noise
    rebuilt = codec.rebuild(shards, [column], site.arithmetic())[column]
    return codec.words(column, rebuilt), site.layout.noise_after_rebuild(stripe.noise)


def _store_linear(piece: Piece, column: int, zero: bytes, place: Place, attempt: str) -> Outcome:
    arithmetic, layout, node = piece.site.arithmetic(), piece.site.layout, piece.nodes[0]
    terms = [(w, *_own_shard(piece, part, column)) for w, part in terms_of(node) if isinstance(part, Stored)]
    constant = np.concatenate([plain_part(node, layout.block_size, block) for block in piece.blocks])
    shard, noise = combine_shards(
        arithmetic, layout, column, terms, constant[: piece.length], arithmetic.load(zero, layout.model.fresh)
    )
    return _write(piece, place, attempt, {column: shard}, noise)


def _store_stripe(piece: Piece, place: Place, attempt: str) -> Outcome:
    reader = piece.reader()
    shards, noise = reader.layout.add_parity(
        reader.arithmetic, list(ciphertexts(piece.nodes[0], reader, piece.blocks))
    )
    return _write(piece, place, attempt, dict(enumerate(shards)), noise)


def store_array(
    site: Site, run: Run, versions: Versions, change: Transaction, node: Node, length: int, number: int
) -> Array:
    """Write `node` as array `number` of a new segment. The caller has checked it."""
    layout, linear = site.layout, is_linear(node)
    lengths, tasks_per_stripe = layout.stripe_lengths(length), layout.n if linear else 1

    def tasks() -> Iterator[partial[Outcome]]:
        zero = site.arithmetic().dump(site.arithmetic().zero()) if linear else b""
        for piece in pieces(site, versions, [node], length):
            place = change.place(number, piece.index)
            if linear:
                yield from (
                    partial(_store_linear, piece, j, zero, place, change.attempt) for j in range(layout.n)
                )
            else:
                yield partial(_store_stripe, piece, place, change.attempt)

    stripes = []
    with closing(run("computing", tasks(), tasks_per_stripe * len(lengths))) as outcomes:
        for count in lengths:
            parts = [next(outcomes) for _ in range(tasks_per_stripe)]
            written = {column: each for shards, _ in parts for column, each in shards.items()}
            stripes.append(
                change.stripe(result_codec(layout, count, reduce(or_, (n for _, n in parts))), written)
            )
    bits = min(bound_of(node), layout.parameters.t // 2).bit_length()
    return Array(bits, depth_of(node), tuple(stripes), "result")
