"""Roles, keys, and what each party's files give away."""

import os
import shutil

import numpy as np
import pytest

from tests.vaults import clone, files, flip, home, lose, rewrite, table
from xcipher import Evaluator, InputError, IntegrityError, RefusedError, StoreError, Vault, WrongKeyError


def test_no_file_outside_owner_holds_a_secret_or_plaintext(vault):
    number = 123_456_789_012
    table(vault, salary_column=[number, 5], surname_column=["Oppenheimer", "Meitner"])
    vault["t"].derive("derived_column", "salary_column + 1")
    keys = vault.engine.keys
    secrets = [keys.signing, keys.signing.hex().encode(), keys.data.secret[200:232], keys.data.secret[-32:]]
    plaintext = [b"_column", b"Oppenheimer", str(number).encode(), number.to_bytes(8, "little")]
    held = files(home(vault) / "evaluator") | files(home(vault) / "servers")
    assert secrets[2] in (home(vault) / "owner" / "secret.key").read_bytes()  # The search can succeed.
    for path, data in held.items():
        assert not any(needle in data or needle in bytes(path) for needle in secrets + plaintext), path


def test_an_evaluator_works_with_owner_deleted(vault, tmp_path):
    table(vault, a=[1, 2, None], b=[4, 5, 6])
    (home(vault) / "owner").rename(tmp_path / "safe")
    lose(vault, 1)
    evaluator = Evaluator(home(vault))
    evaluator.repair()
    evaluator["t"].derive("c", "a + b")
    result = evaluator["t"].sum("c")
    assert not any(hasattr(evaluator, name) for name in ("get", "put", "reveal"))
    assert not hasattr(evaluator.engine, "keys")
    with pytest.raises(InputError, match="owner/"):
        Vault(home(vault))
    (tmp_path / "safe").rename(home(vault) / "owner")
    assert Vault(home(vault)).reveal(result) == 12


def test_a_lost_evaluator_folder_is_restored(quick_vault):
    table(quick_vault, a=[1, 2, 3])
    lose(quick_vault, 0)
    quick_vault.repair()
    shutil.rmtree(home(quick_vault) / "evaluator")
    lose(quick_vault, 1, 2)
    owner = Vault(home(quick_vault), jobs=1)
    assert owner.get("t") == {"a": [1, 2, 3]}
    assert owner.evaluator().repair().healthy
    assert owner["t"].sum("a") == 6


@pytest.mark.parametrize("name", ["rotation-0.key", "credentials.json", "vault.json"])
def test_a_damaged_evaluator_file_says_how_to_restore_it(new_vault, name, monkeypatch):
    vault = new_vault("cell")
    vault.put(np.arange(4), "x")
    flip(home(vault) / "evaluator" / name, 200)
    with pytest.raises(IntegrityError, match="Delete the evaluator/"):
        Vault(home(vault)).evaluator()["x"].sum(verify=False)


@pytest.mark.parametrize("swapped", [["owner"], ["owner/secret.key"], ["owner", "evaluator"]])
def test_another_vaults_keys_are_called_wrong(new_vault, template, swapped):
    vault = new_vault("cell")
    vault.put(np.arange(4), "x")
    for name in swapped:
        ours, theirs = home(vault) / name, template("cell", 1) / name
        if ours.is_dir():
            shutil.rmtree(ours)
            shutil.copytree(theirs, ours)
        else:
            rewrite(ours, theirs.read_bytes())
    with pytest.raises(WrongKeyError, match="wrong key"):
        Vault(home(vault)).get("x")


def test_another_vaults_arrays_and_results_are_refused(new_vault, template, tmp_path):
    vault, other = new_vault("cell"), clone(template("cell", 1), tmp_path / "other")
    ours, theirs = vault.put(np.arange(4), "x"), other.put(np.arange(4), "x")
    with pytest.raises(InputError, match="different vaults"):
        ours + theirs
    with pytest.raises(WrongKeyError, match="wrong key"):
        vault.reveal(other.evaluator()["x"].sum())


def test_keys_are_private_and_never_overwritten(new_vault):
    vault = new_vault("cell")
    before = files(home(vault) / "owner")
    with pytest.raises(RefusedError, match="never overwritten"):
        Vault.create(home(vault))
    assert files(home(vault) / "owner") == before
    for folder in ("owner", "evaluator"):
        assert {path.stat().st_mode & 0o777 for path in (home(vault) / folder).iterdir()} == {0o600}


def test_a_passphrase_locks_the_secret_key(tmp_path):
    vault = Vault.create(tmp_path / "v", passphrase="correct horse")
    vault.put(b"data", "x")
    assert (
        vault.engine.keys.data.secret[200:232] not in (tmp_path / "v" / "owner" / "secret.key").read_bytes()
    )
    for passphrase in (None, "wrong"):
        locked = Vault(tmp_path / "v", passphrase=passphrase)
        assert locked.check().healthy
        with pytest.raises(WrongKeyError, match="passphrase"):
            locked.get("x")
    assert Vault(tmp_path / "v", passphrase=lambda: "correct horse").get("x") == b"data"


def test_256_bit_security_is_reported_and_reloaded(tmp_path):
    made = Vault.create(tmp_path / "v", security=256)
    reopened = Vault(tmp_path / "v")
    assert made.settings == reopened.settings
    assert (reopened.settings["security"], reopened.settings["ring_degree"]) == (256, 16384)
    assert reopened.settings["modulus_bits"] <= 237  # the standard's limit for that degree
    x = reopened.put(np.arange(5), "x")
    assert x.dot(x) == 30


def test_init_checks_its_stores(tmp_path):
    folders = [tmp_path / str(index) for index in range(5)]
    with pytest.raises(InputError, match="twice"):
        Vault.create(tmp_path / "v", servers=[*folders[:4], folders[0]])
    with pytest.raises(StoreError, match="server 4"):
        Vault.create(tmp_path / "v", servers=[*folders[:4], tmp_path / "no" / "disk"])
    folders[4].symlink_to(folders[0])
    with pytest.raises(InputError, match="same place"):
        Vault.create(tmp_path / "v", servers=folders)
    assert os.listdir(tmp_path / "v") == ["lock"]


@pytest.mark.parametrize("writer", ["pyfhel", "seal"])
def test_a_vault_works_under_the_other_back_end(writer, tmp_path, monkeypatch):
    monkeypatch.setenv("XCIPHER_BACKEND", writer)
    Vault.create(tmp_path / "v").put(np.arange(5), "x")
    monkeypatch.setenv("XCIPHER_BACKEND", {"pyfhel": "seal", "seal": "pyfhel"}[writer])
    x = Vault(tmp_path / "v")["x"]
    assert x.dot(x) == 30
