"""Falcon and its peers behind one interface: bytes to sealed packets, and surviving packets to bytes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import raptorq
import zfec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from numpy.typing import NDArray
from pyeclib.ec_iface import ECDriver

from fountain import Decoder, Encoder, generate_key
from fountain import packet as packet_module
from fountain.codes.jit import compiled
from fountain.keystream import KeyStream
from fountain.schemes import Scheme
from fountain.shape import Code, ceil_div

SYMBOL = 1200
_STRIPE_DATA, _STRIPE_TOTAL = 204, 255  # the paper's Reed-Solomon code
_STRIPE_SIZE = _STRIPE_DATA * SYMBOL
_NONCE = 12


@dataclass(frozen=True)
class Codec:
    encode: Callable[[bytes], list[bytes]]
    decode: Callable[[list[bytes], int], bytes]  # also given the message's length


def _repair_symbols(length: int) -> int:
    return ceil_div(length, SYMBOL) // 4


def falcon(scheme: Scheme | None = None, code: Code = Code.RAPTOR) -> Codec:
    key = generate_key()

    def encode(data: bytes) -> list[bytes]:
        encoder = Encoder(key, data, symbol_size=SYMBOL, scheme=scheme, code=code)
        wanted = encoder.needed + _repair_symbols(len(data))
        if encoder.total < wanted:
            raise AssertionError("this scheme would do less work than its peers")
        return encoder.packets(wanted)

    def decode(packets: list[bytes], _length: int) -> bytes:
        decoder = Decoder(key)
        decoder.extend(packets)
        return decoder.result()

    return Codec(encode, decode)


class _Sealer:
    """AES-256-GCM on each packet of a peer. Nonces repeat between rounds, so the key is good for nothing."""

    def __init__(self) -> None:
        self._cipher = AESGCM(generate_key())

    def seal(self, payloads: Iterable[bytes]) -> list[bytes]:
        encrypt = self._cipher.encrypt
        return [(nonce := n.to_bytes(_NONCE)) + encrypt(nonce, p, None) for n, p in enumerate(payloads)]

    def open(self, packet: bytes) -> bytes:
        return self._cipher.decrypt(packet[:_NONCE], packet[_NONCE:], None)


def sealed_raptorq() -> Codec:
    sealer = _Sealer()

    def encode(data: bytes) -> list[bytes]:
        # raptorq counts repair packets per source block, and keeps up to 56,403 symbols in one.
        encoder = raptorq.Encoder.with_defaults(data, SYMBOL)
        return sealer.seal(encoder.get_encoded_packets(_repair_symbols(len(data))))

    def decode(packets: list[bytes], length: int) -> bytes:
        decoder = raptorq.Decoder.with_defaults(length, SYMBOL)
        data: bytes = next(filter(None, map(decoder.decode, map(sealer.open, packets))))
        return data

    return Codec(encode, decode)


def _striped(
    encode_stripe: Callable[[bytes], list[bytes]], decode_stripe: Callable[[dict[int, bytes]], bytes]
) -> Codec:
    sealer = _Sealer()

    def encode(data: bytes) -> list[bytes]:
        stripes = (data[start : start + _STRIPE_SIZE] for start in range(0, len(data), _STRIPE_SIZE))
        return sealer.seal(share for stripe in stripes for share in encode_stripe(stripe.ljust(_STRIPE_SIZE)))

    def decode(packets: list[bytes], length: int) -> bytes:
        stripes: dict[int, dict[int, bytes]] = defaultdict(dict)
        for packet in packets:
            stripe, share = divmod(int.from_bytes(packet[:_NONCE]), _STRIPE_TOTAL)
            if len(stripes[stripe]) < _STRIPE_DATA:
                stripes[stripe][share] = sealer.open(packet)
        return b"".join(map(decode_stripe, stripes.values()))[:length]

    return Codec(encode, decode)


def sealed_zfec() -> Codec:
    encoder, decoder = zfec.Encoder(_STRIPE_DATA, _STRIPE_TOTAL), zfec.Decoder(_STRIPE_DATA, _STRIPE_TOTAL)
    return _striped(
        lambda stripe: encoder.encode([stripe[at : at + SYMBOL] for at in range(0, _STRIPE_SIZE, SYMBOL)]),
        lambda shares: b"".join(decoder.decode(list(shares.values()), list(shares))),
    )


def sealed_isal() -> Codec:
    driver = ECDriver(k=_STRIPE_DATA, m=_STRIPE_TOTAL - _STRIPE_DATA, ec_type="isa_l_rs_cauchy")
    return _striped(driver.encode, lambda shares: driver.decode(list(shares.values())))


@compiled
def _scramble(addresses: NDArray[np.uint64]) -> NDArray[np.uint64]:
    cells = np.empty_like(addresses)
    for place in range(len(cells)):
        first = place - place % 2
        word = addresses[first] * np.uint64(0x9E3779B97F4A7C15) + np.uint64(place % 2)
        for _ in range(3):
            word = (word ^ (word >> np.uint64(31)) ^ addresses[first + 1]) * np.uint64(0xBF58476D1CE4E5B9)
        cells[place] = word ^ (word >> np.uint64(32))
    return cells


class _WeakStream(KeyStream):
    """A fast, predictable generator: the baseline that the cost of the cryptography is measured against."""

    def __init__(self, _key: bytes) -> None:
        """There is no key to set up."""

    def cells(self, addresses: bytes | memoryview) -> bytes:
        return _scramble(np.frombuffer(addresses, np.uint64)).tobytes()


class _NoCipher:
    """Copies where AES-GCM would encrypt, so that packets keep their length."""

    def __init__(self, _key: bytes) -> None:
        self._tag = bytes(16)

    def encrypt(self, _nonce: bytes, payload: memoryview, _extra: None) -> bytes:
        return self._tag + payload

    def decrypt(self, _nonce: bytes, sealed: bytes, _extra: None) -> bytes:
        return sealed[16:]


@contextmanager
def _stripped(keep_generator: bool) -> Iterator[None]:
    # Swapped by hand: this is timed, and mock.patch takes as long as a tenth of a small message.
    names = vars(packet_module)
    names.update(AESGCM=_NoCipher, KeyStream=KeyStream if keep_generator else _WeakStream)
    try:
        yield
    finally:
        names.update(AESGCM=AESGCM, KeyStream=KeyStream)


def insecure_falcon(keep_generator: bool) -> Codec:
    """The same code with no AES-GCM and, unless it is kept, no AES behind the graph either."""
    codec = falcon()
    return Codec(_stripped(keep_generator)(codec.encode), _stripped(keep_generator)(codec.decode))
