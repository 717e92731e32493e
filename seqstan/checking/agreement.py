"""Runs the experiments that a model allows."""

from collections.abc import Callable
from itertools import cycle, islice
from typing import Any

import numpy as np

from seqstan.checking.experiments import (
    BLOCK,
    Outcomes,
    from_interim,
    from_prior,
    from_scenario,
    problems,
)
from seqstan.checking.first_fit import FirstFit, UnavailableError, draw_prior, survey
from seqstan.checking.result import CheckResult
from seqstan.checking.verdict import INTERIM, MOST_FAILED, PRIOR, AllOutcomes, judge
from seqstan.parallel.runner import Runner
from seqstan.simulation.job import Job

_LARGEST_SIZE = 1000
_RECOVERY_SIZE = 2000
_PILOT_PATIENCE = 3


def check_agreement(
    job: Job,
    replicates: int,
    runner: Runner,
    begin: Callable[[str, float, float], None] = lambda label, work, later: None,
    update: Callable[[float], None] = lambda share: None,
) -> CheckResult:
    """`replicates` is the number of trials in each calibration, and four times a recovery's.

    `begin` and `update` are told of each step and of the share of it that is done.
    """
    spec, blocks = job.spec, -(-replicates // BLOCK)
    each = max(blocks // 4, 1)
    later = {"Trying the prior": 2 * blocks + 2 * each, PRIOR: blocks + 2 * each, INTERIM: 2 * each}
    rng = np.random.default_rng(spec.simulation.seed)

    def run(
        label: str, function: Callable[..., Outcomes], tasks: list[tuple[Any, ...]]
    ) -> Outcomes:
        seeded = [(*task, own) for task, own in zip(tasks, rng.spawn(len(tasks)), strict=True)]
        begin(label, len(tasks), later.get(label, 0))
        shares = iter(np.arange(1, len(tasks) + 1) / len(tasks))
        calls = [(function, task) for task in seeded]
        done = runner.map(_block, job, calls, lambda _: update(next(shares)))
        return [outcome for block in done for outcome in block["outcomes"]]

    size = max(spec.analyses.sizes_at(job.n)[-1], 4)
    size = size if job.model.grouped else min(size, _LARGEST_SIZE)
    # Most of the data come after the interim, so that the simulator has the most say.
    sizes = (max(size // 5, min(size // 2, 40)), size)
    scenarios = sorted(spec.scenarios, key=lambda name: name not in ("null", "alternative"))[:2]
    first_fit = survey(job, sizes, scenarios[-1], rng)

    prior: Outcomes | str
    try:
        prior = _prior_outcomes(job, first_fit, size, blocks, rng, run)
    except UnavailableError as reason:
        prior = str(reason)
    interim: Outcomes | str = "the simulator reads parameters that the Stan program lacks"
    if first_fit.names is not None:
        turns = islice(cycle(scenarios), blocks)
        interim = run(INTERIM, from_interim, [(sizes, name, first_fit.names) for name in turns])
        if len(failed := problems(interim)) > len(interim) / 2:
            interim = f"Stan cannot fit such small interim data sets ({failed[0]})"

    if isinstance(prior, str) and isinstance(interim, str) and spec.analyses.count != "events":
        size = max(size, _RECOVERY_SIZE)  # recovery decides, so the data must outweigh the prior
    recovery = {
        name: run(f"Recovery at {name}", from_scenario, [(size, name)] * each) for name in scenarios
    }
    return judge(job, AllOutcomes(prior, interim, recovery, size))


def _block(job: Job, call: tuple[Callable[..., Outcomes], tuple[Any, ...]]) -> dict[str, Any]:
    function, arguments = call
    return {"outcomes": function(job, *arguments)}


def _prior_outcomes(
    job: Job,
    first_fit: FirstFit,
    size: int,
    blocks: int,
    rng: np.random.Generator,
    run: Callable[..., Outcomes],
) -> Outcomes:
    prior = draw_prior(job, first_fit, blocks * BLOCK, rng)
    parts = [{name: v[block::blocks] for name, v in prior.items()} for block in range(blocks)]
    outcomes = run("Trying the prior", from_prior, [(size, parts[0], _PILOT_PATIENCE)])
    if len(problems(outcomes)) < _PILOT_PATIENCE:
        outcomes += run(PRIOR, from_prior, [(size, part, BLOCK) for part in parts[1:]])
        if len(problems(outcomes)) <= MOST_FAILED * len(outcomes):
            return outcomes
    raise UnavailableError(f"the prior gives data that cannot be fitted ({problems(outcomes)[0]})")
