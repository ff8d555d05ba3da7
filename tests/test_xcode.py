from itertools import combinations

import numpy as np
import pytest

from xcipher.errors import InputError, UnrecoverableError
from xcipher.xcode import SERVER_COUNTS, Cell, XCode, encoding_plan, flatten, recovery_plan, run_plan


def add_up(target, added, subtracted):
    return sum(added) - sum(subtracted)


def block(n):
    """A block built from the paper's formulas, without the code under test."""
    rows = np.random.default_rng(n).integers(-(10**12), 10**12, (n, n)).tolist()
    for j in range(n):
        rows[n - 2][j] = sum(rows[k][(j - k - 2) % n] for k in range(n - 2))
        rows[n - 1][j] = sum(rows[k][(j + k + 2) % n] for k in range(n - 2))
    return {Cell(r, c): rows[r][c] for r in range(n) for c in range(n)}


@pytest.mark.parametrize("n", SERVER_COUNTS)
def test_encoding_matches_the_parity_formulas(n):
    cells = block(n)
    data = {cell: value for cell, value in cells.items() if cell.row < n - 2}
    assert run_plan(encoding_plan(XCode(n)), data, add_up) == cells


@pytest.mark.parametrize("n", SERVER_COUNTS)
def test_every_single_and_double_loss(n):
    cells = block(n)
    for lost in [*combinations(range(n), 1), *combinations(range(n), 2)]:
        plan = recovery_plan(XCode(n), lost)
        survivors = {cell: value for cell, value in cells.items() if cell.column not in lost}
        assert run_plan(plan, survivors, add_up) == cells
        if lost[0] == 0:  # The code is cyclic in its columns, so these stand for all.
            for target, terms in flatten(plan).items():
                assert set(terms.values()) <= {1, -1}
                assert sum(weight * survivors[cell] for cell, weight in terms.items()) == cells[target]


@pytest.mark.parametrize("n", [0, 3, 4, 9, 37])
def test_other_sizes_are_rejected(n):
    with pytest.raises(InputError, match="prime"):
        XCode(n)


def test_three_losses_are_beyond_the_code():
    with pytest.raises(UnrecoverableError):
        recovery_plan(XCode(5), [0, 1, 2])
