"""put, get, remove and refresh, on both layouts."""

import os
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from tests.vaults import files, home, layout_of, lose, plug_in, server, shards, table, unplug
from xcipher import InputError, ReadOptions, RefusedError, StoreError, UnrecoverableError, Vault
from xcipher.repository.records import manifest
from xcipher.stores import FolderStore


def test_a_table_comes_back_cell_for_cell(vault, tmp_path):
    text = "zip,note,price,fine\n01234,NA,1.5,10.357019999999999\n99999,é,NA,0.1\n00001,x,-2.25,3\n"
    (tmp_path / "shop.csv").write_text(text)
    shop = vault.put(tmp_path / "shop.csv")
    assert (shop.kind, shop.shape, shop.columns) == ("table", (3, 4), ["zip", "note", "price", "fine"])
    lose(vault, 0, 2)
    vault.export("shop", tmp_path / "back.csv")
    assert (tmp_path / "back.csv").read_text() == text
    assert vault.get("shop", columns=["price"]) == {"price": [Decimal("1.5"), None, Decimal("-2.25")]}


def test_arrays_frames_and_bytes(vault):
    cube, blob = np.arange(24, dtype=np.int16).reshape(2, 3, 4), os.urandom(100_000)
    vault.put(cube, "cube")
    vault.put(blob, "blob")
    vault.put(pd.DataFrame({"a": [1.5, None], "b": ["x", "y"]}), "frame")
    assert vault.get("cube").dtype == cube.dtype and np.array_equal(vault.get("cube"), cube)
    assert vault.get("blob") == blob
    assert vault.get("frame") == {"a": [Decimal("1.5"), None], "b": ["x", "y"]}
    assert vault.names() == ["blob", "cube", "frame"]


def test_empty_inputs_have_defined_results(vault, tmp_path):
    for name, content in (("empty.csv", b""), ("header.csv", b"a,b\n")):
        (tmp_path / name).write_bytes(content)
        vault.export(vault.put(tmp_path / name).name, tmp_path / "back")
        assert (tmp_path / "back").read_bytes() == content
    assert vault["header"].sum("a") == 0
    assert vault["header"].mean("a") is None
    assert vault.check().healthy


def test_several_stripes_through_worker_processes(vault, monkeypatch):
    monkeypatch.setattr("xcipher.execute.pool._SECONDS_TO_START_WORKERS", -1)
    vault = Vault(home(vault), jobs=2)
    values = np.arange(2 * layout_of(vault).capacity + 1)
    assert vault.put(values, "long").sum() == int(values.sum())
    lose(vault, 4)
    vault.repair()
    lose(vault, 0, 1)
    assert np.array_equal(vault.get("long"), values)


def test_get_fetches_only_the_columns_asked_for(quick_vault, monkeypatch):
    table(quick_vault, a=[1, 2], b=[3, 4], c=["x", "y"])
    fetched, get = [], FolderStore.get
    monkeypatch.setattr(
        FolderStore, "get", lambda self, key, limit: fetched.append(key) or get(self, key, limit)
    )
    assert quick_vault.get("t", columns=["b"]) == {"b": [3, 4]}
    assert len([key for key in fetched if "/shards/" in key]) == 5


def test_put_replaces_only_when_asked(quick_vault):
    quick_vault.put(np.array([1]), "x")
    for again in ([1], [2]):
        with pytest.raises(RefusedError, match="--replace"):
            quick_vault.put(np.array(again), "x")
    quick_vault.put(np.array([3]), "x", replace=True)
    assert quick_vault.get("x").tolist() == [3]
    assert len(shards(quick_vault, 0)) == 1


def test_put_needs_every_server_unless_degraded(quick_vault):
    unplug(quick_vault, 1, 4)
    with pytest.raises(StoreError, match="--allow-degraded"):
        quick_vault.put(np.arange(9), "x")
    assert quick_vault.names() == []
    quick_vault.put(np.arange(9), "x", allow_degraded=True)
    plug_in(quick_vault, 1, 4)
    assert quick_vault.repair().rebuilt_shards == 2
    lose(quick_vault, 0, 2)
    assert quick_vault.get("x").tolist() == list(range(9))


def test_three_lost_servers_leave_no_output_file(vault, tmp_path):
    table(vault, a=[1, 2])
    lose(vault, 0, 2, 4)
    (out := tmp_path / "out").mkdir()
    with pytest.raises(UnrecoverableError, match=r'3 of 5 servers .* "t" \(servers 0, 2, 4\)'):
        vault.export("t", out / "back.csv")
    assert not list(out.iterdir())
    with pytest.raises(UnrecoverableError):
        vault["t"].sum("a")


def test_a_removed_dataset_does_not_return_with_a_server_that_was_away(quick_vault):
    quick_vault.put(np.arange(9), "x")
    unplug(quick_vault, 3)
    with pytest.raises(StoreError, match="not every part"):
        quick_vault.remove("x")
    plug_in(quick_vault, 3)
    assert quick_vault.names() == []
    quick_vault.remove("x")
    assert not any(shards(quick_vault, index) for index in range(5))
    with pytest.raises(InputError, match="no dataset"):
        quick_vault.remove("x")
    assert quick_vault.put(np.array([7]), "x").sum() == 7


@pytest.mark.parametrize("name", ["../x", "/etc/x", "a\\b", "..", "", "a\x1b[2J", "a\0", "x" * 201])
def test_names_cannot_be_paths(new_vault, name):
    vault = new_vault("cell")
    before = files(home(vault) / "servers")
    with pytest.raises(InputError, match="name"):
        vault.put(b"data", name)
    assert files(home(vault) / "servers") == before


def test_unusual_names_stay_apart(new_vault):
    vault = new_vault("cell")
    names = ["-rf", "Data", "[bold] x", "con", "data", "résumé 2024.v1"]
    for name in names:
        vault.put(name.encode(), name)
    assert vault.names() == names
    assert [vault.get(name).decode() for name in names] == names


def test_output_never_overwrites_the_keys(new_vault):
    vault = new_vault("cell")
    vault.put(b"data", "x")
    with pytest.raises(InputError, match="vault's own"):
        vault.export("x", home(vault) / "owner" / "secret.key")


def test_a_manifest_past_the_limit_is_neither_written_nor_read(new_vault, monkeypatch):
    vault = new_vault("cell")
    vault.put(b"data", "x")
    monkeypatch.setattr(manifest, "MAX_MANIFEST_BYTES", 100)
    with pytest.raises(InputError, match="in parts"):
        vault.put(b"data", "y")
    assert len(shards(vault, 0)) == 1
    with pytest.raises(UnrecoverableError):
        vault.get("x")


def test_a_stray_cell_is_named_when_its_column_is_summed(new_vault):
    stray = table(new_vault("cell"), a=[*range(20), "oops", 5], b=range(22))
    with pytest.raises(InputError, match=r"text because .*2[12]"):
        stray.sum("a")


def test_scale_makes_a_precise_column_computable(new_vault, tmp_path):
    (tmp_path / "p.csv").write_text("x,y\n10.357019999999999,1\n0.25,2\n")
    stored = new_vault("cell").put(tmp_path / "p.csv", options=ReadOptions(scales={"x": 3}))
    assert stored.sum("x") == Decimal("10.607")


def test_a_vault_can_be_moved(new_vault, tmp_path):
    vault = new_vault("cell")
    vault.put(b"data", "x")
    moved = Vault(home(vault).rename(tmp_path / "elsewhere"))
    assert moved.get("x") == b"data" and server(moved, 0).is_dir()
