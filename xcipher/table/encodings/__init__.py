"""How numbers, text and arrays are written as streams. Start at `number_syntax` and `decimals`."""
