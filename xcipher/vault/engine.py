"""From a question to its answer, or to a result: the means of one role on one machine."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from xcipher.errors import RefusedError
from xcipher.execute.answers import NOT_ASKED, Job, Keys, Value, run_to_answer, run_to_result
from xcipher.execute.pending import pending_totals
from xcipher.execute.pool import Progress, Runner, count_jobs
from xcipher.execute.results import Unproved, seal_result
from xcipher.query.forms import Number
from xcipher.query.formula import Question
from xcipher.query.limits import Limits
from xcipher.query.plan import Plan, make_plan
from xcipher.repository.chunks import read_chunks
from xcipher.repository.records.description import Provenance
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.tasks import Site
from xcipher.repository.version import Version
from xcipher.vault.decryption import Decryption, unsealed
from xcipher.vault.folder import Purpose, VaultFolder, evaluator_files
from xcipher.vault.keys.config import EVALUATOR, OWNER
from xcipher.vault.keys.creation import restore_evaluator
from xcipher.vault.keys.evaluator import Credentials
from xcipher.vault.keys.owner import OwnerKeys, Passphrase
from xcipher.vault.result_writes import ResultWriter

ScalarT = TypeVar("ScalarT")
ArrayT = TypeVar("ArrayT")
log = logging.getLogger("xcipher")


@dataclass(frozen=True)
class Answer:
    """A decrypted `value`, and what is known of it.

    `provenance` names the computation and its inputs; a result of format 1 has none. `stale` names the inputs that
    have changed since, or is None if that could not be told.
    """

    value: Value
    verified: bool
    provenance: Provenance | None
    stale: tuple[str, ...] | None = ()

    @property
    def array(self) -> NDArray[Any] | None:
        """The value, if it is an array."""
        return self.value if isinstance(self.value, np.ndarray) else None

    @property
    def number(self) -> Number:
        """The value, if it is a statistic."""
        return None if isinstance(self.value, np.ndarray) else self.value


def note_unverified(why: str, *, strict: bool) -> None:
    if why and strict:
        raise RefusedError(
            f"the answer cannot be verified, as {why}. Leave out --strict to have it all the same."
        )
    if why:
        log.info(f"the answer is not verified, as {why}")


class Engine(ABC, Generic[ScalarT, ArrayT]):
    """What both roles do with the evaluator's keys. A statistic comes as `ScalarT`, and an array as `ArrayT`."""

    roles: ClassVar[tuple[str, ...]]

    def __init__(
        self, path: Path, jobs: int | None = None, executor: Any = None, progress: Progress | None = None
    ) -> None:
        self.folder, self.jobs = VaultFolder(path, self.roles), count_jobs(jobs)
        self.executor, self.progress = executor, progress
        self.config = self.folder.config()
        self.limits = Limits(self.config.layout, self.config.depth)

    def __reduce__(self) -> tuple[type["Engine[Any, Any]"], tuple[Path, int]]:
        """A pickle names the vault's folder. It holds no key and no passphrase."""
        return type(self), (self.folder.path, self.jobs)

    def _credentials(self) -> Credentials:
        with evaluator_files():
            return Credentials.load(self.folder.path / EVALUATOR, self.folder.config())

    @contextmanager
    def snapshot(self, purpose: Purpose = "read", *, accept: bool = False) -> Iterator[Snapshot]:
        """One that signs as the evaluator."""
        with self.folder.snapshot(self._credentials().seal(self.config), purpose, accept=accept) as snapshot:
            yield snapshot

    @contextmanager
    def workers(self, snapshot: Snapshot) -> Iterator[tuple[Site, Runner]]:
        """What tasks need, and where those that see no secret run."""
        site = Site(
            snapshot.servers, snapshot.layout, self.folder.path / EVALUATOR, self._credentials().key_digests
        )
        if self.executor is None or isinstance(self.executor, Executor):
            yield site, Runner(self.jobs, self.executor, self.progress)
            return
        from xcipher.execute.cluster import ClusterRunner

        with ExitStack() as stack:
            yield site, ClusterRunner(self.executor, site, self.progress, stack)

    @contextmanager
    def result_writer(self) -> Iterator[ResultWriter]:
        with self.snapshot("write") as snapshot, self.workers(snapshot) as (site, run):
            beside_owner = OWNER in self.roles and self.executor is None
            yield ResultWriter(snapshot, site, run, self.limits, beside_owner)

    def version(self, name: str) -> Version:
        with self.snapshot() as snapshot:
            return snapshot.steadily(lambda: snapshot.require(name))

    def plan(self, snapshot: Snapshot, site: Site, run: Runner, question: Question) -> tuple[Plan, Job]:
        versions = {name: snapshot.require(name) for name in question.datasets()}
        return make_plan(question, versions, self.limits), Job(
            versions, site, run, self.executor is None, self.progress
        )

    def result(self, question: Question, *, verify: bool = True, strict: bool = False) -> bytes:
        """The answer, encrypted and signed, for the owner to reveal."""
        with self.snapshot() as snapshot, self.workers(snapshot) as (site, run):

            def compute() -> bytes:
                plan, job = self.plan(snapshot, site, run, question)
                note_unverified((plan.unverifiable if verify else NOT_ASKED) if strict else "", strict=True)
                result = run_to_result(question, plan, job, verify=verify)
                note_unverified(
                    result.why if isinstance(result, Unproved) and question.kind != "values" else "",
                    strict=strict,
                )
                return seal_result(snapshot.seal, result)

            return snapshot.steadily(compute)

    @abstractmethod
    def statistic(self, question: Question, *, verify: bool, strict: bool) -> ScalarT: ...

    @abstractmethod
    def array(self, question: Question) -> ArrayT: ...


class EvaluatorEngine(Engine[bytes, bytes]):
    """Gives results, and has no way to hold the secret key."""

    roles = (EVALUATOR,)

    def statistic(self, question: Question, *, verify: bool, strict: bool) -> bytes:
        return self.result(question, verify=verify, strict=strict)

    def array(self, question: Question) -> bytes:
        return self.result(question)


class OwnerEngine(Engine[Number, NDArray[Any]]):
    """Gives answers. The secret key is read, and its `passphrase` asked for, when it is first needed."""

    roles = (EVALUATOR, OWNER)
    passphrase: Passphrase = None

    @cached_property
    def keys(self) -> OwnerKeys:
        return OwnerKeys.load(self.folder.path / OWNER, self.folder.config(), self.passphrase)

    @property
    def checking_keys(self) -> Keys:
        return Keys(self.keys.data.decryptor(), self.keys.tags)

    def ensure_evaluator(self) -> None:
        if not (self.folder.path / EVALUATOR).exists():
            log.warning("evaluator/ is missing; making it anew from owner/")
            restore_evaluator(self.folder.path, self.keys)

    def _credentials(self) -> Credentials:
        self.ensure_evaluator()
        return super()._credentials()

    @contextmanager
    def as_owner(self, purpose: Purpose = "read") -> Iterator[Snapshot]:
        """A snapshot that signs as the owner."""
        with self.folder.snapshot(self.keys.seal, purpose) as snapshot:
            yield snapshot

    def own_workers(self) -> Runner:
        """For tasks that see keys or plaintext, which never leave this machine."""
        return Runner(self.jobs, None, self.progress)

    def decryption(self, snapshot: Snapshot, version: Version) -> Decryption:
        return Decryption(snapshot.io, self.jobs, self.progress, self.keys, version)

    def read_chunks(
        self, snapshot: Snapshot, version: Version, array: int, indexes: Collection[int]
    ) -> dict[int, bytes]:
        return unsealed(self.keys, version, array, read_chunks(snapshot.io, version, array, indexes))

    def answer(self, question: Question, *, verify: bool = True, strict: bool = False) -> Answer:
        """Bind, plan, run, verify and decrypt, all on one snapshot."""
        with self.snapshot() as snapshot, self.workers(snapshot) as (site, run):

            def compute() -> Answer:
                plan, job = self.plan(snapshot, site, run, question)
                why = plan.unverifiable if verify else NOT_ASKED
                note_unverified(why if question.kind != "values" else "", strict=strict)
                read = partial(self.read_chunks, snapshot, version := next(iter(job.versions.values())))
                value = run_to_answer(
                    plan, job, self.checking_keys, pending_totals(version, plan.measures, read), verify=verify
                )
                return Answer(value, not why, plan.provenance)

            return snapshot.steadily(compute)

    def statistic(self, question: Question, *, verify: bool, strict: bool) -> Number:
        return self.answer(question, verify=verify, strict=strict).number

    def array(self, question: Question) -> NDArray[Any]:
        array = self.answer(question).array
        assert array is not None
        return array
