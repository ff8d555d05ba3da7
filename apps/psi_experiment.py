"""Sweep set sizes and overlap, check each answer against Python's sets, and write a CSV and a plot.

python -m apps.psi_experiment --output psi-results
"""

import argparse
import csv
import random
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from xcipher import PsiReceiver, PsiSender

# Table 3 of the X-Cipher paper: seconds on the authors' hardware, by sender's and receiver's size.
TABLE_3 = {25: (28.1, 54.4, 109), 50: (54.5, 109, 225), 75: (81.3, 162, 332), 100: (111, 224, 444)}
PAPER_SECONDS = {
    (size, size // divisor): seconds
    for size, row in TABLE_3.items()
    for divisor, seconds in zip((8, 4, 2), row, strict=True)
}


class Trial(NamedTuple):
    """One query, and a row of psi.csv."""

    sender_size: int
    receiver_size: int
    overlap: float
    common: int
    setup_seconds: float
    query_seconds: float
    traffic_bytes: int
    false_match_bound: float
    paper_seconds: float | None


def trials(sender_size: int, receiver_size: int, overlaps: Sequence[float]) -> Iterator[Trial]:
    """One sender answers a query for each overlap, which is a share of the smaller set."""
    members = [f"member-{number}@example.org" for number in range(sender_size)]
    start = time.perf_counter()
    sender = PsiSender(members, max_query=receiver_size)
    sender.expect(receiver_size)
    setup = time.perf_counter() - start
    for overlap in overlaps:
        items = random.sample(members, round(overlap * min(sender_size, receiver_size)))
        items += [f"stranger-{number}@example.org" for number in range(receiver_size - len(items))]
        start = time.perf_counter()
        result = PsiReceiver(items).query(sender.answer)
        query = time.perf_counter() - start
        if set(result.items) != set(members) & set(items):
            raise SystemExit(f"error: wrong intersection of {sender_size} and {receiver_size} items.")
        yield Trial(
            sender_size,
            receiver_size,
            overlap,
            len(result.items),
            round(setup, 4),
            round(query, 4),
            result.bytes_sent + result.bytes_received,
            result.false_match_bound,
            PAPER_SECONDS.get((sender_size, receiver_size)),
        )


def plot(paper_grid: Sequence[Trial], sweep: Sequence[Trial], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    grid, seconds, traffic = figure.subplots(1, 3)
    pairs = [trial.sender_size * trial.receiver_size for trial in paper_grid]
    grid.plot(pairs, [trial.paper_seconds for trial in paper_grid], "s", label="the paper, on other hardware")
    grid.plot(
        pairs, [trial.setup_seconds + trial.query_seconds for trial in paper_grid], "o", label="this run"
    )
    grid.set(title="The paper's Table 3", xlabel="sender's items × receiver's", ylabel="seconds in all")
    for size in sorted({trial.receiver_size for trial in sweep}):
        own = [trial for trial in sweep if trial.receiver_size == size]
        senders, label = [trial.sender_size for trial in own], f"{size:,} receiver's items"
        seconds.plot(senders, [trial.query_seconds for trial in own], "o", label=label)
        traffic.plot(senders, [trial.traffic_bytes / 1e6 for trial in own], "o", label=label)
    seconds.set(title="One query, a point for each overlap", xlabel="sender's items", ylabel="seconds")
    traffic.set(title="Traffic, both ways", xlabel="sender's items", ylabel="MB")
    for axes in (grid, seconds, traffic):
        axes.set_xscale("log", base=2)
        axes.set_yscale("log")
        axes.legend()
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("psi-results"), help="folder for psi.csv and psi.png"
    )
    parser.add_argument("--senders", type=int, nargs="+", default=[1 << 8, 1 << 12, 1 << 16], metavar="SIZE")
    parser.add_argument("--receivers", type=int, nargs="+", default=[16, 1024, 4096], metavar="SIZE")
    parser.add_argument("--overlaps", type=float, nargs="+", default=[0, 0.5, 1], metavar="SHARE")
    given = parser.parse_args()
    if not all(1 <= size <= 1 << 24 for size in given.senders + given.receivers):
        parser.error("sizes run from 1 to 16777216")
    if not all(0 <= share <= 1 for share in given.overlaps):
        parser.error("overlaps run from 0 to 1")
    try:
        given.output.mkdir(parents=True, exist_ok=True)
        file = open(given.output / "psi.csv", "w", newline="", encoding="utf-8")  # noqa: SIM115
    except OSError as error:
        parser.error(f"cannot write to {str(given.output)!r}: {error.strerror}")
    with file:
        writer = csv.writer(file)
        writer.writerow(Trial._fields)

        def run(grid: Sequence[tuple[int, int]]) -> Iterator[Trial]:
            for sizes in grid:
                for trial in trials(*sizes, given.overlaps):
                    writer.writerow(trial)
                    print(
                        f"{sizes[0]:,} by {sizes[1]:,}: {trial.common:,} common, {trial.query_seconds:.2f} s"
                    )
                    yield trial

        paper_grid = list(run(list(PAPER_SECONDS)))
        sweep = list(run([(sender, receiver) for sender in given.senders for receiver in given.receivers]))
    plot(paper_grid, sweep, given.output / "psi.png")
    print(f"All {len(paper_grid + sweep)} intersections equal Python's. Wrote psi.csv and psi.png.")


if __name__ == "__main__":
    main()
