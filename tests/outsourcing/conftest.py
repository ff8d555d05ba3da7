from contextlib import ExitStack

import pytest

from tests.outsourcing.world import Server, frame, link_tree
from tests.vaults import clone
from xcipher import Vault
from xcipher.he import Decryptor


@pytest.fixture(scope="package")
def processes(tmp_path_factory):
    """Five servers, and a spare behind a relay."""
    with ExitStack() as stack:
        options = [{}] * 5 + [{"loss": 0}]
        yield [stack.enter_context(Server(tmp_path_factory.mktemp("server"), **each)) for each in options]


@pytest.fixture(scope="package")
def filled(processes, tmp_path_factory):
    """A vault with the table "t", and what each of its servers holds."""
    home = tmp_path_factory.mktemp("filled")
    for server in processes:
        server.reset()
    Vault.create(home / "vault", servers=[server.url for server in processes[:5]])
    Vault(home / "vault", jobs=1).put(frame(), "t")
    for index, server in enumerate(processes[:5]):
        link_tree(server.folder, home / str(index))
    return home


@pytest.fixture
def servers(processes, filled):
    """Empty and honest."""
    for server in processes:
        server.reset()
    return processes[:5]


@pytest.fixture
def spare(processes, servers):
    return processes[5]


@pytest.fixture
def vault(servers, filled, tmp_path):
    for index, server in enumerate(servers):
        link_tree(filled / str(index), server.folder)
    return clone(filled / "vault", tmp_path / "vault")


@pytest.fixture
def decrypted(monkeypatch):
    """Every ciphertext that reaches the secret key."""
    seen, decryptor = [], Decryptor._decrypt.func

    def spying(owner):
        decrypt = decryptor(owner) if "spied" not in vars(owner) else owner.spied
        owner.spied = decrypt
        return lambda ciphertext: seen.append(ciphertext) or decrypt(ciphertext)

    monkeypatch.setattr(Decryptor, "_decrypt", property(spying))
    return seen
