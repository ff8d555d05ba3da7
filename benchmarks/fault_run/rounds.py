"""Rounds of harm and of healing, and the commands that are at work in each."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple


class Phase(NamedTuple):
    """Only the `victims` are harmed, and only while it is `harmful`."""

    number: int
    victims: frozenset[int]
    harmful: bool


class Rounds:
    """Keeps a command from meeting two rounds' victims, which would be more than two lost servers."""

    def __init__(self) -> None:
        self._phase, self._changed = Phase(0, frozenset(), harmful=False), threading.Condition()
        self._at_work: Counter[int] = Counter()

    @contextmanager
    def command(self) -> Iterator[Phase]:
        with self._changed:
            phase = self._phase
            self._at_work[phase.number] += 1
        try:
            yield phase
        finally:
            with self._changed:
                self._at_work[phase.number] -= 1
                self._changed.notify_all()

    def turn(self, victims: frozenset[int], *, harmful: bool) -> None:
        """Begin a phase, and return once the commands of the one before have ended. New ones start meanwhile."""
        with self._changed:
            before = self._phase.number
            self._phase = Phase(before + 1, victims, harmful)
            self._changed.wait_for(lambda: not self._at_work[before])
