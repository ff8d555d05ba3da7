"""Reading an encoded file back."""

from bisect import bisect_right
from collections.abc import Iterator
from typing import BinaryIO

from fountain.codes import BlockDecoder, block_decoder
from fountain.errors import DecodeError
from fountain.files.source import open_source, salvage
from fountain.files.survey import Piece, Survey
from fountain.keys import check_key
from fountain.output import StrPath, new_file, quoted
from fountain.packet import Message
from fountain.schedule import Schedule


def _places(stripes: list[range], pieces: list[Piece], size: int) -> Iterator[tuple[int, int]]:
    """The offset and length of each run of bytes that may hold packets of these stripes."""
    stops = [stripe.stop for stripe in stripes]
    for piece in pieces:
        for number in range(bisect_right(stops, piece.first), len(stripes)):
            first, stop = max(stripes[number].start, piece.first), min(stops[number], piece.last + 1)
            if first >= stop:
                break
            yield piece.origin + first * size, (stop - first) * size


def _gather(file: BinaryIO, message: Message, pieces: list[Piece], block: int) -> BlockDecoder:
    """Read a block's packets until it has enough. Each is authenticated again: the file may have changed."""
    decoder, size = block_decoder(message.shape, message.stream, block), message.packet_size
    stripes = Schedule(message.shape, message.stream).stripes_of(block)
    wanted = {counter for stripe in stripes for counter in stripe}
    for offset, length in _places(stripes, pieces, size):
        run = salvage(file, offset, length)
        opened = filter(None, (message.open(run[start : start + size]) for start in range(0, length, size)))
        if payloads := {counter: payload for counter, payload in opened if counter in wanted}:
            wanted.difference_update(payloads)
            decoder.add(message.shape.rows_of(list(payloads)), b"".join(payloads.values()))
            if not decoder.missing:
                break
    return decoder


def decode_file(key: bytes, source: StrPath, target: StrPath, *, overwrite: bool = False) -> float:
    """Write the original file, or raise and write nothing. Returns the fraction of packets that were lost."""
    check_key(key)
    with open_source(source, target) as encoded, new_file(target, overwrite=overwrite) as plain:
        message, remains = Survey(key, encoded, quoted(source)).choice()
        shape = message.shape
        needed = shape.blocks * shape.block_needs

        def too_damaged(shortfall: str) -> DecodeError:
            return DecodeError(
                f"{quoted(source)} is too damaged: {shape.packets:,} packets were written, "
                f"{remains.intact:,} intact ones were found, and {shortfall}. "
                "If you have another copy of it, join the two with `cat` and decode that."
            )

        if remains.intact < needed:
            raise too_damaged(f"it needs at least {needed:,}")
        for block in range(shape.blocks):
            decoder = _gather(encoded, message, remains.pieces, block)
            if decoder.missing:
                raise too_damaged(f"block {block:,} needs at least {decoder.missing:,} more")
            plain.write(decoder.solve()[: shape.data_in(block)])
    return max(0.0, 1 - remains.intact / shape.packets)
