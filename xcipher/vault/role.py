"""What the owner and the evaluator can both do. None of it needs the secret key."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Generic

from xcipher.errors import RefusedError
from xcipher.execute.pool import Progress
from xcipher.repository.health import check, repair
from xcipher.repository.health.moves import move_servers
from xcipher.repository.health.report import Report
from xcipher.vault.datasets import Dataset, Summary
from xcipher.vault.engine import ArrayT, Engine, EvaluatorEngine, ScalarT
from xcipher.vault.folder import pending_in

PathLike = str | os.PathLike[str]


class Role(Generic[ScalarT, ArrayT]):
    """A vault as one party sees it. `engine` is for this package's own use."""

    engine: Engine[ScalarT, ArrayT]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.engine.folder.path)!r})"

    @property
    def settings(self) -> dict[str, Any]:
        """What the vault was made with, and the parameters that follow from it."""
        config = self.engine.config
        return {
            "layout": config.layout.name,
            "servers": config.layout.n,
            "depth": config.depth,
            "security": config.parameters.security,
            "ring_degree": config.parameters.slots,
            "modulus_bits": sum(prime.bit_length() for prime in config.parameters.primes),
            "value_bits": config.parameters.value_bits,
        }

    def summaries(self) -> list[Summary]:
        """Every dataset, also those that cannot be read just now. Raises if too few servers answer to tell."""
        with self.engine.snapshot() as snapshot:
            entries, trouble = snapshot.entries()
        if trouble:
            raise trouble
        return [
            Summary(entry.name, error=entry.trouble.message) if entry.trouble else Summary.of(entry.require())
            for entry in entries
            if entry.is_listed
        ]

    def names(self) -> list[str]:
        return [summary.name for summary in self.summaries()]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names())

    def __getitem__(self, name: str) -> Dataset[ScalarT, ArrayT]:
        with self.engine.snapshot() as snapshot:
            return Dataset(self.engine, snapshot.find(name).require())

    def _inspect(self, *, verify: bool | None) -> Report:
        with self.engine.snapshot("inspect") as snapshot, self.engine.workers(snapshot) as (_, run):
            return check.inspect(snapshot, run, verify=verify)

    def status(self) -> Report:
        """Like `check`, but a vault of more than 256 MiB is judged by the names and sizes of its shards."""
        return self._inspect(verify=None)

    def check(self) -> Report:
        """Verify every stored byte. Changes no data on the servers."""
        return self._inspect(verify=True)

    def repair(
        self,
        replace: Mapping[int, PathLike] | None = None,
        *,
        accept_servers: bool = False,
        read_all: bool = False,
    ) -> Report:
        """Rebuild what is lost or damaged, after moving the servers in `replace` to new stores.

        `accept_servers` follows a move that would use this machine's credentials. Chunk servers check and rebuild
        themselves, unless `read_all`. Raises unless the vault ends up healthy.
        """
        folder, retired = self.engine.folder, None
        with self.engine.snapshot("repair", accept=accept_servers) as snapshot:
            if replace:
                retired = snapshot.servers
                for index, error in pending_in(retired).items():
                    if index not in replace:
                        raise RefusedError(f"server {index} comes first: {error.message}.")
                stores = {index: os.fspath(store) for index, store in replace.items()}
                snapshot = move_servers(snapshot, folder.spelling(retired.addresses), stores)
                folder.remember(snapshot.servers.addresses, snapshot.roster)
            with self.engine.workers(snapshot) as (site, run):
                return repair.repair(snapshot, site, run, retired=retired, read_all=read_all)


class Evaluator(Role[bytes, bytes]):
    """Checks, repairs and computes. It reads only `evaluator/`, and has no way to hold the secret key."""

    def __init__(
        self,
        path: PathLike,
        *,
        jobs: int | None = None,
        executor: Any = None,
        progress: Progress | None = None,
    ) -> None:
        """`jobs` is the number of local workers; the default is one per core.

        `executor`, a `concurrent.futures.Executor` or a Dask `Client`, takes their place for checks, repairs and
        computations. It is never given the secret key or decrypted data.
        """
        self.engine = EvaluatorEngine(Path(path).absolute(), jobs, executor, progress)
