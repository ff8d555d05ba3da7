"""Files of any size, a block at a time. An encoded file is nothing but packets (docs/formats/fountain.md).

Start at `encode`.
"""
