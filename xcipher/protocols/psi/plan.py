"""Choosing BGV parameters, table shape and powers from the two set sizes and the labels' size alone."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from xcipher.he import Arithmetic, Noise, NoiseError, Parameters, packing
from xcipher.protocols.psi import circuit
from xcipher.protocols.psi.shape import MAX_PARTS, Shape, shapes

# All at 128-bit security, and part of the wire format. A reply keeps only the first prime. The last prime
# can be small, because relinearising adds far less noise than the product before it.
SUITES = (
    # 109 bits: small and fast, with no room for a product of ciphertexts.
    Parameters(4096, 8589852673, (281474976694273, 35184371884033, 40961)),
    # 192 bits: one product deep, so that few powers are sent. It pays from about two million items.
    Parameters(8192, 549755731969, (72057594037338113, 72057594037370881, 72057594037616641, 16760833)),
)
DEFAULT_MAX_QUERY = 1 << 16
MAX_MESSAGE = 1 << 25
REPLY_LEVEL = 1
SMALLEST_CAPACITY = 1 << 10
_OVERFLOW_BITS = 10  # An overflow costs only a retry, and a smaller chance of one costs every query.

# Work is priced in bytes, as if the link carried 20 Mbit/s: per residue of a ciphertext that is multiplied.
_PLAIN_PRODUCT_PRICE, _CIPHER_PRODUCT_PRICE = 0.05, 0.25


@dataclass(frozen=True)
class Plan:
    """The parameters and table shape of a query.

    `window` says which powers are sent: see `circuit.sent_exponents`. Each partition has one polynomial that finds
    matches, and `label_pieces` more that carry labels.
    """

    parameters: Parameters
    shape: Shape
    window: int
    label_pieces: int = 0

    @cached_property
    def exponents(self) -> list[int]:
        return circuit.sent_exponents(self.shape.degree, self.window)

    @property
    def key_size(self) -> int:
        """A query carries a relinearisation key only if the sender has powers to complete."""
        return packing.key_size(self.parameters) if self.window < self.shape.degree else 0

    @property
    def power_size(self) -> int:
        return packing.ciphertext_size(self.parameters, self.parameters.levels)

    @property
    def query_size(self) -> int:
        """Bytes up, for one lane."""
        return self.key_size + len(self.exponents) * self.power_size

    @property
    def polynomials(self) -> int:
        """In one lane. The reply has the encrypted value of each."""
        return self.shape.partitions * (1 + self.label_pieces)

    @property
    def value_size(self) -> int:
        return packing.ciphertext_size(self.parameters, REPLY_LEVEL)

    @property
    def pages(self) -> list[range]:
        """The polynomials of each reply. With labels, one message may not hold a lane's."""
        every, most = range(self.polynomials), MAX_MESSAGE // self.value_size
        return [every[start : start + most] for start in every[::most]]

    @property
    def reply_size(self) -> int:
        """Bytes down, for one lane."""
        return self.polynomials * self.value_size

    @property
    def table_size(self) -> int:
        """Bytes of the sender's memory."""
        rows = self.shape.lanes * self.polynomials * self.shape.degree
        return rows * self.parameters.levels * self.parameters.slots * 8

    @property
    def cost(self) -> float:
        pages, completed = len(self.pages), self.shape.degree - len(self.exponents)
        products = self.polynomials * self.shape.degree
        work = _PLAIN_PRODUCT_PRICE * products + _CIPHER_PRODUCT_PRICE * completed * pages
        return self.shape.lanes * (
            pages * self.query_size + self.reply_size + work * self.parameters.residues
        )

    @cached_property
    def value_noise(self) -> Noise:
        """Of a polynomial's value, from a rehearsal of the sender's computation. Raises NoiseError if too large."""
        rehearsal, degree = Arithmetic(self.parameters, None), self.shape.degree
        sent = dict.fromkeys(self.exponents, rehearsal.placeholder())
        powers = circuit.complete_powers(rehearsal, sent, degree)
        return circuit.dot_product(rehearsal, powers, np.zeros((degree, 0), np.int64)).noise

    @cached_property
    def reply_noise(self) -> Noise:
        """Of that value once it is switched down. Raises NoiseError if it might not decrypt."""
        rehearsal = Arithmetic(self.parameters, None)
        return rehearsal.lower(rehearsal.placeholder(self.value_noise), REPLY_LEVEL).noise

    def suits(self, receiver_size: int) -> bool:
        """Whether it gives an exact answer within every limit. A plan from a peer must pass this."""
        if not (self.shape.suits(receiver_size) and 1 <= self.window <= self.shape.degree):
            return False
        fits_reply = self.shape.parts == MAX_PARTS if self.label_pieces else len(self.pages) == 1
        try:
            return fits_reply and self.query_size <= MAX_MESSAGE and self.reply_noise is not None
        except NoiseError:
            return False


def capacity_for(receiver_size: int) -> int:
    """Tables come in powers of two, so that one serves many receivers."""
    return max(SMALLEST_CAPACITY, 1 << (receiver_size - 1).bit_length())


def _windows(degree: int) -> set[int]:
    return {degree, min(range(1, degree + 1), key=lambda size: len(circuit.sent_exponents(degree, size)))}


@lru_cache(maxsize=64)
def choose_plan(sender_size: int, receiver_size: int, label_pieces: int = 0) -> Plan:
    """The cheapest plan that suits. There is one for all sizes up to `MAX_ITEMS`."""
    plans = [
        Plan(parameters, shape, window, label_pieces)
        for parameters in SUITES
        for shape in shapes(parameters.t, parameters.slots, sender_size, receiver_size, _OVERFLOW_BITS)
        for window in _windows(shape.degree)
    ]
    return next(plan for plan in sorted(plans, key=lambda plan: plan.cost) if plan.suits(receiver_size))
