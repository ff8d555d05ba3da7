"""Systems, file systems and S3 servers that differ from this machine's, played by stand-ins."""

import base64
import errno
import fcntl
import hashlib
import os
import stat
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from fountain import generate_key, save_key
from xcipher.errors import StoreError
from xcipher.execute import pool
from xcipher.stores import FolderStore, new_store

WRITERS = {
    "store": lambda folder: FolderStore(folder).put("a", b"value"),
    "fountain": lambda folder: save_key(generate_key(), folder / "a"),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(
    ("of_folders", "code", "succeeds"),
    [
        (True, errno.EINVAL, True),
        (True, errno.ENOTSUP, True),
        (True, errno.EIO, False),
        (False, errno.EINVAL, False),
    ],
)
def test_only_a_folder_may_lack_sync(write, of_folders, code, succeeds, tmp_path, monkeypatch):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode) is of_folders:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", fsync)
    if succeeds:
        write(tmp_path)
        assert os.listdir(tmp_path) == ["a"]
    else:
        with pytest.raises((StoreError, OSError), match=os.strerror(code)):
            write(tmp_path)


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize(
    ("code", "first_calls"), [(0, [51, 51]), (errno.ENOTSUP, [51, "fsync"]), (errno.EIO, [51])]
)
def test_macos_flushes_the_drive_where_it_can(write, code, first_calls, tmp_path, monkeypatch):
    calls = []

    def control(descriptor, command):
        calls.append(command)
        if code:
            raise OSError(code, os.strerror(code))

    with monkeypatch.context() as macos:
        macos.setattr(sys, "platform", "darwin")
        macos.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        macos.setattr(fcntl, "fcntl", control)
        macos.setattr(os, "fsync", lambda _: calls.append("fsync"))
        if code == errno.EIO:
            with pytest.raises((StoreError, OSError)):
                write(tmp_path)
        else:
            write(tmp_path)
    assert calls[:2] == first_calls


def test_on_windows_a_worker_waits_on_its_parents_handle(monkeypatch):
    waited = []
    system = SimpleNamespace(
        SYNCHRONIZE="synchronize",
        INFINITE="for ever",
        OpenProcess=lambda access, _, process: (access, process),
        WaitForSingleObject=lambda *arguments: waited.append(arguments),
    )
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        windows.setitem(sys.modules, "_winapi", system)
        pool._await_end_of(os.getppid())
    assert waited == [(("synchronize", os.getppid()), "for ever")]


class LockedBucket(BaseHTTPRequestHandler):
    """It demands a checksum, as Object Lock does, and ignores ranges, as HTTP allows."""

    protocol_version = "HTTP/1.1"

    def do_PUT(self):
        value = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-MD5"] != base64.b64encode(hashlib.md5(value).digest()).decode():
            return self.reply(400, b"<Error><Code>InvalidRequest</Code></Error>")
        self.server.value = value
        return self.reply(200, b"")

    def do_GET(self):
        self.reply(200, self.server.value)

    def reply(self, status, body):
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def test_s3_with_object_lock_and_without_ranges():
    with ThreadingHTTPServer(("127.0.0.1", 0), LockedBucket) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            endpoint = f"http://127.0.0.1:{server.server_port}"
            store = new_store(f"s3://bucket?endpoint={endpoint}&access_key=TEST&secret_key=test")
            store.put("a", memoryview(b"0123456789"))
            assert [store.get("a", 2, start) for start in (0, 4, 20)] == [b"012", b"456", b""]
        finally:
            server.shutdown()
