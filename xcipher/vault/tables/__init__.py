"""Tables that change, or are stored by groups. Start at `changes`; `reader` gives a table's rows as they are now."""
