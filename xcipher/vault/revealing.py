"""Opening an evaluator's result: what it answers, whether that is still current, and whether it is true."""

import logging
from collections.abc import Collection, Iterator
from functools import partial

from xcipher.errors import InputError, IntegrityError, RefusedError, UnrecoverableError, WrongKeyError
from xcipher.execute.answers import open_proved, open_unproved
from xcipher.execute.evaluation import Reply
from xcipher.execute.pending import chunk_file, pending_totals
from xcipher.execute.results import Evidence, Unproved, open_result
from xcipher.execute.shares import Share, evaluate_here
from xcipher.query.bind import Versions
from xcipher.query.plan import Plan, make_plan
from xcipher.repository.records.description import Provenance
from xcipher.repository.records.names import dataset_id
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Site
from xcipher.repository.version import Version, open_manifest
from xcipher.vault.decryption import unsealed
from xcipher.vault.engine import Answer, OwnerEngine, note_unverified

log = logging.getLogger("xcipher")


def _changed(snapshot: Snapshot, provenance: Provenance, seen: set[str]) -> Iterator[str]:
    """The inputs that no longer hold what was read, and those of inputs that are results themselves."""
    for each in provenance.inputs:
        if each.name not in seen:
            seen.add(each.name)
            manifest = snapshot.find(each.name).live
            if manifest is None or manifest.meaning.content != each.content:
                yield each.name
            elif manifest.description.provenance:
                yield from _changed(snapshot, manifest.description.provenance, seen)


def _check_freshness(
    snapshot: Snapshot, provenance: Provenance | None, *, strict: bool
) -> tuple[str, ...] | None:
    stale, doubt = None, "the result does not name its inputs, so it may be stale"
    if provenance:
        log.info(f"this is {provenance}")
        try:
            stale = tuple(_changed(snapshot, provenance, set()))
            doubt = f'the result is stale: "{stale[0]}" has been changed or removed since' if stale else ""
        except (UnrecoverableError, InputError):
            doubt = "the result's inputs cannot be looked up, so it may be stale"
    if doubt and strict:
        raise RefusedError(f"{doubt}. Have it computed again, or leave out --strict.")
    if doubt:
        log.warning(doubt)
    return stale


def _plan_again(engine: OwnerEngine, evidence: Evidence) -> tuple[Plan, Versions, list[int]]:
    """The owner's own plan for the result's question, on the signed manifests that came with it.

    Also what the pending changes that came with it add to each total.
    """
    seal, layout, versions = engine.keys.seal, engine.config.layout, {}
    try:
        for name in evidence.question.datasets():
            files = evidence.files.get(name, {})
            manifest = open_manifest(seal, layout, files.get("", b""), dataset_id(seal.catalog_key, name))
            versions[name] = Version.of(manifest, files, seal, layout)
        plan = make_plan(evidence.question, versions, engine.limits)

        def read(array: int, indexes: Collection[int]) -> dict[int, bytes]:
            return unsealed(
                engine.keys, versions[name], array, {i: files.get(chunk_file(array, i), b"") for i in indexes}
            )

        return plan, versions, pending_totals(versions[name], plan.measures, read)
    except (InputError, RefusedError, UnrecoverableError, WrongKeyError, IntegrityError) as error:
        raise IntegrityError(
            f"the result's proof does not fit its question, so it was not decrypted: {error.message}"
        ) from None


def _redo(snapshot: Snapshot, engine: OwnerEngine, share: Share) -> Reply:
    try:
        return evaluate_here(Site(snapshot.servers, snapshot.layout, engine.folder.path, {}), share)
    except UnrecoverableError:
        raise IntegrityError(
            f"the proof for server {share.work.column} is false, and the cells that it is about are gone. "
            "The result was not decrypted; have it computed again."
        ) from None


def reveal(engine: OwnerEngine, data: bytes, what: str, *, strict: bool) -> Answer:
    layout = engine.config.layout
    result = open_result(engine.keys.seal, layout.parameters, data, what)
    with engine.as_owner() as snapshot:
        if isinstance(result, Unproved):
            stale = _check_freshness(snapshot, result.provenance, strict=strict)
            note_unverified(f"it has no proof ({result.why})", strict=strict)
            pending = _plan_again(engine, result.evidence)[2] if result.evidence else []
            return Answer(
                open_unproved(result, engine.keys.data.decryptor(), layout, pending),
                False,
                result.provenance,
                stale,
            )
        plan, versions, pending = _plan_again(engine, result.evidence)
        stale = _check_freshness(snapshot, plan.provenance, strict=strict)
        value = open_proved(
            result, plan, versions, engine.checking_keys, layout, pending, partial(_redo, snapshot, engine)
        )
        log.info("the answer is verified")
        return Answer(value, True, plan.provenance, stale)
