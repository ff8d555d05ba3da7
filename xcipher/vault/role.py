"""What the owner and the evaluator can both do. None of it needs the secret key."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

from xcipher.ops.limits import Limits
from xcipher.pool import count_jobs
from xcipher.vault import health, repair
from xcipher.vault.dataset import Dataset
from xcipher.vault.health import Report
from xcipher.vault.session import EVALUATOR, Progress, Session, Setup, open_session

PathLike = str | os.PathLike[str]


class Role:
    _folders: ClassVar[tuple[str, ...]]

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
        self._setup = Setup(Path(path).absolute(), self._folders, count_jobs(jobs), executor, progress)
        config = self._setup.config()
        self._id, self._limits = config.id, Limits(config.layout, config.depth)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self._setup.path)!r})"

    @contextmanager
    def _session(self, *, write: bool = False) -> Iterator[Session]:
        with open_session(self._setup, write=write) as session:
            yield session

    def _answer(self, result: bytes) -> Any:
        return result

    @property
    def settings(self) -> dict[str, Any]:
        """What the vault was made with, and the parameters that follow from it."""
        layout = self._limits.layout
        parameters = layout.parameters
        return {
            "layout": layout.name,
            "servers": layout.n,
            "depth": self._limits.depth,
            "security": parameters.security,
            "ring_degree": parameters.slots,
            "modulus_bits": sum(prime.bit_length() for prime in parameters.primes),
            "value_bits": parameters.value_bits,
        }

    def names(self) -> list[str]:
        """Every dataset, also those that cannot be recovered just now."""
        with self._session() as session:
            return [entry.record.name for entry in session.catalog.entries() if health.is_listed(entry)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names())

    def __getitem__(self, name: str) -> Dataset:
        with self._session() as session:
            return Dataset(self, session.catalog.require(name).name)

    def status(self) -> Report:
        """Like `check`, but a vault of more than 256 MiB is judged by the names and sizes of its shards."""
        with self._session() as session:
            return health.inspect(session, verify=None)

    def check(self) -> Report:
        """Verify every stored byte. Changes nothing on the servers."""
        with self._session() as session:
            return health.inspect(session, verify=True)

    def repair(self, replace: Mapping[int, PathLike] | None = None) -> Report:
        """Rebuild what is lost or damaged, after moving the servers in `replace` to new stores.

        Raises unless the vault ends up healthy.
        """
        with self._session(write=True) as session:
            return repair.repair(
                session, {index: os.fspath(store) for index, store in (replace or {}).items()}
            )


class Evaluator(Role):
    """Checks, repairs and computes. It reads only `evaluator/`, and has no way to hold the secret key."""

    _folders = (EVALUATOR,)
