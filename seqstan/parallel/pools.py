"""Where tasks run: what any pool of workers offers, and the pool on this machine."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, Protocol

from joblib import Parallel, delayed, effective_n_jobs, parallel_config

from seqstan.parallel.worker import start

Calls = Sequence[tuple[Any, ...]]


class WorkerDiedError(Exception):
    """`deaths` counts the tries that the pool itself has already made."""

    def __init__(self, cause: str, deaths: int = 1) -> None:
        super().__init__(cause)
        self.deaths = deaths


class Pool(Protocol):
    in_process: bool

    def size(self) -> int: ...

    def run(self, function: Callable[..., Any], calls: Calls) -> Iterator[Any]:
        """Each call's value, as it finishes."""

    def close(self) -> None: ...


class LocalPool:
    def __init__(self, jobs: int | None) -> None:
        self._jobs = jobs or -1
        self.in_process = self.size() == 1

    def size(self) -> int:
        with parallel_config(backend="loky"):
            return effective_n_jobs(self._jobs)

    def run(self, function: Callable[..., Any], calls: Calls) -> Iterator[Any]:
        watched = {"initializer": start, "initargs": (os.getpid(),)}
        with parallel_config(backend="loky", inner_max_num_threads=1, **watched):
            parallel = Parallel(
                self._jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None
            )
        try:
            yield from as_finished(parallel, function, calls)
        except BrokenExecutor as error:
            codes = str(error).partition("The exit codes of the workers are ")[2].split("\n")[0]
            cause = f"their exit codes were {codes}" if codes else str(error).split("\n")[0]
            raise WorkerDiedError(cause.rstrip(".")) from error

    def close(self) -> None:
        """joblib keeps the workers for the next run, and ends them when they have been idle."""


def as_finished(parallel: Parallel, function: Callable[..., Any], calls: Calls) -> Iterator[Any]:
    values = parallel(delayed(function)(*call) for call in calls)
    try:
        for value in values:  # noqa: UP028 (`yield from` would close it before the filter is set)
            yield value
    finally:
        with warnings.catch_warnings(action="ignore"):  # about the tasks that an error cancels
            values.close()
