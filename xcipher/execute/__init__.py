"""Carrying a plan out. Start at `answers`; `pool` and `cluster` are where tasks run, besides the servers.

Totals of polynomials go through `shares`, a server at a time. All else goes through `pieces`, a stripe at a time.
"""
