from benchmarks.fault_run import DATASETS, fault_run


def test_a_short_fault_run(tmp_path):
    counts = fault_run(tmp_path, faults=24, seed=3)
    assert counts["faults"] == 24 and counts["repairs finished"] == 2
    assert counts["answers exact"] and counts["shards rebuilt"]
    assert not counts["answers wrong"] and not counts["answers lost"]
    assert counts["datasets whole"] == len(DATASETS)
