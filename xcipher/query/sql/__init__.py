"""SQL over encrypted tables. Start at `query_plan`, which decides what runs where, and then read `running`.

`tables` says what a query can ask of a table, `rewriting` when totals can stand in for rows, and `grouping` is `--by`.
"""
