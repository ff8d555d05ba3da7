"""From packets, good and bad, back to the message."""

from collections.abc import Iterable

from fountain.codes import BlockDecoder, block_decoder
from fountain.errors import DecodeError, InputError
from fountain.keys import check_key
from fountain.packet import Message, counter_of
from fountain.schedule import Schedule
from fountain.shape import ceil_div


class _Assembly:
    """The blocks of a message that an authentic packet has vouched for."""

    def __init__(self, message: Message) -> None:
        self._shape, self._stream = message.shape, message.stream
        self._schedule = Schedule(message.shape, message.stream)
        self._open: dict[int, BlockDecoder] = {}
        self._solved: dict[int, bytes | memoryview] = {}
        self.done = False

    @property
    def missing(self) -> int:
        shape = self._shape
        untouched = shape.blocks - len(self._open) - len(self._solved)
        begun = sum(ceil_div(block.missing, shape.batch) for block in self._open.values())
        return untouched * shape.block_needs + begun

    def add(self, counter: int, payload: bytes) -> None:
        shape = self._shape
        number = 0 if shape.blocks == 1 else self._schedule.blocks_of([counter])[0]
        block = self._open.get(number)
        if block is None:
            if number in self._solved:
                return
            block = self._open[number] = block_decoder(shape, self._stream, number)
        if shape.batch == 1:
            block.add(counter, payload)
        else:
            for row, start in enumerate(range(0, len(payload), shape.symbol_size), counter * shape.batch):
                if block.missing:
                    block.add(row, payload[start : start + shape.symbol_size])
        if not block.missing:
            self._solved[number] = block.solve()[: max(0, shape.length - number * shape.block_size)]
            del self._open[number]
            self.done = len(self._solved) == shape.blocks

    def join(self) -> bytes:
        data = b"".join([self._solved[number] for number in range(self._shape.blocks)])
        self._solved = dict.fromkeys(self._solved, b"") | {0: data}  # Hold the message only once.
        return data


class Decoder:
    """Takes packets in any order, with duplicates and forgeries among them.

    The first authentic packet fixes the message; packets of any other are rejected. A rejected packet
    leaves nothing behind. An old message under the same key and `context` is authentic too, so put
    something fresh in `context` where replays matter. Use a decoder from one thread at a time.
    """

    def __init__(self, key: bytes, *, context: bytes = b"", max_length: int = 1 << 32) -> None:
        check_key(key)
        self._key, self._context, self._max_length = key, context, max_length
        self._message: Message | None = None
        self._assembly: _Assembly | None = None
        self._seen: set[int] = set()
        self.rejected = 0
        """Packets that were damaged, forged, or of another message."""

    @property
    def accepted(self) -> int:
        """Different authentic packets, up to the one that completed the message."""
        return len(self._seen)

    @property
    def length(self) -> int | None:
        """Bytes in the message; None until a packet has been accepted."""
        return self._message.shape.length if self._message else None

    @property
    def missing(self) -> int:
        """The fewest further packets that could complete the message; 0 exactly when it is `done`."""
        return self._assembly.missing if self._assembly else 1

    @property
    def done(self) -> bool:
        return self._assembly is not None and self._assembly.done

    def add(self, packet: bytes | bytearray | memoryview) -> bool:
        """Take a packet, and return `done`. Raises only for an authentic message past `max_length`."""
        if not isinstance(packet, bytes):
            packet = memoryview(packet).tobytes()
        message = self._message or Message.claimed_by(self._key, self._context, packet)
        payload = message.open(packet) if message else None
        counter = counter_of(packet)
        if message is None or payload is None or counter >= message.shape.packets:
            self.rejected += 1
            return self.done
        assembly = self._assembly or self._begin(message)
        if not assembly.done and counter not in self._seen:
            self._seen.add(counter)
            assembly.add(counter, payload)
        return assembly.done

    def extend(self, packets: Iterable[bytes | bytearray | memoryview]) -> bool:
        """Take packets until the message is complete or they run out, and return `done`."""
        return self.done or any(map(self.add, packets))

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

    def _begin(self, message: Message) -> _Assembly:
        if message.shape.length > self._max_length:
            raise InputError(
                f"the message has {message.shape.length:,} bytes; the limit is {self._max_length:,}."
            )
        self._message, self._assembly = message, _Assembly(message)
        return self._assembly
