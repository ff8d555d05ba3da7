"""A slow decoder that follows docs/formats/fountain.md and shares no code with the product."""

import hmac
import math
from decimal import Decimal, localcontext
from functools import cache, cached_property

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

U = 2**48


def choose(draws, count, among):
    chosen = []
    for i in range(count):
        top = among - count + i
        number = draws[i] * (top + 1) // 2**32
        chosen.append(top if number in chosen else number)
    return chosen


@cache
def lt_weights(k):
    with localcontext(prec=30):
        delta = Decimal("0.01")
        ripple = max(Decimal(1), Decimal("0.05") * (k / delta).ln() * Decimal(k).sqrt())
        spike, boost = int(k / ripple), int(U * ripple / k)
        peak = int(boost * (ripple / delta).ln())
    return [
        U // (d * (d - 1) or k) + (boost // d if d < spike else peak if d == spike else 0)
        for d in range(1, k + 1)
    ]


RAPTOR_WEIGHTS = [U // 1024, *(U // (d * (d - 1)) for d in range(2, 40)), U // 39]


def degree(weights, draw):
    total = sum(weights)
    return next(d for d in range(1, len(weights) + 1) if draw < 2**32 * sum(weights[:d]) // total)


def xor(values):
    total = 0
    for value in values:
        total ^= value
    return total


class Reference:
    """Keeps every row as a bit mask over the block's own symbols, and eliminates by the book."""

    def __init__(self, key, packet, context=b""):
        assert packet[:5] == b"FALC\x01"
        self.scheme, self.code, self.batch = packet[5:8]
        self.length, self.b, self.m = (int.from_bytes(packet[a:z]) for a, z in ((8, 14), (14, 17), (17, 20)))
        self.size = (len(packet) - 56) // self.batch
        self.k = math.ceil(max(1, math.ceil(self.length / self.size)) / self.b)
        secret = hmac.digest(packet[20:36], key, "sha256")
        info = packet[:36] + self.size.to_bytes(4) + context
        self.packet_key = hmac.digest(secret, info + b"\1", "sha256")
        graph_key = hmac.digest(secret, self.packet_key + info + b"\2", "sha256")
        self.aes = Cipher(algorithms.AES(graph_key), modes.ECB()).encryptor()
        self.pivots = [{} for _ in range(self.b)]
        self.columns = cache(self.precode)

    def cell(self, purpose, index, step):
        parts = ((index, 8), (step, 4), (purpose, 4))
        return self.aes.update(b"".join(value.to_bytes(size, "little") for value, size in parts))

    def number(self, purpose, index):
        return int.from_bytes(self.cell(purpose, index, 0), "little")

    def draws(self, purpose, index, count):
        cells = b"".join(self.cell(purpose, index, step) for step in range(math.ceil(count / 4)))
        return [int.from_bytes(cells[at : at + 4], "little") for at in range(0, len(cells), 4)]

    @cached_property
    def deck(self):
        deck = []
        for place in range(self.b * self.m):
            deck.append(place // self.m)
            other = self.number(3, place) % (place + 1)
            deck[place], deck[other] = deck[other], deck[place]
        return deck

    def block(self, counter):
        if self.scheme == 1:
            return self.deck[counter]
        if self.scheme == 3:
            return (counter // 16 - self.number(3, counter // 16 // self.b)) % self.b
        return self.number(3, counter) % self.b

    def precode(self, block):
        sparse = [0] * (math.ceil(self.k / 100) + math.isqrt(2 * self.k))
        draws = self.draws(2, block, 8 * (self.k + len(sparse)))
        for j in range(self.k):
            for parity in choose(draws[8 * j : 8 * j + 3], 3, len(sparse)):
                sparse[parity] ^= 1 << j
        columns, dense, running = [1 << j for j in range(self.k)] + sparse, [0] * 32, 0
        for j, column in enumerate(columns):
            running ^= column
            for parity in choose(draws[8 * j + 4 : 8 * j + 6], 2, 32):
                dense[parity] ^= running
        return columns, dense

    def mask(self, block, row):
        if self.code == 0 and self.k <= 64:
            return 1 + self.number(0, row) % (2**self.k - 1)
        head = self.draws(0, row, 4)
        d = degree(lt_weights(self.k) if self.code else RAPTOR_WEIGHTS, head[0])
        if self.code:
            return xor(1 << j for j in choose(self.draws(1, row, d), d, self.k))
        columns, dense = self.columns(block)
        sparse_part = xor(columns[j] for j in choose(self.draws(1, row, d), d, len(columns)))
        return sparse_part ^ xor(dense[j] for j in choose(head[1:], 3, 32))

    def add(self, packet):
        """Returns whether the packets so far determine the message."""
        counter = int.from_bytes(packet[36:40])
        mode = modes.GCM(counter.to_bytes(12), packet[-16:])
        opener = Cipher(algorithms.AES(self.packet_key), mode).decryptor()
        payload = opener.update(packet[40:-16]) + opener.finalize()
        block = self.block(counter)
        pivots = self.pivots[block]
        for i in range(self.batch):
            mask = self.mask(block, counter * self.batch + i)
            value = int.from_bytes(payload[i * self.size : (i + 1) * self.size])
            while mask & -mask in pivots:
                other_mask, other_value = pivots[mask & -mask]
                mask, value = mask ^ other_mask, value ^ other_value
            if mask:
                pivots[mask & -mask] = mask, value
        return all(len(pivots) == self.k for pivots in self.pivots)

    def result(self):
        message = b""
        for pivots in self.pivots:
            known = {}
            for bit in sorted(pivots, reverse=True):
                mask, value = pivots[bit]
                known[bit] = value ^ xor(symbol for other, symbol in known.items() if mask & other)
            message += b"".join(known[bit].to_bytes(self.size) for bit in sorted(known))
        return message[: self.length]
