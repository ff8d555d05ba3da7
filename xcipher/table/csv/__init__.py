"""Delimited text as people save it. Start at `reader.DelimitedFile`."""
