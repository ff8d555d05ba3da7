"""The wire format, as docs/formats/psi.md describes it. A message is a header, fixed fields and a body."""

import struct
from enum import IntEnum
from typing import Any

from xcipher.errors import IntegrityError, RefusedError
from xcipher.framing import Format
from xcipher.protocols.psi.plan import MAX_MESSAGE, SUITES, Plan
from xcipher.protocols.psi.shape import Shape

_FORMAT = Format(b"XPSI", "PSI message")
_LONGEST_REFUSAL = 300
MESSAGE_LIMIT = MAX_MESSAGE + 64


class Kind(IntEnum):
    """The type of a message. A request is odd, and its answer is the next number or a refusal."""

    REFUSAL = 0
    HELLO = 1
    OFFER = 2
    BLINDED = 3
    EVALUATED = 4
    ARRANGE = 5
    PLAN = 6
    QUERY = 7
    REPLY = 8
    DESCRIBE = 9
    DESCRIPTION = 10
    LABELLED_ARRANGE = 11
    LABELLED_PLAN = 12
    LABELLED_QUERY = 13
    LABELLED_REPLY = 14


# Each request after the greeting names the sender's OPRF key, so no answer can come from another database.
_FIELDS = {
    Kind.OFFER: "32sII?",  # key, sender's size, largest query, case folding
    Kind.BLINDED: "32s",  # key
    Kind.ARRANGE: "32sIB",  # key, capacity, first salt to try
    Kind.PLAN: "BBBIHHH",  # salt, suite, parts, lanes, degree, partitions, window
    Kind.QUERY: "32sIBI",  # key, capacity, salt, lane
}
_FIELDS |= {
    Kind.DESCRIPTION: _FIELDS[Kind.OFFER] + "BH",  # and columns of a key, size of a sealed label
    Kind.LABELLED_ARRANGE: _FIELDS[Kind.ARRANGE],
    Kind.LABELLED_PLAN: _FIELDS[Kind.PLAN],
    Kind.LABELLED_QUERY: _FIELDS[Kind.QUERY] + "H",  # and page
}
_WITH_BODY = {
    *(Kind.REFUSAL, Kind.BLINDED, Kind.EVALUATED, Kind.QUERY, Kind.REPLY),
    *(Kind.DESCRIPTION, Kind.LABELLED_QUERY, Kind.LABELLED_REPLY),
}


def _layout(kind: Kind) -> struct.Struct:
    return struct.Struct(f"<B{_FIELDS.get(kind, '')}")


def pack(kind: Kind, *fields: object, body: bytes = b"") -> bytes:
    return _FORMAT.prefix + _layout(kind).pack(kind, *fields) + body


def unpack(message: bytes) -> tuple[Kind, tuple[Any, ...], bytes]:
    rest = _FORMAT.strip(message, "what arrived")
    if not rest or rest[0] > max(Kind):
        raise IntegrityError("a PSI message is of no known kind.")
    kind = Kind(rest[0])
    layout = _layout(kind)
    if len(rest) < layout.size or (len(rest) > layout.size and kind not in _WITH_BODY):
        raise IntegrityError(f"a PSI message of kind {kind.name} cannot be {len(message):,} bytes long.")
    return kind, layout.unpack_from(rest)[1:], rest[layout.size :]


def unpack_answer(request: Kind, message: bytes) -> tuple[tuple[Any, ...], bytes]:
    kind, fields, body = unpack(message)
    if kind is Kind.REFUSAL:
        reason = body[:_LONGEST_REFUSAL].decode("utf-8", "replace")
        raise RefusedError("the sender refused: " + "".join(c if c.isprintable() else "?" for c in reason))
    if kind != request + 1:
        raise IntegrityError(f"the sender answered {request.name} with {kind.name}.")
    return fields, body


def plan_fields(plan: Plan) -> tuple[int, ...]:
    shape = plan.shape
    return (
        SUITES.index(plan.parameters),
        shape.parts,
        shape.lanes,
        shape.degree,
        shape.partitions,
        plan.window,
    )


def read_plan(fields: tuple[int, ...], capacity: int, label_pieces: int = 0) -> Plan:
    """The receiver relies on none of the sender's arithmetic: it works out the bounds again."""
    suite, *dimensions, window = fields
    if suite < len(SUITES):
        parameters = SUITES[suite]
        plan = Plan(parameters, Shape(parameters.t, parameters.slots, *dimensions), window, label_pieces)
        if plan.suits(capacity):
            return plan
    raise IntegrityError("the sender proposed parameters that could give a wrong answer.")
