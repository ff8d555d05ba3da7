"""An array as fixed point where that is exact, and as its bytes otherwise."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from blake3 import blake3
from numpy.typing import NDArray

from xcipher.errors import InputError
from xcipher.table import arrow
from xcipher.table.cells import Batch, Cells
from xcipher.table.encodings import npy
from xcipher.table.encodings.decimals import Notation, spell
from xcipher.table.encodings.fixed_point import number_text
from xcipher.table.encodings.frames import frame_bytes
from xcipher.table.files import Repeatable
from xcipher.table.limits import MAX_WHOLE_BITS
from xcipher.table.options import EVERY_COLUMN, ReadOptions
from xcipher.table.quoting import counted, listed
from xcipher.table.schema import ArraySchema
from xcipher.table.source import INT64_BITS, Runs, Source
from xcipher.table.sources.column_types import scale_for, why_identifiers, why_unfit
from xcipher.table.sources.profile import Profile
from xcipher.table.sources.tables import numbers_in

_NOT_FINITE = "it holds NaN, an infinity or a number of no usable size"


def ndarray_source(array: NDArray[Any], options: ReadOptions, bits: int) -> Source:
    if np.ma.is_masked(array):
        raise InputError(
            "the array has masked values. Fill them, or store a DataFrame, which can lack values."
        )
    array = np.asarray(array)
    if array.dtype == object:
        return _object_source(array, _digits(options))
    if array.dtype.hasobject:
        raise InputError(
            f"an array of dtype {array.dtype} cannot be stored. Convert it to a fixed-size dtype."
        )
    return array_source(npy.in_memory(array), options, bits)


def array_source(array: npy.Array, options: ReadOptions, bits: int) -> Source:
    digits, dtype = _digits(options), array.dtype
    npy.header_bytes(array.shape, dtype)  # Whatever is stored must be able to come back.
    content = Repeatable(array.name, array.slabs)
    schema = ArraySchema(shape=array.shape, dtype=npy.dtype_text(dtype))

    def slabs() -> Iterator[NDArray[Any]]:
        return (np.frombuffer(slab, dtype) for slab in content)

    def spelled() -> Iterator[Cells]:
        return (Cells.of(spell(slab)) for slab in slabs())

    reason, advice = f"its dtype is {dtype.name}", ""
    if dtype.kind in "biu":
        extremes = (int(extreme) for slab in slabs() for extreme in (slab.min(), slab.max()))
        largest = max(extremes, key=abs, default=0)
        needed = max(1, largest.bit_length())
        if needed <= MAX_WHOLE_BITS or digits is not None:
            kind = object if needed > INT64_BITS else np.int64
            return Source(
                schema, [], content.digest, (needed,), lambda: ((0, s.astype(kind)) for s in slabs())
            )
        reason, advice = why_identifiers(str(largest))
    elif dtype.kind == "f" and dtype.itemsize <= 8:
        profile = _profile(spelled())
        reason, advice = _why_not_fixed_point(profile, digits)
        if not reason:
            source = _fixed_point_source(schema, spelled, profile, digits, content.digest)
            if not any(np.signbit(slab[slab == 0]).any() for slab in slabs()):
                return source
            # Short decimals are meant as numbers. Full-precision floats must come back bit for bit.
            if digits is not None or profile.fits(profile.places, 1 << bits):
                source.notices.append("The array's negative zeros come back as zeros.")
                return source
            reason = "it holds a negative zero, whose sign a number would lose"
            advice = f"{reason}. To compute on it all the same, pass --scale '*={profile.places}'."
    if digits is not None:
        raise InputError(f"--scale cannot apply to {array.name}: {advice or reason + '.'}")
    notice = f"The array is kept as bytes, which cannot be computed on: {advice or reason + '.'}"
    schema = schema.model_copy(update={"text": True, "reason": reason})
    return Source(schema, [notice], content.digest, (None,), lambda: ((0, f) for f in frame_bytes(content)))


def _object_source(array: NDArray[Any], digits: int | None) -> Source:
    """Decimals and Python integers, as a computed result holds. They have no bytes to fall back on."""
    texts = [(number_text(value) or "").encode() for value in array.flat]
    if not all(texts):
        raise InputError(
            "an array of Python objects must hold only numbers. Store other values as a DataFrame."
        )
    cells = [Cells.of(arrow.strings(texts))] if texts else []
    profile = _profile(iter(cells))
    reason, advice = _why_not_fixed_point(profile, digits)
    if reason:
        raise InputError(f"the array cannot be stored exactly: {advice or reason + '.'}")
    schema = ArraySchema(shape=array.shape, dtype=npy.dtype_text(array.dtype))
    return _fixed_point_source(
        schema, lambda: iter(cells), profile, digits, blake3(b",".join(texts)).digest()
    )


def _digits(options: ReadOptions) -> int | None:
    if named := [name for name in options.scales if name != EVERY_COLUMN]:
        raise InputError(
            f"an array has no column {listed(named)}. Pass --scale '*=DIGITS' to round all of it."
        )
    return options.scales.get(EVERY_COLUMN)


def _profile(spelled: Iterator[Cells]) -> Profile:
    profile = Profile(Notation())
    for cells in spelled:
        profile.add(Batch([cells], 0), 0)
    return profile


def _why_not_fixed_point(profile: Profile, digits: int | None) -> tuple[str, str]:
    return (_NOT_FINITE, "") if profile.stray or profile.absent else why_unfit(profile, digits)


def _fixed_point_source(
    schema: ArraySchema,
    spelled: Callable[[], Iterator[Cells]],
    profile: Profile,
    digits: int | None,
    digest: bytes,
) -> Source:
    scale = scale_for(profile, digits)
    bits = profile.bits(scale)
    notices = [f"Rounded the array to {counted(scale, 'decimal')}, as --scale asked."] * (
        scale < profile.places
    )

    def chunks() -> Runs:
        for cells in spelled():
            yield 0, numbers_in(cells, profile).at_scale(scale, bits).take(cells.codes)

    return Source(schema.model_copy(update={"scale": scale}), notices, digest, (bits,), chunks)
