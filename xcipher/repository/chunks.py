"""Reading some chunks of a sealed array, from just the verified cells that hold them. It takes no key."""

from collections.abc import Collection
from itertools import accumulate

from xcipher.errors import IntegrityError
from xcipher.repository.shards import ShardIO
from xcipher.repository.version import Version


def read_chunks(io: ShardIO, version: Version, number: int, indexes: Collection[int]) -> dict[int, bytes]:
    """The chunks of array `number` with these indexes, still sealed."""
    starts, n = [0, *accumulate(chunk.size for chunk in version.array(number).chunks)], io.layout.n
    found, offset = dict.fromkeys(indexes, b""), 0
    for place, stripe in version.stripes_of(number):
        if stripe.encoding != "sealed":
            raise IntegrityError(f'the manifest of "{version.name}" does not match its arrays.')
        size = stripe.codec(io.layout).cell_size
        spans = {i: (max(starts[i] - offset, 0), min(starts[i + 1] - offset, stripe.length)) for i in found}
        spans = {index: span for index, span in spans.items() if span[0] < span[1]}
        blocks = {block for first, last in spans.values() for block in range(first // size, -(-last // size))}
        data = bytearray(stripe.length + size if blocks else 0)
        for column in {block % n for block in blocks}:
            rows = [block // n for block in blocks if block % n == column]
            held = io.read_cells(place, stripe, column, wanted := range(min(rows), max(rows) + 1))
            for row, cell in zip(wanted, held.cells, strict=True):
                data[(row * n + column) * size : (row * n + column + 1) * size] = cell.data
        for index, (first, last) in spans.items():
            found[index] += data[first:last]
        offset += stripe.length
    return found
