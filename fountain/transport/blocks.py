"""A message as a row of Falcon-coded blocks, a few of them under way at a time.

No coded packet is ever sent twice. The receiver says how many packets each block still lacks, and the
sender makes that many new ones. A message that fits in one datagram gains nothing by coding, and is repeated.
"""

import math
import struct
from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain, groupby, pairwise
from operator import itemgetter

from fountain.decoder import Decoder
from fountain.encoder import Encoder
from fountain.errors import InputError
from fountain.keys import generate_key
from fountain.packet import PACKET_OVERHEAD
from fountain.transport.errors import TooLargeError, TransportError
from fountain.transport.udp import MAX_DATAGRAM
from fountain.transport.wire import DATAGRAM_OVERHEAD

_LABEL = struct.Struct(">IB")  # The block's number, and whether it is the last.
_LABEL_SIZE = _LABEL.size
_UNCODED = _LABEL.pack(0, 2)  # The label of a whole message in one datagram.
_MOST_UNCODED = MAX_DATAGRAM - DATAGRAM_OVERHEAD - _LABEL_SIZE
SYMBOL_SIZE = (MAX_DATAGRAM - DATAGRAM_OVERHEAD - _LABEL_SIZE - PACKET_OVERHEAD) // 8 * 8
_BLOCK_SYMBOLS = 1024
BLOCK_SIZE = _BLOCK_SYMBOLS * SYMBOL_SIZE
WINDOW = 8
PROGRESS = struct.Struct(f">I{WINDOW}H")  # The first unfinished block; what it and the next ones lack.
_UNSEEN = 0xFFFF
_SPARE = 2  # Decoding often takes a packet or two more than the fewest possible.

Block = bytes | memoryview


def blocks_of(message: bytes | bytearray | memoryview) -> Iterator[memoryview]:
    view = memoryview(message)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    return (view[start : start + BLOCK_SIZE] for start in range(0, len(view), BLOCK_SIZE))


@cache
def warm_up() -> None:
    """Load the coder's compiled loops now rather than in the first request.

    On a new installation this compiles them, which takes seconds, and saves them for other processes.
    """
    key = generate_key()
    for length in (1, BLOCK_SIZE):
        encoder, decoder = Encoder(key, bytes(length), symbol_size=SYMBOL_SIZE), Decoder(key)
        while not decoder.extend(encoder.packets(encoder.needed)):
            pass


class _Repeater:
    """Stands in for the encoder of a message that any one packet brings whole."""

    needed = 1

    def __init__(self, data: Block) -> None:
        self._packet = bytes(data)

    def packets(self, count: int) -> list[bytes]:
        return [self._packet] * count


class _OpenBlock:
    """A block that the receiver has not finished."""

    def __init__(self, key: bytes, label: bytes, data: Block) -> None:
        symbol_size = min(SYMBOL_SIZE, max(64, -(-len(data) // 8) * 8))
        self.label = label
        self.encoder = (
            _Repeater(data)
            if label == _UNCODED
            else Encoder(key, data, symbol_size=symbol_size, context=label)
        )
        self.missing = self.encoder.needed
        self.flights: deque[range] = deque()  # Numbers of the datagrams whose fate is not known yet.
        self.in_flight = 0

    def wanted(self, loss: float) -> int:
        """How many more packets make it likely that the block needs no further round trip."""
        short = self.missing + _SPARE - self.in_flight * (1 - loss)
        if short < 1:
            return 0
        return math.ceil((short + math.sqrt(loss * (self.in_flight + short))) / (1 - loss))

    def settle(self, highest: int) -> int:
        settled = 0
        while self.flights and self.flights[0].start <= highest:
            flight = self.flights.popleft()
            if rest := flight[highest + 1 - flight.start :]:
                self.flights.appendleft(rest)
            settled += len(flight) - len(rest)
        self.in_flight -= settled
        return settled


class Outbound:
    """The sender's side. Every block but the last must have BLOCK_SIZE bytes."""

    def __init__(self, key: bytes, blocks: Iterable[Block], *, may_repeat: bool) -> None:
        self._key, self._may_repeat = key, may_repeat
        source = iter(blocks)
        self._source = pairwise(chain([next(source, b"")], source, [None]))
        self._open: dict[int, _OpenBlock] = {}
        self._next = self._first_unfinished = 0
        self._drained = False
        self._latest: _OpenBlock | None = None
        self.in_vain = 0
        """Packets whose fate is known, since the last one that helped."""

    @property
    def done(self) -> bool:
        return self._drained and not self._open

    def draw(self, most: int, loss: float) -> list[bytes]:
        """Up to `most` bodies for DATA datagrams. Tell `sent` which numbers they got."""
        loss = min(loss, 0.5)
        block = next((block for block in self._open.values() if block.wanted(loss)), None) or self._begin()
        if block is None:
            return []
        self._latest = block
        return [block.label + packet for packet in block.encoder.packets(min(most, block.wanted(loss)))]

    def sent(self, numbers: range) -> None:
        assert self._latest is not None
        self._latest.flights.append(numbers)
        self._latest.in_flight += len(numbers)

    def acknowledged(self, highest: int, progress: bytes) -> None:
        first, *lacking = PROGRESS.unpack(progress)
        self._first_unfinished = max(self._first_unfinished, first)
        helped = False
        for number, block in list(self._open.items()):
            self.in_vain += block.settle(highest)
            missing = 0 if number < first else lacking[number - first] if number - first < WINDOW else _UNSEEN
            if missing < block.missing:
                block.missing, helped = missing, True
            if not missing:
                del self._open[number]
        if helped:
            self.in_vain = 0

    def _begin(self) -> _OpenBlock | None:
        if self._drained or self._next >= self._first_unfinished + WINDOW:
            return None
        data, following = next(self._source)
        assert data is not None
        self._drained = following is None
        is_tiny = self._next == 0 and len(data) <= _MOST_UNCODED
        label = _UNCODED if is_tiny and self._may_repeat else _LABEL.pack(self._next, self._drained)
        block = self._open[self._next] = _OpenBlock(self._key, label, data)
        self._next += 1
        return block


class Inbound:
    """The receiver's side. It holds at most WINDOW unfinished blocks, whatever the peer sends."""

    def __init__(self, key: bytes, limit: int) -> None:
        self._key, self._limit = key, limit
        self._open: dict[int, tuple[Decoder, bool]] = {}
        self._first_unfinished = self._length = 0
        self.ready: deque[bytes] = deque()
        self.started = self.done = False

    def extend(self, bodies: list[bytes]) -> None:
        """Take the bodies of DATA datagrams."""
        try:
            for label, run in groupby(bodies, itemgetter(slice(_LABEL_SIZE))):
                self._add(label, [body[_LABEL_SIZE:] for body in run])
        except (struct.error, InputError):
            raise TransportError("the peer sent a malformed block.") from None

    def _add(self, label: bytes, packets: list[bytes]) -> None:
        number, is_last = _LABEL.unpack(label)
        if self.done or not 0 <= number - self._first_unfinished < WINDOW:
            return
        if label == _UNCODED:
            self._deliver(packets[0], is_last=True)
            return
        decoder = (self._open.get(number) or self._begin(number, bool(is_last)))[0]
        if decoder.extend(packets):
            self._advance()
        elif decoder.accepted > 2 * _BLOCK_SYMBOLS:
            raise TransportError("the peer sent a block that cannot be decoded.")

    def progress(self) -> bytes:
        blocks = map(self._open.get, range(self._first_unfinished, self._first_unfinished + WINDOW))
        lacking = (min(b[0].missing, _UNSEEN) if b and b[0].accepted else _UNSEEN for b in blocks)
        return PROGRESS.pack(self._first_unfinished, *lacking)

    def _begin(self, number: int, is_last: bool) -> tuple[Decoder, bool]:
        self.started = True
        decoder = Decoder(self._key, context=_LABEL.pack(number, is_last), max_length=BLOCK_SIZE)
        return self._open.setdefault(number, (decoder, is_last))

    def _advance(self) -> None:
        while not self.done and (block := self._open.get(self._first_unfinished)) and block[0].done:
            decoder, is_last = self._open.pop(self._first_unfinished)
            self._deliver(decoder.result(), is_last)

    def _deliver(self, data: bytes, is_last: bool) -> None:
        if not is_last and len(data) != BLOCK_SIZE:
            raise TransportError("the peer sent a block of the wrong size.")
        self._length += len(data)
        if self._length > self._limit:
            raise TooLargeError(f"the message is longer than the limit of {self._limit:,} bytes.")
        self._first_unfinished += 1
        self.ready.append(data)
        self.started, self.done = True, is_last
