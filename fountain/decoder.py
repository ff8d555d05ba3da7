"""From packets, good and bad, back to the message."""

from collections.abc import Iterable

from fountain.codes import BlockDecoder, block_decoder
from fountain.errors import DecodeError, InputError
from fountain.keys import check_key
from fountain.packet import Bytes, Message
from fountain.schedule import Schedule
from fountain.shape import ceil_div

_BYTES_AT_ONCE = 1 << 17


class _Assembly:
    """The blocks of a message that an authentic packet has vouched for."""

    def __init__(self, message: Message) -> None:
        self.message = message
        self._schedule = Schedule(message.shape, message.stream)
        self._open: dict[int, BlockDecoder] = {}
        self._solved: dict[int, memoryview] = {}
        self.missing = message.shape.blocks * message.shape.block_needs

    def add(self, payloads: dict[int, bytes]) -> None:
        """Take new payloads, by counter."""
        shape = self.message.shape
        for number, counters in self._schedule.by_block(list(payloads)).items():
            if number in self._solved:
                continue
            block = self._open.pop(number, None) or block_decoder(shape, self.message.stream, number)
            self.missing -= ceil_div(block.missing, shape.batch)
            block.add(shape.rows_of(counters), b"".join(map(payloads.__getitem__, counters)))
            self.missing += ceil_div(block.missing, shape.batch)
            if block.missing:
                self._open[number] = block
            else:
                self._solved[number] = block.solve()[: shape.data_in(number)]

    def join(self) -> bytes:
        return b"".join([self._solved[number] for number in range(self.message.shape.blocks)])


class Decoder:
    """Takes packets in any order, with duplicates and forgeries among them.

    The first authentic packet fixes the message; packets of any other are rejected. A rejected packet
    leaves nothing behind. An old message under the same key and `context` is authentic too, so put
    something fresh in `context` where replays matter. Use a decoder from one thread at a time.
    """

    def __init__(self, key: bytes, *, context: bytes = b"", max_length: int = 1 << 32) -> None:
        check_key(key)
        self._key, self._context, self._max_length = key, context, max_length
        self._assembly: _Assembly | None = None
        self._seen: set[int] = set()
        # Payloads wait here while they are too few to complete the message: bulk work is cheaper.
        self._waiting: dict[int, bytes] = {}
        self._room = 1
        self.rejected = 0
        """Packets that were damaged, forged, or of another message."""

    @property
    def accepted(self) -> int:
        """Different authentic packets, up to the one that completed the message."""
        return len(self._seen)

    @property
    def length(self) -> int | None:
        """Bytes in the message; None until a packet has been accepted."""
        return self._assembly.message.shape.length if self._assembly else None

    @property
    def missing(self) -> int:
        """No fewer further packets can complete the message. It is 0 exactly when that is `done`."""
        return self._assembly.missing - len(self._waiting) if self._assembly else 1

    @property
    def done(self) -> bool:
        return not self._room

    def add(self, packet: Bytes) -> bool:
        """Take a packet, and return `done`. Raises only for an authentic message past `max_length`."""
        return self.extend((packet,))

    def extend(self, packets: Iterable[Bytes]) -> bool:
        """Take packets until the message is complete or they run out, and return `done`."""
        if not self._room:
            return True
        seen, waiting, assembly = self._seen, self._waiting, self._assembly
        for packet in packets:
            assembly = assembly or self._begin(packet)
            if assembly is None or (opened := assembly.message.open(packet)) is None:
                self.rejected += 1
                continue
            counter, payload = opened
            if counter not in seen:
                seen.add(counter)
                waiting[counter] = payload
                if len(waiting) == self._room:
                    assembly.add(waiting)
                    waiting.clear()
                    self._make_room(assembly)
                    if not self._room:
                        return True
        return False

    def result(self) -> bytes:
        """The message, exactly as it was encoded. Raises DecodeError, and stays usable, if not `done`."""
        if self._assembly is None:
            raise DecodeError(
                f"no authentic packet has arrived ({self.rejected:,} rejected). Check the key and context."
            )
        if not self.done:
            raise DecodeError(
                f"too few packets: {self.accepted:,} accepted, {self.rejected:,} rejected, "
                f"and at least {self.missing:,} more needed."
            )
        return self._assembly.join()

    def _make_room(self, assembly: _Assembly) -> None:
        shape = assembly.message.shape
        self._room = min(assembly.missing, _BYTES_AT_ONCE * shape.blocks // shape.payload_size)

    def _begin(self, packet: Bytes) -> _Assembly | None:
        """Nothing that a header asks for is allocated before the packet has proved authentic."""
        message = Message.claimed_by(self._key, self._context, packet)
        if message is None or message.open(packet) is None:
            return None
        if message.shape.length > self._max_length:
            raise InputError(
                f"the message has {message.shape.length:,} bytes; the limit is {self._max_length:,}."
            )
        self._assembly = _Assembly(message)
        self._make_room(self._assembly)
        return self._assembly
