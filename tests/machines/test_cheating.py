"""An evaluator that signs what it has no right to, or errs. It has its own folder, and can write to every store."""

import json
import logging
import random
import shutil
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.machines import another_owner
from tests.vaults import files, home, rewrite, table, xcipher
from xcipher import IntegrityError, RefusedError, UnrecoverableError
from xcipher.framing import Format
from xcipher.repository.ledger import Ledger
from xcipher.repository.locks import RECEIPT, Note, seal_note
from xcipher.repository.records.manifest import MANIFEST, seal_manifest
from xcipher.repository.records.names import Rank, dataset_id, version_folder
from xcipher.repository.shards import Held, ShardIO

OWN = {"a": [10, 20, 30]}


def seal_of(evaluator):
    with evaluator.engine.snapshot() as snapshot:
        return snapshot.seal


def plant(m, dataset, file, data):
    for store in m.stores:
        rewrite(store / version_folder(m.a.engine.config.id, dataset) / file, data)


def other_arrays(m):
    """Leave whole shards of other values on the servers, as the public key could make. Returns their manifest."""
    held, helper = m.held(), another_owner(m.home / "a", m.home / "helper")
    (m.home / "other.csv").write_text("a\n1\n2\n3\n")
    helper.put(m.home / "other.csv", "t", replace=True)
    manifest = helper.engine.version("t").manifest
    for path in m.found("*.manifest") + m.found("*.receipt"):
        path.unlink()
    m.put_back(held)
    return manifest


def rescaled(meaning):
    schema = meaning.description.schema
    columns = (schema.columns[0].model_copy(update={"scale": 1}),)
    schema = schema.model_copy(update={"columns": columns})
    return replace(meaning, description=replace(meaning.description, schema=schema))


# Each gives an inventory, a meaning and a base, from the owner's manifest and one of other arrays.
FORGERIES = {
    "as data": lambda own, other: (other.inventory, other.meaning, None),
    "as a result": lambda own, other: (replace(other.inventory, computed=True), other.meaning, None),
    "as a result on the base": lambda own, other: (replace(other.inventory, computed=True), own.meaning, own),
    "other arrays on the base": lambda own, other: (other.inventory, own.meaning, own),
    "another scale": lambda own, other: (
        replace(own.inventory, attempt=other.attempt),
        rescaled(own.meaning),
        own,
    ),
    "a tombstone": lambda own, other: (replace(other.inventory, deleted=True), own.meaning, own),
    "a tombstone alone": lambda own, other: (replace(other.inventory, deleted=True), own.meaning, None),
}


def assert_ignored_and_reported(m, caplog, kept):
    """`a` has a ledger, and `b` has never seen the dataset."""
    for owner in (m.b, m.a):
        caplog.clear()
        assert owner.get("t") == OWN and "with no right to" in caplog.text
        assert not owner.check().healthy
    assert m.a.repair().healthy and set(kept) <= set(m.shards())
    assert m.a.get("t") == m.b.get("t") == OWN and m.b.check().healthy


@pytest.mark.parametrize("forgery", FORGERIES)
def test_a_forged_manifest_is_ignored_and_reported(m, forgery, caplog):
    table(m.a, **OWN)
    own, kept, seal = m.a.engine.version("t").manifest, m.shards(), seal_of(m.e)
    inventory, meaning, base = FORGERIES[forgery](own, other_arrays(m))
    dataset, attempt = inventory.dataset, inventory.attempt
    plant(m, dataset, f"{attempt}.manifest", seal_manifest(seal, inventory, meaning, base))
    plant(m, dataset, f"{attempt}.receipt", seal_note(seal, RECEIPT, Note(dataset, attempt)))
    assert_ignored_and_reported(m, caplog, kept)


@pytest.mark.parametrize("base", ["an older version", "its own manifest"])
def test_a_manifest_on_another_base_is_ignored_and_reported(cell, base, caplog):
    table(cell.a, a=[1, 2, 3])
    held, older = cell.held(), cell.a.engine.version("t").manifest
    cell.a.remove("t")
    table(cell.a, **OWN)
    kept, seal = cell.shards(), seal_of(cell.e)
    cell.put_back(held)
    if base == "its own manifest":
        inventory = replace(older.inventory, attempt="8-00000000")
        older = replace(older, sealed=seal_manifest(seal, inventory, older.meaning, None))
    forged = seal_manifest(seal, replace(older.inventory, attempt="9-00000000"), older.meaning, older)
    plant(cell, older.inventory.dataset, "9-00000000.manifest", forged)
    assert_ignored_and_reported(cell, caplog, kept)


def test_the_ledger_remembers_the_owners_data_when_all_trace_of_it_is_deleted(m):
    table(m.a, **OWN)
    for store in m.stores:
        shutil.rmtree(next(store.glob("*/versions")))
    m.b.put(np.array([1, 2, 3]), "source")
    (m.e["source"] + 0).save("t")
    (m.e["source"] + 0).save("t", replace=True)
    with pytest.raises(UnrecoverableError, match="newest manifest"):
        m.a.get("t")
    assert m.b.engine.version("t").manifest.inventory.computed  # Without a ledger it shows as a result.


def test_a_result_never_replaces_the_owners_data(cell):
    table(cell.a, **OWN)
    with pytest.raises(RefusedError, match="owner's data"):
        (cell.e["t"]["a"] + 1).save("t", replace=True)
    with pytest.raises(RefusedError, match="already"):
        cell.e["t"].derive("a", "a + 1")


def test_a_false_repair_counts_only_where_the_owners_shards_are_gone(m):
    """The cell layout takes no repair that differs from the signed bytes. The column layout must."""
    table(m.a, **OWN)
    own, kept, seal = m.a.engine.version("t").manifest, m.shards(), seal_of(m.e)
    other = other_arrays(m)
    segments = (replace(own.inventory.segments[0], repairs=other.inventory.segments[0].blob),)
    inventory = replace(other.inventory, segments=segments)
    plant(m, inventory.dataset, f"{other.attempt}.manifest", seal_manifest(seal, inventory, own.meaning, own))
    assert m.a.get("t") == m.b.get("t") == OWN and not m.a.check().healthy
    held = m.held()
    for path in kept:
        path.unlink()
    if m.a.settings["layout"] == "cell":
        with pytest.raises(UnrecoverableError):
            m.a.get("t")
    else:
        assert m.a.get("t") == {"a": [1, 2, 3]}
    m.put_back(held)
    assert m.a.repair().healthy and m.shards() == kept and m.a.get("t") == OWN


RANKS = [("1-1-0badf00d", False), ("2-1-0badf00d", False), ("2-0-0badf00d", True), ("2-0-0badf00d", False)]


def forge_format_1(vault, attempt, computed, servers):
    """Make "shop" mean ten times its values."""
    seal, kind = seal_of(vault.evaluator()), Format(MANIFEST.magic, "manifest")
    paths = sorted(home(vault).glob(f"servers/*/*/manifests/{dataset_id(seal.catalog_key, 'shop')}"))
    payload = json.loads(seal.unwrap(kind, paths[0].read_bytes(), seal.catalog_key, "it")[0])
    payload["description"]["schema"]["columns"][0]["scale"] -= 1
    forged = seal.wrap(
        kind, json.dumps(payload | {"attempt": attempt, "computed": computed}).encode(), seal.catalog_key
    )
    for path in paths[:servers]:
        rewrite(path, forged)


def shards_in(vault):
    return {path: data for path, data in files(home(vault) / "servers").items() if "shards" in path.parts}


def forget(vault):
    for ledger in home(vault).glob("*/versions.json"):
        ledger.unlink()


@pytest.mark.parametrize("fresh", [False, True], ids=["ledger", "fresh ledger"])
@pytest.mark.parametrize(("attempt", "computed"), RANKS)
def test_a_forged_manifest_of_format_1_is_ignored_and_reported(released, attempt, computed, fresh, caplog):
    shop, kept = released.get("shop"), shards_in(released)
    if fresh:
        forget(released)
    forge_format_1(released, attempt, computed, servers=4)
    assert released.get("shop") == shop and "with no right to" in caplog.text
    assert not released.check().healthy and released.repair().healthy
    assert released.get("shop") == shop and shards_in(released) == kept


@pytest.mark.parametrize(("attempt", "computed"), RANKS)
def test_with_every_copy_of_format_1_forged_the_ledger_refuses(released, attempt, computed):
    released.get("shop")
    kept = shards_in(released)
    forge_format_1(released, attempt, computed, servers=5)
    for command in (lambda: released.get("shop"), released.repair):
        with pytest.raises(UnrecoverableError):
            command()
    assert shards_in(released) == kept


def test_a_forgery_of_format_1_cannot_take_over_from_format_2(released, caplog):
    shop, old = released.get("shop"), files(home(released) / "servers")
    released.refresh("shop")
    for path, data in old.items():
        (home(released) / "servers" / path).parent.mkdir(exist_ok=True)
        rewrite(home(released) / "servers" / path, data)
    forge_format_1(released, "9-1-0badf00d", False, servers=5)
    forget(released)
    assert released.get("shop") == shop and not released.check().healthy
    assert released.repair().healthy and released.get("shop") == shop


def width(owner, name):
    version = owner.engine.version(name)
    return sum(
        version.array(array).bound << shift for shift, array in version.description.streams[0]
    ).bit_length()


def test_refresh_keeps_the_width_of_a_separate_evaluators_result(m):
    """Or the width would say how near the guess was."""
    m.a.put(np.array([900, 517, 3]), "salary")
    for role, name in ((m.e, "foreign"), (m.a, "own")):
        (2 * (role["salary"] - 516) * np.array([0, 1, 0])).save(name)
    (m.a["foreign"] + 0).save("laundered")
    declared = width(m.a, "foreign")
    for _ in range(2):
        m.a.refresh()
        assert (width(m.e, "foreign"), width(m.e, "laundered"), width(m.e, "own")) == (declared, declared, 2)
    m.a.refresh("foreign", narrow=True)
    assert width(m.e, "foreign") == 2 < declared and m.a.get("foreign").tolist() == [0, 2, 0]


def test_an_evaluator_cannot_claim_a_result_through_its_ledger(cell):
    cell.a.put(np.array([900, 517]), "salary")
    (cell.b["salary"] * np.array([0, 1]) - np.array([0, 516])).save("probe")
    declared = width(cell.a, "probe")
    rewrite(cell.home / "a/evaluator/versions.json", (cell.home / "b/owner/versions.json").read_bytes())
    cell.a.refresh("probe")
    assert width(cell.a, "probe") == declared > 1


def test_an_evaluators_ledger_cannot_make_the_owner_forget_its_data(cell):
    table(cell.a, **OWN)
    ledger = Ledger([cell.home / "a/evaluator"])
    for dataset, record in ledger.records.items():
        ledger.note(dataset, replace(record, seen=Rank(9), deleted=True))
    ledger.save()
    assert cell.a.names() == ["t"] and not cell.a.check().healthy


def test_a_stale_result_names_its_query_and_warns(m, caplog):
    caplog.set_level(logging.INFO, "xcipher")
    table(m.a, **OWN)
    (2 * m.e["t"]["a"]).save("doubled")
    direct, indirect = m.e["t"].sum("a"), m.e["doubled"].sum()
    m.e["t"].derive("b", "-a")
    m.b.refresh("t")
    assert m.a.examine(direct).stale == () and "stale" not in caplog.text
    assert 'from "t" at version 1' in caplog.text and "sum" in caplog.text
    m.b.put(np.array([1]), "t", replace=True)
    for result, value in ((direct, 60), (indirect, 120)):
        caplog.clear()
        answer = m.a.examine(result)
        assert (answer.value, answer.stale) == (value, ("t",)) and 'stale: "t"' in caplog.text
        with pytest.raises(RefusedError, match="stale"):
            m.a.reveal(result, strict=True)


def test_reveal_tells_of_staleness_on_stderr(cell):
    table(cell.a, **OWN)
    (cell.home / "result").write_bytes(cell.e["t"].sum("a"))
    cell.b.remove("t")
    done = xcipher(cell.home, "reveal", "result", "--vault", "a")
    assert done.stdout == "60\n" and '"t" at version 1' in done.stderr and "stale" in done.stderr
    assert not xcipher(cell.home, "reveal", "result", "--vault", "a", "--strict", expect=1).stdout


@pytest.mark.parametrize("verify", [False, True])
def test_a_bit_that_flips_in_memory_never_changes_a_sum(quick_vault, verify, monkeypatch):
    def fetch_and_flip(*arguments, **options):
        held = fetch(*arguments, **options)
        cells = held.cells.copy()
        if cells.size:
            cells.reshape(-1)[draw.randrange(cells.size)] ^= 1 << draw.randrange(8)
        return Held(cells, held.tags)

    x, draw, fetch, refused = quick_vault.put(np.arange(100), "x"), random.Random(0), ShardIO.fetch, 0
    monkeypatch.setattr(ShardIO, "fetch", fetch_and_flip)
    for _ in range(12):
        try:
            assert x.sum(verify=verify) == 4950
        except IntegrityError:
            refused += 1
    assert refused
