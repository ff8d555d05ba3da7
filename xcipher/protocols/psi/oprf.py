"""The verifiable oblivious PRF of RFC 9497, suite ristretto255-SHA512. It turns an item into a tag."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from voprf import ristretto

from xcipher.errors import IntegrityError
from xcipher.pool import Runner
from xcipher.protocols.psi.items import DIGEST_SIZE

Tags = NDArray[np.uint64]
"""A row for each item: the start of its PRF output. Two words choose its bins and two are compared."""

TAG_WORDS, LOCATION_WORDS = 4, 2
TAG_SIZE = 8 * TAG_WORDS
SEED_SIZE = ELEMENT_SIZE = 32
BATCH = 4096
"""The most items in one request, and in one worker's task."""

_PROOF_SIZE = 64


def as_tags(data: bytes) -> Tags:
    return np.frombuffer(data, "<u8").reshape(-1, TAG_WORDS)


def _pieces(data: bytes, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)]


def _key(seed: bytes) -> ristretto.Evaluator:
    return ristretto.Evaluator.from_seed(seed, b"xcipher psi 1")


def public_key(seed: bytes) -> bytes:
    return _key(seed).public_key.serialize()


def _tag_batch(seed: bytes, digests: bytes) -> bytes:
    evaluate = _key(seed).evaluate_known_input
    return b"".join(evaluate(digest)[:TAG_SIZE] for digest in _pieces(digests, DIGEST_SIZE))


def tag_own(seed: bytes, digests: bytes, runner: Runner) -> Tags:
    """The sender's tags. This is nearly all of its set-up time, so large sets are shared among processes."""
    tasks = (partial(_tag_batch, seed, batch) for batch in _pieces(digests, BATCH * DIGEST_SIZE))
    return as_tags(b"".join(runner.map(tasks)))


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
        return ristretto.Client.finalize_batch(states, outputs, ristretto.PublicKey.deserialize(key))
    except BaseException as error:
        # voprf reports a false proof by a Rust panic, whose class cannot be imported and is no Exception.
        if isinstance(error, ValueError) or type(error).__name__ == "PanicException":
            raise IntegrityError("the sender's proof does not match the key that it announced.") from None
        raise


def tag_obliviously(digests: Sequence[bytes], key: bytes, evaluate: Callable[[bytes], bytes]) -> Tags:
    """The receiver's half. `evaluate` takes blinded elements to the sender and brings back its answer."""
    tags = bytearray()
    for start in range(0, len(digests), BATCH):
        states, blinded = zip(*map(ristretto.Client.blind, digests[start : start + BATCH]), strict=True)
        evaluated = evaluate(b"".join(element.serialize() for element in blinded))
        tags += b"".join(output[:TAG_SIZE] for output in _unblind(states, evaluated, key))
    return as_tags(bytes(tags))
