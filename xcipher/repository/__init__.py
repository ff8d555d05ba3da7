"""Datasets on a vault's servers. Start at `Snapshot` for reading, and at `transaction` for writing."""
