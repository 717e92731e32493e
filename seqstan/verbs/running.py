"""What `design`, `evaluate` and `recalibrate` share: the set-up before, and the result after."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.verbs.study import Study

if TYPE_CHECKING:
    from seqstan.simulation.outcome import Simulation
    from seqstan.verbs.bench import Bench
    from seqstan.verbs.result import Result


@dataclass(frozen=True)
class RunOptions:
    """How to run. None of it changes the result."""

    jobs: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        if self.jobs is not None and (not isinstance(self.jobs, int) or self.jobs < 1):
            raise InputError(
                f"jobs = {self.jobs!r}: give 1 or more, or leave it out for all cores."
            )


def run(
    study: Study,
    work: Callable[["Bench"], dict[str, Any]],
    options: RunOptions,
    known: Iterable["Simulation"] = (),
) -> "Result":
    from threadpoolctl import threadpool_limits

    from seqstan.simulation.runner import Runner
    from seqstan.verbs.bench import Bench
    from seqstan.verbs.progress import Progress
    from seqstan.verbs.result import Result

    with Progress(options.progress) as progress, threadpool_limits(1):
        bench = Bench(study, Runner(options.jobs), progress, known)
        summary = work(bench)
    return Result(summary, study.spec, study.program.code, bench.simulations)
