"""A store in an S3 bucket, with its own endpoint and credentials.

It uses s3fs for the connection and S3's own four requests for the work. The file system that s3fs builds
on them caches listings, reads without a bound, and reports a missing bucket as a missing file.
"""

import base64
import hashlib
import logging
import re
from importlib.util import find_spec
from typing import Any

from xcipher.errors import InputError, StoreError
from xcipher.stores.contract import Bytes
from xcipher.stores.keys import is_key
from xcipher.stores.retry import TransientError
from xcipher.stores.urls import FROM_ENVIRONMENT, describe, resolve_options, split_options

_CREDENTIALS = ("access_key", "secret_key", "session_token")
_OPTIONS = ("endpoint", "region", "profile", *_CREDENTIALS, *(n + FROM_ENVIRONMENT for n in _CREDENTIALS))
_LOCATION = re.compile(r"s3a?://([A-Za-z0-9][A-Za-z0-9._-]{1,254})(?:/([^@]*))?")
_ENDPOINT = re.compile(r"https?://(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:]+\])(?::[0-9]{1,5})?(?:/[\w./-]*)?")
_ADVICE = {
    "NoSuchBucket": "the bucket does not exist; create it, or correct the address",
    "AccessDenied": "access is denied; check the credentials and the bucket's policy",
    "InvalidAccessKeyId": "the server does not know the access key",
    "SignatureDoesNotMatch": "the server rejects the credentials",
    "ExpiredToken": "the session token has expired",
    "NoCredentialsError": "no credentials were found; add profile=, or access_key_env= and secret_key_env=",
    "ProfileNotFound": "the profile is not in the AWS configuration files",
}
_MAX_OBJECT_SIZE = 1 << 46
_PASSING = {"RequestTimeout", "SlowDown", "Throttling", "TooManyRequests", "BadDigest", "OperationAborted"}


class _NoSuchKeyError(StoreError):
    """There is no such object."""


class _PastTheEndError(StoreError):
    """The object ends before the range starts."""


def _parse(url: str) -> tuple[str, str, dict[str, str]]:
    """The bucket, the prefix of every key, and the options."""
    location, options = split_options(url, _OPTIONS)
    if not (match := _LOCATION.fullmatch(location)):
        raise InputError("an S3 address is s3://BUCKET/PREFIX?OPTIONS, with any credentials in the options")
    if "endpoint" in options and not _ENDPOINT.fullmatch(options["endpoint"]):
        raise InputError(f"the endpoint of s3://{match[1]} must be http://HOST:PORT or https://HOST:PORT")
    access, secret, token = ((n in options) + (n + FROM_ENVIRONMENT in options) for n in _CREDENTIALS)
    if access != secret or token > access or access + ("profile" in options) > 1:
        raise InputError(f"give {describe(url)} either a profile, or one access key and one secret key")
    if find_spec("s3fs") is None:
        raise InputError("s3:// needs the package s3fs; install X-Cipher with its `s3` extra")
    return match[1], "".join(f"{name}/" for name in (match[2] or "").split("/") if name), options


def canonical(url: str) -> str:
    bucket, root, _ = _parse(url)
    return f"s3://{bucket}/{root}".rstrip("/") + "".join(url.partition("?")[1:])


def _explained(error: Exception) -> Exception:
    """Our error for S3's. Only its code is kept: the text may repeat the access key."""
    response = getattr(error.__cause__ or error, "response", None)
    if not isinstance(response, dict):
        advice = _ADVICE.get(type(error).__name__)
        return StoreError(advice) if advice else error
    code = str(response.get("Error", {}).get("Code"))
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode", 500)
    if code == "NoSuchKey":
        return _NoSuchKeyError("the server answered NoSuchKey")
    if status == 416:
        return _PastTheEndError("the server answered InvalidRange")
    named = f" {code}" if re.fullmatch(r"(?:[A-Z]{1,3}[a-z]+)+", code) else ""
    kind = TransientError if status >= 500 or status == 429 or code in _PASSING else StoreError
    return kind(_ADVICE.get(code, f"the server answered {status}{named}"))


class S3Store:
    """Relies on `RetryingStore` to check keys, to retry, and to keep the library's errors in."""

    def __init__(self, address: str) -> None:
        self._bucket, self._root, options = _parse(address)
        options = resolve_options(options)
        from botocore.config import Config
        from s3fs import S3FileSystem

        # At DEBUG these log signed requests. They stay quiet unless someone asks for them by name.
        for logger in map(logging.getLogger, ("botocore", "aiobotocore", "s3fs")):
            if logger.level == logging.NOTSET:
                logger.setLevel(logging.WARNING)
        settings: dict[str, object] = {"retries": {"total_max_attempts": 1}, "read_timeout": 30}
        # Many S3 servers other than Amazon's store the framing of trailing checksums as data. Before 1.36,
        # botocore neither sent them nor knew this setting.
        if "request_checksum_calculation" in Config.OPTION_DEFAULTS:
            settings["request_checksum_calculation"] = "when_required"
        self._fs = S3FileSystem(
            endpoint_url=options.get("endpoint"),
            key=options.get("access_key"),
            secret=options.get("secret_key"),
            token=options.get("session_token"),
            profile=options.get("profile"),
            client_kwargs={"region_name": options.get("region")},
            config_kwargs=settings,
            skip_instance_cache=True,
        )
        self._fs.retries = 1

    def put(self, key: str, data: Bytes) -> None:
        # S3 has no rename and needs none: an object appears whole or not at all.
        # A bucket with Object Lock demands a checksum, and Content-MD5 is the one that every server knows.
        checksum = base64.b64encode(hashlib.md5(data, usedforsecurity=False).digest()).decode()
        self._request("put_object", Key=self._root + key, Body=bytes(data), ContentMD5=checksum)

    def get(self, key: str, limit: int, start: int = 0) -> bytes | None:
        from fsspec.asyn import sync

        span = {"Range": f"bytes={start}-{start + min(limit, _MAX_OBJECT_SIZE)}"} if start else {}
        try:
            response = self._request("get_object", Key=self._root + key, **span)
        except _NoSuchKeyError:
            return None
        except _PastTheEndError:
            return b""
        skip = 0 if response.get("ContentRange") else start  # HTTP lets a server ignore a range.
        value: bytes = sync(self._fs.loop, _read_at_most, response["Body"], skip, limit + 1)
        return value

    def list(self, prefix: str) -> dict[str, int]:
        sizes: dict[str, int] = {}
        position: dict[str, str] = {}
        while True:
            page = self._request("list_objects_v2", Prefix=self._root + prefix, **position)
            for entry in page.get("Contents", ()):
                key = entry["Key"].removeprefix(self._root)
                if key.startswith(prefix) and is_key(key):
                    sizes[key] = int(entry["Size"])
            if not page.get("IsTruncated"):
                return sizes
            position = {"ContinuationToken": page["NextContinuationToken"]}

    def delete(self, key: str) -> None:
        try:
            self._request("delete_object", Key=self._root + key)
        except StoreError:
            # Servers that keep objects in real folders fail on a key that is only the prefix of others.
            if self.get(key, 0) is not None:
                raise

    def _request(self, method: str, **arguments: object) -> Any:
        try:
            return self._fs.call_s3(method, Bucket=self._bucket, **arguments)
        except Exception as error:
            raise _explained(error) from None


async def _read_at_most(body: Any, skip: int, size: int) -> bytes:
    pieces = []
    try:
        while skip > 0 and (piece := await body.read(min(skip, 1 << 20))):
            skip -= len(piece)
        while size > 0 and (piece := await body.read(min(size, 1 << 20))):
            pieces.append(piece)
            size -= len(piece)
    finally:
        body.close()
    return b"".join(pieces)
