import pytest

from tests.changes.tables import Twin, make_rows
from xcipher.vault.tables import editor


@pytest.fixture(autouse=True)
def no_syncing(monkeypatch):
    """Power is never cut here, and syncing would take most of the time."""
    monkeypatch.setattr("os.fsync", lambda _: None)


@pytest.fixture
def twin(new_vault):
    return Twin(new_vault("cell"), make_rows(1, 20))


@pytest.fixture
def small_buffers(monkeypatch):
    monkeypatch.setattr(editor, "MAX_BUFFERED_ENTRIES", 8)
    monkeypatch.setattr(editor, "MIN_RETRACTIONS", 5)
