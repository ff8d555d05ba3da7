"""The shape of an encoded file."""

import math
from dataclasses import replace

from fountain.errors import InputError
from fountain.packet import PACKET_OVERHEAD
from fountain.schedule import STRIPE
from fountain.schemes import SPARE_SYMBOLS
from fountain.shape import Shape, Spread, ceil_div

CONTEXT = b"fountain file"
MAX_REDUNDANCY = 10
# Powers of two, so that a bad disk sector costs no more packets than it must.
PACKET_SIZES = (128, 256, 512, 1024, 2048, 4096)
_SYMBOLS_WANTED = 1024
_BLOCK_SYMBOLS = 8192  # 33 MB, which is what bounds the memory


def packet_size(length: int) -> int:
    """Short files get short packets, so that the spare ones cost little."""
    fitting = (size for size in PACKET_SIZES if (size - PACKET_OVERHEAD) * _SYMBOLS_WANTED >= length)
    return next(fitting, PACKET_SIZES[-1])


def file_shape(length: int, redundancy: float) -> Shape:
    if not 0 <= redundancy <= MAX_REDUNDANCY:
        raise InputError(f"redundancy must be from 0 to {MAX_REDUNDANCY}, as in 0.25; got {redundancy:g}.")
    symbol_size = packet_size(length) - PACKET_OVERHEAD
    blocks = max(1, ceil_div(length, symbol_size * _BLOCK_SYMBOLS))
    shape = Shape(length, symbol_size, spread=Spread.STRIPED, blocks=blocks, block_packets=STRIPE)
    stripes = math.ceil((shape.block_symbols + SPARE_SYMBOLS) * (1 + redundancy) / STRIPE)
    return replace(shape, block_packets=stripes * STRIPE)
