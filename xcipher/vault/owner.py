"""The owner's view of a vault."""

import dataclasses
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
from xcipher.repository.health.audit import audit
from xcipher.repository.health.report import AuditReport
from xcipher.repository.health.rollback import roll_back
from xcipher.repository.records.names import check_name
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
from xcipher.vault.tables import changes
from xcipher.vault.tables.reader import streams_of
from xcipher.vault.tables.row_numbers import RowNumbers, row_spans

Read = TypeVar("Read")
OwnDataset = Dataset[Number, NDArray[Any]]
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
        by: Sequence[str] = (),
    ) -> OwnDataset:
        """Encrypt and store a file (by its path), a numpy array, a frame or bytes.

        `name` defaults to the file's stem. `order` and `operand` say how an array is flattened, and for which side
        of a matrix product it is prepared. `by` stores a table by groups, for `sql`. What was done to the input is
        logged to the logger "xcipher".
        """
        is_path = isinstance(data, str | os.PathLike)
        if name is None and not is_path:
            raise InputError("data that is not a file needs a name.")
        name, flattening = check_name(Path(data).stem if name is None else name), Flattening(order, operand)
        engine, keys = self.engine, self.engine.keys
        size = os.path.getsize(data) if is_path and os.path.isfile(data) else None
        if size and size > _LARGE_FILE:
            start_workers(engine.jobs, encryption.__name__)
        options = options or ReadOptions()
        options = dataclasses.replace(options, table=True) if by and is_path else options
        source = table.open_source(data, options, max_bits=keys.config.parameters.value_bits)
        with engine.as_owner("write") as snapshot:
            version = owner_writes.put(
                snapshot, engine.own_workers(), keys, name, source, flattening,
                overwrite=replace, allow_degraded=allow_degraded, input_bytes=size, by=by,
            )  # fmt: skip
        return Dataset(engine, version.manifest)

    def _read(
        self,
        name: str,
        columns: Sequence[str] | None,
        rows: RowNumbers | None,
        read: Callable[..., Read],
        *,
        repeatable: bool = True,
    ) -> Read:
        spans = None if rows is None else row_spans(rows)
        with self.engine.as_owner() as snapshot:

            def attempt() -> Read:
                with self.engine.decryption(snapshot, snapshot.require(name)) as decryption:
                    return read(*streams_of(decryption, columns, spans), columns=columns)

            return snapshot.steadily(attempt, repeatable=repeatable)

    def get(self, name: str, *, columns: Sequence[str] | None = None, rows: RowNumbers | None = None) -> Any:
        """A table as a dict of lists (int, Decimal, str or None), an array as an ndarray, or bytes.

        `rows` count from 1, as numbers or as text such as "5-9,20". They come in the table's order.
        """
        return self._read(name, columns, rows, table.read_dataset)

    def get_arrow(
        self, name: str, *, columns: Sequence[str] | None = None, rows: RowNumbers | None = None
    ) -> Any:
        """A table as a `pyarrow.Table`."""
        return self._read(name, columns, rows, table.read_arrow)

    def export(
        self,
        name: str,
        file: PathLike | BinaryIO,
        *,
        columns: Sequence[str] | None = None,
        rows: RowNumbers | None = None,
        escape_formulas: bool = False,
    ) -> None:
        """Write a dataset as CSV, TSV, Parquet or .npy, by the file's suffix. A path is whole or untouched."""
        path = Path(file) if isinstance(file, str | os.PathLike) else None

        def write(schema: Schema, read_stream: ReadStream, columns: Sequence[str] | None) -> None:
            with output_file(file, self.engine.folder.path) as out:
                suffix = path.suffix if path else ".csv"
                table.write_dataset(
                    schema, read_stream, out, columns=columns, suffix=suffix, escape_formulas=escape_formulas
                )

        self._read(
            name, columns, rows, write, repeatable=path is not None and (path.is_file() or not path.exists())
        )

    def sql(self, query: str, *, fetch: bool = True, verify: bool = True, strict: bool = False) -> Any:
        """Answer a SELECT in DuckDB's dialect, as a `pyarrow.Table`.

        Without `fetch`, refuses what totals by group cannot answer. `strict` refuses what cannot be verified.
        """
        # sqlglot and DuckDB are slow to import, and only SQL needs them.
        from xcipher.vault.sql import run_sql

        return run_sql(self.engine, query, fetch=fetch, verify=verify, strict=strict).table

    def explain(self, query: str) -> str:
        """What `sql` would run where, and the traffic to expect. No data is read."""
        from xcipher.vault.sql import explain_sql

        return str(explain_sql(self.engine, query))

    def append(
        self, name: str, data: Any, *, options: ReadOptions | None = None, allow_degraded: bool = False
    ) -> OwnDataset:
        """Add the rows of a file or a frame to a table. Columns are matched by name."""
        version = changes.append(
            self.engine, name, data, options or ReadOptions(), allow_degraded=allow_degraded
        )
        return Dataset(self.engine, version.manifest)

    def update(
        self,
        name: str,
        data: Any = None,
        *,
        key: str | None = None,
        row: int | None = None,
        values: Mapping[str, object] | None = None,
        options: ReadOptions | None = None,
        allow_degraded: bool = False,
    ) -> OwnDataset:
        """Set `values` in one `row`, counted from 1; or the columns of `data` in the rows that its `key` finds."""
        if data is None and key is None and row is not None:
            version = changes.update_row(self.engine, name, row, values or {}, allow_degraded=allow_degraded)
        elif data is not None and key is not None and row is None and values is None:
            version = changes.update_by_key(
                self.engine, name, data, key, options or ReadOptions(), allow_degraded=allow_degraded
            )
        else:
            raise InputError(
                "an update takes either --row N with --set COLUMN=VALUE, or a file with --key COLUMN."
            )
        return Dataset(self.engine, version.manifest)

    def delete(self, name: str, rows: RowNumbers, *, allow_degraded: bool = False) -> OwnDataset:
        """Remove rows from a table. Their values stay on the servers, encrypted, until `compact`."""
        return Dataset(
            self.engine, changes.delete(self.engine, name, rows, allow_degraded=allow_degraded).manifest
        )

    def compact(self, name: str, *, allow_degraded: bool = False) -> OwnDataset:
        """Store a table as it is now, and delete the values that were overwritten or deleted."""
        return Dataset(
            self.engine, changes.compact(self.engine, name, allow_degraded=allow_degraded).manifest
        )

    def drop(self, name: str, column: str, *, allow_degraded: bool = False) -> OwnDataset:
        """Remove a column from a table, which is compacted too."""
        return Dataset(
            self.engine, changes.drop(self.engine, name, column, allow_degraded=allow_degraded).manifest
        )

    def refresh(
        self,
        name: str | None = None,
        *,
        allow_degraded: bool = False,
        order: str | None = None,
        operand: str | None = None,
        narrow: bool = False,
        by: Sequence[str] | None = None,
    ) -> None:
        """Encrypt one dataset anew, or all, in the newest format. Noise and depth start over.

        `narrow` also shrinks a separate evaluator's results to their real width, which that evaluator then learns.
        `by` stores a table by other groups, or if it is empty in plain order.
        """
        engine, flattening = self.engine, Flattening(order, operand)
        if name is None and (flattening != Flattening() or by is not None):
            raise InputError("--order, --operand and --by need the name of a dataset.")
        for each in self.names() if name is None else [name]:
            with engine.as_owner("write") as snapshot:
                owner_writes.refresh(
                    snapshot, engine.own_workers(), engine.keys, partial(engine.decryption, snapshot), each, flattening,
                    narrow=narrow, by=by, allow_degraded=allow_degraded,
                )  # fmt: skip

    def remove(self, name: str) -> None:
        with self.engine.as_owner("write") as snapshot:
            owner_writes.remove(snapshot, name)

    def rollback(self, name: str, *, allow_degraded: bool = False) -> OwnDataset:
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
