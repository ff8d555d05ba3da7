"""What every request to a chunk server's services has in common. Requests are bounded data, never code."""

import re
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar

from xcipher.errors import InputError
from xcipher.framing import Format, from_json, inflate, to_json
from xcipher.he import Parameters
from xcipher.layout import CellLayout, Layout
from xcipher.layout.codecs import CODECS, Codec, Encoding, SealedCodec
from xcipher.repository.records.names import shard_folder
from xcipher.xcode import XCode

Message = TypeVar("Message")
MAX_MESSAGE_BYTES = 8 << 20
MAX_SHARDS = 8192
"""In one request."""

ANY_SEED = "0" * 32
"""Says that a stripe has tags. A prover finds the real seed in its shard."""

_SLOTS = (2048, 4096, 8192, 16384, 32768)
_MAX_PRIMES, _MAX_PRIME_BITS = 16, 60
_WITNESSES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)  # They decide every number below 2**64.


def _is_prime(number: int) -> bool:
    """Miller and Rabin's test, for an odd number above the witnesses."""
    twos = ((number - 1) & (1 - number)).bit_length() - 1
    powers = ([pow(base, (number - 1) >> k, number) for k in range(twos, 0, -1)] for base in _WITNESSES)
    return all(chain[0] == 1 or number - 1 in chain for chain in powers)


@lru_cache(maxsize=16)  # Testing the primes takes longer than a small request's own work.
def _are_possible(parameters: Parameters) -> bool:
    slots, moduli = parameters.slots, (parameters.t, *parameters.primes)
    if slots not in _SLOTS or not 2 <= len(parameters.primes) <= _MAX_PRIMES:
        return False
    have_transforms = all(1 < q < 1 << _MAX_PRIME_BITS and q % (2 * slots) == 1 for q in moduli)
    return have_transforms and len(set(moduli)) == len(moduli) and all(map(_is_prime, moduli))


@dataclass(frozen=True)
class Setting:
    """Who is asked, about which vault: a server knows neither its column nor the parameters."""

    vault: str
    n: int
    column: int
    parameters: Parameters

    @classmethod
    def of(cls, vault: str, layout: Layout, column: int) -> "Setting":
        return cls(vault, layout.n, column, replace(layout.parameters, rotations=()))

    def layout(self) -> CellLayout:
        """Raises unless all is within the limits of a vault."""
        if not re.fullmatch("[0-9a-f]{32}", self.vault) or self.column not in range(XCode(self.n).n):
            raise InputError("the request names an impossible vault or server")
        if not _are_possible(self.parameters):
            raise InputError("the request's parameters are not those of a vault")
        return CellLayout(self.n, self.parameters)

    def shard_key(self, dataset: str, name: str) -> str:
        return shard_folder(self.vault, dataset) + name


def checked_codec(layout: Layout, encoding: Encoding, length: int, seed: str) -> Codec:
    """The codec of a stripe that a request names."""
    capacity = SealedCodec.capacity(layout) if encoding == "sealed" else layout.capacity
    if not (0 < length <= capacity and re.fullmatch("(?:[0-9a-f]{32})?", seed)):
        raise InputError("the request names an impossible stripe")
    return CODECS[encoding](layout, length, layout.model.fresh, bytes.fromhex(seed))


def pack_message(kind: Format, message: object) -> bytes:
    return kind.prefix + zlib.compress(to_json(message))


def unpack_message(kind: Format, shape: type[Message], data: bytes) -> Message:
    what = f"the {kind.noun}"
    return from_json(shape, inflate(kind.strip(data, what), MAX_MESSAGE_BYTES, what), what)
