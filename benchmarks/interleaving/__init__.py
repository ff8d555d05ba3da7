"""Real roles on shared stores, under a seeded scheduler. Start at `trial`; `model` says what may come of one."""
