"""Results: what an evaluator hands the owner. Either ciphertexts alone, or the servers' replies with their proofs."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from xcipher.errors import IntegrityError
from xcipher.execute.folding import Part
from xcipher.framing import Format, from_json, to_json
from xcipher.he import Noise, Parameters
from xcipher.query.forms import ArrayForm, Statistic
from xcipher.query.formula import Apply, Question
from xcipher.query.plan import Term
from xcipher.repository.description import Provenance
from xcipher.repository.envelope import Seal

RESULT, RELEASED_RESULT = Format(b"XCAN", "result"), Format(b"XCRS", "result")
MAX_RESULT_BYTES = 1 << 30
MAX_PROVED_STEPS = 10_000
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Unproved:
    """An answer on the evaluator's word. `parts` are by batch and node, and `constants` add to their totals.

    A result of format 1 has no `provenance`.
    """

    provenance: Provenance | None
    why: str
    form: Statistic | ArrayForm
    outputs: tuple[tuple[Term, ...], ...]
    constants: Sequence[Sequence[int]]
    parts: Sequence[Sequence[Sequence[Part]]]


@dataclass(frozen=True)
class Proved:
    """A question, the `evidence` from which the owner plans it again, and the reply for each share of that plan.

    `evidence` has, for each dataset, its signed manifest under the name "" and its other files under theirs.
    """

    question: Question
    evidence: Mapping[str, Mapping[str, bytes]]
    replies: Sequence[bytes]


_Listed = tuple[int, Noise, int, int, bool]


@dataclass(frozen=True)
class _UnprovedHeader:
    provenance: Provenance
    why: str
    statistic: Statistic | None
    array: ArrayForm | None
    outputs: tuple[tuple[Term, ...], ...]
    constants: list[list[int]]
    parts: list[list[list[_Listed]]]


@dataclass(frozen=True)
class _ProvedHeader:
    question: Question
    evidence: dict[str, dict[str, int]]
    replies: list[int]


@dataclass(frozen=True)
class _Header:
    unproved: _UnprovedHeader | None = None
    proved: _ProvedHeader | None = None


@dataclass(frozen=True)
class _ReleasedHeader:
    statistic: Statistic | None
    array: ArrayForm | None
    runs: list[list[tuple[int, Noise, int, bool]]]


def seal_result(seal: Seal, result: Unproved | Proved) -> bytes:
    blobs: Iterable[bytes]
    if isinstance(result, Proved):
        sizes = {
            name: {file: len(data) for file, data in files.items()} for name, files in result.evidence.items()
        }
        header = _Header(proved=_ProvedHeader(result.question, sizes, list(map(len, result.replies))))
        blobs = [*(data for files in result.evidence.values() for data in files.values()), *result.replies]
    else:
        assert result.provenance is not None
        listed = [
            [[(len(p.data), p.noise, p.bound, p.width, p.from_parity) for p in parts] for parts in batch]
            for batch in result.parts
        ]
        statistic = result.form if isinstance(result.form, Statistic) else None
        array = result.form if isinstance(result.form, ArrayForm) else None
        constants = list(map(list, result.constants))
        header = _Header(
            _UnprovedHeader(
                result.provenance, result.why, statistic, array, result.outputs, constants, listed
            )
        )
        blobs = (part.data for batch in result.parts for parts in batch for part in parts)
    text = to_json(header)
    return seal.wrap(RESULT, b"".join((_LENGTH.pack(len(text)), text, *blobs)), seal.catalog_key)


def _is_well_formed(question: Question) -> bool:
    steps = [each for formula in question.formulas for each in enumerate(formula.steps)]
    return (
        len(question.formulas) == 1 + (question.kind == "covariance")
        and all(formula.steps for formula in question.formulas)
        and len(steps) <= MAX_PROVED_STEPS
        and all(0 <= s.left < number > s.right >= 0 for number, s in steps if isinstance(s, Apply))
        and all(0 <= getattr(step, "scale", 0) <= 1000 for _, step in steps)
    )


def open_result(seal: Seal, parameters: Parameters, data: bytes, what: str) -> Unproved | Proved:
    kind = RELEASED_RESULT if data.startswith(RELEASED_RESULT.magic) else RESULT
    payload, _ = seal.unwrap(kind, data, seal.catalog_key, what)
    offset = _LENGTH.size + int.from_bytes(payload[: _LENGTH.size], "little")
    text, malformed = (
        payload[_LENGTH.size : offset],
        IntegrityError(f"{what} is signed, but not well formed."),
    )

    def take(size: int) -> bytes:
        nonlocal offset
        offset += size
        return payload[offset - size : offset]

    if kind is RELEASED_RESULT:
        old = from_json(_ReleasedHeader, text, what)
        runs = [[(*each[:2], parameters.largest_value, *each[2:]) for each in run] for run in old.runs]
        outputs = tuple((Term(0, number, 0),) for number in range(len(runs)))
        listed = _UnprovedHeader(
            Provenance("", ()),
            "it is in format 1",
            old.statistic,
            old.array,
            outputs,
            [[0] * len(runs)],
            [runs],
        )
        header = _Header(listed)
    else:
        header = from_json(_Header, text, what)
    if (proved := header.proved) and _is_well_formed(proved.question):
        evidence = {
            name: {file: take(size) for file, size in sizes.items()}
            for name, sizes in proved.evidence.items()
        }
        return Proved(proved.question, evidence, list(map(take, proved.replies)))
    if not (unproved := header.unproved) or (form := unproved.statistic or unproved.array) is None:
        raise malformed
    parts = [
        [[Part(take(each[0]), *each[1:]) for each in listed] for listed in batch] for batch in unproved.parts
    ]
    result = Unproved(unproved.provenance, unproved.why, form, unproved.outputs, unproved.constants, parts)
    return replace(result, provenance=None) if kind is RELEASED_RESULT else result
