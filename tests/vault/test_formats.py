"""Frozen vaults, which every later release must open whole. Never regenerate them.

They use the smallest ring that is still 128-bit secure, to stay small. Their keys protect nothing.
"""

import shutil
from decimal import Decimal
from fractions import Fraction

import pytest

from tests.vaults import ROOT, files, home, lose, rewrite
from xcipher import IntegrityError, Vault

SAMPLES = ROOT / "tests" / "samples" / "vault"
SHOP = {"price": [Decimal("1.5"), Decimal("-2.25"), 3]}
GRID = [[0, 1, 2], [3, 4, 5]]


@pytest.fixture(params=["pyfhel", "seal"])
def sample(request, tmp_path, monkeypatch):
    monkeypatch.setenv("XCIPHER_BACKEND", request.param)
    return lambda layout: Vault(shutil.copytree(SAMPLES / layout, tmp_path / layout), passphrase="sample")


@pytest.mark.parametrize("layout", ["cell", "column"])
def test_a_frozen_vault_opens(sample, layout):
    vault = sample(layout)
    assert vault.check().healthy
    assert vault["shop"].sum() == Decimal("2.25")
    lose(vault, 0, 2)
    assert vault.get("shop") == SHOP


def test_todays_repair_writes_the_frozen_bytes(sample):
    vault = sample("cell")
    lose(vault, 0, 3)
    vault.evaluator().repair()
    assert files(home(vault) / "servers") == files(SAMPLES / "cell" / "servers")
    assert vault.names() == ["grid", "shop"]  # A third has a tombstone.
    assert vault.get("grid").tolist() == GRID


def test_frozen_results_open(sample):
    vault = sample("cell")
    assert vault.reveal(SAMPLES / "mean.result") == Fraction(3, 4)
    assert vault.reveal(SAMPLES / "array.result").tolist() == GRID


def test_a_later_version_is_named_as_such(sample):
    config = home(vault := sample("cell")) / "owner" / "vault.json"
    rewrite(config, config.read_bytes().replace(b'"version": 1', b'"version": 2'))
    with pytest.raises(IntegrityError, match="later X-Cipher"):
        vault.check()
