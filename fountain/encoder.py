"""From a message to packets."""

from collections.abc import Callable, Iterator, Sequence

from fountain.codes import BlockEncoder, block_encoder
from fountain.errors import InputError
from fountain.keys import check_key
from fountain.packet import Bytes, Message
from fountain.schedule import Schedule
from fountain.schemes import FalconS, Scheme, shape_for
from fountain.shape import Code

_BYTES_AT_ONCE = 1 << 19  # Symbols are still in the cache when they are sealed.


def sealed(message: Message, block: BlockEncoder, counters: Sequence[int]) -> Iterator[bytes]:
    """The packets with these counters, all of which belong to `block`."""
    size, seal = message.shape.payload_size, message.seal
    step = _BYTES_AT_ONCE // size
    for first in range(0, len(counters), step):
        part = counters[first : first + step]
        payloads = block.symbols(message.shape.rows_of(part))
        for counter, start in zip(part, range(0, len(payloads), size), strict=True):
            yield seal(counter, payloads[start : start + size])


class Encoder:
    """Turns one message into packets, any `needed` or a few more of which bring it back.

    A packet is `batch` symbols and PACKET_OVERHEAD bytes. The decoder must be given the same `context`,
    which is authenticated and not sent. `data` is copied. Use an encoder from one thread at a time.
    """

    def __init__(
        self,
        key: bytes,
        data: Bytes,
        *,
        symbol_size: int = 1200,
        context: bytes = b"",
        scheme: Scheme | None = None,
        code: Code = Code.RAPTOR,
        batch: int = 1,
    ) -> None:
        check_key(key)
        view = memoryview(data)
        source = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
        shape = shape_for(scheme, len(source), symbol_size, batch, Code(code))
        self._message = message = Message.create(key, context, shape)
        self._schedule = Schedule(shape, message.stream)
        self._next = 0
        self.packet_size = message.packet_size
        self.needed = shape.blocks * shape.block_needs
        """No fewer packets than this can be decoded."""
        self.total = shape.packets
        """How many packets there are: 2**32 in a rateless scheme."""

        def encoder_of(block: int) -> BlockEncoder:
            start = block * shape.block_size
            return block_encoder(shape, message.stream, block, source[start : start + shape.block_size])

        self._blocks: list[BlockEncoder] = []
        self._ready: list[bytes] = []
        if isinstance(scheme, FalconS) and scheme.explicit:
            self._ready = self._make(range(self.total), encoder_of)
        else:
            self._blocks = [encoder_of(block) for block in range(shape.blocks)]

    def _make(self, counters: range, encoder_of: Callable[[int], BlockEncoder]) -> list[bytes]:
        if self._message.shape.blocks == 1:
            return list(sealed(self._message, encoder_of(0), counters))
        packets = [b""] * len(counters)
        for block, own in self._schedule.by_block(counters).items():
            for counter, packet in zip(own, sealed(self._message, encoder_of(block), own), strict=True):
                packets[counter - counters.start] = packet
        return packets

    def packets(self, count: int) -> list[bytes]:
        """The next `count` packets, all new. Fewer only once all `total` have been drawn."""
        if count < 0:
            raise InputError(f"cannot make {count} packets.")
        counters = range(self._next, min(self._next + count, self.total))
        self._next = counters.stop
        if self._ready:
            return self._ready[counters.start : counters.stop]
        return self._make(counters, self._blocks.__getitem__)
