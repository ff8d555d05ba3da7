"""`fountain send` and `fountain receive`."""

import os
import queue
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from fountain import InputError, generate_key, save_key
from fountain.transport import NoAnswerError, TooLargeError, TransportError, parse_address, receive, send
from fountain.transport.blocks import BLOCK_SIZE
from fountain.transport.relay import Relay

KEY = generate_key()
ANYWHERE = ("127.0.0.1", 0)


@pytest.fixture
def source(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "source").write_bytes(random.Random(1).randbytes(2 * BLOCK_SIZE + 5))
    return tmp_path / "source"


@contextmanager
def receiving(path, **options):
    addresses = queue.SimpleQueue()
    with ThreadPoolExecutor(1) as pool:
        outcome = pool.submit(receive, path, ANYWHERE, KEY, ready=addresses.put, **options)
        yield addresses.get(timeout=30), outcome


def test_the_commands_move_a_file_over_a_bad_link(source, tmp_path):
    save_key(KEY, tmp_path / "key")
    fountain, key, copy = (
        [sys.executable, "-m", "fountain"],
        ["--key", tmp_path / "key"],
        tmp_path / "in/copy",
    )
    with subprocess.Popen(
        [*fountain, "receive", "-o", copy, *key], stdout=subprocess.PIPE, text=True
    ) as receiver:
        try:
            address = parse_address(receiver.stdout.readline().strip())
            assert address[0] == "127.0.0.1"
            with Relay(address, loss=0.2, corruption=0.05, seed=1) as relay:
                to = f"127.0.0.1:{relay.address[1]}"
                subprocess.run([*fountain, "send", source, "--to", to, *key], check=True, timeout=120)
                assert copy.read_bytes() == source.read_bytes()  # Already, when the sender says so.
                assert receiver.wait(60) == 0
        finally:
            receiver.kill()
    assert os.listdir(copy.parent) == ["copy"]


@pytest.mark.parametrize("size", [0, BLOCK_SIZE])
def test_sizes_at_the_edges(source, tmp_path, size):
    os.truncate(source, size)
    with receiving(tmp_path / "in/copy") as (address, outcome):
        assert send(source, address, KEY) == outcome.result() == size
    assert (tmp_path / "in/copy").read_bytes() == source.read_bytes()


def test_a_broken_transfer_keeps_the_old_file_and_leaves_no_other(source, tmp_path):
    def cut_midway(datagram, _):
        return relay.counts.bytes_seen < 1.5 * BLOCK_SIZE

    (copy := tmp_path / "in/copy").write_bytes(b"old")
    with receiving(copy, overwrite=True, timeout=3) as (address, outcome):
        with Relay(address, tap=cut_midway) as relay, pytest.raises(NoAnswerError):
            send(source, relay.address, KEY, timeout=3)
        assert "no file was written" in str(outcome.exception())
    assert (os.listdir(copy.parent), copy.read_bytes()) == (["copy"], b"old")


def test_the_sender_learns_that_the_disk_is_full(source, tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with receiving(tmp_path / "in/copy") as (address, outcome):
        with pytest.raises(TransportError, match="No space left"):
            send(source, address, KEY)
        assert "No space left" in str(outcome.exception())
    assert os.listdir(tmp_path / "in") == []


def test_a_file_past_the_limit_is_refused(source, tmp_path):
    with receiving(tmp_path / "in/copy", limit=1000) as (address, outcome):
        with pytest.raises(TooLargeError):
            send(source, address, KEY)
        assert isinstance(outcome.exception(), TooLargeError)
    assert os.listdir(tmp_path / "in") == []


def test_bad_paths_fail_before_anything_is_sent(source, tmp_path):
    with pytest.raises(InputError, match="already exists"):
        receive(source, ANYWHERE, KEY)
    with Relay(ANYWHERE, loss=1) as nobody:
        for path in (tmp_path, tmp_path / "absent"):
            with pytest.raises(InputError, match="cannot read"):
                send(path, nobody.address, KEY)
    assert nobody.counts.seen == 0
