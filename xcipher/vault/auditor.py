"""The auditor's view of a vault."""

from pathlib import Path

from xcipher.errors import InputError
from xcipher.execute.pool import Runner
from xcipher.repository.health.audit import audit
from xcipher.repository.health.report import AuditReport
from xcipher.repository.records.names import DATASET_ID
from xcipher.vault.folder import VaultFolder
from xcipher.vault.keys.auditor import AuditorKeys
from xcipher.vault.keys.config import AUDITOR
from xcipher.vault.role import PathLike


class Auditor:
    """Challenges the servers. It reads only `auditor/`, sees no names, and can neither decrypt nor sign."""

    def __init__(self, path: PathLike) -> None:
        self._folder = VaultFolder(Path(path).absolute(), (AUDITOR,))
        self._config = self._folder.config()
        self._keys = AuditorKeys.load(self._folder.path / AUDITOR, self._config)

    def __repr__(self) -> str:
        return f"Auditor({str(self._folder.path)!r})"

    def audit(self, name: str | None = None, *, sample: int | None = None) -> AuditReport:
        """Challenge every cell, or a `sample` of so many. `name` is a dataset's id, as a report shows it."""
        if name is not None and not DATASET_ID.fullmatch(name):
            raise InputError(
                "an auditor sees no names. Give a dataset's id, as `xcipher audit` shows it, or none."
            )
        with self._folder.snapshot(self._keys.seal(self._config), "inspect") as snapshot:
            only = None if name is None else snapshot.look(name, thorough=True)
            key = self._keys.tags(self._config)
            return audit(snapshot, Runner(), key, owners=False, only=only, sample=sample)
