"""Every error that a user can cause. Each message names the cause and the way out."""


class FountainError(Exception):
    """The operation failed. Nothing has been lost, and no partial output is left."""

    exit_code = 1


class InputError(FountainError):
    """A file, key or option cannot be used as given."""

    exit_code = 2


class WrongKeyError(FountainError):
    """There are packets, but none of them is authentic under this key."""


class DecodeError(FountainError):
    """Too few authentic packets to bring the message back."""

    exit_code = 4
