"""The owner's view of a vault."""

import os
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from xcipher import table
from xcipher.errors import InputError
from xcipher.ops.result import MAX_RESULT_BYTES, decrypt_result, open_result
from xcipher.pool import start_workers
from xcipher.repository.catalog import check_name
from xcipher.table.options import ReadOptions
from xcipher.vault import encryption, writing
from xcipher.vault.creation import create_vault, restore_evaluator
from xcipher.vault.dataset import Dataset
from xcipher.vault.decryption import Streams
from xcipher.vault.output import output_file
from xcipher.vault.owner_keys import OwnerKeys, Passphrase
from xcipher.vault.role import Evaluator, PathLike, Role
from xcipher.vault.session import EVALUATOR, OWNER, Progress, Session, log, open_session

_LARGE_FILE = 4 << 20


class Vault(Role):
    """Everything that an `Evaluator` does, with answers decrypted, and all that takes the secret key."""

    _folders = (EVALUATOR, OWNER)

    def __init__(
        self,
        path: PathLike,
        *,
        passphrase: Passphrase = None,
        jobs: int | None = None,
        executor: Any = None,
        progress: Progress | None = None,
    ) -> None:
        """A `passphrase` that is a function is called only if the key is locked, and when it is first needed."""
        super().__init__(path, jobs=jobs, executor=executor, progress=progress)
        self._passphrase = passphrase

    @classmethod
    def create(
        cls,
        path: PathLike,
        *,
        servers: int | Sequence[PathLike] = 5,
        layout: str = "cell",
        depth: int = 1,
        security: int = 128,
        passphrase: str | None = None,
    ) -> "Vault":
        """Make keys and servers. `servers` is a prime number of folders inside the vault, or a list of stores.

        Back up `owner/`: with it, any n-2 servers give all data back; without it, nothing does.
        """
        stores = servers if isinstance(servers, int | str) else [os.fspath(store) for store in servers]
        create_vault(Path(path).absolute(), stores, layout, depth, security, passphrase)
        return cls(path, passphrase=passphrase)

    @cached_property
    def _keys(self) -> OwnerKeys:
        return OwnerKeys.load(self._setup.path / OWNER, self._setup.config(), self._passphrase)

    def _ensure_evaluator(self) -> None:
        if not (self._setup.path / EVALUATOR).exists():
            log.warning("evaluator/ is missing; making it anew from owner/")
            restore_evaluator(self._setup.path, self._keys)

    @contextmanager
    def _session(self, *, write: bool = False) -> Iterator[Session]:
        self._ensure_evaluator()
        with super()._session(write=write) as session:
            yield session

    def _owner_session(self, *, write: bool = False) -> AbstractContextManager[Session]:
        return open_session(self._setup, self._keys.seal_for(self._keys.signing), write=write)

    def _answer(self, result: bytes) -> Any:
        return self.reveal(result)

    def evaluator(self) -> Evaluator:
        self._ensure_evaluator()
        setup = self._setup
        return Evaluator(setup.path, jobs=setup.jobs, executor=setup.executor, progress=setup.progress)

    def put(
        self,
        data: Any,
        name: str | None = None,
        *,
        options: ReadOptions | None = None,
        replace: bool = False,
        allow_degraded: bool = False,
        order: str | None = None,
        operand: str | None = None,
    ) -> Dataset:
        """Encrypt and store a file (by its path), a numpy array, a pandas frame or bytes.

        `name` defaults to the file's stem. `order` and `operand` say how an array is flattened, and for which side
        of a matrix product it is prepared. What was done to the input is logged to the logger "xcipher".
        """
        if name is None and not isinstance(data, str | os.PathLike):
            raise InputError("data that is not a file needs a name.")
        name, flattening = (
            check_name(Path(data).stem if name is None else name),
            writing.Flattening(order, operand),
        )
        keys = self._keys
        if (
            isinstance(data, str | os.PathLike)
            and os.path.isfile(data)
            and os.path.getsize(data) > _LARGE_FILE
        ):
            start_workers(self._setup.jobs, encryption.__name__)
        source = table.open_source(data, options or ReadOptions(), max_bits=keys.config.parameters.value_bits)
        with self._owner_session(write=True) as session:
            writing.put(
                session, keys, name, source, flattening, overwrite=replace, allow_degraded=allow_degraded
            )
        return Dataset(self, name)

    def get(self, name: str, *, columns: Sequence[str] | None = None) -> Any:
        """A table as a dict of lists (int, Decimal, str or None), an array as an ndarray, or bytes."""
        with self._owner_session() as session:
            streams = Streams(session, self._keys.data, session.catalog.require(name))
            return table.read_dataset(streams.description.schema, streams, columns=columns)

    def export(self, name: str, file: PathLike | BinaryIO, *, columns: Sequence[str] | None = None) -> None:
        """Write a dataset in bounded memory, as CSV, TSV or .npy by the file's suffix. A path is whole or untouched."""
        suffix = Path(file).suffix if isinstance(file, str | os.PathLike) else ".csv"
        with self._owner_session() as session:
            streams = Streams(session, self._keys.data, session.catalog.require(name))
            with output_file(file, self._setup.path) as out:
                table.write_dataset(streams.description.schema, streams, out, columns=columns, suffix=suffix)

    def refresh(
        self,
        name: str | None = None,
        *,
        allow_degraded: bool = False,
        order: str | None = None,
        operand: str | None = None,
    ) -> None:
        """Encrypt one dataset anew, or all: noise and depth start over, and every server gets its part."""
        flattening = writing.Flattening(order, operand)
        if name is None and flattening != writing.Flattening():
            raise InputError("--order and --operand need the name of a dataset.")
        for each in self.names() if name is None else [name]:
            with self._owner_session(write=True) as session:
                writing.refresh(session, self._keys, each, flattening, allow_degraded=allow_degraded)

    def remove(self, name: str) -> None:
        with self._owner_session(write=True) as session:
            writing.remove(session, name)

    def reveal(self, result: bytes | PathLike) -> Any:
        """Verify and decrypt what an evaluator computed, given as bytes or as the path of a file."""
        what = "the result" if isinstance(result, bytes) else os.fspath(result)
        if not isinstance(result, bytes):
            if os.path.getsize(result) > 2 * MAX_RESULT_BYTES - 1:
                raise InputError(f"{what} is larger than any result.")
            result = Path(result).read_bytes()
        keys = self._keys
        form, runs = open_result(keys.seal_for(keys.signing), result, what)
        return decrypt_result(keys.data.decryptor(), self._limits.layout, form, runs)
