"""Making keys. Each is a named run of bytes that either back end reads."""

from collections.abc import Callable, Iterator

from xcipher.he.backend import open_backend
from xcipher.he.parameters import Parameters

KeySource = Callable[[str], bytes | None]
"""Returns the verified key of that name, or None. Asked only when the key is first needed."""


def generate_keys(parameters: Parameters, *, relinearize: bool = True) -> Iterator[tuple[str, bytes]]:
    """Yield a new secret key, then its public key and the evaluation keys that `parameters` calls for."""
    return open_backend(parameters).generate_keys(parameters.rotations, relinearize)


def regenerate_evaluation_keys(
    parameters: Parameters, secret_key: bytes, *, relinearize: bool = True
) -> Iterator[tuple[str, bytes]]:
    """Always through seal-python: Pyfhel would silently make keys for a different secret."""
    from xcipher.he.seal_backend import Backend

    return Backend(parameters).switching_keys(secret_key, parameters.rotations, relinearize)
