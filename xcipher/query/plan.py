"""Plans: a question bound to one snapshot, as the nodes to evaluate and the way to an answer. Only data."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xcipher.errors import RefusedError
from xcipher.framing import digest
from xcipher.he import Parameters
from xcipher.layout.orders import arrange
from xcipher.query import plaintext
from xcipher.query.bind import Versions, bind, bind_encrypted, bind_read, is_rearranged, number_column
from xcipher.query.forms import ArrayForm, Statistic
from xcipher.query.formula import PlainArray, Question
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
from xcipher.query.plaintext import Measure
from xcipher.query.polynomials import Circuit, as_circuit
from xcipher.query.values import Limbs, Value, alike, limb_product
from xcipher.repository.records.description import Description, Provenance
from xcipher.repository.version import Version
from xcipher.table import vectors
from xcipher.table.vectors import Vector


@dataclass(frozen=True)
class Batch:
    """Nodes that are evaluated in one pass: `size` values each, in `length` positions. Totals may have a `circuit`.

    `holes` are the positions between the groups of a table, where every stored array is zero.
    """

    size: int
    length: int
    nodes: tuple[Node, ...]
    circuit: Circuit | None = None
    holes: int = 0


class Term(NamedTuple):
    """A node of a batch, which counts `factor << shift` times towards an output."""

    batch: int
    node: int
    shift: int
    factor: int = 1


@dataclass(frozen=True)
class Plan:
    """Each of the `outputs` that `form` takes is a weighted sum of nodes, or of their totals.

    For a table that is changed or grouped, there is a batch for each part, and the outputs are its `measures`. The
    owner adds those of the table's buffers.
    """

    provenance: Provenance
    form: Statistic | ArrayForm
    batches: tuple[Batch, ...]
    outputs: tuple[tuple[Term, ...], ...]
    measures: tuple[Measure, ...] = ()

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
    if isinstance(thing, frozenset):
        return sorted(thing, key=repr)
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


def _counted(value: Value | None, presence: frozenset[Stored], like: Value, parameters: Parameters) -> Limbs:
    """What is totalled for a value, or with None for a count, over the rows in which all of `presence` hold 1."""
    if value:
        return value.zeroed_also(presence, parameters)
    return ((0, product_of(sorted(presence)) if presence else combine([(1, Ones(like.arrangement))])),)


def _batch(
    like: Value, rows: int, outputs: Sequence[Limbs], limits: Limits, *, totals: bool
) -> tuple[Batch, Mapping[Node, int]]:
    """Check each distinct node, and number them."""
    nodes = tuple(map(limits.check, dict.fromkeys(node for limbs in outputs for _, node in limbs)))
    circuit = as_circuit(nodes, limits.layout) if totals else None
    if rows != like.size and circuit is None:
        raise RefusedError("this has too many terms to be totalled on a table that is stored by groups.")
    batch = Batch(rows, like.arrangement.length, nodes, circuit, like.size - rows)
    return batch, {node: number for number, node in enumerate(nodes)}


def _plan_whole(question: Question, versions: Versions, limits: Limits) -> Plan:
    x, parameters = bind_encrypted(question.formulas[0], versions, limits), limits.layout.parameters
    form: Statistic | ArrayForm
    if question.kind == "values":
        outputs = [x.limbs, ((0, count_present(x)),)] if x.presence else [x.limbs]
        form = ArrayForm(x.shape, x.scale, x.arrangement, present_at=len(x.presence))
    else:
        y = alike(bind(question.formulas[-1], versions, limits), x)
        presence, is_product = x.presence | y.presence, question.kind == "covariance"
        knows_rows = question.kind != "sum" and not presence
        summed: list[Value | None] = [x, y] if is_product else [x]
        summed += [None] * (question.kind != "sum" and not knows_rows)
        outputs = [limb_product(x.zeroed, y.zeroed, parameters)] if is_product else []
        outputs += [_counted(each, presence, x, parameters) for each in summed]
        scale = x.scale + y.scale * is_product
        form = Statistic(question.kind, scale, x.size if knows_rows else None, question.population)
    batch, numbers = _batch(x, x.size, outputs, limits, totals=isinstance(form, Statistic))
    terms = tuple(tuple(Term(0, numbers[node], shift) for shift, node in limbs) for limbs in outputs)
    return Plan(provenance_of(question, versions), form, (batch,), terms)


def scale_of(measure: Measure, version: Version) -> int:
    """The decimals of a measure's total, as the table is now."""

    def column(name: str | None) -> Vector:
        return vectors.empty(number_column(version.name, version.description.table, name).scale)

    return plaintext.terms(measure, column, np.zeros(0, np.int64)).scale or 0


def _without_uniform_presence(part: Description) -> Description:
    uniform = part.grouping.uniform if part.grouping else ()
    columns = [
        c.model_copy(update={"presence": None}) if c.presence in uniform else c for c in part.table.columns
    ]
    return replace(part, schema=part.table.model_copy(update={"columns": tuple(columns)}))


def plan_measures(
    version: Version, measures: Sequence[Measure], limits: Limits, *, by_group: bool = False
) -> Plan:
    """Totals over one table, part by part.

    `by_group` leaves out the presence that is the same throughout each group: the owner then skips whole groups.
    """
    versions, layout = {version.name: version}, limits.layout
    batches, outputs = [], [list[Term]() for _ in measures]
    for number, stored in enumerate(version.description.stored_parts):
        part = _without_uniform_presence(stored) if by_group else stored
        length = part.grouping.length if part.grouping else part.table.rows
        like = Value((length,), 0, arrange("row-major", (length,), layout.block_size), (), ())
        values = [
            alike(bind(each.formula, versions, limits, part), like) if each.formula else None
            for each in measures
        ]
        needed = [
            frozenset().union(*(bind_read(version, c, layout, part).presence for c in each.present))
            for each in measures
        ]
        totalled = [
            _counted(value, presence, like, layout.parameters)
            for value, presence in zip(values, needed, strict=True)
        ]
        batch, numbers = _batch(like, part.table.rows, totalled, limits, totals=True)
        batches.append(batch)
        for output, measure, value, limbs in zip(outputs, measures, values, totalled, strict=True):
            factor = 10 ** (scale_of(measure, version) - (value.scale if value else 0))
            output += [Term(number, numbers[node], shift, factor) for shift, node in limbs]
    named = (f"sum({each.formula})" if each.formula else "count" for each in measures)
    provenance = Provenance(", ".join(named), (version.as_input,))
    return Plan(provenance, Statistic("sum", 0), tuple(batches), tuple(map(tuple, outputs)), tuple(measures))


def _measures_of(question: Question) -> list[Measure]:
    """The totals that `Statistic` takes, in its order."""
    x, y = question.formulas[0], question.formulas[-1]
    both = frozenset(read.column for formula in (x, y) for read in formula.reads())
    if question.kind == "covariance":
        return [Measure(x.apply("*", y)), Measure(x, both), Measure(y, both), Measure(None, both)]
    return [Measure(x)] if question.kind == "sum" else [Measure(x), Measure(None, both)]


def make_plan(question: Question, versions: Versions, limits: Limits) -> Plan:
    """Raises unless the answer will be exact."""
    version, *others = (versions[name] for name in question.datasets())
    has_plain_array = any(
        isinstance(step, PlainArray) for formula in question.formulas for step in formula.steps
    )
    if others or has_plain_array or question.kind == "values" or not is_rearranged(version.description):
        return _plan_whole(question, versions, limits)
    plan = plan_measures(version, _measures_of(question), limits)
    form = Statistic(question.kind, scale_of(plan.measures[0], version), None, question.population)
    return replace(plan, provenance=provenance_of(question, versions), form=form)
