"""Streams back to files and Python values. Start at `datasets.write_dataset`."""
