"""Finding faults and mending them: check, audit, repair, moves and rollback. Start at `check`."""
