"""A seeded state machine of changes, losses, damage and repairs, against a plain list of rows."""

import shutil
import tempfile
from decimal import Decimal, localcontext
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, precondition, rule, run_state_machine_as_test

from tests.changes.tables import COLUMNS, Twin, make_rows, write_csv
from tests.vaults import clone, flip, home, lose, manifests, server, shards

NUMBERS = st.sampled_from([None, 0, -1, 255, Decimal("0.001"), Decimal("-12.5"), 2**40, 10**25 // 7])
PLACES = st.integers(0, 10**6)
HAS_ROWS = precondition(lambda self: self.twin.rows)


class History(RuleBasedStateMachine):
    def __init__(self, template, scratch, by):
        super().__init__()
        self.vault = clone(template, Path(tempfile.mkdtemp(dir=scratch)) / "vault")
        self.twin, self.harmed, self.next_id = Twin(self.vault, make_rows(1, 12), by=by), set(), 13
        self.twin.derive("z", "x + y + 1", lambda x, y: x + y + 1)

    def row(self, place):
        return place % len(self.twin.rows) + 1

    @rule(count=st.sampled_from([1, 2, 5, 9]), x=NUMBERS, word=st.sampled_from(["w0", "new", "é"]))
    def append(self, count, x, word):
        rows = make_rows(self.next_id, count)
        rows[0] |= {"x": x, "word": word}
        self.twin.append(rows)
        self.next_id += count

    @HAS_ROWS
    @rule(place=PLACES, column=st.sampled_from("xy"), value=NUMBERS)
    def update(self, place, column, value):
        self.twin.update(self.row(place), **{column: value})

    @HAS_ROWS
    @rule(places=st.lists(PLACES, min_size=1, max_size=4), word=st.sampled_from(["w1", "moved"]))
    def update_by_key(self, places, word):
        rows = [self.twin.rows[row - 1] for row in set(map(self.row, places))]
        for row in rows:
            row["word"] = word
        self.vault.update("t", write_csv(home(self.vault).parent / "u.csv", rows, ("id", "word")), key="id")

    @HAS_ROWS
    @rule(places=st.lists(PLACES, min_size=1, max_size=4))
    def delete(self, places):
        self.twin.delete(set(map(self.row, places)))

    @rule()
    def compact(self):
        self.vault.compact("t")

    @rule(index=st.integers(0, 4), place=PLACES, wipe=st.booleans())
    def harm(self, index, place, wipe):
        if len(self.harmed | {index}) <= 2 and server(self.vault, index).exists():
            self.harmed.add(index)
            held = shards(self.vault, index) + manifests(self.vault, index)
            if wipe:
                lose(self.vault, index)
            elif held:
                flip(held[place % len(held)], place)

    @rule()
    def repair(self):
        assert self.vault.evaluator().repair().healthy and self.vault.audit().healthy
        self.harmed.clear()

    @HAS_ROWS
    @rule(place=PLACES, kind=st.sampled_from(["sum", "mean", "var", "cov"]), through_evaluator=st.booleans())
    def read(self, place, kind, through_evaluator):
        row = self.row(place)
        assert self.vault.get("t", rows=row, columns=COLUMNS) == {
            c: [self.twin.rows[row - 1][c]] for c in COLUMNS
        }
        self.twin.check_statistics(kind, through_evaluator=through_evaluator)

    def teardown(self):
        self.twin.check_rows()
        self.twin.check_statistics("dot")
        shutil.rmtree(home(self.vault))


@pytest.mark.parametrize("by", [[], ["word"]], ids=["plain", "grouped"])
def test_random_histories(by, template, tmp_path, small_buffers):
    with localcontext(prec=200):
        run_state_machine_as_test(
            lambda: History(template("cell"), tmp_path, by),
            settings=settings(max_examples=5, stateful_step_count=20),
        )
