import logging
import subprocess
import sys
import traceback

import pytest

from fountain import generate_key, save_key
from tests.stores.servers import rclone_s3
from xcipher.errors import InputError, StoreError
from xcipher.stores import describe, new_store, parse_address


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with rclone_s3(tmp_path_factory.mktemp("s3")) as server:
        (server.folder / "bucket").mkdir()
        yield server


def everything_about(error):
    """All that a crash reporter could find, even in a context that `from None` hides."""
    text = ""
    while error is not None:
        text += repr(error) + "".join(traceback.format_exception(error))
        error = error.__cause__ or error.__context__
    return text


def test_relative_paths_work_from_any_directory(tmp_path, monkeypatch):
    home = tmp_path / "a b&c?d%20#é"
    home.mkdir()
    save_key(generate_key(), home / "k.key")
    monkeypatch.chdir(home)
    urls = ["shards", "./x/../shards/", "file://shards", "falcon://[::1]:7?key=k.key"]
    addresses = [parse_address(url) for url in urls]
    monkeypatch.chdir(tmp_path)
    assert addresses[:3] == [str(home / "shards")] * 3
    assert [parse_address(address) for address in addresses] == addresses
    assert describe(addresses[3]) == "falcon://[::1]:7"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "folder or a URL"),
        ("a\0b", "folder or a URL"),
        ("a" * 9000, "folder or a URL"),
        (__file__, "not a folder"),
        ("file://", "needs a path"),
        ("s3:/bucket?secret_key=HUSH", "starts with its kind"),
        ("nonesuch://user:HUSH@host", "no kind of store"),
        ("simplecache::memory://a", "chain of URLs"),
        ("s3://", "s3://BUCKET"),
        ("s3://ACCESS:HUSH@bucket", "s3://BUCKET"),
        ("s3://bucket?secret=HUSH", "unknown option"),
        ("s3://bucket?access_key=a&secret_key=x&HUSH", "NAME=VALUE"),
        ("s3://bucket?secret_key=HUSH", "one access key and one secret key"),
        ("s3://bucket?profile=p&access_key=a&secret_key=HUSH", "either a profile"),
        ("s3://bucket?endpoint=http://user:HUSH@127.0.0.1", "endpoint"),
        ("falcon://127.0.0.1:7?key=FALCON-READER-1-HUSH", "not the key itself"),
        ("falcon://127.0.0.1:7?key=absent&reader=HUSH", "key=FILE"),
        ("falcon://127.0.0.1:7?reader=HUSH", "not a reader's key"),
        ("falcon://127.0.0.1:7?reader=FALCON-READER-1-HUSH", "damaged"),
        ("falcon://127.0.0.1:7?reader=FALCON-READER-2-HUSH", "Upgrade"),
        ("falcon://127.0.0.1:7", "key=FILE"),
        ("falcon://127.0.0.1?key=absent", "HOST:PORT"),
        ("falcon://127.0.0.1:70000?key=absent", "HOST:PORT"),
        ("falcon://127.0.0.1:7?key=absent", "cannot read the key file"),
        ("falcon://127.0.0.1:7?key=FALCON-KEY-1-HUSH", "not the key itself"),
    ],
    ids=lambda text: text[-40:].replace("\0", ""),
)
def test_a_bad_address_is_refused_without_quoting_a_secret(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_address(url)
    assert "HUSH" not in everything_about(caught.value)


@pytest.mark.parametrize(
    ("address", "shown"),
    [
        ("/disk/a\x1b[2J", "/disk/a\\x1b[2J"),
        ("sftp://me:p@ss/word@host/a", "sftp://host/a"),
        ("sftp://me:pass?word@host/a", "sftp://..."),
        ("sftp://me:p@ss?word@host/a", "sftp://..."),
        ("s3://b/p?secret_key=s@t&endpoint=https://host:9000/&access_key=a", "s3://b/p at host:9000"),
        ("s3://b?secret_key=s%26endpoint=http://t&access_key=a", "s3://b"),
    ],
)
def test_describe_shows_no_credentials(address, shown):
    assert describe(address) == shown


def test_s3_without_s3fs_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(InputError, match="`s3` extra"):
        parse_address("s3://bucket")
    with pytest.raises(StoreError, match="`s3` extra"):
        new_store("s3://bucket").list("")


def test_opening_a_store_loads_no_driver():
    program = (
        "import sys; from xcipher.stores import new_store; before = set(sys.modules);"
        "[new_store(a) for a in ('/a', 's3://b', 'falcon://127.0.0.1:7?key=k', 'memory://a')];"
        "print(set(sys.modules) - before, {'fsspec', 's3fs', 'fountain'} & before)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set() set()\n"


def test_each_s3_store_has_its_own_endpoint_and_credentials(s3, tmp_path, monkeypatch):
    with rclone_s3(tmp_path, "OTHERACCESSKEY", "othersecretkey") as other:
        (other.folder / "bucket").mkdir()
        profiles = tmp_path / "credentials"
        profiles.write_text("[other]\naws_access_key_id=OTHERACCESSKEY\naws_secret_access_key=othersecretkey")
        monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(profiles))
        monkeypatch.setenv("ONE_ID", s3.access_key)
        monkeypatch.setenv("ONE_SECRET", s3.secret_key)
        urls = [
            f"s3://bucket/p?endpoint={s3.endpoint}&access_key_env=ONE_ID&secret_key_env=ONE_SECRET",
            f"s3://bucket/p/?endpoint={other.endpoint}&profile=other",
        ]
        addresses = [parse_address(url) for url in urls]
        for address, value in zip(addresses, (b"one", b"two"), strict=True):
            new_store(address).put("a", value)
        assert [(server.folder / "bucket/p/a").read_bytes() for server in (s3, other)] == [b"one", b"two"]
        assert s3.secret_key not in addresses[0]
    monkeypatch.delenv("ONE_SECRET")
    with pytest.raises(StoreError, match="secret_key_env names is not set"):
        new_store(addresses[0]).list("")


def test_s3_credentials_reach_no_error_log_or_repr(s3, caplog):
    caplog.set_level(logging.DEBUG)
    base = f"s3://bucket?endpoint={s3.endpoint}"
    new_store(s3.url("bucket")).put("logged", b"x")
    seen = ""
    for credentials in (
        "access_key=HUSHACCESSKEY&secret_key=HUSHsecretkey&session_token=HUSHtoken",
        f"access_key={s3.access_key}&secret_key=HUSHsecretkey",
        "access_key=HUSH%0Aaccess&secret_key=HUSHsecretkey",  # The HTTP library objects to this header.
    ):
        store = new_store(parse_address(f"{base}&{credentials}"))
        with pytest.raises(StoreError, match=r"s3://bucket at 127\.0\.0\.1") as caught:
            store.get("logged", 9)
        seen += repr(store) + everything_about(caught.value)
    assert "rejects the credentials" in seen
    for secret in ("HUSH", s3.access_key, s3.secret_key):
        assert secret not in seen + caplog.text
