"""The verifiable oblivious PRF of RFC 9497, suite ristretto255-SHA512. It turns an item into a tag."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from voprf import ristretto

from xcipher.errors import IntegrityError
from xcipher.execute.pool import Runner
from xcipher.protocols.psi.items import DIGEST_SIZE
from xcipher.protocols.psi.panics import panic_as_value_error

Words = NDArray[np.uint64]
"""A row for each item, with some of its PRF output."""
Tags = Words
"""The first half of the output. Two words choose an item's bins and two are compared."""
LabelKeys = Words
"""The second half, which encrypts the item's label. It is in no table and no file."""

OUTPUT_WORDS, TAG_WORDS, LOCATION_WORDS = 8, 4, 2
TAG_SIZE = 8 * TAG_WORDS
SEED_SIZE = ELEMENT_SIZE = 32
BATCH = 4096
"""The most items in one request, and in one worker's task."""

_PROOF_SIZE = 64


def as_words(data: bytes, words: int = TAG_WORDS) -> Words:
    return np.frombuffer(data, "<u8").reshape(-1, words)


def split(outputs: Words) -> tuple[Tags, LabelKeys]:
    return outputs[:, :TAG_WORDS], outputs[:, TAG_WORDS:]


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def _key(seed: bytes) -> ristretto.Evaluator:
    return ristretto.Evaluator.from_seed(seed, b"xcipher psi 1")


def public_key(seed: bytes) -> bytes:
    return _key(seed).public_key.serialize()


def _tag_batch(seed: bytes, digests: bytes, words: int) -> bytes:
    evaluate = _key(seed).evaluate_known_input
    return b"".join(evaluate(digest)[: 8 * words] for digest in _pieces(digests, DIGEST_SIZE))


def tag_own(seed: bytes, digests: bytes, runner: Runner, words: int = TAG_WORDS) -> Words:
    """The first `words` of the sender's outputs. This is nearly all of its set-up, so processes share the work."""
    tasks = (partial(_tag_batch, seed, batch, words) for batch in _pieces(digests, BATCH * DIGEST_SIZE))
    return as_words(b"".join(runner.map(tasks)), words)


def evaluate_blinded(seed: bytes, blinded: bytes) -> bytes:
    """The sender's half: raise each blinded element to the key, and prove that it was that key."""
    if not 0 < len(blinded) <= BATCH * ELEMENT_SIZE or len(blinded) % ELEMENT_SIZE:
        raise IntegrityError(f"a request must hold 1 to {BATCH:,} blinded items of {ELEMENT_SIZE} bytes.")
    try:
        elements = [ristretto.BlindedInput.deserialize(piece) for piece in _pieces(blinded, ELEMENT_SIZE)]
    except ValueError:
        raise IntegrityError("a blinded item is not an element of the group.") from None
    return _key(seed).evaluate_batch(elements).serialize()


def _unblind(states: Sequence[ristretto.Client], evaluated: bytes, key: bytes) -> list[bytes]:
    if len(evaluated) != _PROOF_SIZE + ELEMENT_SIZE * len(states):
        raise IntegrityError("the sender evaluated another number of items than it was sent.")
    try:
        outputs = ristretto.VerifiableBatchOutput.deserialize(evaluated)
        with panic_as_value_error():
            return ristretto.Client.finalize_batch(states, outputs, ristretto.PublicKey.deserialize(key))
    except ValueError:
        raise IntegrityError("the sender's proof does not match the key that it announced.") from None


def evaluate_obliviously(digests: Sequence[bytes], key: bytes, evaluate: Callable[[bytes], bytes]) -> Words:
    """The receiver's half. `evaluate` takes blinded elements to the sender and brings back its answer."""
    outputs = bytearray()
    for start in range(0, len(digests), BATCH):
        states, blinded = zip(*map(ristretto.Client.blind, digests[start : start + BATCH]), strict=True)
        evaluated = evaluate(b"".join(element.serialize() for element in blinded))
        outputs += b"".join(_unblind(states, evaluated, key))
    return as_words(bytes(outputs), OUTPUT_WORDS)
