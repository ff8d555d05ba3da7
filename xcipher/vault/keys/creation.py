"""Making a vault's folders. Each appears whole or not at all."""

import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

from xcipher.errors import InputError, RefusedError, StoreError
from xcipher.files import sync_folder, write_file
from xcipher.framing import digest
from xcipher.he import generate_keys, regenerate_evaluation_keys
from xcipher.he.backend import PUBLIC
from xcipher.layout import choose_layout
from xcipher.repository.labels import find_aliases
from xcipher.repository.records.envelope import public_key_of
from xcipher.repository.records.names import new_attempt
from xcipher.repository.roster import Roster, enrol, sign_roster
from xcipher.repository.servers import Servers, explain, failures, name_servers
from xcipher.repository.tasks import KEY
from xcipher.stores import parse_address
from xcipher.vault.keys.config import EVALUATOR, OWNER, PRIVATE, ROSTER_FILE, Config, locked
from xcipher.vault.keys.evaluator import Credentials
from xcipher.vault.keys.owner import DataKeys, OwnerKeys


@contextmanager
def building(folder: Path) -> Iterator[Path]:
    """A scaffold to fill, which then becomes `folder` in one step."""
    scaffold = folder.with_name(folder.name + ".part")
    shutil.rmtree(scaffold, ignore_errors=True)
    scaffold.mkdir(0o700)
    yield scaffold
    scaffold.rename(folder)
    sync_folder(folder.parent)


def _write_evaluator(
    vault: Path, owner: OwnerKeys, config: Config, keys: Iterable[tuple[str, bytes]]
) -> None:
    with building(vault / EVALUATOR) as folder:
        digests = {}
        for name, key in chain([(PUBLIC, owner.data.public)], keys):
            write_file(folder / f"{name}.key", KEY.prefix + key, PRIVATE)
            digests[name] = digest(key)
        Credentials.save(folder, owner.seal_for(secrets.token_bytes(32)), digests)
        config.save(folder)
        if (roster := vault / OWNER / ROSTER_FILE).exists():
            write_file(folder / ROSTER_FILE, roster.read_bytes(), PRIVATE)


def restore_evaluator(vault: Path, owner: OwnerKeys) -> None:
    with locked(vault, exclusive=True):
        if not (vault / EVALUATOR).exists():
            keys = regenerate_evaluation_keys(owner.config.parameters, owner.data.secret)
            _write_evaluator(vault, owner, Config.load(vault / OWNER), keys)


def create_vault(
    vault: Path, servers: int | Sequence[str], layout: str, depth: int, security: int, passphrase: str | None
) -> None:
    if isinstance(servers, str) or passphrase == "":
        raise InputError("servers are a number or a list of stores, and a passphrase is not empty.")
    chosen = choose_layout(layout, servers if isinstance(servers, int) else len(servers), depth, security)
    if isinstance(servers, int):
        addresses = tuple(f"servers/{index}" for index in range(servers))
    else:
        addresses = tuple(parse_address(str(address)) for address in servers)
    if len(set(addresses)) < len(addresses):
        raise InputError(
            "a store is listed twice. Each server needs its own, or one loss would count as two."
        )
    vault.mkdir(parents=True, exist_ok=True)
    with locked(vault, exclusive=True):
        if (vault / OWNER).exists() or (vault / EVALUATOR).exists():
            raise RefusedError(
                f"{vault} holds a vault already, and its keys are never overwritten. Pass another --vault."
            )
        if isinstance(servers, int):
            (vault / "servers").mkdir(exist_ok=True)
        keys, signing = generate_keys(chosen.parameters), secrets.token_bytes(32)
        data = DataKeys(chosen.parameters, secret=next(keys)[1], public=next(keys)[1])
        owner_key = public_key_of(signing).hex()
        config = Config(
            "", layout, depth, chosen.parameters, owner_key, digest(data.public), addresses
        ).identified()
        owner = OwnerKeys(config, data, signing)
        roster = sign_roster(owner.seal, new_attempt(1), addresses, moved=())
        _label_servers(Servers(config.id, config.addresses(vault)), roster)
        with building(vault / OWNER) as folder:
            owner.save(folder, passphrase)
            config.save(folder)
            write_file(folder / ROSTER_FILE, roster.sealed, PRIVATE)
        _write_evaluator(vault, owner, config, keys)


def _label_servers(servers: Servers, roster: Roster) -> None:
    if aliases := find_aliases(servers):
        raise InputError(f"the stores of {name_servers(aliases)} lead to the same place. Each needs its own.")
    if errors := failures(servers.ask(partial(enrol, servers.vault, roster))):
        raise StoreError(f"{explain(errors)}.\nEvery server must be reachable and writable to make a vault.")
