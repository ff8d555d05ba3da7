"""Plans: a question bound to one snapshot, as the nodes to evaluate and the way to an answer. Only data."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xcipher.framing import digest
from xcipher.he import Parameters
from xcipher.query.bind import Versions, bind, bind_encrypted
from xcipher.query.forms import ArrayForm, Statistic
from xcipher.query.formula import Question
from xcipher.query.limits import Limits
from xcipher.query.nodes import (
    Combination,
    MatrixProduct,
    Node,
    Ones,
    Plain,
    Product,
    Repeated,
    Stored,
    combine,
    product_of,
    stored_in,
    walk,
)
from xcipher.query.polynomials import Circuit, as_circuit
from xcipher.query.values import Limbs, Value, alike, limb_product
from xcipher.repository.description import Provenance


@dataclass(frozen=True)
class Batch:
    """Nodes that are evaluated in one pass: `size` values each, in `length` positions. Totals may have a `circuit`."""

    size: int
    length: int
    nodes: tuple[Node, ...]
    circuit: Circuit | None = None


class Term(NamedTuple):
    """A node of a batch, which counts `factor << shift` times towards an output."""

    batch: int
    node: int
    shift: int
    factor: int = 1


@dataclass(frozen=True)
class Plan:
    """Each of the `outputs` that `form` takes is a weighted sum of nodes, or of their totals."""

    provenance: Provenance
    form: Statistic | ArrayForm
    batches: tuple[Batch, ...]
    outputs: tuple[tuple[Term, ...], ...]

    @property
    def unverifiable(self) -> str:
        """Why no proof can come with the answer, if so."""
        nodes = [node for batch in self.batches for node in batch.nodes]
        kinds = {type(part) for node in nodes for part in walk(node)}
        reasons = [
            *["only totals are proved, not the values of an array"] * isinstance(self.form, ArrayForm),
            *(array.unverifiable for array in stored_in(nodes)),
            *["it has a plain array in it"] * (Plain in kinds),
            *["it has a matrix product in it"] * (MatrixProduct in kinds),
            *("it has too many terms to prove" for batch in self.batches if batch.circuit is None),
        ]
        return next(filter(None, reasons), "")

    def __str__(self) -> str:
        lines = [str(self.provenance)]
        for number, batch in enumerate(self.batches):
            lines.append(f"  over {batch.size:,} values:")
            lines += [f"    n{number}.{index} = {spell(node)}" for index, node in enumerate(batch.nodes)]
        wrapper = "total({})" if isinstance(self.form, Statistic) else "{}"
        for number, output in enumerate(self.outputs):
            terms = (_times(t.factor << t.shift, wrapper.format(f"n{t.batch}.{t.node}")) for t in output)
            lines.append(f"  output {number} = {' + '.join(terms) or 0}")
        return "\n".join(lines)


def _times(weight: int, text: str) -> str:
    return text if weight == 1 else f"{weight}*{text}"


def spell(node: Node) -> str:
    match node:
        case Stored():
            return f"{node.dataset!r}[{node.array}]"
        case Plain() | Ones():
            return "plain" if isinstance(node, Plain) else "1"
        case Repeated():
            return f"{spell(node.source)}[{node.first}::{node.step}]"
        case Combination():
            return f"({' + '.join(_times(weight, spell(part)) for weight, part in node.terms) or 0})"
        case Product() | MatrixProduct():
            return f"{spell(node.left)} {'*' if isinstance(node, Product) else '@'} {spell(node.right)}"


def _as_json(thing: object) -> object:
    if isinstance(thing, np.ndarray):
        return [thing.shape, digest(np.ascontiguousarray(thing, "<i8").tobytes())]
    if isinstance(thing, bytes):
        return digest(thing)
    if dataclasses.is_dataclass(thing):
        fields = (each.name for each in dataclasses.fields(thing) if each.compare)
        return {type(thing).__name__: {name: getattr(thing, name) for name in fields}}
    raise TypeError(f"{type(thing).__name__} has no canonical form")


def canonical(thing: object) -> bytes:
    """The one serialisation of a plan, a formula or nodes. Plain arrays stand in it as their hashes."""
    return json.dumps(thing, default=_as_json, sort_keys=True, separators=(",", ":")).encode()


def provenance_of(question: Question, versions: Versions) -> Provenance:
    return Provenance(str(question), tuple(versions[name].as_input for name in question.datasets()))


def count_present(x: Value) -> Node:
    """How many of its inputs have each row."""
    return combine((1, each) for each in sorted(x.presence))


def totals_for(kind: str, x: Value, y: Value, parameters: Parameters) -> tuple[list[Limbs], list[int]]:
    """The totals that a statistic takes, over the rows where both have a value, and the scale of each."""
    if kind == "sum":
        return [x.zeroed], [x.scale]
    presence = sorted(x.presence | y.presence)
    rows: Limbs = ((0, product_of(presence) if presence else combine([(1, Ones(x.arrangement))])),)
    if kind == "mean":
        return [x.zeroed, rows], [x.scale, 0]
    sums = [x.zeroed_also(y.presence, parameters), y.zeroed_also(x.presence, parameters)]
    return [limb_product(x.zeroed, y.zeroed, parameters), *sums, rows], [
        x.scale + y.scale,
        x.scale,
        y.scale,
        0,
    ]


def batch_of(
    x: Value, outputs: Sequence[Limbs], limits: Limits, *, totals: bool
) -> tuple[Batch, Mapping[Node, int]]:
    """Check each distinct node, and number them."""
    nodes = tuple(map(limits.check, dict.fromkeys(node for limbs in outputs for _, node in limbs)))
    circuit = as_circuit(nodes, limits.layout) if totals else None
    return Batch(x.size, x.arrangement.length, nodes, circuit), {
        node: number for number, node in enumerate(nodes)
    }


def make_plan(question: Question, versions: Versions, limits: Limits) -> Plan:
    """Raises unless the answer will be exact."""
    x = bind_encrypted(question.formulas[0], versions, limits)
    form: Statistic | ArrayForm
    if question.kind == "values":
        outputs = [x.limbs, ((0, count_present(x)),)] if x.presence else [x.limbs]
        form = ArrayForm(x.shape, x.scale, x.arrangement, present_at=len(x.presence))
    else:
        y = alike(bind(question.formulas[-1], versions, limits), x)
        outputs, scales = totals_for(question.kind, x, y, limits.layout.parameters)
        knows_rows = question.kind != "sum" and not x.presence | y.presence
        outputs = outputs[:-1] if knows_rows else outputs
        form = Statistic(question.kind, scales[0], x.size if knows_rows else None, question.population)
    batch, numbers = batch_of(x, outputs, limits, totals=isinstance(form, Statistic))
    terms = tuple(tuple(Term(0, numbers[node], shift) for shift, node in limbs) for limbs in outputs)
    return Plan(provenance_of(question, versions), form, (batch,), terms)
