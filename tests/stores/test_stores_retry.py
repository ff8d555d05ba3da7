import signal
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from tests.stores.servers import rclone_s3
from xcipher.errors import StoreError
from xcipher.stores import retry
from xcipher.stores.retry import Patience, RetryingStore, TransientError


def scripted(*outcomes, **patience):
    """A store whose `get` raises or returns each outcome in turn, and the outcomes not yet used."""
    remaining = list(outcomes)

    def get(key, limit, start):
        outcome = remaining.pop(0)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome() if callable(outcome) else outcome

    return RetryingStore("there", lambda: SimpleNamespace(get=get), Patience(**patience)), remaining


@pytest.fixture
def clock(monkeypatch):
    """The wrapper's clock, which only its pauses advance."""
    pauses = []
    monkeypatch.setattr(retry, "time", SimpleNamespace(sleep=pauses.append, monotonic=lambda: sum(pauses)))
    return pauses


def test_passing_failures_are_retried_after_growing_pauses(clock):
    store, _ = scripted(TransientError("busy"), ConnectionResetError(), TimeoutError(), b"value")
    assert store.get("a", 9) == b"value"
    for pause, middle in zip(clock, (0.1, 0.2, 0.4), strict=True):
        assert middle / 2 <= pause <= middle * 1.5


def test_a_lasting_failure_is_not_retried_and_does_not_shut_the_store(clock):
    store, _ = scripted(StoreError("the disk is full"), b"value")
    with pytest.raises(StoreError, match="there: the disk is full"):
        store.get("a", 9)
    assert store.get("a", 9) == b"value"


def test_after_giving_up_it_fails_fast_for_a_while(clock):
    store, remaining = scripted(*[TransientError("down")] * 4, b"value")
    for _ in range(2):
        with pytest.raises(StoreError, match="there: down"):
            store.get("a", 9)
        assert remaining == [b"value"]
    clock.append(Patience().rest + 0.01)
    assert store.get("a", 9) == b"value"


def test_a_hung_call_times_out_and_is_not_repeated():
    release = threading.Event()
    store, remaining = scripted(release.wait, b"value", timeout=0.1)
    with pytest.raises(StoreError, match="no answer"):
        store.get("a", 9)
    release.set()
    assert remaining[-1:] == [b"value"]


def test_a_large_value_gets_more_time():
    store, _ = scripted(lambda: time.sleep(0.3) or b"value", timeout=0.01)
    assert store.get("a", 10_000_000) == b"value"


def test_a_library_error_is_reduced_to_its_kind(clock):
    store, _ = scripted(*[RuntimeError("password HUSH")] * 4)
    with pytest.raises(StoreError, match=r"^there: no access \(RuntimeError\)$") as caught:
        store.get("a", 9)
    assert (caught.value.__cause__, caught.value.__context__) == (None, None)


def test_a_hung_server_does_not_hold_up_exit(tmp_path):
    program = """
import sys
from xcipher.errors import StoreError
from xcipher.stores.retry import Patience, RetryingStore
from xcipher.stores.s3 import S3Store

hung = S3Store(sys.argv[1])
hung._fs.config_kwargs["read_timeout"] = 3600
try:
    RetryingStore("hung", lambda: hung, Patience(timeout=1)).get("a", 1)
except StoreError as error:
    print(error)
"""
    with rclone_s3(tmp_path) as server:
        command = [sys.executable, "-c", program, server.url("bucket")]
        server.process.send_signal(signal.SIGSTOP)
        finished = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "hung: no answer within 1 s\n", "")
