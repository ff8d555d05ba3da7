"""Running a plan: to an answer, for the owner; to a result, for an evaluator; and from that result to its answer."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import IntegrityError, RefusedError
from xcipher.execute.evaluation import Reply
from xcipher.execute.folding import Part, Totaller, all_blocks, folded_totals
from xcipher.execute.pending import sealed_changes
from xcipher.execute.pool import Progress
from xcipher.execute.results import MAX_RESULT_BYTES, Evidence, Proved, Unproved
from xcipher.execute.shares import (
    Share,
    decrypt_share,
    decrypt_totals,
    evaluate_here,
    from_cells,
    from_servers,
    in_tasks,
    is_proved,
    name_liar,
    shares_of,
)
from xcipher.he import Decryptor, Slots
from xcipher.he.tags import TagKey
from xcipher.he.totals import degree
from xcipher.layout import Layout, limbs
from xcipher.query.bind import Versions
from xcipher.query.forms import ArrayForm, Number, Statistic
from xcipher.query.formula import Question
from xcipher.query.plan import Batch, Plan, Term
from xcipher.query.polynomials import Circuit
from xcipher.repository.tasks import Run, Site
from xcipher.xcode import TOLERATED_LOSSES

NOT_ASKED = "--no-verify was given"
log = logging.getLogger("xcipher")

Value = Number | NDArray[Any]
LaneTotals = Iterator[tuple[int, int, Slots]]
"""Partial sums, slot by slot, each with the number of its node and with its server."""


@dataclass(frozen=True)
class Job:
    """What a plan runs on: the versions that it was bound to, the servers, and the workers.

    The workers are `trusted` if they are this machine's own.
    """

    versions: Versions
    site: Site
    run: Run
    trusted: bool
    progress: Progress | None = None


@dataclass(frozen=True)
class Keys:
    """The owner's means to check a total and to decrypt it."""

    decryptor: Decryptor
    tags: TagKey


def _replies(
    job: Job, batch: Batch, circuit: Circuit, key: TagKey | None, *, on_servers: bool
) -> Iterator[tuple[Share, Reply]]:
    """Every share's reply. With a `key`, those from anyone but this machine have been proved."""
    site, layout = job.site, job.site.layout
    accept: Callable[[Share, Reply], bool] = partial(is_proved, key, layout) if key else lambda *_: True
    left = shares_of(circuit, batch.length, job.versions, layout, prove=key is not None)
    if on_servers:
        asked, left = left, []
        for share, reply in from_servers(site, asked, job.progress, accept):
            if reply:
                yield share, reply
            else:
                left.append(share)
    prove = key is not None and not job.trusted
    for share, reply in from_cells(site, job.run, in_tasks(left, layout, prove=prove)):
        if prove and not accept(share, reply):
            log.warning(
                f"a worker's proof for the cells of server {share.work.column} is false, so it was redone here"
            )
            reply = evaluate_here(site, share)
        yield share, reply


def _on_servers(plan: Plan, verify: bool) -> bool:
    """A server's word counts only with a proof, or if the user waived that. Fetched cells have their hashes."""
    return not verify or not plan.unverifiable


def _checked_replies(
    plan: Plan, job: Job, keys: Keys, batch: Batch, *, verify: bool
) -> Iterator[tuple[Share, Reply]]:
    assert batch.circuit is not None
    key = keys.tags if verify and not plan.unverifiable else None
    return _replies(job, batch, batch.circuit, key, on_servers=_on_servers(plan, verify))


def lane_totals(plan: Plan, job: Job, keys: Keys, batch: Batch, *, verify: bool) -> LaneTotals:
    assert batch.circuit is not None
    for share, reply in _checked_replies(plan, job, keys, batch, verify=verify):
        for number, slots in decrypt_share(keys.decryptor, job.site.layout, batch.circuit, share, reply):
            yield number, share.work.column, slots


def _constants(batch: Batch) -> list[int]:
    return (
        [each.constant * batch.size for each in batch.circuit.polynomials]
        if batch.circuit
        else [0] * len(batch.nodes)
    )


def _totals(batch: Batch, keys: Keys, layout: Layout, replies: Iterable[tuple[Share, Reply]]) -> list[int]:
    assert batch.circuit is not None
    totals = decrypt_totals(keys.decryptor, layout, batch.circuit, replies)
    return [constant + total for constant, total in zip(_constants(batch), totals, strict=True)]


def _statistic(
    form: Statistic,
    outputs: Sequence[Sequence[Term]],
    totals: Sequence[Sequence[int]],
    pending: Sequence[int],
) -> Number:
    """`pending` has what a table's buffers add to each output, if anything."""
    sums = [
        sum(totals[term.batch][term.node] * term.factor << term.shift for term in terms) for terms in outputs
    ]
    return form.value(list(map(add, sums, pending)) if pending else sums)


def _check_size(plan: Plan, layout: Layout) -> None:
    blocks = sum(len(batch.nodes) * layout.count_blocks(batch.length) for batch in plan.batches)
    if isinstance(plan.form, ArrayForm) and 8 * blocks * layout.parameters.residues > MAX_RESULT_BYTES:
        raise RefusedError("this array is too large for one result. Store it, and have the owner `get` it.")


def _fold_shares(job: Job, batch: Batch, circuit: Circuit, *, on_servers: bool) -> list[list[Part]]:
    arithmetic, layout = job.site.arithmetic(), job.site.layout
    totallers = [Totaller(arithmetic, layout, each.bound, batch.length) for each in circuit.polynomials]
    for share, reply in _replies(job, batch, circuit, None, on_servers=on_servers):
        for (number, span), total in zip(share.work.spans(layout), reply.sums, strict=True):
            noise = circuit.polynomials[number].noise.times(len(span))
            totallers[number].include(arithmetic.from_polys(total[0], noise), len(span))
    return [list(totaller.finish()) for totaller in totallers]


def _unproved(plan: Plan, job: Job, why: str, *, verify: bool) -> Unproved:
    _check_size(plan, job.site.layout)
    constants, parts = [], []
    for batch in plan.batches:
        circuit = batch.circuit
        # Longer ciphertexts cannot be relinearised, and so not folded.
        if circuit and all(degree(each.terms) <= 2 for each in circuit.polynomials if each.terms):
            constants.append(_constants(batch))
            parts.append(_fold_shares(job, batch, circuit, on_servers=not verify))
        else:
            # The back end adds a constant at every position, also where there is no row.
            constants.append(
                [-each.constant * batch.holes for each in circuit.polynomials]
                if circuit
                else [0] * len(batch.nodes)
            )
            compute = folded_totals if isinstance(plan.form, Statistic) else all_blocks
            parts.append(compute(job.site, job.run, job.versions, batch))
    return Unproved(plan.provenance, why, plan.form, plan.outputs, constants, parts)


def _folded_totals(result: Unproved, owner: Decryptor, layout: Layout) -> list[list[int]]:
    return [
        [
            constant + sum(part.total(owner, layout) for part in parts)
            for constant, parts in zip(*each, strict=True)
        ]
        for each in zip(result.constants, result.parts, strict=True)
    ]


def open_unproved(result: Unproved, owner: Decryptor, layout: Layout, pending: Sequence[int] = ()) -> Value:
    try:
        if isinstance(result.form, Statistic):
            return _statistic(result.form, result.outputs, _folded_totals(result, owner, layout), pending)
        empty = np.zeros(0, np.int64)
        nodes = [
            [np.concatenate([empty, *(p.values(owner, layout) for p in ps)]) for ps in batch]
            for batch in result.parts
        ]
        return result.form.value(
            [limbs.join([(t.shift, nodes[t.batch][t.node]) for t in terms]) for terms in result.outputs]
        )
    except (IndexError, ValueError, OverflowError):
        raise IntegrityError("the result's parts do not fit its form.") from None


def node_totals(plan: Plan, job: Job, keys: Keys, *, verify: bool) -> list[list[int]]:
    """By batch and node. Unless the plan is unverifiable or not `verify`, nothing unchecked is decrypted."""
    if all(batch.circuit for batch in plan.batches):
        return [
            _totals(batch, keys, job.site.layout, _checked_replies(plan, job, keys, batch, verify=verify))
            for batch in plan.batches
        ]
    return _folded_totals(_unproved(plan, job, "", verify=verify), keys.decryptor, job.site.layout)


def run_to_answer(plan: Plan, job: Job, keys: Keys, pending: Sequence[int], *, verify: bool) -> Value:
    """The owner's way."""
    if isinstance(plan.form, Statistic):
        return _statistic(plan.form, plan.outputs, node_totals(plan, job, keys, verify=verify), pending)
    return open_unproved(_unproved(plan, job, "", verify=verify), keys.decryptor, job.site.layout)


def _proved_shares(plan: Plan, versions: Versions, layout: Layout) -> list[list[Share]]:
    return [
        shares_of(b.circuit, b.length, versions, layout, prove=True) if b.circuit else []
        for b in plan.batches
    ]


def _evidence(question: Question, plan: Plan, job: Job) -> Evidence:
    files = {
        name: {
            "": version.manifest.sealed,
            **version.files,
            **sealed_changes(job.site.io, version, plan.measures),
        }
        for name, version in job.versions.items()
    }
    return Evidence(question, files)


def run_to_result(question: Question, plan: Plan, job: Job, *, verify: bool) -> Unproved | Proved:
    """An evaluator's way. It cannot check the servers' proofs, and passes them on."""
    site, why = job.site, plan.unverifiable if verify else NOT_ASKED
    shares = (
        [] if why else [share for each in _proved_shares(plan, job.versions, site.layout) for share in each]
    )
    if sum(share.work.reply_size(site.layout) for share in shares) > MAX_RESULT_BYTES:
        why = "its proof would pass the largest size of a result"
    if why:
        evidence = _evidence(question, plan, job) if plan.measures else None
        return replace(_unproved(plan, job, why, verify=verify), evidence=evidence)
    served = {
        id(share): reply
        for share, reply in from_servers(site, shares, job.progress, lambda *_: True)
        if reply
    }
    rest = from_cells(site, job.run, [share for share in shares if id(share) not in served])
    replies = served | {id(share): reply for share, reply in rest}
    return Proved(
        _evidence(question, plan, job), [replies[id(share)].to_bytes(site.layout) for share in shares]
    )


def open_proved(
    result: Proved,
    plan: Plan,
    versions: Versions,
    keys: Keys,
    layout: Layout,
    pending: Sequence[int],
    redo: Callable[[Share], Reply],
) -> Number:
    """Check every reply against the owner's own plan before any is decrypted. `redo` computes a false share anew."""
    batches = _proved_shares(plan, versions, layout)
    shares = [share for each in batches for share in each]
    if plan.unverifiable or len(result.replies) != len(shares) or not isinstance(plan.form, Statistic):
        raise IntegrityError(
            "the result claims a proof that does not fit its question, so it was not decrypted."
        )

    def accepted(share: Share, data: bytes) -> Reply | None:
        try:
            reply = Reply.from_bytes(data, share.work, layout)
        except IntegrityError:
            return None
        return reply if is_proved(keys.tags, layout, share, reply) else None

    replies = {id(share): accepted(share, data) for share, data in zip(shares, result.replies, strict=True)}
    liars = sorted({share.work.column for share in shares if replies[id(share)] is None})
    if len(liars) > TOLERATED_LOSSES:
        raise IntegrityError(
            f"the result's proof is false for {len(liars)} servers, so it was not decrypted."
        )
    checked = {id(share): replies[id(share)] or redo(share) for share in shares}
    for column in liars:
        name_liar(column, "its proof is false, or the evaluator changed it")

    totals = [
        _totals(batch, keys, layout, ((share, checked[id(share)]) for share in some))
        for batch, some in zip(plan.batches, batches, strict=True)
    ]
    return _statistic(plan.form, plan.outputs, totals, pending)
