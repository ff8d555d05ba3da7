"""Results: what an evaluator hands the owner. Either ciphertexts alone, or the servers' replies with their proofs."""

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from xcipher.errors import IntegrityError
from xcipher.execute.folding import Part
from xcipher.framing import Format, from_json, to_json
from xcipher.he import Noise, Parameters
from xcipher.query.forms import ArrayForm, Statistic
from xcipher.query.formula import Apply, Question
from xcipher.query.plan import Term
from xcipher.repository.records.description import Provenance
from xcipher.repository.records.envelope import Seal

RESULT, RELEASED_RESULT = Format(b"XCAN", "result"), Format(b"XCRS", "result")
MAX_RESULT_BYTES = 1 << 30
MAX_PROVED_STEPS = 10_000
_LENGTH = struct.Struct("<I")


@dataclass(frozen=True)
class Evidence:
    """A question, and the `files` from which the owner plans it again, by dataset.

    Those are the signed manifest under the name "", its segments under theirs, and chunks of its buffers, still sealed.
    """

    question: Question
    files: Mapping[str, Mapping[str, bytes]]


@dataclass(frozen=True)
class Unproved:
    """An answer on the evaluator's word. `parts` are by batch and node, and `constants` add to their totals.

    A result of format 1 has no `provenance`. One on a table with pending changes has `evidence`.
    """

    provenance: Provenance | None
    why: str
    form: Statistic | ArrayForm
    outputs: tuple[tuple[Term, ...], ...]
    constants: Sequence[Sequence[int]]
    parts: Sequence[Sequence[Sequence[Part]]]
    evidence: Evidence | None = None


@dataclass(frozen=True)
class Proved:
    """The reply, with its proof, for each share of the plan that follows from the `evidence`."""

    evidence: Evidence
    replies: Sequence[bytes]


_Listed = tuple[int, Noise, int, int, bool]


@dataclass(frozen=True)
class _Claim:
    """An `Unproved`, with sizes in place of bytes."""

    provenance: Provenance | None
    why: str
    statistic: Statistic | None
    array: ArrayForm | None
    outputs: tuple[tuple[Term, ...], ...]
    constants: list[list[int]]
    parts: list[list[list[_Listed]]]


@dataclass(frozen=True)
class _Header:
    """Lists the bytes that follow it: the evidence's files, then the replies or the claim's parts."""

    question: Question | None
    files: dict[str, dict[str, int]]
    replies: list[int]
    claim: _Claim | None


@dataclass(frozen=True)
class _ReleasedHeader:
    """The header of a result of format 1."""

    statistic: Statistic | None
    array: ArrayForm | None
    runs: list[list[tuple[int, Noise, int, bool]]]

    def upgraded(self, parameters: Parameters) -> _Header:
        runs = [[(*each[:2], parameters.largest_value, *each[2:]) for each in run] for run in self.runs]
        outputs = tuple((Term(0, number, 0),) for number in range(len(runs)))
        return _Header(
            None,
            {},
            [],
            _Claim(None, "it is in format 1", self.statistic, self.array, outputs, [[0] * len(runs)], [runs]),
        )


def _claim_of(result: Unproved) -> _Claim:
    listed = [
        [[(len(p.data), p.noise, p.bound, p.width, p.from_parity) for p in parts] for parts in batch]
        for batch in result.parts
    ]
    statistic = result.form if isinstance(result.form, Statistic) else None
    array = result.form if isinstance(result.form, ArrayForm) else None
    return _Claim(
        result.provenance,
        result.why,
        statistic,
        array,
        result.outputs,
        list(map(list, result.constants)),
        listed,
    )


def seal_result(seal: Seal, result: Unproved | Proved) -> bytes:
    question, files = (result.evidence.question, result.evidence.files) if result.evidence else (None, {})
    sizes = {name: {file: len(data) for file, data in each.items()} for name, each in files.items()}
    if isinstance(result, Proved):
        header, blobs = _Header(question, sizes, list(map(len, result.replies)), None), result.replies
    else:
        header = _Header(question, sizes, [], _claim_of(result))
        blobs = [part.data for batch in result.parts for parts in batch for part in parts]
    text, evidence = to_json(header), (data for each in files.values() for data in each.values())
    return seal.wrap(RESULT, b"".join((_LENGTH.pack(len(text)), text, *evidence, *blobs)), seal.catalog_key)


def _is_well_formed(question: Question) -> bool:
    steps = [each for formula in question.formulas for each in enumerate(formula.steps)]
    return (
        len(question.formulas) == 1 + (question.kind == "covariance")
        and all(formula.steps for formula in question.formulas)
        and bool(question.datasets())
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

    header = (
        from_json(_Header, text, what)
        if kind is RESULT
        else from_json(_ReleasedHeader, text, what).upgraded(parameters)
    )
    if header.question and not _is_well_formed(header.question):
        raise malformed
    files = {name: {file: take(size) for file, size in sizes.items()} for name, sizes in header.files.items()}
    evidence, claim = Evidence(header.question, files) if header.question else None, header.claim
    if evidence and not claim:
        return Proved(evidence, list(map(take, header.replies)))
    if not claim or (form := claim.statistic or claim.array) is None:
        raise malformed
    parts = [
        [[Part(take(each[0]), *each[1:]) for each in listed] for listed in batch] for batch in claim.parts
    ]
    return Unproved(claim.provenance, claim.why, form, claim.outputs, claim.constants, parts, evidence)
