"""The owner's path in: streams of integers become stripes on the servers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from xcipher.he import Slots
from xcipher.ops.site import Site
from xcipher.ops.storing import written_stripe
from xcipher.repository.commit import Attempt
from xcipher.repository.manifest import Array, Place, Stripe
from xcipher.repository.shards import Written
from xcipher.vault.owner_keys import DataKeys
from xcipher.vault.session import Session

Chunks = Iterable[tuple[int, Slots]]
"""(array, its next values), with the arrays in any interleaving."""


def _in_stripes(chunks: Chunks, capacity: int) -> Iterator[tuple[int, Slots]]:
    waiting: dict[int, list[Slots]] = defaultdict(list)
    for array, values in chunks:
        waiting[array].append(values)
        if sum(map(len, waiting[array])) >= capacity:
            joined = np.concatenate(waiting[array]) if len(waiting[array]) > 1 else values
            whole = joined.size - joined.size % capacity
            yield from ((array, joined[start : start + capacity]) for start in range(0, whole, capacity))
            waiting[array] = [joined[whole:].copy()]
    for array, rest in waiting.items():
        if sum(map(len, rest)):
            yield array, np.concatenate(rest)


def _encrypt_stripe(
    site: Site, keys: DataKeys, place: Place, attempt: str, values: Slots
) -> tuple[int, int, int, dict[int, Written]]:
    shards = site.layout.encrypt(keys.decryptor(), values)
    bits = int(np.abs(values).max()).bit_length()
    return place.array, values.size, bits, site.io.write(place, attempt, dict(enumerate(shards)))


def encrypt_arrays(
    session: Session,
    keys: DataKeys,
    attempt: Attempt,
    chunks: Chunks,
    count: int,
    expected_stripes: int | None,
) -> tuple[Array, ...]:
    layout = session.layout
    stripes: list[list[Stripe]] = [[] for _ in range(count)]
    widths, started = [1] * count, [0] * count

    def tasks() -> Iterator[partial[tuple[int, int, int, dict[int, Written]]]]:
        for array, values in _in_stripes(chunks, layout.capacity):
            place = Place(attempt.dataset, attempt.name, array, started[array])
            started[array] += 1
            yield partial(_encrypt_stripe, session.site, keys, place, attempt.id, values)

    for array, length, bits, written in session.run("encrypting", tasks(), expected_stripes):
        stripes[array].append(written_stripe(attempt, length, layout.model.fresh, written))
        widths[array] = max(widths[array], bits)
    return tuple(Array(bits, 0, tuple(each)) for bits, each in zip(widths, stripes, strict=True))
