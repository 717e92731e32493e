"""Running tasks in parallel. Results do not depend on how many workers there are."""

from collections.abc import Callable, Sequence
from typing import Any

from joblib import Parallel, delayed, parallel_config

from seqstan.simulation.job import Job
from seqstan.simulation.tasks import Arrays

Task = Callable[[Job, Any], Arrays]


class Runner:
    def __init__(self, jobs: int | None = None) -> None:
        """`jobs` is the number of worker processes. None is one per core."""
        self.jobs = jobs

    def map(
        self,
        task: Task,
        job: Job,
        arguments: Sequence[Any],
        finished: Callable[[Any], None] = lambda argument: None,
    ) -> list[Arrays]:
        """`task(job, argument)` for each argument, in their order."""
        results: dict[int, Arrays] = {}
        calls = (delayed(_numbered)(i, task, job, argument) for i, argument in enumerate(arguments))
        with parallel_config(backend="loky", inner_max_num_threads=1):
            parallel = Parallel(
                self.jobs or -1, return_as="generator_unordered", batch_size=1, max_nbytes=None
            )
            for number, result in parallel(calls):
                results[number] = result
                finished(arguments[number])
        return [results[number] for number in range(len(arguments))]


def _numbered(number: int, task: Task, job: Job, argument: Any) -> tuple[int, Arrays]:
    return number, task(job, argument)
