"""How a message is cut into blocks and symbols, and the limits on that."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

from fountain.errors import InputError

MIN_SYMBOL_SIZE = 16
MAX_PAYLOAD = 1 << 16
MAX_BATCH = 255
MAX_BLOCK_SYMBOLS = 1 << 16
MAX_BLOCKS = 1 << 20
MAX_PACKETS = 1 << 32
MAX_SHUFFLED_PACKETS = (1 << 24) - 1


class Code(IntEnum):
    """The erasure code inside each block."""

    RAPTOR = 0
    LT = 1


class Spread(IntEnum):
    """How packets are dealt to blocks."""

    SINGLE = 0  # Falcon
    SHUFFLED = 1  # FalconS
    RANDOM = 2  # FalconR
    STRIPED = 3  # encoded files


def ceil_div(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


@dataclass(frozen=True)
class Shape:
    """The public parameters of a message. One that is past a limit cannot be made."""

    length: int
    symbol_size: int
    batch: int = 1
    code: Code = Code.RAPTOR
    spread: Spread = Spread.SINGLE
    blocks: int = 1
    block_packets: int = 0  # 0 in a rateless scheme

    def __post_init__(self) -> None:
        if self.symbol_size < MIN_SYMBOL_SIZE or self.symbol_size % 8:
            raise InputError(
                f"the symbol size must be a multiple of 8, at least {MIN_SYMBOL_SIZE}; "
                f"got {self.symbol_size}."
            )
        if not 1 <= self.batch <= MAX_BATCH:
            raise InputError(f"a batch is 1 to {MAX_BATCH} symbols; got {self.batch}.")
        if self.payload_size > MAX_PAYLOAD:
            raise InputError(f"a packet holds at most {MAX_PAYLOAD:,} bytes. Use a smaller symbol or batch.")
        most_blocks = 1 if self.spread is Spread.SINGLE else min(MAX_BLOCKS, self.symbols)
        if not 1 <= self.blocks <= most_blocks:
            raise InputError(f"this message can have 1 to {most_blocks:,} blocks; got {self.blocks:,}.")
        if self.block_symbols > MAX_BLOCK_SYMBOLS:
            raise InputError(
                f"a block holds at most {MAX_BLOCK_SYMBOLS:,} symbols; this needs {self.block_symbols:,}. "
                "Use larger symbols, or FalconR with more blocks."
            )
        rateless = self.spread in (Spread.SINGLE, Spread.RANDOM)
        if rateless != (self.block_packets == 0):
            raise InputError("FalconS and files, and no other schemes, have a fixed number of packets.")
        most_packets = MAX_SHUFFLED_PACKETS if self.spread is Spread.SHUFFLED else MAX_PACKETS
        if self.packets > most_packets:
            raise InputError(
                f"this needs {self.packets:,} packets; the limit is {most_packets:,}. "
                "Use less redundancy, or split the data."
            )

    @property
    def symbols(self) -> int:
        """Source symbols in all. An empty message has one, so that it can be sent too."""
        return max(1, ceil_div(self.length, self.symbol_size))

    @property
    def block_symbols(self) -> int:
        """The paper's k."""
        return ceil_div(self.symbols, self.blocks)

    @property
    def block_size(self) -> int:
        return self.block_symbols * self.symbol_size

    @property
    def payload_size(self) -> int:
        return self.batch * self.symbol_size

    @property
    def block_needs(self) -> int:
        """The fewest packets that can decode one block."""
        return ceil_div(self.block_symbols, self.batch)

    def data_in(self, block: int) -> int:
        """The bytes of a block that are not padding."""
        return max(0, min(self.block_size, self.length - block * self.block_size))

    def rows_of(self, counters: Sequence[int]) -> Sequence[int]:
        """The row numbers of the symbols in these packets."""
        if self.batch == 1:
            return counters
        return [counter * self.batch + place for counter in counters for place in range(self.batch)]

    @property
    def packets(self) -> int:
        """How many different packets there are."""
        return self.blocks * self.block_packets or MAX_PACKETS
