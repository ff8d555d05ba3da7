"""Many decimals at once, between text, binary floats and integers with a scale."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from xcipher.table import arrow
from xcipher.table.encodings.number_syntax import MISSING, parse_number
from xcipher.table.limits import MAX_EXPONENT, MAX_NUMBER_CHARACTERS
from xcipher.table.source import INT64_BITS, Integers

_INT64_DIGITS = 18


@dataclass(frozen=True)
class Notation:
    """How a column writes its numbers."""

    mark: str = "."
    missing: frozenset[str] = frozenset()
    """Spellings of a missing number beyond the built-in ones."""
    identifiers: bool = False
    """Whether 007 is the number 7."""


class Stray(NamedTuple):
    """The first cell that is not a number."""

    code: int
    why: str
    among_numbers: bool
    identifier: bool = False


@dataclass(frozen=True)
class Numbers:
    """The fields of number_syntax.Number, for each cell. A missing cell is a plain 0 with `shown` -1."""

    digits: NDArray[Any]
    """int64, or Python integers if some do not fit."""
    places: NDArray[np.int64]
    shown: NDArray[np.int64]
    plain: NDArray[np.bool_]
    missing: NDArray[np.bool_]

    def by_places(self) -> Iterator[tuple[int, NDArray[np.intp]]]:
        for places in np.flatnonzero(np.bincount(self.places)).tolist():
            yield places, np.flatnonzero(self.places == places)

    def at_scale(self, scale: int, bits: int) -> Integers:
        """Each number times 10**scale. The caller has found that `bits` bits hold them all."""
        wide = bits > INT64_BITS
        values = np.zeros(len(self.digits), object if wide else np.int64)
        for places, where in self.by_places():
            digits = self.digits[where]
            overflows = wide or abs(scale - places) > _INT64_DIGITS
            values[where] = rescale(digits.astype(object) if overflows else digits, places, scale)
        return values


def rescale(digits: Any, places: int, scale: int) -> Any:
    """An integer or an array of them at another scale, rounded half to even."""
    if scale >= places:
        return digits * 10 ** (scale - places)
    unit = 10 ** (places - scale)
    whole, twice_rest = digits // unit, digits % unit * 2
    return whole + ((twice_rest > unit) | ((twice_rest == unit) & (whole % 2 == 1)))


def read_numbers(cells: arrow.Arrow, notation: Notation) -> Numbers | Stray:
    """Three readers, each slower than the last and given only what that one leaves."""
    cells = pc.coalesce(cells, arrow.scalar("")) if cells.null_count else cells
    count, mark = len(cells), notation.mark
    digits: NDArray[Any] = np.zeros(count, np.int64)
    places, shown = np.zeros(count, np.int64), np.full(count, -1, np.int64)
    plain, missing = np.ones(count, bool), np.zeros(count, bool)
    if notation.missing:
        spellings = arrow.strings([spelling.encode(errors="replace") for spelling in notation.missing])
        missing |= arrow.to_numpy(pc.is_in(cells, spellings), np.bool_)
    short = _are_short(cells, mark) & ~missing
    rest = np.flatnonzero(~(short | missing))
    is_long = _are_long(cells.take(arrow.from_numpy(rest)), mark) if len(rest) else np.zeros(0, bool)
    long, rest = rest[is_long], rest[~is_long]
    for code, cell in _one_by_one(cells, rest):
        bare = cell.strip()
        if bare in notation.missing or bare.lower() in MISSING:
            missing[code] = True
            continue
        number = parse_number(bare, mark)
        if number is None:
            return Stray(code, _why_not(bare), bool(2 * (short.sum() + len(long)) >= count))
        if number.identifier and not notation.identifiers:
            return Stray(code, "starts with a zero or a plus, as an identifier does", True, identifier=True)
        if abs(number.digits) >= 10**_INT64_DIGITS and digits.dtype != object:
            digits = digits.astype(object)
        digits[code], places[code], shown[code] = number[:3]
        plain[code] = number.plain and bare == cell
    digits[short], places[short], shown[short] = _read_short(cells.filter(arrow.from_numpy(short)), mark)
    if len(long):
        values, places[long], shown[long] = _read_long(cells.take(arrow.from_numpy(long)), mark)
        digits = digits.astype(np.result_type(digits, values), copy=False)
        digits[long], plain[long] = values, shown[long] >= 0
    return Numbers(digits, places, shown, plain, missing)


def _are_short(cells: arrow.Arrow, mark: str) -> NDArray[np.bool_]:
    """Plain numbers whose digits fit int64. Negative zero is not plain."""
    pattern = rf"\A(?:-?[1-9]\d*(?:[{mark}]\d+)?|-?0[{mark}]0{{0,20}}[1-9]\d*|0(?:[{mark}]0{{1,20}})?)\z"
    return arrow.matches(cells, pattern) & (
        arrow.lengths(pc.ascii_ltrim(cells, "-0" + mark)) <= _INT64_DIGITS
    )


def _read_short(cells: arrow.Arrow, mark: str) -> tuple[NDArray[np.int64], ...]:
    shown = _decimals_shown(cells, mark)
    digits = arrow.to_numpy(pc.replace_substring(cells, mark, "") if shown.any() else cells, np.int64).copy()
    places = shown.copy()
    padded = np.flatnonzero(places)
    while len(padded := padded[(digits[padded] % 10 == 0) & (places[padded] > 0)]):
        digits[padded] //= 10
        places[padded] -= 1
    return digits, places, shown


def _are_long(cells: arrow.Arrow, mark: str) -> NDArray[np.bool_]:
    """Plain numbers of any length but zero, and those that a program writes with an exponent."""
    exponent = rf"[eE][-+]?[0-{MAX_EXPONENT // 100 - 1}]?\d\d?"
    pattern = rf"\A-?(?:[1-9]\d*|0[{mark}]0*[1-9]\d*|[1-9]\d*[{mark}]\d+(?:{exponent})?)\z"
    return arrow.matches(cells, pattern) & (arrow.lengths(cells) <= MAX_NUMBER_CHARACTERS)


def _read_long(cells: arrow.Arrow, mark: str) -> tuple[NDArray[Any], ...]:
    parts = pc.split_pattern(arrow.concatenate(pc.ascii_lower(cells), "e0"), "e")
    mantissas, exponents = (pc.list_flatten(pc.list_slice(parts, n, n + 1)) for n in (0, 1))
    shown = _decimals_shown(mantissas, mark)
    written = pc.replace_substring(mantissas, mark, "")
    significant = pc.ascii_rtrim(written, "0")
    power = arrow.to_numpy(pc.ascii_ltrim(exponents, "+"), np.int64)
    places = shown - power - (arrow.lengths(written) - arrow.lengths(significant))
    zeros = np.maximum(-places, 0)
    if (arrow.lengths(pc.ascii_ltrim(significant, "-0")) + zeros).max() <= _INT64_DIGITS:
        digits = arrow.to_numpy(significant, np.int64) * 10**zeros
    else:
        digits = np.array(list(map(int, significant.to_pylist())), object) * 10 ** zeros.astype(object)
    return digits, places + zeros, np.where(arrow.lengths(mantissas) < arrow.lengths(cells), -1, shown)


def _decimals_shown(cells: arrow.Arrow, mark: str) -> NDArray[np.int64]:
    position = arrow.to_numpy(pc.find_substring(cells, mark), np.int64)
    return np.where(position < 0, 0, arrow.lengths(cells) - position - 1)


def _one_by_one(cells: arrow.Arrow, codes: NDArray[np.intp]) -> Iterator[tuple[int, str]]:
    """Converted a few at a time, because in a column of text the first is the last that is needed."""
    for start in range(0, len(codes), 1024):
        some = codes[start : start + 1024]
        yield from zip(some.tolist(), cells.take(arrow.from_numpy(some)).to_pylist(), strict=True)


def _why_not(cell: str) -> str:
    mantissa, _, exponent = cell.lower().partition("e")
    if len(cell) > MAX_NUMBER_CHARACTERS:
        return "is not a number of a usable length"
    if exponent.lstrip("+-").isdecimal() and parse_number(mantissa):
        return "is not a number of a usable size"
    return "is not a number"


def spell(values: NDArray[Any]) -> arrow.Arrow:
    """A flat array of integers or floats as strings. Each float parses back to itself in its own type."""
    if values.dtype == object:
        texts = list(map(str, values.tolist()))
        return arrow.from_lengths("".join(texts).encode(), list(map(len, texts)))
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    if values.dtype.kind == "f" and values.itemsize not in (4, 8):
        return arrow.strings([str(value).encode() for value in values])
    return arrow.from_numpy(values).cast(pa.large_string())


def nearest_floats(values: Integers, scale: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    """values / 10**scale, rounded once. Dividing would round twice."""
    text = arrow.concatenate(spell(values), f"e-{scale}")
    return arrow.to_numpy(text, np.float32 if dtype.itemsize == 4 else np.float64).astype(dtype)
