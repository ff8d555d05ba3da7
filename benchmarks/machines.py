"""Vaults that are quick to work with, and the folders of further machines that share their stores."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from unittest import mock

from xcipher import Evaluator, Vault
from xcipher.he import Parameters
from xcipher.layout import LAYOUTS

_RINGS = {"cell": (4096, [36, 36, 37]), "column": (8192, [43, 43, 44, 44, 44])}


def small_vault(path: Path, layout: str, servers: int | Sequence[str] = 5) -> Vault:
    """The smallest ring that is 128-bit secure and bears the layout's repairs. Values have 18 bits."""
    slots, primes = _RINGS[layout]
    kind, parameters = LAYOUTS[layout], Parameters.from_bits(slots, 20, primes)
    small = kind(5, replace(parameters, rotations=kind(5, parameters).rotations()))
    with mock.patch("xcipher.vault.keys.creation.choose_layout", lambda *_: small):
        Vault.create(path, layout=layout, servers=servers)
    return Vault(path, jobs=1)


def _copy(source: Path, target: Path, role: str) -> None:
    """Through hard links, since the product replaces files and never writes into them."""
    shutil.copytree(source / role, target / role, copy_function=os.link)


def another_evaluator(source: Path, target: Path) -> Evaluator:
    _copy(source, target, "evaluator")
    return Evaluator(target, jobs=1)


def another_owner(source: Path, target: Path) -> Vault:
    _copy(source, target, "evaluator")
    _copy(source, target, "owner")
    return Vault(target, jobs=1)
