"""Every error that a user can cause. Each message names the cause and the way out."""

import re

_IN_PYTHON = "\nIn Python: "
_SHELL_TERMS = re.compile(r"`xcipher [a-z]+|(?<![\w'\"-])--[a-z][a-z-]*")
_COMMANDS = {"init": "Vault.create()", "ls": "vault.names()", "rm": "vault.remove()"}
_SWITCHES = (
    "replace",
    "allow_degraded",
    "accept_servers",
    "narrow",
    "strict",
    "population",
    "escape_formulas",
    "read_all",
    "fold_case",
)
_READING_SWITCHES = (
    "raw",
    "matrix",
    "no_header",
    "all_rows",
    "pad_rows",
    "keep_spaces",
    "no_quotes",
    "table",
)
_READING_VALUES = ("encoding", "delimiter", "decimal", "header_line", "missing", "text", "sheet")
_FLAGS = {
    **{name: f"{name}=True" for name in _SWITCHES},
    **{name: f"ReadOptions({name}=True)" for name in _READING_SWITCHES},
    **{name: f"ReadOptions({name}=...)" for name in _READING_VALUES},
    **{name: f"Vault.create({name}=...)" for name in ("depth", "layout", "security", "servers")},
    "scale": "ReadOptions(scales=...)",
    "skip_line": "ReadOptions(skip_lines=...)",
    "no_fetch": "fetch=False",
    "no_verify": "verify=False",
    "set": "values={...}",
    "vault": "the vault's path",
}


def _in_python(term: str, message: str) -> str:
    if term.startswith("`"):
        command = term.split()[1]
        return f"{term}` is {_COMMANDS.get(command, f'vault.{command}()')}"
    if term == "--replace" and re.search(r"--replace \w+=", message):
        return "--replace is repair({index: store})"
    name = term[2:].replace("-", "_")
    return f"{term} is {_FLAGS.get(name, f'{name}=...')}"


class XCipherError(Exception):
    """The operation failed. Nothing that was stored has been lost.

    `message` gives its advice in the command line's terms. `str` adds what those are called in Python.
    """

    exit_code = 1

    @property
    def message(self) -> str:
        return re.sub(f"{_IN_PYTHON}.*", "", super().__str__())  # It may quote another error.

    def __str__(self) -> str:
        terms = dict.fromkeys(_SHELL_TERMS.findall(self.message))
        advice = "; ".join(_in_python(term, self.message) for term in terms)
        return f"{self.message}{_IN_PYTHON}{advice}." if advice else self.message


class InputError(XCipherError):
    """A file, name or option cannot be used as given."""

    exit_code = 2


class RefusedError(XCipherError):
    """The answer might not be exact, or the step might lose data, so it was not attempted."""


class WrongKeyError(XCipherError):
    """The keys belong to another vault, or the passphrase is wrong."""


class IntegrityError(XCipherError):
    """Bytes failed verification, or are not in the format that they claim."""


class StoreError(XCipherError):
    """A server could not be reached, or could not do what it was asked."""


class UnrecoverableError(XCipherError):
    """Too few servers hold the data to bring it back."""

    exit_code = 4
