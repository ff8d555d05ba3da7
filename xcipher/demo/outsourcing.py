"""The demo's last scenes: a verified GROUP BY, an append, a server that lies, and a third party's audit."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from itertools import count
from pathlib import Path
from typing import Any

from xcipher.demo.cluster import ServerProcess
from xcipher.errors import IntegrityError
from xcipher.repository.shards import shard_key
from xcipher.vault.auditor import Auditor
from xcipher.vault.owner import Vault

_MOST_GROUPS, _LIAR = 12, 0


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _tamper(vault: Vault, name: str, column: str, server: ServerProcess) -> None:
    """Change one bit of a column's first cell, which the server will then compute on."""
    version = vault.engine.version(name)
    part = version.description.stored_parts[0]
    place, stripe = version.stripes_of(part.streams[part.table.column(column).stream][0].array)[0]
    path = server.folder / shard_key(vault.engine.config.id, place, _LIAR, stripe.shards[_LIAR])
    data = bytearray(path.read_bytes())
    data[stripe.codec(vault.engine.config.layout).cell_size // 2] ^= 1
    path.write_bytes(data)


def outsource(
    vault: Vault,
    name: str,
    plain: Mapping[str, list[Any]],
    column: str,
    servers: Sequence[ServerProcess],
    home: Path,
    tell: Callable[[str], None],
    first_step: int,
) -> None:
    """`plain` is the table in the clear, and `column` one of its numbers. Raises if an answer differs."""
    steps, rows = count(first_step), len(plain[column])
    texts = (key for key, cells in plain.items() if isinstance(next(iter(cells), None), str))
    key = next((key for key in texts if len(set(plain[key])) <= _MOST_GROUPS), None)
    if key is not None:
        vault.refresh(name, by=[key])
        selected = f"{_identifier(key)}, sum({_identifier(column)})"
        query = f"SELECT {selected} FROM {_identifier(name)} GROUP BY ALL ORDER BY ALL"
        answer = vault.sql(query, fetch=False, strict=True)
        expected: Counter[Any] = Counter()
        for group, value in zip(plain[key], plain[column], strict=True):
            expected[group] += value or 0
        totals = answer.column(1).to_pylist()
        if Counter(Decimal(total or 0) for total in totals) != Counter(map(Decimal, expected.values())):
            raise IntegrityError("the totals by group differ from the plaintext's.")
        listed = ", ".join(
            f"{group!s} {total}" for group, total in zip(answer.column(0).to_pylist(), totals, strict=True)
        )
        tell(f"{next(steps)}. The servers answer {query}, with a proof: {listed}.")
    if not rows:
        return
    vault.append(name, vault.get_arrow(name, rows=1))
    total = sum(Decimal(value or 0) for value in [*plain[column], plain[column][0]])
    tell(
        f"{next(steps)}. The first row is appended once more, as row {rows + 1:,}, and nothing else is encrypted again."
    )

    _tamper(vault, name, column, servers[_LIAR])
    tell(f"{next(steps)}. Server {_LIAR} now computes on a cell with one bit changed.")
    if vault[name].sum(column, strict=True) != total:
        raise IntegrityError("a false answer was accepted.")
    tell(f"   Its proof is rejected before anything is decrypted, and the sum is still exact: {total:f}.")

    vault.auditor(home / "third party")
    auditor = Auditor(home / "third party")
    accused = [server.index for server in auditor.audit().servers if server.state != "ok"]
    vault.repair()
    if accused != [_LIAR] or not (report := auditor.audit()).healthy:
        raise IntegrityError("the audit did not find just the damaged server.")
    tell(
        f"{next(steps)}. An auditor, who can read nothing, names server {_LIAR}. "
        f"After a repair, all {report.cells} cells pass."
    )
