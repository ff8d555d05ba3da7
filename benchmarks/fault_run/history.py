"""The plain model: what was written when, and so what a read may return."""

import math
import time
from dataclasses import dataclass
from typing import Generic, TypeVar

State = TypeVar("State")


@dataclass
class Write(Generic[State]):
    """A state that took effect at some time between its first attempt and its acknowledgement."""

    state: State
    begun: float
    acknowledged: float = math.inf

    def acknowledge(self) -> None:
        self.acknowledged = time.monotonic()


class History(Generic[State]):
    """The writes of one value, from a `first` state that is already stored."""

    def __init__(self, first: State) -> None:
        self._writes = [Write(first, -math.inf, time.monotonic())]

    @property
    def latest(self) -> State:
        return self._writes[-1].state

    def begin(self, state: State) -> Write[State]:
        self._writes.append(write := Write(state, time.monotonic()))
        return write

    def possible(self, since: float) -> list[State]:
        """What a read that began at `since` may return: any state that no acknowledged write had replaced."""
        writes = list(self._writes)
        last = max(each.begun for each in writes if each.acknowledged < since)
        return [each.state for each in writes if each.acknowledged > last]
