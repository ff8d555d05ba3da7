"""Compiled loops that XOR symbols. The decoder runs them on bit vectors first, then on the data."""

import numpy as np

from fountain.codes.jit import Indices, Symbols, compiled


@compiled
def add_rows(starts: Indices, columns: Indices, rows: Indices, values: Symbols, sums: Symbols) -> None:
    """XOR into `sums[i]` the values that row `rows[i]` names."""
    for place in range(len(rows)):
        for edge in range(starts[rows[place]], starts[rows[place] + 1]):
            column = np.uint32(columns[edge])
            for word in range(values.shape[1]):
                sums[place, word] ^= values[column, word]


@compiled
def substitute(
    starts: Indices, columns: Indices, rows: Indices, pivots: Indices, sums: Symbols, values: Symbols
) -> None:
    """In order, set `values[pivots[i]]` so that row `rows[i]` adds up to its entry in `sums`."""
    total = np.empty(values.shape[1], np.uint64)
    for place in range(len(rows)):
        row, pivot = np.uint32(rows[place]), np.uint32(pivots[place])
        for word in range(len(total)):
            total[word] = sums[row, word]
        for edge in range(starts[row], starts[row + 1]):
            column = np.uint32(columns[edge])
            if column != pivot:
                for word in range(len(total)):
                    total[word] ^= values[column, word]
        for word in range(len(total)):
            values[pivot, word] = total[word]


@compiled
def add_running_sums(targets: Indices, values: Symbols, sums: Symbols) -> None:
    """XOR `values[0] ^ ... ^ values[i]` into the two sums `targets[2i]` and `targets[2i + 1]`.

    Each sum ends up with about half of all values, for three XORs a value.
    """
    running = np.zeros(values.shape[1], np.uint64)
    for place in range(len(targets) // 2):
        for word in range(len(running)):
            running[word] ^= values[place, word]
        for pick in range(2 * place, 2 * place + 2):
            target = np.uint32(targets[pick])
            for word in range(len(running)):
                sums[target, word] ^= running[word]
