"""`check`: whether a spec is valid, and its model's simulator and Stan program agree."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from seqstan.errors import InputError
from seqstan.options import RunOptions, whole, with_settings
from seqstan.simulation.study import prepare_study
from seqstan.spec import SpecSource

if TYPE_CHECKING:
    from seqstan.checking.result import CheckResult

_REPLICATES = range(50, 100_001)
_ROUNDED = (
    "The model was checked on exact times. accrual.visit_every rounds them up, and the analysis "
    "takes them as they are recorded, so its hazards are a little low. A design's error rates "
    "include that."
)


def check(
    spec: SpecSource,
    overrides: Mapping[str, Any] | None = None,
    *,
    n: int | None = None,
    replicates: int = 200,
    engine: str | None = None,
    jobs: int | None = None,
    progress: bool = True,
) -> "CheckResult":
    """Calibrate the model by simulation, and estimate how long a design will take.

    A bad spec or a mistake in the model raises InputError. A disagreement gives a result whose
    `passed` is false. `n` is the size to try: by default the spec's own, or a modest one.
    `replicates` is the number of trials in each calibration, and more find subtler faults.
    """
    options, n, replicates = RunOptions(jobs, progress), whole(n), whole(replicates)
    for name, value in (("n", 1 if n is None else n), ("replicates", replicates)):
        if not hasattr(value, "__index__"):
            raise InputError(f"{name} = {value!r}: give a whole number.")
    if int(replicates) not in _REPLICATES:
        raise InputError(f"replicates = {replicates}: use {_REPLICATES[0]} to {_REPLICATES[-1]:,}.")
    study = prepare_study(spec, with_settings(overrides, engine))
    if study.spec.accrual and study.spec.accrual.visit_every:
        unrounded = prepare_study(study.spec, {"accrual.visit_every": None})
        study = replace(unrounded, warnings=(*study.warnings, _ROUNDED))
    from threadpoolctl import threadpool_limits

    from seqstan.checking.agreement import check_agreement
    from seqstan.checking.timing import estimate_seconds
    from seqstan.parallel.runner import Runner
    from seqstan.simulation.job import Job
    from seqstan.simulation.progress import Progress
    from seqstan.simulation.simulator import Simulator
    from seqstan.spec.verbs import typical_n

    if n is not None:
        study.spec.check_n("n", n)
    n = typical_n(study.spec) if n is None else int(n)
    runner = Runner(options.jobs)
    job = Simulator(Job(study.spec, study.model, study.program, study.engine, n), runner).job

    with Progress(options.progress) as display, threadpool_limits(1):
        result = check_agreement(job, int(replicates), runner, display)
        if result.passed:
            display.say("Timing a sample of the design's work")
        as_in_a_design = replace(job, training_engine=study.training_engine)
        seconds = estimate_seconds(as_in_a_design) if result.passed else None
    return replace(result, warnings=study.warnings + result.warnings, estimated_seconds=seconds)
