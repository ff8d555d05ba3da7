"""Running the evaluator's tasks on Dask distributed."""

from typing import Any

from xcipher.errors import InputError, XCipherError
from xcipher.ops.site import Site, delivered_keys
from xcipher.pool import MAX_JOBS, Runner

try:
    import distributed
except ImportError:
    raise InputError("--scheduler needs Dask. Install X-Cipher with its `dask` extra.") from None

_CONNECT_SECONDS = 10


class _KeyDelivery(distributed.WorkerPlugin):  # type: ignore[misc]
    """Hands the evaluation keys to every worker once, also to those that join or restart later."""

    def __init__(self, keys: dict[str, bytes]) -> None:
        self.keys = keys

    def setup(self, worker: object) -> None:
        delivered_keys.update(self.keys)


def _plugin_names(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.worker_plugins)


def connect(address: str) -> Any:
    """TLS settings come from Dask's own configuration."""
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise XCipherError(f"cannot connect to the Dask scheduler at {address}: {error}") from None


def cluster_runner(client: Any, site: Site) -> Runner:
    if not isinstance(client, distributed.Client):
        raise InputError("executor must be a concurrent.futures.Executor or a Dask Client.")
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError:
        raise XCipherError("the Dask scheduler has no workers. Start one, then try again.") from None
    name = "xcipher-keys-" + "".join(digest[:8] for digest in site.key_digests.values())
    if name not in client.run_on_scheduler(_plugin_names):
        keys = {digest: site.key(key) or b"" for key, digest in site.key_digests.items()}
        client.register_plugin(_KeyDelivery(keys), name=name)
    # Not pure: a task's result depends on what the servers hold at the time.
    runner = Runner(max(1, min(sum(client.nthreads().values()), MAX_JOBS)), client.get_executor(pure=False))
    runner.worker_failures += (distributed.KilledWorker, ConnectionError, distributed.comm.CommClosedError)
    return runner
