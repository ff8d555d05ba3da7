"""The numbers by which a user names a table's rows."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

from xcipher.errors import InputError
from xcipher.repository.records.buffers import Indexes
from xcipher.table.quoting import quoted

RowNumbers = str | int | Iterable[int]
"""Counted from 1: a number, several, or text such as "5-9,20"."""

_RANGE = re.compile(r"\s*([0-9]{1,18})\s*(?:-\s*([0-9]{1,18})\s*)?")


def _spans(given: RowNumbers) -> Iterator[tuple[int, int]]:
    if isinstance(given, str):
        for piece in given.split(","):
            if not (match := _RANGE.fullmatch(piece)) or int(match[1]) > int(match[2] or match[1]):
                raise InputError(f"rows are numbers and rising ranges, as in 5-9,20; not {quoted(piece)}.")
            yield int(match[1]), int(match[2] or match[1])
    elif isinstance(given, range) and given.step == 1:
        yield from [(given.start, given.stop - 1)] * bool(given)
    else:
        for number in given if isinstance(given, Iterable) else [given]:
            if not isinstance(number, int | np.integer) or isinstance(number, bool):
                raise InputError(f"a row's number is an integer, not {type(number).__name__}.")
            yield int(number), int(number)


def row_spans(given: RowNumbers) -> list[tuple[int, int]]:
    """First and last rows, in order, with no overlap."""
    spans: list[tuple[int, int]] = []
    for first, last in sorted(_spans(given)):
        if spans and first <= spans[-1][1] + 1:
            first, last = spans[-1][0], max(last, spans.pop()[1])
        spans.append((first, last))
    return spans


def row_numbers(spans: list[tuple[int, int]], name: str, rows: int) -> Indexes:
    """Counted from 0."""
    if spans and (spans[0][0] < 1 or spans[-1][1] > rows):
        outside = spans[0][0] if spans[0][0] < 1 else spans[-1][1]
        raise InputError(f'there is no row {outside}: "{name}" has {rows:,}, counted from 1.')
    return np.concatenate([np.zeros(0, np.int64), *(np.arange(first - 1, last) for first, last in spans)])
