from benchmarks.fault_run import CLIENTS, DATASETS_EACH, fault_run


def test_a_short_fault_run(tmp_path):
    counts = fault_run(tmp_path, faults=20, seed=3)
    assert counts["faults"] == 20 and counts["repairs finished"] == 2
    assert counts["answers exact"] and counts["shards rebuilt"]
    assert not counts["answers wrong"]
    assert counts["datasets whole"] == CLIENTS * DATASETS_EACH
