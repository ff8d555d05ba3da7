"""Datasets on a vault's servers. Start at `Snapshot` for reading, and at `transaction` for writing.

`records` has what the signed files hold, and `health` what finds and mends faults.
"""
