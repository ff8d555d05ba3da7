"""The paper's three schemes. They differ only in how they deal packets to blocks."""

import math
from dataclasses import dataclass, replace

from fountain.errors import InputError
from fountain.shape import MAX_BLOCK_SYMBOLS, Code, Shape, Spread, ceil_div

# Each symbol past k about halves the chance that a block cannot be decoded.
SPARE_SYMBOLS = 40


@dataclass(frozen=True)
class Falcon:
    """Rateless, with the whole message in one block (Figure 4)."""


@dataclass(frozen=True)
class FalconR:
    """Rateless, in blocks: a keyed draw picks the block of each packet (Figure 6)."""

    blocks: int


@dataclass(frozen=True)
class FalconS:
    """A fixed number of packets, in blocks, sent in a keyed random order (Figure 5).

    If a fraction `corruption` (γ) of all packets is lost, a block keeps fewer than (1 + `overhead`)k
    symbols with probability at most `failure`. `explicit` makes every packet at once, block by block;
    otherwise each is made when it is asked for. The receiver cannot tell the two apart.
    """

    blocks: int
    corruption: float = 0.2
    overhead: float = 0.05
    failure: float = 2.0**-128
    explicit: bool = False

    def __post_init__(self) -> None:
        if not (0 < self.corruption < 1 and 0 < self.failure < 1 and 0 <= self.overhead <= 10):
            raise InputError("FalconS needs corruption and failure between 0 and 1, and overhead 0 to 10.")

    def tolerance(self, needed: float) -> float:
        """Appendix A's τ, for blocks that need `needed` packets each: bisection on its Chernoff bound."""
        low, high = 0.0, min(1 / self.corruption - 1, 1e12)
        for _ in range(100):
            tau = (low + high) / 2
            surviving = 1 - (1 + tau) * self.corruption
            exponent = self.corruption * needed * (tau - (1 + tau) * math.log1p(tau))
            if exponent <= math.log(self.failure) * surviving:
                high = tau
            else:
                low = tau
        return high

    def block_packets(self, symbols: int, batch: int) -> int:
        """Figure 5's M, counted in packets, since a batch is lost as a whole."""
        needed = math.ceil(max((1 + self.overhead) * symbols, symbols + SPARE_SYMBOLS) / batch)
        surviving = 1 - (1 + self.tolerance(needed)) * self.corruption
        return math.ceil(needed / max(surviving, 1e-12))


Scheme = Falcon | FalconS | FalconR


def shape_for(scheme: Scheme | None, length: int, symbol_size: int, batch: int, code: Code) -> Shape:
    """With no scheme named: Falcon, or FalconR if the message does not fit in one block."""
    if scheme is None:
        blocks = ceil_div(length, max(1, symbol_size) * MAX_BLOCK_SYMBOLS)
        scheme = FalconR(blocks) if blocks > 1 else Falcon()
    if isinstance(scheme, Falcon):
        return Shape(length, symbol_size, batch, code)
    shape = Shape(length, symbol_size, batch, code, Spread.RANDOM, scheme.blocks)
    if isinstance(scheme, FalconR):
        return shape
    block_packets = scheme.block_packets(shape.block_symbols, batch)
    return replace(shape, spread=Spread.SHUFFLED, block_packets=block_packets)
