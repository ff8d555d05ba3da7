"""Rust panics as ordinary errors. voprf reports a false proof by one, and Rust prints it before Python sees it."""

import os
import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

_STDERR = 2
_PANIC_REPORT = re.compile(rb"\n?thread '.*' .*panicked at (?s:.*)")
_redirecting = threading.Lock()


@contextmanager
def panic_as_value_error() -> Iterator[None]:
    with _stderr_without_panic_report():
        try:
            yield
        except BaseException as error:
            if type(error).__name__ == "PanicException":  # It cannot be imported, and is no Exception.
                raise ValueError(str(error)) from None
            raise


@contextmanager
def _stderr_without_panic_report() -> Iterator[None]:
    """Hold back what the process writes to standard error, then pass on all that came before any panic."""
    with _redirecting, ExitStack() as stack:
        with suppress(OSError):  # With no standard error or no temporary folder, nothing is held back.
            original = stack.enter_context(open(os.dup(_STDERR), "wb", buffering=0))
            held = stack.enter_context(tempfile.TemporaryFile())

            def restore() -> None:
                os.dup2(original.fileno(), _STDERR)
                held.seek(0)
                if rest := _PANIC_REPORT.sub(b"", held.read()):
                    original.write(rest)

            stack.callback(restore)
            os.dup2(held.fileno(), _STDERR)
        yield
