"""Labels: what a sender returns with each match. Each is padded, then encrypted under its own item's key.

That key is the half of the item's OPRF output that the tag does not use, so a receiver can open only the labels of
the items that it looked up, whatever else it learns from a reply.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESCCM

from xcipher.errors import InputError, IntegrityError
from xcipher.protocols.psi import items
from xcipher.protocols.psi.items import MAX_COLUMNS, AnyItem, ItemSet

Label = str | bytes | tuple[str, ...]

MAX_LABEL_SIZE = 1024
MAX_SEALED_TOTAL = 1 << 28
"""Of all a sender's labels together. Its table takes about 13 times as much memory."""
PIECE_SIZE = 8
"""The bytes of a label that one polynomial carries: four in each of a bin's two slots."""

_MAX_NAMES_SIZE = 1 << 16
_BYTES, _TEXT, _CELLS = b"b", b"t", b"c"
_BETWEEN_CELLS, _END = b"\xff", b"\x80"  # UTF-8 never holds the first.
# The check catches faults and false matches. It cannot bind a sender, who knows every key, so a longer one would
# only cost one more polynomial. The nonce is fixed because each key encrypts one label, once.
_CHECK_SIZE, _NONCE = 8, bytes(12)
_ABSENT: Any = object()


def _utf8(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def _encode(label: object) -> bytes:
    """A byte for the type, then the content."""
    if isinstance(label, bytes):
        return _BYTES + label
    if isinstance(label, str):
        return _TEXT + _utf8(label)
    if isinstance(label, tuple) and label and all(isinstance(cell, str) for cell in label):
        return _CELLS + _BETWEEN_CELLS.join(map(_utf8, label))
    raise InputError(f"a label must be str, bytes or a tuple of str, not {_shown(label)}.")


def _decode(encoded: bytes) -> Label:
    kind, content = encoded[:1], encoded[1:]
    if kind == _BYTES:
        return content
    cells = tuple(cell.decode("utf-8", "surrogatepass") for cell in content.split(_BETWEEN_CELLS))
    if kind == _CELLS:
        return cells
    if kind != _TEXT or len(cells) > 1:
        raise ValueError("not a label")
    return cells[0]


def _shown(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 80 else text[:80] + "..."


def _sealed_size(encoded_size: int) -> int:
    return -(-(encoded_size + len(_END) + _CHECK_SIZE) // PIECE_SIZE) * PIECE_SIZE


@dataclass(frozen=True)
class LabelFormat:
    """What every receiver learns of a sender's labels: their columns' names, and the one size of them all."""

    names: tuple[str, ...]
    sealed_size: int

    @classmethod
    def read(cls, names: bytes, sealed_size: int) -> "LabelFormat":
        """From a peer or a file."""
        try:
            parsed = json.loads(names) if len(names) <= _MAX_NAMES_SIZE else None
        except (ValueError, RecursionError):
            parsed = None
        sizes = range(_sealed_size(1), _sealed_size(1 + MAX_LABEL_SIZE) + 1, PIECE_SIZE)
        if not (isinstance(parsed, list) and _are_names(parsed) and sealed_size in sizes):
            raise IntegrityError("the description of the sender's labels is damaged.")
        return cls(tuple(parsed), sealed_size)

    @property
    def packed_names(self) -> bytes:
        return json.dumps(self.names).encode()

    @property
    def pieces(self) -> int:
        return self.sealed_size // PIECE_SIZE

    def seal(self, key: bytes, encoded: bytes) -> bytes:
        padded = (encoded + _END).ljust(self.sealed_size - _CHECK_SIZE, b"\0")
        return AESCCM(key, _CHECK_SIZE).encrypt(_NONCE, padded, None)

    def open(self, key: bytes, sealed: bytes) -> Label:
        try:
            padded = AESCCM(key, _CHECK_SIZE).decrypt(_NONCE, sealed, None)
            label = _decode(padded.rstrip(b"\0").removesuffix(_END))
            if len(items.cells_of(label)) == len(self.names):
                return label
        except (InvalidTag, ValueError):
            pass
        raise IntegrityError("a label that the sender returned is damaged, or belongs to another item.")


def _are_names(names: Sequence[object]) -> bool:
    return 1 <= len(names) <= MAX_COLUMNS and all(isinstance(name, str) for name in names)


def _column_names(given: Sequence[str], columns: int) -> tuple[str, ...]:
    numbered = ("label",) if columns == 1 else tuple(f"label_{n}" for n in range(1, columns + 1))
    names = (given,) if isinstance(given, str) else tuple(given) or numbered
    if not _are_names(names) or len(set(names)) < len(names) or len(json.dumps(names)) > _MAX_NAMES_SIZE:
        raise InputError(f"labels have 1 to {MAX_COLUMNS} columns, each with a short name of its own.")
    return names


def gather(
    keys: Iterable[AnyItem], labels: Iterable[Label], names: Sequence[str], fold_case: bool
) -> tuple[ItemSet[AnyItem], list[bytes], LabelFormat]:
    """The distinct items, the encoded label of each, and the format that holds the longest."""
    if isinstance(labels, Mapping):
        raise InputError("pass the labels in the order of the items, as labels=mapping.values().")
    spellings: dict[bytes, AnyItem] = {}
    encoded: dict[bytes, bytes] = {}
    longest, column_counts = 1, set()
    pairs = zip_longest(items.elements(keys, "items"), items.elements(labels, "labels"), fillvalue=_ABSENT)
    for item, label in pairs:
        if item is _ABSENT or label is _ABSENT:
            raise InputError("there must be exactly one label for each item.")
        digest, content = items.digest(item, fold_case), _encode(label)
        if len(content) - 1 > MAX_LABEL_SIZE:
            raise InputError(
                f"the label of {_shown(item)} has {len(content) - 1:,} bytes, and the limit is "
                f"{MAX_LABEL_SIZE:,}. Shorten it, or return fewer columns."
            )
        if encoded.setdefault(digest, content) != content:
            raise InputError(
                f"the key {_shown(item)} is repeated with two labels, {_shown(_decode(encoded[digest]))} and "
                f"{_shown(label)}. Keep one of them, or add a column to the key that tells them apart."
            )
        spellings.setdefault(digest, item)
        longest = max(longest, len(content))
        column_counts.add(len(items.cells_of(label)))
        items.check_size(len(encoded))
        if len(encoded) * _sealed_size(longest) > MAX_SEALED_TOTAL:
            raise InputError(
                f"padded to the longest, of {longest - 1:,} bytes, the labels pass {MAX_SEALED_TOTAL >> 20} MiB. "
                "Shorten that one, or split the set."
            )
    names = _column_names(names, max(column_counts, default=1))
    if column_counts - {len(names)}:
        raise InputError(f"each label must have one cell for each of the columns {_shown(names)}.")
    item_set = ItemSet(spellings, fold_case, items.count_columns(spellings.values(), "items"))
    return item_set, list(encoded.values()), LabelFormat(names, _sealed_size(longest))
