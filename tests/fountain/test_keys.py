import os
import stat

import pytest

from fountain import InputError, generate_key, load_key, save_key
from tests.fountain.helpers import KEY, OTHER_KEY

LINE = f"FALCON-KEY-1-{KEY.hex()}-91267e8a\n"


def test_keys_are_fresh():
    assert len({generate_key() for _ in range(20)}) == 20


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_key_file_is_private_and_never_replaced(tmp_path, monkeypatch, hard_links):
    def refuse(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", refuse)
    save_key(KEY, path := tmp_path / "key")
    with pytest.raises(InputError, match="already exists"):
        save_key(OTHER_KEY, path)
    assert path.read_text() == LINE and list(tmp_path.iterdir()) == [path]
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_key_that_appears_during_the_write_is_not_replaced(tmp_path, monkeypatch):
    path = tmp_path / "key"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_text(LINE))
    with pytest.raises(InputError, match="already exists"):
        save_key(OTHER_KEY, path)
    assert load_key(path) == KEY and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("text", [LINE.strip(), LINE.upper(), f" {LINE.strip()}\r\n\r\n"])
def test_a_key_survives_an_editor(tmp_path, text, encoding):
    (tmp_path / "key").write_bytes(text.encode(encoding))
    assert load_key(tmp_path / "key") == KEY


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not a key file"),
        (b"\xff\xfe\0" + bytes(range(256)) * 99, "not a key file"),
        (LINE.replace("0102", "0201").encode(), "damaged"),
        (LINE[:40].encode(), "damaged"),
        (2 * LINE.encode(), "damaged"),
        (LINE.replace("-1-", "-2-").encode(), "version 2"),
    ],
    ids=["empty", "binary", "mistyped", "cut", "two keys", "newer"],
)
def test_a_bad_key_file_is_named_and_not_shown(tmp_path, content, cause):
    (tmp_path / "key").write_bytes(content)
    with pytest.raises(InputError, match=cause) as raised:
        load_key(tmp_path / "key")
    assert "0304050607" not in str(raised.value)
