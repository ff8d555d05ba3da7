"""How an exchange can fail."""

from fountain.errors import FountainError


class TransportError(FountainError):
    """The exchange did not finish. A request may or may not have been carried out."""


class NoAnswerError(TransportError):
    """The peer is silent, gone or busy. Trying again later may help."""


class TooLargeError(TransportError):
    """A message is past its receiver's limit."""


class RemoteError(TransportError):
    """The peer refused, and said why."""
