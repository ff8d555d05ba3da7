"""The attackers of the Falcon paper. They see every packet, know all of the code, and lack only the key.

Each works out the graph from a public seed. Under `public_graph` that is the true graph; otherwise it is
as good a guess as any.
"""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from unittest import mock

import numpy as np

from fountain import Decoder, Encoder
from fountain.codes.graph import Graph
from fountain.keystream import KeyStream
from fountain.packet import Message
from fountain.schedule import Schedule
from fountain.shape import Shape

PUBLIC_SEED = bytes(32)
Eraser = Callable[[Shape, int], list[int]]  # of so many packets, the places of those to erase


@contextmanager
def public_graph() -> Iterator[None]:
    """The same code, encrypted and authenticated as before, with its graph drawn from the public seed."""
    with mock.patch("fountain.packet.KeyStream", lambda _key: KeyStream(PUBLIC_SEED)):
        yield


def starve_a_symbol(shape: Shape, sent: int) -> list[int]:
    """Erase every packet that touches the source symbol which the fewest touch."""
    starts, columns = Graph(shape, KeyStream(PUBLIC_SEED), 0).rows(range(sent))
    victim = np.bincount(columns, minlength=shape.block_symbols)[: shape.block_symbols].argmin()
    return [int(row) for row in np.searchsorted(starts, np.flatnonzero(columns == victim), "right") - 1]


def starve_a_block(shape: Shape, sent: int) -> list[int]:
    """Erase just enough packets of the first block to leave it one short."""
    own = Schedule(shape, KeyStream(PUBLIC_SEED)).by_block(range(sent))[0]
    return list(own[shape.block_needs - 1 :])


@dataclass(frozen=True)
class Outcome:
    erased: float  # mean fraction of the packets
    aimed: float  # fraction of the messages lost to the eraser
    blind: float  # and to as many erasures at random


def play(key: bytes, encode: Callable[[], Encoder], sent: int, eraser: Eraser, games: int) -> Outcome:
    chance = random.Random(0)
    erased = aimed = blind = 0
    for _ in range(games):
        packets = encode().packets(sent)
        header = Message.claimed_by(PUBLIC_SEED, b"", packets[0])  # The shape is public; no key is needed.
        assert header is not None
        victims = eraser(header.shape, len(packets))
        erased += len(victims)
        aimed += _is_lost(key, packets, set(victims))
        blind += _is_lost(key, packets, set(chance.sample(range(len(packets)), len(victims))))
    return Outcome(erased / games / sent, aimed / games, blind / games)


def _is_lost(key: bytes, packets: list[bytes], erased: set[int]) -> bool:
    return not Decoder(key).extend(packet for place, packet in enumerate(packets) if place not in erased)
