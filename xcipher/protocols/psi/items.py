"""When two items are the same."""

import hashlib
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from xcipher.errors import InputError

Item = TypeVar("Item", bound=str | bytes)

MAX_ITEMS = 1 << 24
DIGEST_SIZE = 32


def _canonical(item: object, fold_case: bool) -> bytes:
    if isinstance(item, bytes):
        return item
    if not isinstance(item, str):
        raise InputError(f"an item must be str or bytes, not {type(item).__name__}. Convert it with str().")
    # Folding the decomposed form is Unicode's canonical caseless match.
    text = unicodedata.normalize("NFD", item).casefold() if fold_case else item
    return unicodedata.normalize("NFC", text).encode("utf-8", "surrogatepass")


def distinct(items: Iterable[Item], fold_case: bool) -> dict[bytes, Item]:
    """The first spelling of each item, in order, by its digest. The OPRF takes no empty or long input."""
    if isinstance(items, str | bytes):
        raise InputError("pass a collection of items, not a single string.")
    found: dict[bytes, Item] = {}
    for item in items:
        found.setdefault(hashlib.sha256(_canonical(item, fold_case)).digest(), item)
        if len(found) > MAX_ITEMS:
            raise InputError(f"a set holds at most {MAX_ITEMS:,} items. Split it and intersect each part.")
    return found


@dataclass(frozen=True)
class ItemSet(Generic[Item]):
    """A receiver's distinct items, in its own order and spelling, by their digests."""

    by_digest: dict[bytes, Item] = field(repr=False)
    fold_case: bool

    def __len__(self) -> int:
        return len(self.by_digest)
