"""The numba loops over residues. `jit.run` calls them, and imports this module only to compile one.

A loop is given bare pointers and checks nothing. `moduli` has three words for each prime q below 2^60: q, its
length in bits, and 2^(63 + bits) // q. Products use Shoup's method with Harvey's lazy reduction, on 32-bit
halves, which every vector unit can multiply. No branch or address depends on a residue.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from xcipher.he.vectors import LANES, POINTER, at, load, prefetch, store

Word = Any
"""An unsigned 64-bit integer, which wraps, or a vector of them. numba makes a float of its sum with a signed one."""
Pointer = Any
"""Where an array of words starts."""

_Function = TypeVar("_Function", bound=Callable[..., Any])
_ZERO, _ONE, _TWO, _FOUR, _HALF, _WORD = (np.uint64(value) for value in (0, 1, 2, 4, 32, 64))
_LOW_HALF = np.uint64(2**32 - 1)
_ROWS = 64  # of the packed layout, which `cells` describes
_AHEAD = 256  # words by which a sum asks for its terms early


def compile_loop(name: str) -> Any:
    """Compile the function of that name as a C function."""
    loop = globals()[name]
    kinds = [kind for argument, kind in loop.__annotations__.items() if argument != "return"]
    signature = numba.void(*[numba.intp if kind is int else POINTER for kind in kinds])
    return numba.cfunc(signature, error_model="numpy")(loop)


def _inlined(function: _Function) -> _Function:
    return cast(
        _Function, numba.njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True)(function)
    )


# Arithmetic on one residue


@_inlined
def _below(x: Word, bound: Word) -> Word:
    """Reduce x < 2·bound. Words wrap, so of x and x − bound the smaller is the right one."""
    return min(x, x - bound)


@_inlined
def _high(a: Word, b: Word) -> Word:
    """a·b / 2^64, too small by less than 3."""
    a1, a0, b1, b0 = a >> _HALF, a & _LOW_HALF, b >> _HALF, b & _LOW_HALF
    return a1 * b1 + (a1 * b0 >> _HALF) + (a0 * b1 >> _HALF)


@_inlined
def _rough_ratio(w: Word, bits: Word, reciprocal: Word) -> Word:
    """w·2^64 / q for w < q, too small by less than 8."""
    return _high(w << (_WORD - bits), reciprocal) << _ONE


@_inlined
def _ratio(w: Word, q: Word, bits: Word, reciprocal: Word) -> Word:
    """w·2^64 // q for w < q."""
    ratio = _rough_ratio(w, bits, reciprocal)
    for _ in range(7):
        ratio += np.uint64(_ZERO - ratio * q >= q)
    return ratio


@_inlined
def _times(x: Word, w: Word, ratio: Word, q: Word) -> Word:
    """x·w modulo q, below 4q: for any x if w's ratio is exact, and for x < 2^61 if it is rough."""
    return x * w - _high(x, ratio) * q


@_inlined
def _reduced(x: Word, q: Word) -> Word:
    """Reduce x < 4q."""
    return _below(_below(x, _TWO * q), q)


@_inlined
def _modulus(moduli: Pointer, level: int) -> tuple[Word, Word, Word]:
    return moduli[3 * level], moduli[3 * level + 1], moduli[3 * level + 2]


# Polynomials, as (count, levels, n) words


def add_scaled(
    out: Pointer, a: Pointer, factors: Pointer, count: int, moduli: Pointer, levels: int, n: int
) -> None:
    """out += a·factor, with one factor for each prime. `a` may hold any words."""
    for row in range(count * levels):
        q, bits, reciprocal = _modulus(moduli, row % levels)
        w, total, x = factors[row % levels], at(out, row * n), at(a, row * n)
        ratio = _ratio(w, q, bits, reciprocal)
        for i in range(n):
            total[i] = _below(total[i] + _reduced(_times(x[i], w, ratio, q), q), q)


def add_product(
    out: Pointer, a: Pointer, a_count: int, b: Pointer, b_count: int, moduli: Pointer, levels: int, n: int
) -> None:
    """out[j + k] += a[j]·b[k] for every j and k, which is how ciphertexts multiply."""
    for level in range(levels):
        q, bits, reciprocal = _modulus(moduli, level)
        for j in range(a_count):
            for k in range(b_count):
                x, y = at(a, (j * levels + level) * n), at(b, (k * levels + level) * n)
                total = at(out, ((j + k) * levels + level) * n)
                for i in range(n):
                    product = _times(x[i], y[i], _rough_ratio(y[i], bits, reciprocal), q)
                    total[i] = _below(total[i] + _reduced(product, q), q)


def dot(out: Pointer, a: Pointer, count: int, b: Pointer, moduli: Pointer, levels: int, n: int) -> None:
    """out[j, level] = Σ a[j, level, i]·b[level, i], for n below 2^32."""
    for row in range(count * levels):
        q, bits, reciprocal = _modulus(moduli, row % levels)
        x, y = at(a, row * n), at(b, row % levels * n)
        high, low = _ZERO, _ZERO
        for i in range(n):
            product = _times(x[i], y[i], _rough_ratio(y[i], bits, reciprocal), q)
            high += product >> _HALF
            low += product & _LOW_HALF
        shift = (_ONE << _HALF) % q
        out[row] = (_times(high, shift, _ratio(shift, q, bits, reciprocal), q) + low % q) % q


def ratios(out: Pointer, a: Pointer, moduli: Pointer, levels: int, n: int) -> None:
    """The exact ratio of each residue."""
    for level in range(levels):
        q, bits, reciprocal = _modulus(moduli, level)
        for i in range(level * n, (level + 1) * n):
            out[i] = _ratio(a[i], q, bits, reciprocal)


# Transforms, in Pease's constant geometry: every stage pairs i with i + n/2, so every stage is vectorised.
# A stage of m twiddles reads max(m, period) of them, repeated as needed; stages follow each other in `twiddles`,
# which has `width` words for each prime. The stages write in turn to the two halves of `spare`, of 2n words.
# Buffers are plain addresses here, because LLVM does not vectorise over pointers that swap.


def forward(
    out: Pointer,
    a: int,
    count: int,
    spare: int,
    twiddles: Pointer,
    twiddle_ratios: Pointer,
    width: int,
    period: int,
    moduli: Pointer,
    levels: int,
    n: int,
) -> None:
    """Coefficients to values. `out` may be `a`."""
    for row in range(count * levels):
        q = moduli[3 * (row % levels)]
        source, target, first, m = a + 8 * row * n, spare, row % levels * width, 1
        while m < n:
            run, w, ratio = max(m, period), at(twiddles, first), at(twiddle_ratios, first)
            for block in range(n // 2 // run):
                start = block * run
                x, y, pairs = at(source, start), at(source, start + n // 2), at(target, 2 * start)
                for i in range(run):
                    u, v = _below(x[i], _FOUR * q), _times(y[i], w[i], ratio[i], q)
                    pairs[2 * i], pairs[2 * i + 1] = u + v, u + _FOUR * q - v
            source, target, first, m = target, _other_half(spare, target, n), first + run, 2 * m
        result, last = at(out, row * n), at(source, 0)
        for i in range(n):
            result[i] = _reduced(_below(last[i], _FOUR * q), q)


def backward(
    out: Pointer,
    a: int,
    count: int,
    spare: int,
    twiddles: Pointer,
    twiddle_ratios: Pointer,
    width: int,
    period: int,
    moduli: Pointer,
    levels: int,
    n: int,
) -> None:
    """Undo `forward`, given the inverses of its twiddles."""
    for row in range(count * levels):
        q, bits, reciprocal = _modulus(moduli, row % levels)
        source, target, first, m = a + 8 * row * n, spare, (row % levels + 1) * width, n // 2
        while m:
            run = max(m, period)
            first -= run
            w, ratio = at(twiddles, first), at(twiddle_ratios, first)
            for block in range(n // 2 // run):
                start = block * run
                x, y, pairs = at(target, start), at(target, start + n // 2), at(source, 2 * start)
                for i in range(run):
                    u, v = pairs[2 * i], pairs[2 * i + 1]
                    x[i] = _below(u + v, _FOUR * q)
                    y[i] = _times(u + _FOUR * q - v, w[i], ratio[i], q)
            source, target, m = target, _other_half(spare, target, n), m // 2
        scale = q - (q - _ONE) // np.uint64(n)  # 1/n, because n divides q − 1
        scale_ratio = _ratio(scale, q, bits, reciprocal)
        result, last = at(out, row * n), at(source, 0)
        for i in range(n):
            result[i] = _reduced(_times(last[i], scale, scale_ratio, q), q)


@_inlined
def _other_half(spare: int, half: int, n: int) -> int:
    return spare + 8 * n if half == spare else spare


# Packed polynomials: for each prime, `bits` lines of `lanes` words hold 64 rows of `lanes` residues.


@_inlined
def _row_lines(packed: Pointer, row: int, bits: Word, lanes: int) -> tuple[Pointer, Pointer, Word]:
    """The lines with a row's first and last bit, which may be one line, and the place of the first bit."""
    first = row * np.intp(bits)
    last = first + np.intp(bits) - 1
    return at(packed, (first >> 6) * lanes), at(packed, (last >> 6) * lanes), np.uint64(first & 63)


@_inlined
def _field(low: Word, high: Word, shift: Word, bits: Word) -> Word:
    return (low >> shift | high << _ONE << (_WORD - _ONE - shift)) & ((_ONE << bits) - _ONE)


@_inlined
def _get(packed: Pointer, row: int, bits: Word, lanes: int) -> Word:
    """A vector of a row's fields. `packed` points into the first line, at the vector's first lane."""
    low, high, shift = _row_lines(packed, row, bits, lanes)
    prefetch(high, _AHEAD)
    return _field(load(low), load(high), shift, bits)


@_inlined
def _put(packed: Pointer, row: int, bits: Word, lanes: int, fields: Word) -> None:
    """Undo `_get`. Rows are put in order: each starts a line or adds to one, and may start the next."""
    low, high, shift = _row_lines(packed, row, bits, lanes)
    store(low, load(low) | fields << shift if shift else fields)
    if shift + bits > _WORD:
        store(high, fields >> (_WORD - shift))


def pack(out: Pointer, a: Pointer, count: int, moduli: Pointer, levels: int, n: int) -> None:
    """Residues to their packed form."""
    lanes = n // _ROWS
    for part in range(count * levels):
        bits = moduli[3 * (part % levels) + 1]
        for row in range(_ROWS):
            for lane in range(0, lanes, LANES):
                _put(at(out, lane), row, bits, lanes, load(at(a, part * n + row * lanes + lane)))
        out = at(out, np.intp(bits) * lanes)


def unpack(
    out: Pointer, packed: Pointer, count: int, spare_bits: int, moduli: Pointer, levels: int, n: int
) -> None:
    """Fields of `spare_bits` fewer bits than their prime has, to residues."""
    lanes = n // _ROWS
    for part in range(count * levels):
        q, bits, _ = _modulus(moduli, part % levels)
        bits -= np.uint64(spare_bits)
        for row in range(_ROWS):
            for lane in range(0, lanes, LANES):
                store(
                    at(out, part * n + row * lanes + lane),
                    _below(_get(at(packed, lane), row, bits, lanes), q),
                )
        packed = at(packed, np.intp(bits) * lanes)


def packed_sum(
    out: Pointer,
    addresses: Pointer,
    added: int,
    terms: int,
    count: int,
    moduli: Pointer,
    levels: int,
    n: int,
) -> None:
    """The first `added` of the terms at `addresses`, less the others."""
    lanes, offset = n // _ROWS, 0
    for part in range(count * levels):
        q, bits, _ = _modulus(moduli, part % levels)
        for row in range(_ROWS):
            for lane in range(0, lanes, LANES):
                total = _get(at(addresses[0], offset + lane), row, bits, lanes)  # Below 2q, as any field is.
                for term in range(1, terms):
                    x = _get(at(addresses[term], offset + lane), row, bits, lanes)
                    total = _below(total + (x if term < added else _TWO * q - x), _TWO * q)
                _put(at(out, offset + lane), row, bits, lanes, _below(total, q))
        offset += int(np.intp(bits)) * lanes


def combine(
    out: Pointer,
    out_tags: Pointer,
    packed: Pointer,
    tags: Pointer,
    draws: Pointer,
    spare_bits: int,
    moduli: Pointer,
    levels: int,
    n: int,
) -> None:
    """out += β·unpack(packed) and out_tags += β·tags, where β = 1 + draw % (q − 1). `out` stays below 4q."""
    lanes = n // _ROWS
    for level in range(levels):
        q, bits, reciprocal = _modulus(moduli, level)
        beta = _ONE + draws[level] % (q - _ONE)
        ratio = _ratio(beta, q, bits, reciprocal)
        for i in (level, levels + level):
            out_tags[i] = (out_tags[i] + _times(tags[i], beta, ratio, q)) % q
        bits -= np.uint64(spare_bits)
        for row in range(_ROWS):
            low, high, shift = _row_lines(packed, row, bits, lanes)
            total = at(out, level * n + row * lanes)
            for i in range(lanes):
                product = _times(_field(low[i], high[i], shift, bits), beta, ratio, q)
                total[i] = _below(total[i] + product, _FOUR * q)
        packed = at(packed, np.intp(bits) * lanes)
