"""Writing a computed array as stripes that survive two losses, like any other."""

from collections.abc import Iterator, Mapping
from functools import partial, reduce
from operator import or_

import numpy as np

from xcipher.he import Ciphertext, Evaluator, Noise, Slots
from xcipher.layout import Layout, Shard
from xcipher.ops.job import Job, Piece, evaluate
from xcipher.ops.nodes import Node, Stored, as_combination, is_linear
from xcipher.repository.commit import Attempt
from xcipher.repository.manifest import Array, Place, Stripe
from xcipher.repository.shards import Written

Outcome = tuple[dict[int, Written], Noise]


def combine_shards(
    evaluator: Evaluator,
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
        total = reduce(evaluator.add, [zero] * len(addends))
        for slots in filter(np.any, addends):
            total = evaluator.add_plain(total, evaluator.encode(slots))
        for weight, source, source_noise in terms:
            total = evaluator.add(
                total, evaluator.scale(layout.load(evaluator, source[row], source_noise), weight)
            )
        shard[row], noise = layout.dump(evaluator, total), noise | total.noise
    return shard, noise


def _store_linear(piece: Piece, column: int, zero: bytes, place: Place, attempt: str) -> Outcome:
    evaluator, layout = piece.site.evaluator(), piece.site.layout
    combination, terms = as_combination(piece.nodes[0]), []
    for weight, array in combination.terms:
        if isinstance(array, Stored):
            stripe, shards = piece.read(array, piece.index, only=column)
            noise = stripe.noise
            if column not in shards:
                shards = layout.rebuild(evaluator, shards, [column], stripe.length, noise)
                noise = layout.noise_after_rebuild(noise)
            terms.append((weight, shards[column], noise))
    constant = np.concatenate([combination.constant(layout.block_size, block) for block in piece.blocks])
    shard, noise = combine_shards(
        evaluator, layout, column, terms, constant[: piece.length], evaluator.load(zero, layout.model.fresh)
    )
    return piece.site.io.write(place, attempt, {column: shard}), noise


def _store_stripe(piece: Piece, place: Place, attempt: str) -> Outcome:
    reader = piece.reader()
    shards, noise = reader.layout.add_parity(
        reader.evaluator, list(evaluate(piece.nodes[0], reader, piece.blocks))
    )
    return piece.site.io.write(place, attempt, dict(enumerate(shards))), noise


def written_stripe(attempt: Attempt, length: int, noise: Noise, written: Mapping[int, Written]) -> Stripe:
    attempt.tolerate({column: each.error for column, each in written.items() if each.error})
    return Stripe(length, noise, tuple(written[column].ref for column in sorted(written)))


def store_array(job: Job, node: Node, length: int, attempt: Attempt, number: int) -> Array:
    """Write `node` as array `number` of the attempt's dataset. The caller has checked its range."""
    layout, linear = job.site.layout, is_linear(node)
    tasks_per_stripe = layout.n if linear else 1

    def tasks() -> Iterator[partial[Outcome]]:
        evaluator = job.site.evaluator()
        zero = evaluator.dump(evaluator.zero()) if linear else b""
        for piece in job.pieces([node], length):
            place = Place(attempt.dataset, attempt.name, number, piece.index)
            if linear:
                yield from (
                    partial(_store_linear, piece, j, zero, place, attempt.id) for j in range(layout.n)
                )
            else:
                yield partial(_store_stripe, piece, place, attempt.id)

    outcomes, stripes = job.run(tasks(), tasks_per_stripe * job.count_pieces(length)), []
    for count in layout.stripe_lengths(length):
        parts = [next(outcomes) for _ in range(tasks_per_stripe)]
        written = {column: each for shards, _ in parts for column, each in shards.items()}
        stripes.append(written_stripe(attempt, count, reduce(or_, (noise for _, noise in parts)), written))
    return Array(node.bound.bit_length(), node.depth, tuple(stripes))
