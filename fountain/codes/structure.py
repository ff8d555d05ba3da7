"""Compiled loops on the graph alone: turning it over, and ordering it for solving."""

import numpy as np

from fountain.codes.jit import Indices, Plan, Rows, compiled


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
def _peel(starts: Indices, columns: Indices, width: int) -> Indices:
    """Inactivation decoding: rows in an order in which each has one new column.

    When no row has a single open column, one column is set aside (inactivated) and peeling goes on.
    Columns from `width` on are inactive from the start. Each new column is moved to the front of its row.
    """
    height = len(starts) - 1
    column_starts, rows = transpose(starts, columns, width)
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
    order, solved = np.empty(width, np.int32), 0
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
            return order[:solved]
        # Closing the busiest column helps the most other rows.
        chosen, busiest = -1, 0
        for edge in range(starts[row], starts[row + 1]):
            other = columns[edge]
            if other < width and is_open[other] and column_starts[other + 1] - column_starts[other] > busiest:
                chosen, busiest = edge, column_starts[other + 1] - column_starts[other]
        column = columns[chosen]
        if open_count[row] == 1:
            columns[chosen], columns[starts[row]] = columns[starts[row]], column
            order[solved] = row
            solved += 1
        is_open[column] = False
        for edge in range(column_starts[column], column_starts[column + 1]):
            other = rows[edge]
            open_count[other] -= 1
            if 1 <= open_count[other] <= 2:
                queues[open_count[other], queued[open_count[other]]] = other
                queued[open_count[other]] += 1


@compiled
def _others(taken: Indices, count: int) -> Indices:
    is_taken = np.zeros(count, np.bool_)
    for number in taken:
        is_taken[number] = True
    others, filled = np.empty(count - len(taken), np.int32), 0
    for number in range(count):
        if not is_taken[number]:
            others[filled] = number
            filled += 1
    return others


@compiled
def plan(checks: Rows, received: Rows, sparse_width: int, width: int) -> Plan:
    """Stack the received rows under the checks, and peel them."""
    columns = np.concatenate((checks[1], received[1]))
    starts = np.concatenate((checks[0][:-1], received[0]))
    for row in range(len(checks[0]) - 1, len(starts)):
        starts[row] += len(checks[1])
    order = _peel(starts, columns, sparse_width)
    pivots = np.empty_like(order)
    for place, row in enumerate(order):
        pivots[place] = columns[starts[row]]
    return (starts, columns), order, _others(order, len(starts) - 1), _others(pivots, width)
