"""One operation's hold on a vault: its lock, its servers in their true order, and its workers."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import portalocker

from xcipher.errors import InputError, IntegrityError, RefusedError, WrongKeyError
from xcipher.ops.job import Job
from xcipher.ops.limits import noise_explained
from xcipher.ops.nodes import Stored
from xcipher.ops.site import RESTORE_ADVICE, Site
from xcipher.pool import Result, Runner, Task
from xcipher.repository.catalog import Catalog, Entry
from xcipher.repository.commit import Attempt, attempt, explain
from xcipher.repository.labels import in_labelled_order, label_state, write_label
from xcipher.repository.ledger import Ledger
from xcipher.repository.manifest import Manifest
from xcipher.repository.sealing import Seal
from xcipher.repository.servers import Servers, failures
from xcipher.vault.config import Config
from xcipher.vault.evaluator_keys import Credentials

OWNER, EVALUATOR = "owner", "evaluator"
LEDGER_FILE = "versions.json"
log = logging.getLogger("xcipher")

Progress = Callable[[str, int, int | None], None]
"""Called with what is being done, the steps done, and their total if it is known."""


@contextmanager
def locked(vault: Path, *, exclusive: bool) -> Iterator[None]:
    """Readers share the vault, and a writer has it alone. The system frees the lock of a killed process."""
    path = vault / "lock"
    mode = portalocker.LOCK_EX if exclusive else portalocker.LOCK_SH
    with open(path, "rb" if path.exists() and not exclusive else "ab") as file:
        try:
            portalocker.lock(file, mode | portalocker.LOCK_NB)
        except portalocker.LockException:
            log.warning("waiting for another command on this vault to finish")
            portalocker.lock(file, mode)
        yield


@contextmanager
def evaluator_files() -> Iterator[None]:
    try:
        yield
    except (IntegrityError, FileNotFoundError) as error:
        cause = error if isinstance(error, IntegrityError) else f"{error.filename} is missing."
        raise IntegrityError(f"{cause}\n{RESTORE_ADVICE}") from None


@dataclass(frozen=True)
class Setup:
    """Where a role's files are, and how it runs its tasks. `roles` are the folders that it may read."""

    path: Path
    roles: tuple[str, ...]
    jobs: int
    executor: Any
    progress: Progress | None

    def folders(self) -> list[Path]:
        return [self.path / role for role in self.roles if (self.path / role).is_dir()]

    def config(self) -> Config:
        """The copy with the newest server addresses."""
        if not (self.path / self.roles[-1]).is_dir():
            raise InputError(
                f"there is no {self.roles[-1]}/ folder in {self.path}. Run `xcipher init`, or pass --vault."
            )
        copies = []
        for folder in self.folders():
            with evaluator_files() if folder.name == EVALUATOR else ExitStack():
                copies.append(Config.load(folder))
        if len({copy.id for copy in copies}) > 1:
            raise WrongKeyError(
                f"wrong key: owner/ and evaluator/ in {self.path} belong to different vaults."
            )
        return max(copies, key=lambda copy: copy.serial)


class Session:
    """With an `owner_seal` it signs as the owner and uses no evaluation key; otherwise it is the evaluator."""

    def __init__(self, setup: Setup, owner_seal: Seal | None, stack: ExitStack) -> None:
        self._setup, self._stack = setup, stack
        self.config = setup.config()
        self.layout, self.jobs = self.config.layout, setup.jobs
        self._key_digests: dict[str, str] = {}
        if owner_seal is None:
            with evaluator_files():
                credentials = Credentials.load(setup.path / EVALUATOR, self.config)
            self._key_digests = credentials.key_digests
        self.seal = owner_seal or credentials.seal(self.config)
        if self.seal.vault != self.config.id:
            raise WrongKeyError(
                f"wrong key: {setup.path} now holds another vault than the one that was opened."
            )
        self._ledger = Ledger([folder / LEDGER_FILE for folder in setup.folders()])
        self._executor = None if owner_seal else setup.executor  # The owner's tasks see keys and plaintext.
        self._runner: Runner | None = None
        self.connect(self.config.addresses(setup.path))

    def connect(self, addresses: Sequence[str]) -> None:
        self.servers = in_labelled_order(Servers(self.config.id, addresses))
        self.catalog = Catalog(self.servers, self.seal, self._ledger)
        self.site = Site(self.servers, self.layout, self._setup.path / EVALUATOR, self._key_digests)

    @property
    def reordered(self) -> bool:
        return list(self.servers.addresses) != self.config.addresses(self._setup.path)

    def roll_call(self) -> dict[int, str]:
        """Hear every server out, once, and wait no more for those that fail. Returns the state of their labels."""
        answers = self.servers.ask(partial(label_state, self.servers))
        self.servers.down |= failures(answers)
        return {index: state if isinstance(state, str) else "unreachable" for index, state in answers.items()}

    def settle_servers(self) -> None:
        """Before a write: save the addresses in use, and label the servers that are new or were wiped."""
        if self.reordered:
            saved_as = dict(zip(self.config.addresses(self._setup.path), self.config.servers, strict=True))
            servers = tuple(saved_as.get(address, address) for address in self.servers.addresses)
            self.config = replace(self.config, servers=servers, serial=self.config.serial + 1)
        for folder in self._setup.folders():
            if Config.load(folder) != self.config:
                self.config.save(folder)
            for half_written in folder.glob("*.part"):
                half_written.unlink()
        self.servers.down |= failures(self.servers.ask(partial(write_label, self.servers)))

    def _open_runner(self) -> Runner:
        if self._executor is None or isinstance(self._executor, Executor):
            return Runner(self._setup.jobs, self._executor)
        from xcipher.vault.cluster import cluster_runner

        return cluster_runner(self._executor, self.site)

    def run(
        self,
        label: str,
        tasks: Iterable[Task[Result]],
        total: int | None = None,
        *,
        releases_gil: bool = False,
        ahead: int | None = None,
    ) -> Iterator[Result]:
        runner = self._runner = self._runner or self._open_runner()

        def results() -> Generator[Result, None, None]:
            with closing(runner.map(tasks, releases_gil=releases_gil, ahead=ahead)) as mapped:
                for done, result in enumerate(mapped, 1):
                    if label:
                        self.report(label, done, total)
                    yield result

        return self._stack.enter_context(closing(results()))

    def report(self, label: str, done: int, total: int | None) -> None:
        if self._setup.progress:
            self._setup.progress(label, done, total)

    @contextmanager
    def attempt(
        self, entry: Entry, intent: str, *, tolerance: int, revise: bool = False
    ) -> Iterator[Attempt]:
        with attempt(self.catalog, entry, intent, tolerance=tolerance, revise=revise) as trying:
            try:
                yield trying
            finally:
                self._stack.close()  # Tasks must have ended before a failed attempt's shards are cleared.
        if errors := trying.errors | trying.leftovers:
            log.warning(
                f'"{trying.name}" is not settled, as {explain(errors)}. Run `xcipher repair` once that is mended.'
            )

    def job(self, label: str) -> Job:
        lookup = cache(self.catalog.require)

        def manifest_of(array: Stored) -> Manifest:
            if (manifest := lookup(array.name)).content != array.content:
                raise RefusedError(
                    f'"{array.name}" was replaced since this array was taken from it. Look it up again.'
                )
            return manifest

        return Job(self.site, partial(self.run, label), manifest_of)


@contextmanager
def open_session(setup: Setup, owner_seal: Seal | None = None, *, write: bool = False) -> Iterator[Session]:
    with locked(setup.path, exclusive=write), noise_explained(), ExitStack() as stack:
        yield Session(setup, owner_seal, stack)
