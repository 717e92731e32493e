"""Roughly how long a design will take, from a timed sample of its own tasks."""

import time
from collections.abc import Callable

from seqstan.simulation.comparisons import kinds_of
from seqstan.simulation.effort import effort_for
from seqstan.simulation.fit_tasks import Request, fit_data_sets
from seqstan.simulation.job import Job
from seqstan.simulation.nested_cost import estimate_nested
from seqstan.simulation.simulator import planned_fits
from seqstan.simulation.trial_tasks import Span, Trial, simulate_trials

_FITS = 4
_LEAST_TRIALS = 40
# A search and its confirmation, in simulations at full effort. Anchors are coarse, except by MCMC.
_SIMULATIONS = {"surrogate": 3.0, "mcmc": 4.0}


def estimate_seconds(job: Job) -> float:
    """On one core, if the design's n is near the job's. With fixed sizes, an evaluation's."""
    spec, effort = job.spec, effort_for(job, "full")
    scenarios, predictive = list(spec.scenarios), spec.predictive_analyses
    simulations = _SIMULATIONS[spec.simulation.method]
    if spec.analyses.sizes:
        simulations = 1 + spec.calibrated
    if spec.simulation.method == "mcmc":
        return simulations * estimate_nested(job, scenarios, effort, predictive)[1]
    if len(spec.comparison_names) > 1:  # more scenarios and passes
        simulations *= 1.5
    # CmdStan's work is done in other processes, where this one's processor time does not see it.
    clock = time.process_time if job.engine == "embedded" else time.perf_counter

    def timed(task: Callable[..., object], argument: object) -> float:
        start = clock()
        task(job, argument)
        return clock() - start

    def fit_seconds(analysis: int) -> float:
        futures = effort.futures if analysis in predictive else 0
        settings = (effort.draws, effort.tolerance, futures)
        requests = [Request(Trial(scenarios[0], i, analysis), i, *settings) for i in range(_FITS)]
        return timed(fit_data_sets, requests) / _FITS

    trials = min(max(job.block_size, _LEAST_TRIALS), effort.trials)
    kinds, asked = kinds_of(spec, False, False), dict.fromkeys(range(spec.analyses.number))
    each_trial = timed(simulate_trials, Span(scenarios[0], 0, trials, kinds, asked)) / trials
    last = spec.analyses.number - 1
    at_last = effort.first_fits + effort.near_fits // 2
    fits = at_last * fit_seconds(last)
    if last:
        interim = max(predictive, default=last // 2)
        fits += (planned_fits(job, effort) - at_last) * fit_seconds(interim)
    return simulations * (effort.trials * len(scenarios) * each_trial + fits)
