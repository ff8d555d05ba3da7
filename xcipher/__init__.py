"""Recoverable storage of homomorphically encrypted data.

Start at `Vault`. Names load on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from xcipher.errors import (
    InputError,
    IntegrityError,
    RefusedError,
    StoreError,
    UnrecoverableError,
    WrongKeyError,
    XCipherError,
)

if TYPE_CHECKING:
    from xcipher.protocols.pir import Library
    from xcipher.protocols.psi import PsiReceiver, PsiSender, intersect
    from xcipher.repository.health.report import AuditReport, Report
    from xcipher.table.options import ReadOptions
    from xcipher.vault.auditor import Auditor
    from xcipher.vault.datasets import Dataset, EncryptedArray
    from xcipher.vault.engine import Answer
    from xcipher.vault.owner import Vault
    from xcipher.vault.psi import evaluate_psi_query, reveal_psi_result, store_psi_query
    from xcipher.vault.role import Evaluator

__all__ = [
    "Answer",
    "AuditReport",
    "Auditor",
    "Dataset",
    "EncryptedArray",
    "Evaluator",
    "InputError",
    "IntegrityError",
    "Library",
    "PsiReceiver",
    "PsiSender",
    "ReadOptions",
    "RefusedError",
    "Report",
    "StoreError",
    "UnrecoverableError",
    "Vault",
    "WrongKeyError",
    "XCipherError",
    "evaluate_psi_query",
    "intersect",
    "reveal_psi_result",
    "store_psi_query",
]

_HOMES = {
    "Answer": "vault.engine",
    "AuditReport": "repository.health.report",
    "Auditor": "vault.auditor",
    "Dataset": "vault.datasets",
    "EncryptedArray": "vault.datasets",
    "Evaluator": "vault.role",
    "Library": "protocols.pir",
    "PsiReceiver": "protocols.psi",
    "PsiSender": "protocols.psi",
    "ReadOptions": "table.options",
    "Report": "repository.health.report",
    "Vault": "vault.owner",
    "evaluate_psi_query": "vault.psi",
    "intersect": "protocols.psi",
    "reveal_psi_result": "vault.psi",
    "store_psi_query": "vault.psi",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'xcipher' has no attribute {name!r}")
        return getattr(import_module(f"xcipher.{_HOMES[name]}"), name)
