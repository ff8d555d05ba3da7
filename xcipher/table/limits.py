"""The limits on input. docs/input.md states them."""

MAX_COLUMNS = 4096
MAX_NAME_CHARACTERS = 1024
MAX_FIELD_BYTES = 1 << 20
MAX_ROW_BYTES = 16 << 20
MAX_PIPE_BYTES = 256 << 20
MAX_DIGITS = 38
"""Of a column's largest number, written at the column's scale."""
MAX_SCALE = 340
"""Enough for the smallest float64, written with 17 digits."""
MAX_WHOLE_BITS = 48
"""Larger whole numbers are usually identifiers, and are numbers only on request."""
MAX_NUMBER_CHARACTERS = 400
MAX_EXPONENT = 400
MAX_EXPANSION = 200
"""A compressed table's text may be so many times the size of its file, plus FREE_EXPANSION_BYTES."""
FREE_EXPANSION_BYTES = 64 << 20
DECODER_BYTES = 512 << 20
"""The memory for decoding Parquet, Arrow or a workbook, plus MAX_EXPANSION times the file's size."""
