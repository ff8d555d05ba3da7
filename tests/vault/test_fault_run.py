import time

from benchmarks.fault_run.history import History
from benchmarks.fault_run.run import fault_run


def test_a_short_fault_run(tmp_path):
    tally = fault_run(tmp_path, faults=110, seed=3)
    events = tally.events
    assert events["faults"] == 110 and events["repairs finished"] == 2
    assert tally.count("done") and events["shards rebuilt"] and events["damaged servers that the audit named"]
    assert not tally.count("wrong") and not tally.count("lost")
    assert not events["damaged servers that the audit missed"]
    assert not events["servers that a repair left damaged"]
    assert len(tally.whole) == 5 and all(tally.whole.values())


def test_the_model_allows_only_what_no_acknowledged_write_has_replaced():
    history = History("first")
    early = time.monotonic()
    second = history.begin("second")
    assert history.possible(time.monotonic()) == ["first", "second"]
    rival = history.begin("rival")
    second.acknowledge()
    rival.acknowledge()
    assert history.possible(time.monotonic()) == ["second", "rival"]
    history.begin("last").acknowledge()
    assert history.possible(time.monotonic()) == ["last"]
    assert history.possible(early) == ["first", "second", "rival", "last"]
