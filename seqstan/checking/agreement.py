"""Runs the experiments that a model allows."""

import time
from collections.abc import Callable, Sequence
from itertools import cycle, islice
from statistics import median
from typing import Any

import numpy as np

from seqstan.checking.completion import check_completion
from seqstan.checking.experiments import (
    BLOCK,
    Cases,
    Outcomes,
    from_interim,
    from_prior,
    from_scenario,
    problems,
)
from seqstan.checking.first_fit import UnavailableError, draw_prior, survey
from seqstan.checking.replicates import KnownTrial, replicate
from seqstan.checking.result import CheckResult
from seqstan.checking.verdict import INTERIM, MOST_FAILED, PRIOR, AllOutcomes, judge
from seqstan.parallel.runner import Runner
from seqstan.simulation.job import Job
from seqstan.simulation.progress import Progress, duration
from seqstan.trial.course import Batch

_LARGEST_SIZE = 1000
_RECOVERY_SIZE = 2000
_PILOT_PATIENCE = 3  # failed fits in the prior's first block, which a wide prior makes slow
_BLOCKS_AT_ONCE = 8
_TIMED_FITS = 5
_WORTH_SAYING = 5  # seconds


class _Fitter:
    """Makes trials and fits them one to a task, so that progress shows however slow a fit is."""

    def __init__(self, job: Job, runner: Runner, progress: Progress, planned: int) -> None:
        self._job, self._runner, self._progress, self._planned = job, runner, progress, planned
        self.rng = np.random.default_rng(job.spec.simulation.seed)
        self._seconds: list[float] = []
        self._done = self._step = 0

    def begin(self, label: str, fits: int, later: int) -> None:
        self._done, self._step = 0, fits
        self._progress.begin(label, fits, later)

    def make(self, function: Callable[..., Cases], blocks: Sequence[tuple[Any, ...]]) -> Cases:
        streams = self.rng.spawn(len(blocks))
        tasks = [(function, (*block, own)) for block, own in zip(blocks, streams, strict=True)]
        return [
            case for made in self._runner.map(_made, self._job, tasks) for case in made["cases"]
        ]

    def fit(self, cases: Cases) -> Outcomes:
        if 0 < (untimed := _TIMED_FITS - len(self._seconds)) < len(cases):
            return self.fit(cases[:untimed]) + self.fit(cases[untimed:])
        done: list[Any] = self._runner.map(_fitted, self._job, cases, self._advance)
        if untimed > 0:
            self._seconds += [task["seconds"] for task in done if task["seconds"]]
            if len(self._seconds) == _TIMED_FITS:
                self._say_how_long()
        return [task["outcome"] for task in done]

    def run(self, function: Callable[..., Cases], blocks: Sequence[tuple[Any, ...]]) -> Outcomes:
        parts = (blocks[i : i + _BLOCKS_AT_ONCE] for i in range(0, len(blocks), _BLOCKS_AT_ONCE))
        return [outcome for part in parts for outcome in self.fit(self.make(function, part))]

    def _advance(self, case: object) -> None:
        self._done += 1
        self._progress.update(self._done / self._step)

    def _say_how_long(self) -> None:
        each = median(self._seconds)  # a worker's first fit also loads the program
        if (seconds := each * self._planned / self._runner.workers) > _WORTH_SAYING:
            self._progress.say(
                f"The check makes up to {self._planned:,} fits of about {each:.2g} s each, so it "
                f"should take roughly {duration(seconds)}."
            )


def check_agreement(job: Job, replicates: int, runner: Runner, progress: Progress) -> CheckResult:
    """`replicates` is the number of trials in each calibration, and four times a recovery's."""
    spec, blocks = job.spec, -(-replicates // BLOCK)
    scenarios = sorted(spec.scenarios, key=lambda name: name not in ("null", "alternative"))[:2]
    each = max(blocks // 4, 1)
    calibration, recoveries = blocks * BLOCK, len(scenarios) * each * BLOCK
    fitter = _Fitter(job, runner, progress, 2 * calibration + recoveries)

    size = max(spec.analyses.sizes_at(job.n)[-1], 4)
    if spec.analyses.count == "time":
        size = round(job.course.planned_sizes()[-1]["total"])
    size = size if job.model.grouped else min(size, _LARGEST_SIZE)
    # Most of the data come after the interim, so that the simulator has the most say.
    sizes = (max(size // 5, min(size // 2, 40)), size)
    progress.say(f"Fitting a first trial of size {size}")
    first_fit = survey(job, sizes, scenarios[-1], fitter.rng)

    prior: Outcomes | str
    try:
        draws = draw_prior(job, first_fit, calibration, fitter.rng)
        fitter.begin(PRIOR, calibration, calibration + recoveries)
        prior = _prior_outcomes(fitter, draws, size, blocks)
    except UnavailableError as reason:
        prior = str(reason)
    interim: Outcomes | str = "the simulator reads parameters that the Stan program lacks"
    if first_fit.names is not None:
        fitter.begin(INTERIM, calibration, recoveries)
        turns = islice(cycle(scenarios), blocks)
        interim = fitter.run(from_interim, [(sizes, name, first_fit.names) for name in turns])
        if len(failed := problems(interim)) > len(interim) / 2:
            interim = f"Stan cannot fit such small interim data sets ({failed[0]})"

    if (
        isinstance(prior, str)
        and isinstance(interim, str)
        and spec.analyses.count not in ("events", "clusters")
    ):
        size = max(size, _RECOVERY_SIZE)  # recovery decides, so the data must outweigh the prior
    recovery = {}
    for name in scenarios:
        recoveries -= each * BLOCK
        fitter.begin(f"Recovery at {name}", each * BLOCK, recoveries)
        recovery[name] = fitter.run(from_scenario, [(size, name)] * each)
    completion = check_completion(job, scenarios, fitter.rng)
    return judge(job, AllOutcomes(prior, interim, recovery, size, completion))


def _made(job: Job, call: tuple[Callable[..., Cases], tuple[Any, ...]]) -> dict[str, Any]:
    function, arguments = call
    return {"cases": function(job, *arguments)}


def _fitted(job: Job, case: KnownTrial | str) -> dict[str, Any]:
    if isinstance(case, str):
        return {"outcome": case, "seconds": None}
    start = time.perf_counter()
    return {"outcome": replicate(job, case), "seconds": time.perf_counter() - start}


def _prior_outcomes(fitter: _Fitter, prior: Batch, size: int, blocks: int) -> Outcomes:
    first, *others = ((size, {k: v[i::blocks] for k, v in prior.items()}) for i in range(blocks))
    pilot, outcomes = fitter.make(from_prior, [first]), Outcomes()
    while len(outcomes) < len(pilot) and len(problems(outcomes)) < _PILOT_PATIENCE:
        outcomes += fitter.fit(pilot[len(outcomes) :][:_PILOT_PATIENCE])
    if len(problems(outcomes)) < _PILOT_PATIENCE:
        outcomes += fitter.run(from_prior, others)
        if len(problems(outcomes)) <= MOST_FAILED * len(outcomes):
            return outcomes
    raise UnavailableError(f"the prior gives data that cannot be fitted ({problems(outcomes)[0]})")
