"""A short run of the seeded scheduler, and proof that it finds what it is there to find."""

import pytest

from benchmarks.interleaving.model import Write, possible
from benchmarks.interleaving.trial import explore
from xcipher.repository.transaction import Transaction


@pytest.mark.parametrize(("layout", "count"), [("cell", 50), ("column", 15)])
def test_no_interleaving_breaks_the_model(layout, count, tmp_path):
    counts, violations = explore(tmp_path, layout, range(count))
    assert not violations
    assert all(
        counts[event] for event in ("writes acknowledged", "kills", "stalls", "failed calls", "late writes")
    )


def test_a_seed_decides_everything(tmp_path):
    assert explore(tmp_path / "one", "cell", range(4)) == explore(tmp_path / "two", "cell", range(4))


def test_a_broken_fence_is_caught(tmp_path, monkeypatch):
    def look_but_ignore_rivals(change):
        change._look(change.attempt)

    monkeypatch.setattr(Transaction, "expect_no_rival", look_but_ignore_rivals)
    assert explore(tmp_path, "cell", range(300), until_violated=True)[1]


def test_the_model_forbids_a_lost_write_and_allows_an_unfinished_one():
    def put(value, start, end, acknowledged):
        return Write(lambda _: [value], start, end, acknowledged)

    assert possible("old", [put("new", 0, 5, True)], 6, 7) == {"new"}
    assert possible("old", [put("new", 0, 5, True)], 4, 7) == {"old", "new"}
    assert possible("old", [put("new", 0, 5, False)], 6, 7) == {"old", "new"}
    assert possible("old", [put("x", 0, 5, True), put("y", 3, 8, True)], 9, 10) == {"x", "y"}
    assert possible("old", [put("x", 0, 2, False), put("y", 3, 8, True)], 9, 10) == {"y"}
