"""Running tasks in parallel. Results do not depend on how many workers there are, or where."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from typing import Any, Protocol, Self

import cloudpickle
import numpy as np

from seqstan.errors import SeqstanError
from seqstan.parallel.base import JobLike, Output, Task
from seqstan.parallel.pools import LocalPool, Pool, WorkerDiedError
from seqstan.parallel.worker import Parcel, perform
from seqstan.software import release

TRIES = 3


class Cache(Protocol):
    def get(self, key: str, task: Task[Output]) -> Output | None: ...

    def put(self, key: str, task: Task[Output], output: Output) -> None: ...


class Runner:
    """`jobs` is the number of worker processes, and None is one per core.

    With a `scheduler` the tasks go to that Dask cluster, and the runner needs a `with` block.
    """

    def __init__(
        self, jobs: int | None = None, cache: Cache | None = None, scheduler: Any = None
    ) -> None:
        self.jobs, self._cache = jobs, cache
        self._pool: Pool = LocalPool(jobs)
        if scheduler is not None:
            from seqstan.parallel.cluster import ClusterPool

            self._pool = ClusterPool(scheduler)
        self._packed: tuple[JobLike, Parcel] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._pool.close()

    @property
    def workers(self) -> int:
        return self._pool.size()

    def map(
        self,
        task: Task[Output],
        job: JobLike,
        arguments: Sequence[Any],
        finished: Callable[[Any], None] = lambda argument: None,
    ) -> list[Output]:
        """`task(job, argument)` for each argument, in their order."""
        results: dict[int, Output] = {}
        cache = self._cache
        keys = [_key(task, job, argument) for argument in arguments] if cache else []
        for number, key in enumerate(keys):
            if cache and (saved := cache.get(key, task)) is not None:
                results[number] = saved
                finished(arguments[number])
        waiting = {i: argument for i, argument in enumerate(arguments) if i not in results}
        with closing(self._performed(task, job, waiting)) as performed:
            for number, result in performed:
                if cache:
                    cache.put(keys[number], task, result)
                results[number] = result
                finished(arguments[number])
        return [results[number] for number in range(len(arguments))]

    def _performed(
        self, task: Task[Output], job: JobLike, waiting: dict[int, Any]
    ) -> Generator[tuple[int, Output], None, None]:
        if self._pool.in_process:
            yield from ((number, task(job, argument)) for number, argument in waiting.items())
            return
        # Nobody knows which task a worker died of. But that one stays, and comes to the front.
        deaths: Counter[int] = Counter()
        while waiting:
            parcel = self._parcel(job)
            calls = [(number, task, parcel, argument) for number, argument in waiting.items()]
            try:
                for number, result in self._pool.run(perform, calls):
                    del waiting[number]
                    yield number, result
            except WorkerDiedError as error:
                deaths[first := min(waiting, default=-1)] += error.deaths
                if deaths[first] >= TRIES:
                    raise SeqstanError(self._keeps_dying(job, error)) from None

    def _parcel(self, job: JobLike) -> Parcel:
        # Dask and joblib would each pickle a user's module by its name, which a worker may lack.
        if self._packed is None or self._packed[0] is not job:
            self._packed = job, Parcel(cloudpickle.dumps(job), release())
        return self._packed[1]

    def _keeps_dying(self, job: JobLike, error: Exception) -> str:
        saved = " Finished work is saved, and the same command resumes." if self._cache else ""
        return (
            f"Workers keep dying on the same task, at n = {job.n}: {error}. The usual causes are "
            "too little memory, which fewer jobs may cure, and a crash in the model's own code, "
            f"which --jobs 1 shows.{saved}"
        )


def _key(task: Task[Output], job: JobLike, argument: Any) -> str:
    text = json.dumps([job.signature, task.__name__, argument], default=_plain)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(value: Any) -> Any:
    """An array goes by its digest."""
    if isinstance(value, np.ndarray):
        return [value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()]
    return dict(value) if isinstance(value, Mapping) else value.item()
