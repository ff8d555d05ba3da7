"""When two items are the same. An item is text, bytes, or a tuple of those: a key of several columns."""

import hashlib
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from blake3 import blake3

from xcipher.errors import InputError

AnyItem = str | bytes | tuple[str | bytes, ...]
Item = TypeVar("Item", bound=AnyItem)
Element = TypeVar("Element")

MAX_ITEMS = 1 << 24
MAX_COLUMNS = 255
DIGEST_SIZE = 32


def cells_of(value: Element | tuple[Element, ...]) -> tuple[Element, ...]:
    return value if isinstance(value, tuple) else (value,)


def _cell_digest(cell: object, fold_case: bool) -> bytes:
    if isinstance(cell, str):
        # Folding the decomposed form is Unicode's canonical caseless match.
        text = unicodedata.normalize("NFD", cell).casefold() if fold_case else cell
        cell = unicodedata.normalize("NFC", text).encode("utf-8", "surrogatepass")
    if not isinstance(cell, bytes):
        raise InputError(
            f"an item must be str, bytes or a tuple of those, not {type(cell).__name__}. Convert it with str()."
        )
    return hashlib.sha256(cell).digest()


def digest(item: AnyItem, fold_case: bool) -> bytes:
    """What stands for an item from here on, because the OPRF takes no empty or long input."""
    if not isinstance(item, tuple):
        return _cell_digest(item, fold_case)
    if not 1 <= len(item) <= MAX_COLUMNS:
        raise InputError(f"a key has 1 to {MAX_COLUMNS} columns; got {len(item):,}.")
    cells = [_cell_digest(cell, fold_case) for cell in item]
    if len(cells) == 1:
        return cells[0]
    # Another hash function than a cell's, so that no single cell has the digest of several.
    return blake3(b"".join(cells), derive_key_context="xcipher psi key of several columns").digest()


def elements(collection: Iterable[Element], noun: str) -> Iterator[Element]:
    """Iterate, unless that would give letters or column names."""
    if isinstance(collection, str | bytes):
        raise InputError(f"pass a collection of {noun}, not a single string.")
    if hasattr(collection, "columns"):
        raise InputError(
            f"pass a collection of {noun}, not a table: one column, as frame['email'], "
            "or its rows, as frame.itertuples(index=False)."
        )
    return iter(collection)


def distinct(items: Iterable[Item], fold_case: bool) -> dict[bytes, Item]:
    """The first spelling of each item, in order, by its digest."""
    found: dict[bytes, Item] = {}
    for item in elements(items, "items"):
        found.setdefault(digest(item, fold_case), item)
        check_size(len(found))
    return found


def check_size(count: int) -> None:
    if count > MAX_ITEMS:
        raise InputError(f"a set holds at most {MAX_ITEMS:,} items. Split it and intersect each part.")


def count_columns(values: Iterable[object], noun: str) -> int:
    """The number of cells that each value has."""
    counts = {len(cells_of(value)) for value in values} or {1}
    if len(counts) > 1:
        raise InputError(
            f"all {noun} must have the same number of columns; got {min(counts)} and {max(counts)}."
        )
    return counts.pop()


@dataclass(frozen=True)
class ItemSet(Generic[Item]):
    """Distinct items, in their own order and spelling, by their digests. Each has `columns` cells."""

    by_digest: dict[bytes, Item] = field(repr=False)
    fold_case: bool
    columns: int

    @classmethod
    def of(cls, items: Iterable[Item], fold_case: bool) -> "ItemSet[Item]":
        by_digest = distinct(items, fold_case)
        return cls(by_digest, fold_case, count_columns(by_digest.values(), "items"))

    def __len__(self) -> int:
        return len(self.by_digest)
