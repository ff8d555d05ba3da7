"""Reading some chunks of a sealed array, from just the cells that hold them. It takes no key."""

from collections.abc import Collection, Iterator
from itertools import accumulate

from xcipher.errors import IntegrityError
from xcipher.repository.records.segment import Stripe
from xcipher.repository.shards import Place, ShardIO
from xcipher.repository.version import Version


def _spans(
    version: Version, number: int, indexes: Collection[int]
) -> Iterator[tuple[Place, Stripe, dict[int, range]]]:
    """Each stripe that holds some of these chunks, and which of its bytes those are."""
    starts, offset = [0, *accumulate(chunk.size for chunk in version.array(number).chunks)], 0
    for place, stripe in version.stripes_of(number):
        if stripe.encoding != "sealed":
            raise IntegrityError(f'the manifest of "{version.name}" does not match its arrays.')
        spans = {
            i: range(max(starts[i] - offset, 0), min(starts[i + 1] - offset, stripe.length)) for i in indexes
        }
        if spans := {index: span for index, span in spans.items() if span}:
            yield place, stripe, spans
        offset += stripe.length


def _blocks(span: range, size: int) -> range:
    return range(span.start // size, -(-span.stop // size))


def read_chunks(io: ShardIO, version: Version, number: int, indexes: Collection[int]) -> dict[int, bytes]:
    """The chunks of array `number` with these indexes, still sealed, from whole cells that match their hashes."""
    found, n = dict.fromkeys(indexes, b""), io.layout.n
    for place, stripe, spans in _spans(version, number, indexes):
        size = stripe.codec(io.layout).cell_size
        blocks = {block for span in spans.values() for block in _blocks(span, size)}
        data = bytearray(stripe.length + size)
        for column in {block % n for block in blocks}:
            rows = [block // n for block in blocks if block % n == column]
            held = io.read_cells(place, stripe, column, wanted := range(min(rows), max(rows) + 1))
            for row, cell in zip(wanted, held.cells, strict=True):
                data[(row * n + column) * size : (row * n + column + 1) * size] = cell.data
        for index, span in spans.items():
            found[index] += data[span.start : span.stop]
    return found


def peek_chunk(io: ShardIO, version: Version, number: int, index: int) -> bytes:
    """One chunk's own bytes, as the servers give them. Only opening its seal shows that they are right."""
    pieces = []
    for place, stripe, spans in _spans(version, number, [index]):
        size, span = stripe.codec(io.layout).cell_size, spans[index]
        for block in _blocks(span, size):
            row, column = divmod(block, io.layout.n)
            shift = (row - block) * size
            first, last = max(span.start, block * size), min(span.stop, (block + 1) * size)
            pieces.append(io.peek(place, stripe, column, range(first + shift, last + shift)))
    return b"".join(pieces)
