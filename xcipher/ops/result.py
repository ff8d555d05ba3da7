"""An answer that only the owner can read, and its file format."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import IntegrityError
from xcipher.framing import Format, from_json, to_json
from xcipher.he import Decryptor, Noise, Slots
from xcipher.layout import Layout
from xcipher.layout.orders import Arrangement
from xcipher.ops.statistics import Number, Statistic
from xcipher.ops.totals import Part
from xcipher.repository.sealing import Seal
from xcipher.table import from_fixed_point

RESULT = Format(b"XCRS", "result")
MAX_RESULT_BYTES = 1 << 30
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class ArrayForm:
    """The first run of parts holds the values. A value is present where the second, if any, holds `present_at`."""

    shape: tuple[int, ...]
    scale: int
    arrangement: Arrangement
    present_at: int


@dataclass(frozen=True)
class _Header:
    statistic: Statistic | None
    array: ArrayForm | None
    runs: list[list[tuple[int, Noise, int, bool]]]


def seal_result(seal: Seal, form: Statistic | ArrayForm, runs: list[list[Part]]) -> bytes:
    listed = [[(len(part.data), part.noise, part.width, part.from_parity) for part in run] for run in runs]
    header = to_json(
        _Header(form, None, listed) if isinstance(form, Statistic) else _Header(None, form, listed)
    )
    parts = (part.data for run in runs for part in run)
    return seal.wrap(RESULT, b"".join((_LENGTH.pack(len(header)), header, *parts)))


def open_result(seal: Seal, data: bytes, what: str) -> tuple[Statistic | ArrayForm, list[list[Part]]]:
    payload, _ = seal.unwrap(RESULT, data, what)
    offset = _LENGTH.size + _LENGTH.unpack_from(payload)[0]
    header = from_json(_Header, payload[_LENGTH.size : offset], what)
    runs: list[list[Part]] = [[] for _ in header.runs]
    for run, listed in zip(runs, header.runs, strict=True):
        for size, noise, width, from_parity in listed:
            run.append(Part(payload[offset : offset + size], noise, width, from_parity))
            offset += size
    if (form := header.statistic or header.array) is None:
        raise IntegrityError(f"{what} holds neither a statistic nor an array.")
    return form, runs


def decrypt_result(
    owner: Decryptor, layout: Layout, form: Statistic | ArrayForm, runs: list[list[Part]]
) -> Number | NDArray[Any]:
    """An array comes back as int64, or as objects (Decimal, int, None) if it has decimals or missing values."""

    def slots(part: Part) -> Slots:
        return owner.decrypt(owner.evaluator.load(part.data, part.noise))

    def in_range(values: Slots) -> Slots:
        return owner.expect_within(values, layout.parameters.largest_value)

    def total(part: Part) -> int:
        return sum(in_range(slots(part)[layout.folded_slots(part.width, part.from_parity)]).tolist())

    if isinstance(form, Statistic):
        return form.value([sum(map(total, run)) for run in runs])
    arrangement = form.arrangement

    def elements(run: list[Part]) -> Slots:
        blocks = [np.zeros(0, np.int64), *(in_range(layout.block_values(slots(part))) for part in run)]
        return arrangement.restore(np.concatenate(blocks)[: arrangement.length])

    values, *presence = map(elements, runs)
    if not form.scale and not presence:
        return values.reshape(form.shape)
    exact = np.array([from_fixed_point(v, form.scale) if form.scale else v for v in values.tolist()], object)
    for counts in presence:
        exact[counts != form.present_at] = None
    return exact.reshape(form.shape)
