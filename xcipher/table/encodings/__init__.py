"""How numbers, text and arrays are written as streams. Start at `decimals` and `frames`."""
