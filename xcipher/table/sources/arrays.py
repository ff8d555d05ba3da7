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
from xcipher.table.encodings.packed import pack
from xcipher.table.files import Repeatable
from xcipher.table.options import EVERY_COLUMN, ReadOptions
from xcipher.table.quoting import counted, listed
from xcipher.table.schema import ArraySchema
from xcipher.table.source import Runs, Source
from xcipher.table.sources.column_types import scale_for, why_unfit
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
        return _object_source(array, _digits(options), bits)
    if array.dtype.hasobject:
        raise InputError(
            f"an array of dtype {array.dtype} cannot be stored. Convert it to a fixed-size dtype."
        )
    return array_source(npy.in_memory(array), options, bits)


def array_source(array: npy.Array, options: ReadOptions, bits: int) -> Source:
    digits, dtype = _digits(options), array.dtype
    npy.header_bytes(array.shape, dtype)  # Whatever is stored must be able to come back.
    content = Repeatable(array.name, array.slabs)
    schema = ArraySchema(shape=array.shape, dtype=npy.dtype_text(dtype), packing=bits // 8)

    def slabs() -> Iterator[NDArray[Any]]:
        return (np.frombuffer(slab, dtype) for slab in content)

    def spelled() -> Iterator[Cells]:
        return (Cells.of(spell(slab)) for slab in slabs())

    reason, advice = f"its dtype is {dtype.name}", ""
    if dtype.kind in "biu":
        if not any(max(-int(slab.min()), int(slab.max())) >> bits for slab in slabs()):
            return Source(schema, [], content.digest, 1, lambda: ((0, s.astype(np.int64)) for s in slabs()))
        reason = f"it has a number too large for {bits} bits"
    elif dtype.kind == "f" and dtype.itemsize <= 8:
        profile = _profile(spelled())
        reason, advice = _why_not_fixed_point(profile, digits, bits)
        if not reason:
            source = _fixed_point_source(schema, spelled, profile, digits, content.digest)
            if any(np.signbit(slab[slab == 0]).any() for slab in slabs()):
                source.notices.append("The array's negative zeros come back as zeros.")
            return source
    if digits is not None:
        raise InputError(f"--scale cannot apply to {array.name}: {advice or reason + '.'}")
    notice = f"The array is kept as bytes, which cannot be computed on: {advice or reason + '.'}"
    schema = schema.model_copy(update={"text": True, "reason": reason})
    return Source(schema, [notice], content.digest, 1, lambda: pack(content, schema.packing))


def _object_source(array: NDArray[Any], digits: int | None, bits: int) -> Source:
    """Decimals and Python integers, as a computed result holds. They have no bytes to fall back on."""
    texts = [(number_text(value) or "").encode() for value in array.flat]
    if not all(texts):
        raise InputError(
            "an array of Python objects must hold only numbers. Store other values as a DataFrame."
        )
    cells = [Cells.of(arrow.strings(texts))] if texts else []
    profile = _profile(iter(cells))
    reason, advice = _why_not_fixed_point(profile, digits, bits)
    if reason:
        raise InputError(f"the array cannot be stored exactly: {advice or reason + '.'}")
    schema = ArraySchema(shape=array.shape, dtype=npy.dtype_text(array.dtype), packing=bits // 8)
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


def _why_not_fixed_point(profile: Profile, digits: int | None, bits: int) -> tuple[str, str]:
    return (_NOT_FINITE, "") if profile.stray or profile.absent else why_unfit(profile, digits, bits)


def _fixed_point_source(
    schema: ArraySchema,
    spelled: Callable[[], Iterator[Cells]],
    profile: Profile,
    digits: int | None,
    digest: bytes,
) -> Source:
    scale = scale_for(profile, digits)
    notices = [f"Rounded the array to {counted(scale, 'decimal')}, as --scale asked."] * (
        scale < profile.places
    )

    def chunks() -> Runs:
        for cells in spelled():
            yield 0, numbers_in(cells, profile).at_scale(scale).take(cells.codes)

    return Source(schema.model_copy(update={"scale": scale}), notices, digest, 1, chunks)
