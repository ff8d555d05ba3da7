"""Which bins an item goes to: all three of its choices for the sender, and one for the receiver."""

from collections import deque

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from numpy.typing import NDArray

from xcipher.protocols.psi.oprf import LOCATION_WORDS, Tags
from xcipher.protocols.psi.shape import HASHES, Shape

Indices = NDArray[np.int32]
EMPTY = -1
SALTS = 32
"""Each salt gives new hash functions. A failure to place the items is retried under the next one."""


def choices(tags: Tags, shape: Shape, salt: int) -> Indices:
    """A row of bins for each tag. Tags are pseudorandom already, so AES under a public key only reshuffles."""
    shuffle = Cipher(algorithms.AES(salt.to_bytes(16, "little")), modes.ECB()).encryptor()
    words = np.frombuffer(shuffle.update(tags[:, :LOCATION_WORDS].tobytes()), "<u4").reshape(-1, 4)
    within: Indices = (words[:, :HASHES] % shape.bins_per_hash).astype(np.int32)
    return within + shape.bins_per_hash * np.arange(HASHES, dtype=np.int32)


def fill_bins(bins_of: Indices, bins: int, bin_size: int) -> Indices | None:
    """Row b lists the items that chose bin b, then EMPTY. None if a bin overflows."""
    table = np.full((bins, bin_size), EMPTY, np.int32)
    for chosen in bins_of.T:  # No two hash functions share a bin.
        loads = np.bincount(chosen, minlength=bins)
        if loads.max() > bin_size:
            return None
        order = np.argsort(chosen, kind="stable")
        rows = chosen[order]
        table[rows, np.arange(len(rows)) - (loads.cumsum() - loads)[rows]] = order
    return table


def cuckoo(bins_of: Indices, bins: int) -> Indices | None:
    """The item in each bin, or EMPTY. None only if no placement exists: evictions are searched in full."""
    options, holder = bins_of.tolist(), [EMPTY] * bins
    for item, own in enumerate(options):
        came_from, frontier = dict.fromkeys(own, EMPTY), deque(own)
        while holder[place := frontier.popleft()] != EMPTY:
            for other in options[holder[place]]:
                if other not in came_from:
                    came_from[other] = place
                    frontier.append(other)
            if not frontier:
                return None
        while (previous := came_from[place]) != EMPTY:
            holder[place], place = holder[previous], previous
        holder[place] = item
    return np.array(holder, np.int32)
