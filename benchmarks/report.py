"""What a benchmark returns, and how it is timed."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Plot:
    """Lines of (x, y) points by label, drawn to `<name>.png`."""

    name: str
    x_label: str
    y_label: str
    lines: dict[str, list[tuple[float, float]]]
    log_x: bool = False
    log_y: bool = False


@dataclass(frozen=True)
class Target:
    """A goal for one measured figure."""

    what: str
    measured: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        return (self.at_least is None or self.measured >= self.at_least) and (
            self.at_most is None or self.measured <= self.at_most
        )


@dataclass(frozen=True)
class Section:
    """One table of the manual. `method` says what was measured and how, in a few sentences."""

    title: str
    method: str
    header: Sequence[str]
    rows: Sequence[Sequence[str | int | float]]
    targets: Sequence[Target] = field(default=())
    plot: Plot | None = None


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(*contenders: Callable[[], object], rounds: int = 5) -> list[float]:
    """Median seconds of each contender, after a warm-up. They take turns, so drift hits all alike."""
    for work in contenders:
        work()
    laps = [[seconds(work) for work in contenders] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*laps, strict=True)]


def expect(condition: object, what: str) -> None:
    """A time counts only if the answer was right."""
    if not condition:
        raise RuntimeError(f"wrong result from {what}")
