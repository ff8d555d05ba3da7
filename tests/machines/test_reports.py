"""Reports that can be believed, at a cost that junk does not raise."""

from collections import Counter

import pytest

from xcipher import StoreError, UnrecoverableError
from xcipher.stores import FolderStore


@pytest.fixture
def calls(monkeypatch):
    """Counts the store calls by method, and the listings of labels, of which a session has one for each server."""
    counts = Counter()

    def counting(method, original):
        def call(store, key, *rest):
            counts["roll calls" if key == "labels/" else method] += 1
            return original(store, key, *rest)

        return call

    for method in ("put", "get", "list", "delete"):
        monkeypatch.setattr(FolderStore, method, counting(method, getattr(FolderStore, method)))
    return counts


@pytest.mark.parametrize("reachable", [False, True], ids=["down", "empty mount points"])
@pytest.mark.parametrize("away", [3, 5])
def test_too_few_servers_are_never_an_empty_or_healthy_vault(cell, away, reachable):
    cell.a.put(b"data", "x")
    with cell.unmounted(*range(away), reachable=reachable):  # `b` is as it was backed up after `init`.
        for command in (cell.b.names, cell.b.refresh, cell.b.repair, lambda: cell.b.get("y")):
            with pytest.raises(UnrecoverableError, match=f"{away} of 5 servers"):
                command()
        report = cell.b.status()
        assert not report.recoverable and f"{away} of 5 servers" in report.error


@pytest.mark.parametrize(
    "key",
    [
        "manifests/{number:032x}",
        "versions/{number:032x}/1-00000000.manifest",
        "versions/{number:032x}/junk",
        "versions/{number:032x}/1-00000000.lock",
        "versions/{dataset}/{number}-00000000.manifest",
        "versions/{dataset}/{number}-00000000.lock",
        "versions/{dataset}/{number}-00000000.receipt",
    ],
)
def test_a_server_that_lists_junk_costs_little_and_is_reported(cell, key, calls):
    cell.a.put(b"data", "x")
    (folder,) = cell.stores[3].glob("*/versions/*")
    for number in range(2, 2002 if key.startswith("manifests") else 602):
        path = folder.parent.parent / key.format(number=number, dataset=folder.name)
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(b"junk")
    calls.clear()
    assert [server.state for server in cell.e.status().servers] == ["ok", "ok", "ok", "damaged", "ok"]
    with pytest.raises(StoreError, match=r"server 3 .*many manifests"):
        cell.e.repair()
    cell.b.put(b"new", "x", replace=True)
    assert cell.a.names() == ["x"] and cell.a.get("x") == b"new"
    assert calls.total() < 800


def test_ls_is_one_session_and_one_read_for_each_dataset(cell, calls):
    for number in range(10):
        cell.a.put(b"data", f"x{number}")
    calls.clear()
    assert len(cell.a.summaries()) == 10
    assert calls == {"roll calls": 5, "list": 10, "get": 10}


def test_the_store_calls_of_a_put_and_a_get(cell, calls):
    cell.a.put(b"data", "x")
    calls.clear()
    cell.a.put(b"new", "x", replace=True)
    assert calls == {"roll calls": 10, "list": 20, "get": 2, "put": 25, "delete": 25}
    calls.clear()
    cell.a.get("x")
    assert calls == {"roll calls": 5, "list": 5, "get": 7}


def test_a_report_shows_itself(cell):
    cell.a.put(b"data", "<b>&")
    assert repr(cell.a.check()) == "<Report: healthy, 1 dataset on 5 servers>"
    cell.wipe(1)
    report = cell.a.check()
    assert repr(report) == "<Report: in need of repair, 1 dataset on 5 servers, server 1 is lost>"
    assert "<td>&lt;b&gt;&amp;</td><td>ok</td><td>lost</td>" in report._repr_html_()
