"""Any input to a schema and its streams. Start at `dispatch.open_source`."""
