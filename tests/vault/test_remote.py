"""Folders, chunk servers and S3 in one vault."""

import os
import shutil
import signal
import threading

import numpy as np
import pytest

from tests.stores.servers import rclone_s3
from tests.vaults import files, xcipher
from xcipher import Vault
from xcipher.demo.cluster import ServerProcess
from xcipher.stores import FolderStore

VALUES = np.arange(10_000)


def test_kinds_of_store_mix_and_credentials_stay_out_of_sight(tmp_path):
    with rclone_s3(tmp_path / "s3") as s3, ServerProcess(tmp_path / "chunks", loss=0.05) as chunks:
        stores = [
            tmp_path / "a",
            s3.url("one"),
            chunks.url,
            f"file://{tmp_path}/b",
            s3.url("two", "deep/down"),
        ]
        vault = Vault.create(tmp_path / "vault", servers=stores)
        vault.put(VALUES, "x")
        for folder in chunks.folder.glob("[!.]*"):
            shutil.rmtree(folder)
        for key in s3.client().find("one"):
            s3.client().rm_file(key)
        assert vault.evaluator().repair().rebuilt_shards == 2
        for folder in "ab":
            shutil.rmtree(tmp_path / folder)
        assert np.array_equal(vault.get("x"), VALUES)
        vault.repair()
        held = files(s3.folder) | files(chunks.folder)
    # Now three servers are gone, and the errors have the most to say.
    printed = xcipher(tmp_path, "status", "--json", expect=4)
    for secret in (s3.access_key, s3.secret_key, "secret%2F"):
        assert secret not in printed.stdout + printed.stderr
        assert not any(secret.encode() in data for data in held.values())


def test_a_read_does_not_wait_for_a_hung_server(quick_vault, monkeypatch):
    quick_vault.put(VALUES % 100, "x")
    released, get = threading.Event(), FolderStore.get

    def get_or_hang(store, key, limit):
        if store.path.name in "02":
            released.wait()  # for ever, unless the reads below return without it
        return get(store, key, limit)

    monkeypatch.setattr(FolderStore, "get", get_or_hang)
    try:
        assert np.array_equal(quick_vault.get("x"), VALUES % 100)
        assert quick_vault["x"].sum() == int((VALUES % 100).sum())
    finally:
        released.set()


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs POSIX signals")
def test_a_command_ends_although_a_real_server_is_frozen(tmp_path):
    with ServerProcess(tmp_path / "chunks") as chunks:
        vault = Vault.create(tmp_path / "vault", servers=[chunks.url, *(tmp_path / name for name in "abcd")])
        vault.put(VALUES, "x")
        os.kill(chunks.pid, signal.SIGSTOP)
        assert xcipher(tmp_path, "sum", "x").stdout == f"{VALUES.sum()}\n"
