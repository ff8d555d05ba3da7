"""Several machines work on real chunk servers and Dask workers, which are killed, wiped, damaged and made to lie.

Start at `run.fault_run`.
"""
