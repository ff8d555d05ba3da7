"""SQL over encrypted tables. Start at `tables`, which says what a query can ask of a table."""
