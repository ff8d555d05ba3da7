"""What a dataset may hold, given the commands that were run on it. It knows nothing of X-Cipher."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass

State = tuple[tuple[str, int], ...] | None
"""A table of one row, as its columns and their values; or None where there is no dataset."""

Effect = Callable[[State], Collection[State]]
"""What a command can make of a state. Nothing, if it would have had to refuse."""


@dataclass(eq=False)
class Write:
    """A command that ran from step `start` to step `end`. One that was not `acknowledged` may or may not count."""

    effect: Effect
    start: int
    end: float = float("inf")
    acknowledged: bool = False


def possible(state: State, writes: Sequence[Write], start: int, end: int) -> set[State]:
    """What a read from step `start` to step `end` may return.

    That is the outcome of writes taken one at a time, none before one that had ended when it began, and among them
    every write that was acknowledged before the read began.
    """

    def outcomes(state: State, waiting: list[Write]) -> Iterator[State]:
        if not any(each.acknowledged and each.end <= start for each in waiting):
            yield state
        for write in waiting:
            earlier = [each for each in waiting if each is not write and each.end <= write.start]
            if not any(each.acknowledged for each in earlier):
                rest = [each for each in waiting if each is not write and each not in earlier]
                for following in write.effect(state):
                    yield from outcomes(following, rest)

    return set(outcomes(state, [each for each in writes if each.start < end]))
