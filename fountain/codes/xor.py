"""Compiled loops that XOR symbols. The decoder runs them on bit vectors first, then on the data."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fountain.codes.jit import Indices, Plan, Rows, Symbols, compiled, inlined

_LANES = 32  # 64-bit words summed at once; LLVM spreads them over whatever vector registers there are
_CACHE_LINE = 64
_CACHED_BYTES = 1 << 20  # A larger block waits for memory unless its symbols are asked for early.


def _define_vector_sum(_typing: Any, operands: Any) -> Any:
    """In LLVM: `*out = *first ^ *(base + stride * columns[0]) ^ ...` on vectors, given as addresses.

    The sum stays in registers across all its terms, which numba's own loops do not achieve.
    """

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        out, first, base, stride, columns, count = cgutils.unpack_tuple(builder, arguments[0])
        vector = ir.VectorType(ir.IntType(64), _LANES).as_pointer()
        total = cgutils.alloca_once_value(builder, builder.load(builder.inttoptr(first, vector), align=8))
        numbers = builder.inttoptr(columns, ir.IntType(32).as_pointer())
        with cgutils.for_range(builder, count) as loop:
            column = builder.zext(builder.load(builder.gep(numbers, [loop.index])), stride.type)
            term = builder.inttoptr(builder.add(base, builder.mul(column, stride)), vector)
            builder.store(builder.xor(builder.load(total), builder.load(term, align=8)), total)
        builder.store(builder.load(total), builder.inttoptr(out, vector), align=8)

    return types.void(types.UniTuple(types.intp, 6)), emit


def _define_prefetch(_typing: Any, address: Any) -> Any:
    """In LLVM: start to bring the cache line at an address into the second-level cache."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(hint, [builder.inttoptr(arguments[0], pointer), flag(0), flag(2), flag(1)])

    return types.void(types.intp), emit


_vector_sum = intrinsic(_define_vector_sum)
_prefetch = intrinsic(_define_prefetch)


@inlined
def _fetch(symbols: Symbols, line: int) -> None:
    size = 8 * symbols.shape[1]
    for offset in range(line * size, (line + 1) * size, _CACHE_LINE):
        _prefetch(np.intp(symbols.ctypes.data) + offset)


@inlined
def _sum_into(out: Symbols, first: Symbols, values: Symbols, columns: Indices) -> None:
    """`out` becomes the XOR of `first` and `values[columns]`. It must not be one of those."""
    words = len(out)
    if words < _LANES:
        for word in range(words):
            total = first[word]
            for column in columns:
                total ^= values[column, word]
            out[word] = total
        return
    target, start = np.intp(out.ctypes.data), np.intp(first.ctypes.data)
    base, terms = np.intp(values.ctypes.data), np.intp(columns.ctypes.data)
    for word in range(0, words, _LANES):
        offset = 8 * min(word, words - _LANES)  # The last vector overlaps the one before it.
        _vector_sum((target + offset, start + offset, base + offset, 8 * words, terms, len(columns)))


@compiled
def row_sums(rows: Rows, values: Symbols) -> Symbols:
    """For each row, the XOR of the values that it names. No row is empty."""
    starts, columns = rows
    sums = np.empty((len(starts) - 1, values.shape[1]), np.uint64)
    for row in range(len(sums)):
        _sum_into(sums[row], values[columns[starts[row]]], values, columns[starts[row] + 1 : starts[row + 1]])
    return sums


@compiled
def residues(rows: Rows, chosen: Indices, sums: Symbols, values: Symbols, out: Symbols) -> None:
    """For each chosen row, by how much the values that it names miss its entry in `sums`."""
    starts, columns = rows
    for place, row in enumerate(chosen):
        _sum_into(out[place], sums[row], values, columns[starts[row] : starts[row + 1]])


@compiled
def add_running_sums(targets: Indices, values: Symbols, sums: Symbols) -> None:
    """XOR `values[0] ^ ... ^ values[i]` into the two sums `targets[2i]` and `targets[2i + 1]`.

    Each sum ends up with about half of all values, for three XORs a value.
    """
    running = np.zeros(values.shape[1], np.uint64)
    for place in range(len(targets) // 2):
        value, one, other = values[place], sums[targets[2 * place]], sums[targets[2 * place + 1]]
        for word in range(len(running)):
            total = running[word] ^ value[word]
            running[word] = total
            one[word] ^= total
            other[word] ^= total


@compiled
def substitute(plan: Plan, guess: Symbols, sums: Symbols, values: Symbols) -> None:
    """Set the inactive columns to `guess`, and the others so that the peeled rows add up to `sums`."""
    (starts, columns), order, _, inactive = plan
    for place, column in enumerate(inactive):
        _sum_into(values[column], guess[place], values, columns[:0])
    for place, row in enumerate(order):
        if values.nbytes > _CACHED_BYTES and place + 2 < len(order):
            soon = order[place + 2]
            _fetch(sums, soon)
            for edge in range(starts[soon], starts[soon + 1]):
                if columns[edge] < len(sums):  # The dense parities are always in the cache.
                    _fetch(values, columns[edge])
        _sum_into(values[columns[starts[row]]], sums[row], values, columns[starts[row] + 1 : starts[row + 1]])


@compiled
def misses(plan: Plan, dense_targets: Indices, sums: Symbols, values: Symbols) -> Symbols:
    """By how much the values miss the unused rows, then the dense checks."""
    rows, _, unused, _ = plan
    dense = values[len(dense_targets) // 2 :] if len(dense_targets) else values[:0]
    out = np.empty((len(unused) + len(dense), values.shape[1]), np.uint64)
    residues(rows, unused, sums, values, out)
    for place in range(len(dense)):
        _sum_into(out[len(unused) + place], dense[place], values, unused[:0])
    add_running_sums(dense_targets, values, out[len(unused) :])
    return out
