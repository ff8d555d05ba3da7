"""Finding the authentic packets in an encoded file, wherever damage has left them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import BinaryIO

from fountain.errors import DecodeError, InputError, WrongKeyError
from fountain.files.layout import CONTEXT, PACKET_SIZES, packet_size
from fountain.files.source import salvage
from fountain.packet import LABEL_SIZE, MAGIC, PACKET_OVERHEAD, VERSION, Message, claimed_length
from fountain.shape import Spread

_WINDOW = 1 << 22
_LATER_VERSIONS = set(range(VERSION + 1, ord("\t")))  # Text that holds the word FALCON is not one.
MAX_PIECES = 1 << 16


@dataclass
class Piece:
    """Counters `first` to `last`, some of them intact, with packet 0 at byte `origin` if it were there."""

    origin: int
    first: int
    last: int


@dataclass
class Remains:
    """What is left of one encoding. Inserted or deleted bytes split it into pieces."""

    label: bytes
    packet_size: int
    full_size: int
    pieces: list[Piece] = field(default_factory=list)
    intact: int = 0

    @property
    def intact_size(self) -> int:
        return self.intact * self.packet_size


class Survey:
    """One pass over the file. No place is special, because every packet describes the whole."""

    def __init__(self, key: bytes, file: BinaryIO, name: str) -> None:
        self._key, self._name = key, name
        self._claimed = lru_cache(maxsize=8)(self._claim)
        self._versions: set[int] = set()
        self._encodings: dict[bytes, Remains] = {}
        self._size = 0
        pieces = 0
        for offset, message, counter, packet in self._authentic(file):
            remains = self._encodings.get(message.label)
            remains = remains or Remains(message.label, len(packet), message.shape.packets * len(packet))
            origin = offset - counter * len(packet)
            if remains.pieces and remains.pieces[-1].origin == origin:
                remains.pieces[-1].last = counter
            elif (pieces := pieces + 1) > MAX_PIECES:
                raise DecodeError(f"{name} is scrambled into more than {MAX_PIECES:,} pieces.")
            else:
                remains.pieces.append(Piece(origin, counter, counter))
            remains.intact += 1
            self._encodings[message.label] = remains

    def _claim(self, label: bytes, size: int) -> Message | None:
        message = Message.claimed_by(self._key, CONTEXT, label.ljust(size))
        return message if message and message.shape.spread is Spread.STRIPED else None

    def _authentic(self, file: BinaryIO) -> Iterator[tuple[int, Message, int, bytes]]:
        start = 0
        while window := salvage(file, start, _WINDOW + PACKET_SIZES[-1]):
            self._size, place = start + len(window), 0
            while (place := window.find(MAGIC, place, _WINDOW + len(MAGIC) - 1)) >= 0:
                label = window[place : place + LABEL_SIZE]
                packet = window[place : place + packet_size(claimed_length(label))]
                if len(packet) > PACKET_OVERHEAD:
                    self._versions.add(label[len(MAGIC)])
                message = self._claimed(label, len(packet))
                if message and (opened := message.open(packet)):
                    yield start + place, message, opened[0], packet
                    place += len(packet)
                else:
                    place += 1
            start += _WINDOW

    def choice(self) -> tuple[Message, Remains]:
        """The encoding that this file is. Damage may have put another, under the same key, inside it."""
        if not self._encodings:
            raise self._why_nothing()
        found = list(self._encodings.values())
        rivals = [remains for remains in found if remains.full_size == self._size] or found
        best = max(rivals, key=lambda remains: remains.intact_size)
        if 3 * best.intact_size < 2 * sum(remains.intact_size for remains in rivals):
            raise DecodeError(
                f"{self._name} mixes {len(rivals)} encoded files, and none is clearly the one meant. "
                "Cut it apart and decode each part."
            )
        message = self._claimed(best.label, best.packet_size)
        assert message is not None
        return message, best

    def _why_nothing(self) -> Exception:
        if VERSION in self._versions:
            return WrongKeyError(
                f"no packet in {self._name} is authentic: the key is wrong, or every packet is damaged. "
                "Use the key that it was encoded with."
            )
        if self._versions & _LATER_VERSIONS:
            return InputError(f"{self._name} is in a newer format. Upgrade fountain to decode it.")
        return InputError(f"{self._name} holds no packets: it is not an encoded file, or none of it is left.")
