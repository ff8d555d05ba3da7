import hashlib
import itertools
from types import SimpleNamespace

import pytest

KEY = bytes(range(32))
OTHER_KEY = bytes(range(1, 33))


def noise(length, seed="message"):
    return hashlib.shake_128(str(seed).encode()).digest(length)


@pytest.fixture
def repeatable_salts(monkeypatch):
    """Different for every message and the same on every run, so that no test of a chance is flaky."""
    serial = itertools.count()
    source = SimpleNamespace(token_bytes=lambda size: noise(size, next(serial)))
    monkeypatch.setattr("fountain.packet.secrets", source)
