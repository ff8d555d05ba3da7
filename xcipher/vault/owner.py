"""The owner's view of a vault."""

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

from numpy.typing import NDArray

from xcipher import table
from xcipher.errors import InputError
from xcipher.execute.answers import Value
from xcipher.execute.pool import Progress, start_workers
from xcipher.execute.results import MAX_RESULT_BYTES
from xcipher.query.forms import Number
from xcipher.repository.audit import audit
from xcipher.repository.names import check_name
from xcipher.repository.report import AuditReport
from xcipher.repository.rollback import roll_back
from xcipher.repository.transaction import transaction
from xcipher.table.options import ReadOptions
from xcipher.table.schema import Schema
from xcipher.table.source import ReadStream
from xcipher.vault import encryption, owner_writes, revealing
from xcipher.vault.datasets import Dataset
from xcipher.vault.engine import Answer, OwnerEngine
from xcipher.vault.keys.auditor import write_auditor
from xcipher.vault.keys.config import OWNER, locked
from xcipher.vault.keys.creation import create_vault
from xcipher.vault.keys.owner import Passphrase
from xcipher.vault.output import output_file
from xcipher.vault.role import Evaluator, PathLike, Role
from xcipher.vault.streams import Flattening

Read = TypeVar("Read")
_LARGE_FILE = 4 << 20
log = logging.getLogger("xcipher")


class Vault(Role[Number, NDArray[Any]]):
    """Everything that an `Evaluator` does, with answers decrypted, and all that takes the secret key."""

    engine: OwnerEngine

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
        self.engine = OwnerEngine(Path(path).absolute(), jobs, executor, progress)
        self.engine.passphrase = passphrase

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

    def set_passphrase(self, passphrase: str | None) -> None:
        """Lock the secret key with a new passphrase, or with None unlock it. Older backups keep the old one."""
        if passphrase == "":
            raise InputError("a passphrase is not empty.")
        keys, path = self.engine.keys, self.engine.folder.path
        with locked(path, exclusive=True):
            keys.save(path / OWNER, passphrase)
        self.engine.passphrase = passphrase

    def evaluator(self) -> Evaluator:
        engine = self.engine
        engine.ensure_evaluator()
        return Evaluator(
            engine.folder.path, jobs=engine.jobs, executor=engine.executor, progress=engine.progress
        )

    def auditor(self, path: PathLike, *, stores: Mapping[int, PathLike] | None = None) -> None:
        """Write `path/auditor`, for `Auditor(path)`. `stores` gives read-only addresses where none can be derived."""
        given = {index: os.fspath(store) for index, store in (stores or {}).items()}
        with self.engine.as_owner() as snapshot:
            write_auditor(Path(path).absolute(), self.engine.keys, snapshot, given)

    def audit(self, name: str | None = None, *, sample: int | None = None) -> AuditReport:
        """Have the servers prove that they hold every cell, or a `sample` of so many, under the owner's own tags."""
        with self.engine.as_owner("inspect") as snapshot:
            only = None if name is None else snapshot.find(name)
            return audit(
                snapshot,
                self.engine.own_workers(),
                self.engine.keys.tags,
                owners=True,
                only=only,
                sample=sample,
            )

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
    ) -> Dataset[Number, NDArray[Any]]:
        """Encrypt and store a file (by its path), a numpy array, a frame or bytes.

        `name` defaults to the file's stem. `order` and `operand` say how an array is flattened, and for which side
        of a matrix product it is prepared. What was done to the input is logged to the logger "xcipher".
        """
        is_path = isinstance(data, str | os.PathLike)
        if name is None and not is_path:
            raise InputError("data that is not a file needs a name.")
        name, flattening = check_name(Path(data).stem if name is None else name), Flattening(order, operand)
        engine, keys = self.engine, self.engine.keys
        size = os.path.getsize(data) if is_path and os.path.isfile(data) else None
        if size and size > _LARGE_FILE:
            start_workers(engine.jobs, encryption.__name__)
        source = table.open_source(data, options or ReadOptions(), max_bits=keys.config.parameters.value_bits)
        with engine.as_owner("write") as snapshot:
            version = owner_writes.put(
                snapshot, engine.own_workers(), keys, name, source, flattening,
                overwrite=replace, allow_degraded=allow_degraded, input_bytes=size,
            )  # fmt: skip
        return Dataset(engine, version.manifest)

    def _read(
        self, name: str, read: Callable[[Schema, ReadStream], Read], *, repeatable: bool = True
    ) -> Read:
        with self.engine.as_owner() as snapshot:

            def attempt() -> Read:
                version = snapshot.require(name)
                with self.engine.decryption(snapshot, version) as reading:
                    return read(version.description.schema, partial(reading.stream, version.description))

            return snapshot.steadily(attempt, repeatable=repeatable)

    def get(self, name: str, *, columns: Sequence[str] | None = None) -> Any:
        """A table as a dict of lists (int, Decimal, str or None), an array as an ndarray, or bytes."""
        return self._read(name, partial(table.read_dataset, columns=columns))

    def export(self, name: str, file: PathLike | BinaryIO, *, columns: Sequence[str] | None = None) -> None:
        """Write a dataset in bounded memory, as CSV, TSV or .npy by the file's suffix. A path is whole or untouched."""
        is_path = isinstance(file, str | os.PathLike)
        suffix = Path(file).suffix if isinstance(file, str | os.PathLike) else ".csv"

        def write(schema: Schema, read_stream: ReadStream) -> None:
            with output_file(file, self.engine.folder.path) as out:
                table.write_dataset(schema, read_stream, out, columns=columns, suffix=suffix)

        self._read(
            name,
            write,
            repeatable=is_path and not (os.path.exists(str(file)) and not os.path.isfile(str(file))),
        )

    def refresh(
        self,
        name: str | None = None,
        *,
        allow_degraded: bool = False,
        order: str | None = None,
        operand: str | None = None,
        narrow: bool = False,
    ) -> None:
        """Encrypt one dataset anew, or all, in the newest format. Noise and depth start over.

        `narrow` also shrinks a separate evaluator's results to their real width, which that evaluator then learns.
        """
        engine, flattening = self.engine, Flattening(order, operand)
        if name is None and flattening != Flattening():
            raise InputError("--order and --operand need the name of a dataset.")
        for each in self.names() if name is None else [name]:
            with engine.as_owner("write") as snapshot:
                owner_writes.refresh(
                    snapshot, engine.own_workers(), engine.keys, partial(engine.decryption, snapshot), each, flattening,
                    narrow=narrow, allow_degraded=allow_degraded,
                )  # fmt: skip

    def remove(self, name: str) -> None:
        with self.engine.as_owner("write") as snapshot:
            owner_writes.remove(snapshot, name)

    def rollback(self, name: str, *, allow_degraded: bool = False) -> Dataset[Number, NDArray[Any]]:
        """Fall back on the newest version that can be recovered, and give up any newer one.

        Every server must answer, since one that is away may hold the newer version, unless `allow_degraded`.
        """
        tolerance = owner_writes.tolerance_for(allow_degraded)
        with (
            self.engine.as_owner("write") as snapshot,
            transaction(snapshot, name, "rollback", tolerance=tolerance) as change,
        ):
            if version := roll_back(snapshot, self.engine.own_workers(), change):
                log.warning(
                    f'"{name}" is back at version {version.manifest.rank}. `xcipher repair` gives it to every server.'
                )
            else:
                log.warning(f'the newest version of "{name}" can be recovered, so nothing was changed')
            return Dataset(self.engine, snapshot.find(name).require())

    def examine(self, result: bytes | PathLike, *, strict: bool = False) -> Answer:
        """Verify and decrypt what an evaluator computed, given as bytes or as the path of a file.

        `strict` refuses an answer that is stale or not verified.
        """
        what = "the result" if isinstance(result, bytes) else os.fspath(result)
        if not isinstance(result, bytes):
            if os.path.getsize(result) > 2 * MAX_RESULT_BYTES - 1:
                raise InputError(f"{what} is larger than any result.")
            result = Path(result).read_bytes()
        return revealing.reveal(self.engine, result, what, strict=strict)

    def reveal(self, result: bytes | PathLike, *, strict: bool = False) -> Value:
        """The value of `examine`. The rest is logged."""
        return self.examine(result, strict=strict).value
