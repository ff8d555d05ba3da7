"""Every error that a user can cause. Each message names the cause and the way out."""


class XCipherError(Exception):
    """The operation failed. Nothing that was stored has been lost."""

    exit_code = 1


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
