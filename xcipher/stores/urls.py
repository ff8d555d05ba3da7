"""The URL syntax that remote stores share. Any part of a URL may be a credential, so errors quote none."""

import os
import re
from collections.abc import Collection
from urllib.parse import unquote

from xcipher.errors import InputError, StoreError

_SCHEME = re.compile(r"((?:[A-Za-z][A-Za-z0-9+._-]*::)*[A-Za-z][A-Za-z0-9+._-]*)://")
FROM_ENVIRONMENT = "_env"


def scheme_of(address: str) -> str:
    """The scheme in lower case, or "" for a path."""
    match = _SCHEME.match(address)
    return match[1].lower() if match else ""


def split_options(url: str, allowed: Collection[str] | None = None) -> tuple[str, dict[str, str]]:
    """Split `LOCATION?NAME=VALUE&...`. A `+` stays a `+`: S3 secrets are full of them."""
    location, _, query = url.partition("?")
    options: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        name, _, value = pair.partition("=")
        if not name.isidentifier() or not value or name in options:
            raise InputError(f"the options of {describe(url)} must be NAME=VALUE, each once, joined by '&'")
        if allowed is not None and name not in allowed:
            raise InputError(f"{describe(url)} has an unknown option; it takes {', '.join(allowed)}")
        options[name] = unquote(value, errors="surrogateescape")
    return location, options


def resolve_options(options: dict[str, str]) -> dict[str, str]:
    """Replace each `NAME_env=VARIABLE` by `NAME` with that variable's value."""
    resolved = {}
    for option, value in options.items():
        name = option.removesuffix(FROM_ENVIRONMENT)
        if name != option and not os.environ.get(value):
            # The variable goes unnamed: a slip of the shell puts the secret itself in its place.
            raise StoreError(f"the environment variable that its option {option} names is not set")
        resolved[name] = value if name == option else os.environ[value]
    return resolved


def describe(address: str) -> str:
    """The address with no credentials and no control characters, for messages."""
    if scheme := scheme_of(address):
        location, _, query = address.partition("://")[2].partition("?")
        if ":" in location and "@" in query and scheme != "falcon":
            location = "..."  # The `?` may be inside a password.
        address = f"{scheme}://{location.rpartition('@')[2]}"
        # Two S3 stores may differ in nothing but their endpoint.
        if endpoint := re.search(r"(?:^|&)endpoint=([^&]*)", query):
            address += " at " + re.split("[/?]", re.split("://|@", unquote(endpoint[1]))[-1])[0]
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in address)
