"""A layout with its keys and ciphertexts in memory, and a stopwatch on the back end."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

from benchmarks.report import seconds
from xcipher.execute.folding import Part, Totaller
from xcipher.he import Arithmetic, Decryptor, Slots, generate_keys
from xcipher.layout import OpenStripe, Shard, choose_layout
from xcipher.query.circuit import Reader
from xcipher.query.nodes import Node, Stored


class TimedArithmetic(Arithmetic):
    """Adds up the time spent inside Pyfhel's or SEAL's own calls."""

    inside = 0.0

    def _timed(self, call: Callable[..., Any], *arguments: object) -> Any:
        start = time.perf_counter()
        result = call(*arguments)
        self.inside += time.perf_counter() - start
        return result

    def _call(self, method: str, *arguments: object) -> Any:
        call = super()._call  # Loading a key is timed already, as part of `_call_keyed`.
        return call(method, *arguments) if self._loading.locked() else self._timed(call, method, *arguments)

    def _call_keyed(self, factory: str, key_name: str, *arguments: object) -> Any:
        return self._timed(super()._call_keyed, factory, key_name, *arguments)


class Bench:
    """Arrays in memory as plain words, computed on through the back end."""

    def __init__(self, name: str, n: int, more_rotations: tuple[tuple[int, ...], ...] = ()) -> None:
        layout = choose_layout(name, n, depth=1, security=128)
        parameters = replace(layout.parameters, rotations=layout.parameters.rotations + more_rotations)
        keys = dict(generate_keys(parameters))
        self.layout = replace(layout, parameters=parameters)
        self.arithmetic = TimedArithmetic(parameters, keys.get)
        self.owner = Decryptor(parameters, keys["secret"], keys["public"])
        self.arrays: list[list[tuple[int, list[Shard]]]] = []

    def store(self, values: Slots) -> Stored:
        layout = self.layout
        pieces = [values[start : start + layout.capacity] for start in range(0, values.size, layout.capacity)]
        self.arrays.append([(piece.size, layout.encrypt(self.owner, piece)) for piece in pieces])
        bound = (1 << int(abs(values).max()).bit_length()) - 1
        return Stored("", len(self.arrays) - 1, bound, 0, layout.model.fresh)

    def reader(self) -> Reader:
        @cache
        def stripe(array: Stored, index: int) -> OpenStripe:
            length, shards = self.arrays[array.array][index]
            return self.layout.open(self.arithmetic, dict(enumerate(shards)), length, array.noise)

        return Reader(self.arithmetic, self.layout, stripe)

    def total(self, node: Node, length: int) -> list[Part]:
        layout, reader = self.layout, self.reader()
        totaller = Totaller.of(self.arithmetic, layout, node, length)
        for index, count in enumerate(layout.stripe_lengths(length)):
            first = index * layout.stripe_blocks
            totaller.include_stripe(node, reader, index, range(first, first + layout.count_blocks(count)))
        return list(totaller.finish())

    def reveal(self, parts: list[Part]) -> int:
        return sum(part.total(self.owner, self.layout) for part in parts)

    def over_bare_cost(self, work: Callable[[], object]) -> float:
        """The time of `work`, which has run before, over the time of the back-end calls that it makes."""
        self.arithmetic.inside = 0
        return seconds(work) / self.arithmetic.inside
