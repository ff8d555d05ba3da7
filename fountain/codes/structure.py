"""Compiled loops on the graph alone: drawing it, turning it over, and ordering it for solving."""

import numpy as np

from fountain.codes.jit import Draws, Indices, compiled


@compiled
def choose(draws: Draws, firsts: Indices, counts: Indices, among: int, places: Indices, out: Indices) -> None:
    """Write `counts[i]` different numbers below `among` from `out[places[i]]` on.

    Floyd's sampling: it uses exactly one draw a number, from `draws[firsts[i]]` on, and rejects none.
    """
    taken = np.zeros(among, np.bool_)
    for group in range(len(counts)):
        for step in range(counts[group]):
            top = among - counts[group] + step
            number = (np.int64(draws[firsts[group] + step]) * (top + 1)) >> 32
            if taken[number]:
                number = top
            taken[number] = True
            out[places[group] + step] = number
        for step in range(counts[group]):
            taken[out[places[group] + step]] = False


@compiled
def transpose(starts: Indices, columns: Indices, width: int) -> tuple[Indices, Indices]:
    """The rows of each of the first `width` columns."""
    ends = np.zeros(width + 2, np.int32)
    for column in columns:
        if column < width:
            ends[column + 2] += 1
    for column in range(width):
        ends[column + 2] += ends[column + 1]
    rows = np.empty(ends[width + 1], np.int32)
    for row in range(len(starts) - 1):
        for edge in range(starts[row], starts[row + 1]):
            column = columns[edge]
            if column < width:
                rows[ends[column + 1]] = row
                ends[column + 1] += 1
    return ends[: width + 1], rows


@compiled
def peel(starts: Indices, columns: Indices, column_starts: Indices, rows: Indices) -> tuple[Indices, Indices]:
    """Inactivation decoding: rows in an order in which each has one new column, and those columns.

    When no row has a single open column, one column is set aside (inactivated) and peeling goes on.
    Columns that the transpose leaves out are inactive from the start.
    """
    height, width = len(starts) - 1, len(column_starts) - 1
    open_count = np.zeros(height, np.int32)
    for row in rows:
        open_count[row] += 1
    # Rows by the time at which they came down to one open column, and to two.
    queues = np.empty((3, height), np.int32)
    queued = np.zeros(3, np.int32)
    for row in range(height):
        if 1 <= open_count[row] <= 2:
            queues[open_count[row], queued[open_count[row]]] = row
            queued[open_count[row]] += 1
    is_open = np.ones(width, np.bool_)
    order, pivots, solved = np.empty(width, np.int32), np.empty(width, np.int32), 0
    while True:
        row = -1
        for count in range(1, 3):
            while row < 0 and queued[count]:
                queued[count] -= 1
                if open_count[queues[count, queued[count]]] == count:
                    row = queues[count, queued[count]]
        if row < 0:
            for other in range(height):
                if open_count[other] and (row < 0 or open_count[other] < open_count[row]):
                    row = other
        if row < 0:
            return order[:solved], pivots[:solved]
        # Closing the busiest column helps the most other rows.
        column, busiest = -1, 0
        for edge in range(starts[row], starts[row + 1]):
            other = columns[edge]
            if other < width and is_open[other] and column_starts[other + 1] - column_starts[other] > busiest:
                column, busiest = other, column_starts[other + 1] - column_starts[other]
        if open_count[row] == 1:
            order[solved], pivots[solved] = row, column
            solved += 1
        is_open[column] = False
        for edge in range(column_starts[column], column_starts[column + 1]):
            other = rows[edge]
            open_count[other] -= 1
            if 1 <= open_count[other] <= 2:
                queues[open_count[other], queued[open_count[other]]] = other
                queued[open_count[other]] += 1
