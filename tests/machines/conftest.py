import shutil
from functools import cache

import pytest

from benchmarks.machines import small_vault
from tests.machines.sharing import Machines, link_tree
from tests.vaults import LAYOUTS, ROOT
from xcipher import Vault


@pytest.fixture(autouse=True)
def no_sync(monkeypatch):
    """Power is never cut here."""
    monkeypatch.setattr("xcipher.files.sync_file", lambda _: None)


@pytest.fixture(scope="session")
def new_machines(tmp_path_factory):
    """The stores' paths are signed, so every test of a layout starts afresh in the same place."""

    @cache
    def pristine(layout):
        home = tmp_path_factory.mktemp(layout) / "home"
        (home / "disks").mkdir(parents=True)
        small_vault(home / "a", layout, [str(home / "disks" / str(index)) for index in range(5)])
        return link_tree(home, home.with_name("pristine"))

    def make(layout):
        shutil.rmtree(home := pristine(layout).with_name("home"))
        return Machines(link_tree(pristine(layout), home))

    return make


@pytest.fixture(params=LAYOUTS)
def m(request, new_machines):
    return new_machines(request.param)


@pytest.fixture
def cell(new_machines):
    """For what does not depend on the layout."""
    return new_machines("cell")


@pytest.fixture(scope="session")
def unlocked_sample(tmp_path_factory):
    @cache
    def make(layout):
        home = shutil.copytree(ROOT / "tests/samples/vault" / layout, tmp_path_factory.mktemp("sample") / "v")
        Vault(home, passphrase="sample").set_passphrase(None)
        return home

    return make


@pytest.fixture(params=LAYOUTS)
def released(request, unlocked_sample, tmp_path):
    """A vault as X-Cipher 0.1 left it."""
    return Vault(link_tree(unlocked_sample(request.param), tmp_path / "released"), jobs=1)
