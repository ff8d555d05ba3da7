"""Real servers for tests, on loopback."""

import re
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote


@dataclass(frozen=True)
class S3Server:
    folder: Path
    endpoint: str
    access_key: str
    secret_key: str
    process: subprocess.Popen

    def client(self):
        from s3fs import S3FileSystem

        return S3FileSystem(
            endpoint_url=self.endpoint, key=self.access_key, secret=self.secret_key, use_listings_cache=False
        )

    def url(self, bucket, prefix=""):
        """The address of a store in `bucket`, which is created if need be."""
        self.client().makedirs(bucket, exist_ok=True)
        credentials = f"access_key={self.access_key}&secret_key={quote(self.secret_key, safe='')}"
        return f"s3://{bucket}/{prefix}?endpoint={self.endpoint}&{credentials}"


@contextmanager
def rclone_s3(home, access_key="TESTACCESSKEY1", secret_key="test+secret/key1"):
    """Run `rclone serve s3` on `home/buckets`. It caches folders, and spins if told not to: go through S3."""
    folder, log = home / "buckets", home / "rclone.log"
    folder.mkdir(parents=True)
    rclone = shutil.which("rclone", path=Path(sys.executable).parent) or "rclone"
    command = [rclone, "serve", "s3", folder, "--addr", "127.0.0.1:0", "--config", home / "rclone.conf"]
    command += ["--auth-key", f"{access_key},{secret_key}"]
    with log.open("wb") as output:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        deadline = time.monotonic() + 60
        while not (started := re.search(r"(http://127\.0\.0\.1:\d+)/", log.read_text())):
            assert process.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.05)
        yield S3Server(folder, started[1], access_key, secret_key, process)
    finally:
        process.kill()
        process.wait()
