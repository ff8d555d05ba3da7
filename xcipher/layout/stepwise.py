"""The paper's recovery as it is written: RotCols, then one round of masked sums after another.

This is the readable reference. It is about two masks deep per round, so it needs a small t and a key for every
step of `rotation_steps`. `ColumnLayout.recover` gives the same result one mask deep.
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import reduce

from xcipher.he import Arithmetic, Ciphertext
from xcipher.layout.column import ColumnLayout
from xcipher.xcode import Cell, Step

SLOPES = (+1, -1)


def rotation_steps(n: int) -> tuple[int, ...]:
    return tuple(step for step in range(1 - n, n) if step)


def _move_rows(
    layout: ColumnLayout, arithmetic: Arithmetic, a: Ciphertext, moves: Mapping[int, int]
) -> Ciphertext:
    """Move rows within every block and clear the rest. A plain rotation would cross into the next block."""
    masks: dict[int, list[int]] = defaultdict(lambda: [0] * layout.n)
    for source, target in moves.items():
        masks[source - target][source] = 1
    parts = (arithmetic.rotate(layout.masked(arithmetic, a, mask), step) for step, mask in masks.items())
    return reduce(arithmetic.add, parts)


def _rotated_row(n: int, cell: Cell, slope: int) -> int:
    theta_up = n - 1 - cell.column if slope == +1 else cell.column
    return (cell.row - theta_up) % n


def _aligned_row(n: int, cell: Cell, slope: int) -> int:
    """With slope -1, RotCols leaves each parity one row below its diagonal; this takes it one step further."""
    return (_rotated_row(n, cell, slope) - (slope == -1 and cell.row == n - 1)) % n


def rot_cols(
    layout: ColumnLayout, arithmetic: Arithmetic, columns: Mapping[int, Ciphertext], slope: int
) -> dict[int, Ciphertext]:
    """Algorithm 1: turn each column so that the diagonals of this slope become rows."""
    n = layout.n
    return {
        j: _move_rows(layout, arithmetic, a, {row: _rotated_row(n, Cell(row, j), slope) for row in range(n)})
        for j, a in columns.items()
    }


def _align(
    layout: ColumnLayout, arithmetic: Arithmetic, columns: Mapping[int, Ciphertext], slope: int
) -> dict[int, Ciphertext]:
    n, rotated = layout.n, rot_cols(layout, arithmetic, columns, slope)
    if slope == +1:
        return rotated
    cells = {j: [Cell(row, j) for row in range(n) if row != n - 2] for j in rotated}
    return {
        j: _move_rows(
            layout, arithmetic, a, {_rotated_row(n, c, -1): _aligned_row(n, c, -1) for c in cells[j]}
        )
        for j, a in rotated.items()
    }


def recover_stepwise(
    layout: ColumnLayout, arithmetic: Arithmetic, survivors: Mapping[int, Ciphertext]
) -> dict[int, Ciphertext]:
    """Algorithm 2 and its two-column form: alternate the slopes, solving every row that has one unknown."""
    n = layout.n
    lost = [j for j in range(n) if j not in survivors]
    unknown = {Cell(row, j) for row in range(n) for j in lost}
    aligned = {slope: _align(layout, arithmetic, survivors, slope) for slope in SLOPES}
    recovered: dict[int, Ciphertext] = {}

    def include(state: dict[int, Ciphertext], j: int, part: Ciphertext) -> None:
        state[j] = arithmetic.add(state[j], part) if j in state else part

    def solve(steps: list[Step], slope: int) -> Ciphertext:
        masks: dict[int, list[int]] = defaultdict(lambda: [0] * n)
        for step in steps:
            for sign, cells in ((+1, step.added), (-1, step.subtracted)):
                for cell in cells:
                    masks[cell.column][_aligned_row(n, cell, slope)] = sign
        return reduce(arithmetic.add, (layout.masked(arithmetic, aligned[slope][j], masks[j]) for j in masks))

    slope = +1
    while unknown:
        solvable: dict[int, list[Step]] = defaultdict(list)
        for equation in layout.code.equations():
            missing = unknown.intersection((equation.parity, *equation.data))
            if equation.slope == slope and len(missing) == 1:
                target = missing.pop()
                solvable[target.column].append(Step.solving(equation, target))
        for j, part in [(j, solve(steps, slope)) for j, steps in solvable.items()]:
            rows = {_aligned_row(n, step.target, slope): step.target for step in solvable[j]}
            unknown -= set(rows.values())
            include(recovered, j, _move_rows(layout, arithmetic, part, {r: c.row for r, c in rows.items()}))
            # A data cell also lies on a diagonal of the other slope, which the next round needs.
            if crossing := {r: _aligned_row(n, c, -slope) for r, c in rows.items() if c.row < n - 2}:
                include(aligned[-slope], j, _move_rows(layout, arithmetic, part, crossing))
        slope = -slope
    return recovered
