"""Writing an encoded file."""

import os
from itertools import islice

from fountain.codes import block_encoder
from fountain.encoder import sealed
from fountain.errors import FountainError
from fountain.files.layout import CONTEXT, file_shape
from fountain.files.source import open_source
from fountain.keys import check_key
from fountain.output import StrPath, new_file, quoted
from fountain.packet import Message
from fountain.schedule import Schedule


def encode_file(
    key: bytes, source: StrPath, target: StrPath, *, redundancy: float = 0.25, overwrite: bool = False
) -> None:
    """Encode a file so that it survives the loss of nearly `redundancy / (1 + redundancy)` of its packets."""
    check_key(key)
    with open_source(source, target) as plain:
        modified = os.fstat(plain.fileno()).st_mtime_ns
        shape = file_shape(plain.seek(0, os.SEEK_END), redundancy)
        message = Message.create(key, CONTEXT, shape)
        schedule = Schedule(shape, message.stream)
        plain.seek(0)
        with new_file(target, overwrite=overwrite) as encoded:
            for block in range(shape.blocks):
                encoder = block_encoder(
                    shape, message.stream, block, memoryview(plain.read(shape.data_in(block)))
                )
                stripes = schedule.stripes_of(block)
                packets = sealed(message, encoder, [counter for stripe in stripes for counter in stripe])
                for stripe in stripes:
                    encoded.seek(stripe.start * message.packet_size)
                    encoded.write(b"".join(islice(packets, len(stripe))))
            same_length = plain.tell() == shape.length and not plain.read(1)
            if not same_length or os.fstat(plain.fileno()).st_mtime_ns != modified:
                raise FountainError(
                    f"{quoted(source)} changed while it was read. Encode it once it is still."
                )
