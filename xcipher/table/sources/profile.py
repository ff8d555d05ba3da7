"""What one pass learns about a column, in constant memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.table import arrow
from xcipher.table.cells import Batch, Spot
from xcipher.table.encodings.decimals import Notation, Numbers, Stray, read_numbers, rescale
from xcipher.table.limits import MAX_SCALE

_NOWHERE = Spot(0, None, "")
_ADDRESS = r"^(25[0-5]|2[0-4]\d|1?\d?\d)(\.(25[0-5]|2[0-4]\d|1\d\d)){3}$"
# Programs sign an exponent or put a point before it, and people type 1e6.
_CODE = r"^(\d+E|\d\d+e)\d+$"


@dataclass
class Profile:
    """The column read under one notation. Nothing is added after the first stray cell."""

    notation: Notation
    stray: Stray | None = None
    stray_at: Spot = _NOWHERE
    present: int = 0
    absent: int = 0
    first_absent: Spot = _NOWHERE
    pattern: bytes = b""
    """A hash of which rows are missing."""
    spellings: tuple[str, ...] = ()
    """Of missing values, in order of appearance; the first few."""
    places: int = 0
    most_precise: Spot = _NOWHERE
    magnitude: int = 0
    """The largest absolute value, times 10**places."""
    largest: Spot = _NOWHERE
    whole: bool = True
    """No number is written with decimals, or with an exponent that could not be part of a code."""
    code: Spot | None = None
    """The first number that may be a code, such as 12E3."""
    like_addresses: bool = True
    """Every number so far could be an IPv4 address, read as having points between its thousands."""
    grouped: Spot | None = None
    """The first number with a point or a comma between its thousands."""
    least_shown: int | None = None
    most_padded: tuple[int, Spot] = (0, _NOWHERE)
    """The most decimals written by a cell that ends in a needless zero."""
    unusual: Spot | None = None
    """The first number that is not plain."""

    def add(self, batch: Batch, column: int) -> None:
        if self.stray:
            return
        cells = batch.columns[column]
        numbers = read_numbers(cells.distinct, self.notation)
        if isinstance(numbers, Stray):
            self.stray, self.stray_at = numbers, batch.spot(column, numbers.code)
            return
        absent = 0
        if numbers.missing.any():
            missing = numbers.missing[cells.codes]
            absent = int(np.count_nonzero(missing))
            if not self.absent:
                self.first_absent = batch.spot(column, int(numbers.missing.argmax()))
            where = batch.rows_before.to_bytes(8) + np.packbits(missing).tobytes()
            self.pattern = blake3(self.pattern + where).digest()
            spellings = cells.distinct.filter(arrow.from_numpy(numbers.missing)).to_pylist()
            self.spellings = tuple(dict.fromkeys([*self.spellings, *((s or "").strip() for s in spellings)]))[
                :8
            ]
        self.absent += absent
        self.present += batch.rows - absent
        self._add_range(numbers, lambda code: batch.spot(column, int(code)))
        self._add_style(numbers, lambda code: batch.spot(column, int(code)))
        self._add_lookalikes(cells.distinct, numbers, lambda code: batch.spot(column, int(code)))

    def _add_range(self, numbers: Numbers, spot: Callable[[np.intp], Spot]) -> None:
        for places, where in numbers.by_places():
            if places > self.places:
                self.magnitude = rescale(self.magnitude, self.places, places)
                self.places, self.most_precise = places, spot(where[0])
            code = where[np.argmax(abs(numbers.digits[where]))]
            magnitude = rescale(abs(int(numbers.digits[code])), places, self.places)
            if magnitude > self.magnitude:
                self.magnitude, self.largest = magnitude, spot(code)

    def _add_style(self, numbers: Numbers, spot: Callable[[np.intp], Spot]) -> None:
        if len(shown := numbers.shown[numbers.shown >= 0]):
            least = int(shown.min())
            self.least_shown = least if self.least_shown is None else min(least, self.least_shown)
        padded = np.where(numbers.shown > numbers.places, numbers.shown, 0)
        if padded.max() > self.most_padded[0]:
            self.most_padded = int(padded.max()), spot(padded.argmax())
        if self.unusual is None and not numbers.plain.all():
            self.unusual = spot(numbers.plain.argmin())

    def _add_lookalikes(self, cells: arrow.Arrow, numbers: Numbers, spot: Callable[[np.intp], Spot]) -> None:
        def unusual(pattern: str) -> NDArray[np.bool_]:
            return ~numbers.plain if numbers.plain.all() else ~numbers.plain & arrow.matches(cells, pattern)

        if self.like_addresses:
            self.like_addresses = bool((unusual(_ADDRESS) | numbers.missing).all())
        if self.grouped is None and (grouped := unusual("," if self.notation.mark == "." else r"\.")).any():
            self.grouped = spot(grouped.argmax())
        if self.whole:
            codes = unusual(_CODE)
            self.whole = not numbers.shown[~(numbers.missing | codes)].any()
            if self.code is None and codes.any():
                self.code = spot(codes.argmax())

    @property
    def addresses(self) -> bool:
        return self.like_addresses and self.present > 0 and not self.stray

    @property
    def respelled(self) -> Spot | None:
        """A number that will not be printed as it was written."""
        shown, spot = self.most_padded
        return self.unusual or (spot if shown > (self.least_shown or 0) else None)

    def ignoring_spelling(self) -> "Profile":
        return replace(self, unusual=None, most_padded=(0, _NOWHERE))

    def bits(self, scale: int) -> int:
        """The bit length of the largest magnitude at this scale, at least 1."""
        return max(1, int(rescale(self.magnitude, self.places, scale)).bit_length())

    def fits(self, scale: int, bound: int) -> bool:
        """Whether every magnitude is below the bound at this scale."""
        return scale <= MAX_SCALE and bool(rescale(self.magnitude, self.places, scale) < bound)

    def finest_scale(self, bound: int) -> int | None:
        """The most decimals at which every value fits."""
        return next((scale for scale in range(MAX_SCALE, -1, -1) if self.fits(scale, bound)), None)


class ColumnSurvey:
    """A column's profile under each decimal mark that it may have."""

    def __init__(self, notation: Notation, either_mark: bool) -> None:
        self._profiles = {notation.mark: Profile(notation)}
        self._either_mark = either_mark
        self.first_with: dict[str, Spot] = {}
        """The first cell with a point, and the first with a comma."""

    def under(self, mark: str) -> Profile:
        return self._profiles.get(mark) or next(iter(self._profiles.values()))

    def add(self, batch: Batch, column: int) -> None:
        if self._either_mark and not all(profile.stray for profile in self._profiles.values()):
            self._look_for_marks(batch, column)
        for profile in self._profiles.values():
            profile.add(batch, column)

    def _look_for_marks(self, batch: Batch, column: int) -> None:
        distinct = batch.columns[column].distinct
        text = arrow.all_bytes(distinct)
        for mark in ".,":
            if mark not in self.first_with and mark.encode() in text:
                found = arrow.matches(distinct, rf"\d[{mark}]|[{mark}]\d")
                if found.any():
                    self.first_with[mark] = batch.spot(column, int(found.argmax()))
        # Until a mark appears the two readings are the same, so one profile has served for both.
        if self.first_with and "," not in self._profiles:
            point = self._profiles["."]
            self._profiles[","] = replace(point, notation=replace(point.notation, mark=","))
