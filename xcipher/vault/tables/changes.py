"""append, update, delete, compact and drop. Each is one transaction, and is never applied twice by a retry."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from xcipher import table
from xcipher.errors import InputError, RefusedError, StoreError
from xcipher.repository.records import buffers
from xcipher.repository.records.buffers import Entries, Indexes
from xcipher.repository.records.names import number_of
from xcipher.repository.servers import explain, name_servers
from xcipher.repository.snapshot import Snapshot
from xcipher.repository.transaction import ANCESTORS_KEPT, Transaction, transaction
from xcipher.repository.version import Version
from xcipher.table.options import ReadOptions
from xcipher.table.quoting import find_column, listed, quoted
from xcipher.table.vectors import Vector
from xcipher.vault.engine import OwnerEngine
from xcipher.vault.owner_writes import keyed_intent, tolerance_for
from xcipher.vault.tables.editor import TableEditor
from xcipher.vault.tables.inputs import Given, one_value, read_given
from xcipher.vault.tables.levels import LevelWriter
from xcipher.vault.tables.reader import TableReader, table_of
from xcipher.vault.tables.row_numbers import RowNumbers, row_numbers, row_spans

log = logging.getLogger("xcipher")


def _was_applied(snapshot: Snapshot, change: Transaction, intent: str) -> bool:
    """Whether this very command took effect before, and was cut short."""
    entry = change.entry
    if entry.was_cut_short(intent):
        return True
    ancestors = entry.require().inventory.ancestors
    oldest = number_of(ancestors[-1]) if len(ancestors) == ANCESTORS_KEPT else 0
    if forgotten := [
        a for a, each in entry.record.unfinished.items() if each == intent and number_of(a) < oldest
    ]:
        record = snapshot.ledger.records[entry.dataset]
        snapshot.ledger.note(
            entry.dataset,
            replace(record, unfinished={a: i for a, i in record.unfinished.items() if a not in forgotten}),
        )
        raise RefusedError(
            f'this command was cut short before, and "{entry.name}" has changed too often since to tell whether '
            "it took effect. Look at the table; running the command once more applies it."
        )
    return False


@contextmanager
def _editing(engine: OwnerEngine, snapshot: Snapshot, change: Transaction) -> Iterator[TableEditor]:
    with engine.decryption(snapshot, snapshot.require(change.name)) as decryption:
        yield TableEditor(
            TableReader(decryption), LevelWriter(snapshot.io, engine.own_workers(), engine.keys, change)
        )


def _once(
    engine: OwnerEngine,
    snapshot: Snapshot,
    name: str,
    what: Sequence[bytes],
    allow_degraded: bool,
    edit: Callable[[TableEditor], Version],
) -> Version:
    intent = keyed_intent(engine.keys, *what)
    with transaction(snapshot, name, intent, tolerance=tolerance_for(allow_degraded)) as change:
        version = snapshot.require(name)
        if _was_applied(snapshot, change, intent):
            log.warning(
                "this command was cut short before, after it had taken effect. It is not applied again."
            )
            inventory = version.manifest.inventory
            return change.commit(
                version.manifest.meaning, inventory.segments, computed=inventory.computed, reusing=version
            )
        table_of(version, by_rows=what[0] != b"drop", exact_repair=snapshot.layout.exact_repair)
        if what[0] != b"drop" and not version.manifest.is_data:
            raise RefusedError(f'"{name}" is a result. Change its inputs, and compute it again.')
        with _editing(engine, snapshot, change) as editor:
            return edit(editor)


def _with_file(
    engine: OwnerEngine, name: str, what: Sequence[bytes], data: object, options: ReadOptions, allow_degraded: bool,
    edit: Callable[[TableEditor, Given], Version],
) -> Version:  # fmt: skip
    """The file is read before the table is locked, since its content identifies the command."""
    with engine.as_owner("write") as snapshot:
        before = snapshot.steadily(lambda: snapshot.require(name))
        schema = table_of(before, by_rows=True, exact_repair=snapshot.layout.exact_repair)
        given = read_given(
            data, options, schema, before.description.expressions, snapshot.layout.parameters.value_bits
        )

        def checked(editor: TableEditor) -> Version:
            now = [(column.name, column.text) for column in editor.reader.schema.columns]
            if now[: len(schema.columns)] != [(column.name, column.text) for column in schema.columns]:
                raise RefusedError(f'another machine has just changed the columns of "{name}". Try again.')
            return edit(editor, given) if len(given) else editor.reader.version

        return _once(engine, snapshot, name, [*what, given.digest], allow_degraded, checked)


def append(
    engine: OwnerEngine, name: str, data: object, options: ReadOptions, *, allow_degraded: bool
) -> Version:
    def edit(editor: TableEditor, given: Given) -> Version:
        reader = editor.reader
        wanted = {
            n: c.name
            for n, c in enumerate(reader.schema.columns)
            if c.name not in reader.description.expressions
        }
        if lacking := [column for number, column in wanted.items() if number not in given.columns]:
            raise InputError(
                f"the rows lack the table's column {listed(lacking)}. Give it, with empty cells if need be."
            )
        addresses = reader.next_address + np.arange(len(given))
        return editor.apply(Entries.of(addresses, +1, editor.completed(given.columns, given.missing)))

    return _with_file(engine, name, [b"append"], data, options, allow_degraded, edit)


def _replace_rows(
    editor: TableEditor, addresses: Indexes, values: Mapping[int, Vector], missing: Mapping[int, str]
) -> Version:
    old = editor.reader.rows_at(addresses, range(len(editor.reader.schema.columns)))
    new = editor.completed({**old, **values}, missing)
    return editor.apply(buffers.merged([Entries.of(addresses, -1, old), Entries.of(addresses, +1, new)]))


def update_row(
    engine: OwnerEngine, name: str, row: int, values: Mapping[str, object], *, allow_degraded: bool
) -> Version:
    spans = row_spans([row])
    if not values:
        raise InputError("say what to change, with --set COLUMN=VALUE.")

    def edit(editor: TableEditor) -> Version:
        reader, columns = editor.reader, editor.reader.schema.columns
        given = {
            find_column(column, [each.name for each in columns]): value for column, value in values.items()
        }
        if derived := [
            columns[number].name for number in given if columns[number].name in reader.description.expressions
        ]:
            raise InputError(
                f"{listed(derived)} is derived, and follows its expression. Change what it is derived from."
            )
        parsed = {number: one_value(columns[number], value) for number, value in given.items()}
        missing = {number: value.strip() for number, value in given.items() if isinstance(value, str)}
        return _replace_rows(
            editor, reader.addresses(row_numbers(spans, name, reader.schema.rows)), parsed, missing
        )

    with engine.as_owner("write") as snapshot:
        return _once(
            engine,
            snapshot,
            name,
            [b"update", ascii((spans, sorted(values.items()))).encode()],
            allow_degraded,
            edit,
        )


def _spell_key(keys: Vector, index: int) -> str:
    value = keys.values[index]
    return quoted(value if keys.scale is None else format(table.from_fixed_point(value, keys.scale), "f"))


def _find_keys(reader: TableReader, number: int, keys: Vector) -> Indexes:
    """The number of the one row that has each key."""
    column = reader.schema.columns[number]
    scale = None if column.text else max(column.scale, keys.scale or 0)
    if not keys.present.all():
        raise InputError(f"row {keys.present.argmin() + 1} of the file has no {quoted(column.name)}.")
    wanted: dict[object, int] = {}
    for index, key in enumerate(keys.at_scale(scale).values.tolist()):
        if wanted.setdefault(key, index) != index:
            raise InputError(
                f"the key {_spell_key(keys, index)} is in the file twice, in rows {wanted[key] + 1} and {index + 1}."
            )
    found, start = np.full(len(keys), -1), 0
    for run in reader.column(number):
        for row, key in enumerate(run.at_scale(scale).values.tolist()):
            if key in wanted and run.present[row]:
                if found[index := wanted[key]] >= 0:
                    rows = f"{found[index] + 1} and {start + row + 1}"
                    raise InputError(
                        f"the key {_spell_key(keys, index)} is in the table twice, in rows {rows}."
                    )
                found[index] = start + row
        start += len(run)
    if (found < 0).any():
        raise InputError(
            f"no row has the key {_spell_key(keys, int(found.argmin()))} in column {quoted(column.name)}."
        )
    return found


def update_by_key(
    engine: OwnerEngine, name: str, data: object, key: str, options: ReadOptions, *, allow_degraded: bool
) -> Version:
    def edit(editor: TableEditor, given: Given) -> Version:
        number = find_column(key, [column.name for column in editor.reader.schema.columns])
        if number not in given.columns or len(given.columns) < 2:
            raise InputError(f"the file needs the column {quoted(key)}, and at least one to change.")
        rows = _find_keys(editor.reader, number, given.columns[number])
        order = np.argsort(rows)
        values = {each: vector[order] for each, vector in given.columns.items() if each != number}
        return _replace_rows(editor, editor.reader.addresses(rows[order]), values, given.missing)

    return _with_file(engine, name, [b"update", ascii(key).encode()], data, options, allow_degraded, edit)


def delete(engine: OwnerEngine, name: str, rows: RowNumbers, *, allow_degraded: bool) -> Version:
    spans = row_spans(rows)

    def edit(editor: TableEditor) -> Version:
        reader = editor.reader
        if not len(addresses := reader.addresses(row_numbers(spans, name, reader.schema.rows))):
            return reader.version
        return editor.apply(
            Entries.of(addresses, -1, reader.rows_at(addresses, range(len(reader.schema.columns))))
        )

    with engine.as_owner("write") as snapshot:
        return _once(engine, snapshot, name, [b"delete", repr(spans).encode()], allow_degraded, edit)


def drop(engine: OwnerEngine, name: str, column: str, *, allow_degraded: bool) -> Version:
    def edit(editor: TableEditor) -> Version:
        schema, description = editor.reader.schema, editor.reader.description
        dropped = schema.column(column).name
        if len(schema.columns) == 1:
            raise RefusedError(
                f'{quoted(dropped)} is the only column of "{name}". `xcipher rm` removes the table.'
            )
        users = [
            each
            for each in description.expressions
            if any(r.column == dropped for r in editor.formula(each).reads())
        ]
        if users:
            raise RefusedError(f"{listed(users)} is derived from {quoted(dropped)}. Drop that first.")
        if description.by:
            from xcipher.query.sql.grouping import by_columns

            if dropped in by_columns(description.by, schema):
                raise RefusedError(
                    f"the table is grouped by {quoted(dropped)}. Regroup it first, with `xcipher refresh --by`."
                )
        return editor.rewrite(without=schema.column(column).stream)

    with engine.as_owner("write") as snapshot:
        return _once(engine, snapshot, name, [b"drop", ascii(column).encode()], allow_degraded, edit)


def compact(engine: OwnerEngine, name: str, *, allow_degraded: bool) -> Version:
    """With nothing pending it still commits, which deletes the leftovers of an attempt that was cut short."""
    with (
        engine.as_owner("write") as snapshot,
        transaction(snapshot, name, "compact", tolerance=tolerance_for(allow_degraded)) as change,
    ):
        version = snapshot.require(name)
        table_of(version, by_rows=True, exact_repair=snapshot.layout.exact_repair)
        if not version.description.parts:
            inventory = version.manifest.inventory
            version = change.commit(
                version.manifest.meaning, inventory.segments, computed=inventory.computed, reusing=version
            )
        else:
            with _editing(engine, snapshot, change) as editor:
                version = editor.rewrite()
        if failed := change.errors | change.leftovers:
            remains = f'"{name}" is compacted, but old values remain'
            if len(failed) > tolerance_for(allow_degraded):
                raise StoreError(
                    f"{remains}, as {explain(failed)}.\nMend that, then run the command again or `xcipher repair`."
                )
            log.warning(f"{remains} on {name_servers(failed)} until `xcipher repair`.")
        return version
