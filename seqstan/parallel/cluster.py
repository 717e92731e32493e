"""The workers of a Dask cluster, as a pool. They need seqstan, and none of the user's files."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from multiprocessing import TimeoutError as TaskTimeoutError
from typing import Any

from joblib import Parallel
from joblib._dask import DaskDistributedBackend
from joblib._parallel_backends import SequentialBackend

from seqstan.errors import InputError, SeqstanError
from seqstan.parallel.pools import Calls, WorkerDiedError, as_finished

PATIENCE = "SEQSTAN_CLUSTER_TIMEOUT"
_DEFAULT_PATIENCE = 3600.0  # seconds, since workers may have to wait in a queue
_SECONDS_TO_CONNECT = 10


class ClusterPool:
    in_process = False

    def __init__(self, scheduler: Any) -> None:
        """`scheduler` is an address, a cluster or a client. A client is left open."""
        try:
            from distributed import Client
        except ImportError:
            raise InputError(
                "A scheduler needs Dask. Install it with: pip install 'seqstan[dask]'"
            ) from None
        self._patience = _patience()
        self._own = not isinstance(scheduler, Client)
        if not (scheduler and isinstance(scheduler, str | Client)) and not hasattr(
            scheduler, "scheduler_address"
        ):
            raise InputError(f"scheduler = {scheduler!r}: give an address, as in tcp://HOST:8786.")
        try:
            self._client = (
                Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
                if self._own
                else scheduler
            )
        except (OSError, ValueError) as error:
            raise InputError(
                f"scheduler = {scheduler!r}: no Dask scheduler answers there ({error}). Start one "
                "with `dask scheduler`, and give the address that it prints."
            ) from None

    def size(self) -> int:
        """In processes, since the embedded engine makes one fit at a time in each."""
        return max(len(self._client.nthreads()), 1)

    def run(self, function: Callable[..., Any], calls: Calls) -> Iterator[Any]:
        from distributed import KilledWorker

        try:
            parallel = Parallel(
                -1,
                backend=_Backend(client=self._client),
                return_as="generator_unordered",
                batch_size=1,
                pre_dispatch=max(4 * self.size(), 64),  # enough for workers that join later
                timeout=self._patience,
            )
            yield from as_finished(parallel, function, calls)
        except KilledWorker as error:
            deaths = error.allowed_failures + 1
            raise WorkerDiedError("the scheduler gave up on it", deaths) from error
        except TaskTimeoutError:
            raise SeqstanError(
                f"The cluster has finished no task for {self._patience:g} s. Check that it has "
                f"workers, or set {PATIENCE} to more seconds."
            ) from None
        except _LostError as error:
            raise SeqstanError(f"The cluster did not finish a task: {error}.") from None

    def close(self) -> None:
        if self._own:
            self._client.close()


class _LostError(Exception):
    pass


class _Backend(DaskDistributedBackend):
    """joblib's own never hears of a task that the scheduler has given up on."""

    def effective_n_jobs(self, n_jobs: int) -> int:
        # With one worker, or none yet, joblib would run the tasks here instead.
        return max(sum(self.client.nthreads().values()), 2)

    def get_nested_backend(self) -> tuple[Any, None]:
        # joblib's own would have each worker open a client to the scheduler.
        return SequentialBackend(nesting_level=1), None

    def submit(self, func: Any, callback: Any = None) -> Future[Any]:
        future = super().submit(func, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    def retrieve_result_callback(self, out: Any) -> Any:
        if type(out).__name__ == "FutureCancelledError":
            raise _LostError(getattr(out, "reason", None) or "it was cancelled")
        return super().retrieve_result_callback(out)


def _patience() -> float:
    given = os.environ.get(PATIENCE)
    try:
        if (seconds := float(given or _DEFAULT_PATIENCE)) > 0:
            return seconds
    except ValueError:
        pass
    raise InputError(f"{PATIENCE} = {given!r}: give a number of seconds above 0.")
