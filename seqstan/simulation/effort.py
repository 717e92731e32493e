"""The most that a simulation may spend. The defaults follow what one data set of the model costs.

Within these limits, fits are added until the surrogate's error is small beside that of the trials.
They are counts and never times, so that a run repeats.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from seqstan.simulation.base import Precision
from seqstan.simulation.job import Job

_OTHERS_SHARE, _ENOUGH_FOR_POWER = 0.3, 50_000  # which keep a power's standard error below 0.002
_LOOSEST = 0.05  # in probits: about what the first lines of a hierarchical model give
_FOR_THE_CHECK = 1.1  # so many more trials make up for the error that the check adds


@dataclass(frozen=True)
class Effort:
    trials: int
    """Of a scenario under which the type I error is found. Others may have `fewer_trials`."""
    training_trials: int
    """The first so many of each scenario are those that fits are chosen from."""
    futures: int
    """For one fit."""
    most_futures: int
    """For one likely outcome that lies close to a threshold."""
    first_fits: int = 40
    """At each analysis, all over its data sets."""
    near_fits: int = 240
    """At most, near each threshold."""
    check_fits: int = 6000
    """About the most for the check of a confirming run. It is 0 in a pilot or a coarse anchor."""
    settling_fits: float = math.inf
    """About the most for discrete outcomes in doubt, apart from those of a table of counts."""
    draws: int = 300
    """Enough for the diagnostics and the futures. Probabilities do not come from counting them."""
    most_draws: int = 300_000
    """For one likely outcome, where they do."""
    tolerance: float = 0.01
    """In probits, for a fit that only trains the regression."""
    count_tolerance: float = 0.002
    """For a fit that also decides its own discrete outcome."""
    strictness: float = 1.0
    """Divides the error that is left in a stopping probability."""
    kept_fits: int = 0
    """At each analysis, whose draws are stored."""
    fewer_trials: bool = False
    nested: bool = False
    keep_all_draws: bool = False

    def tolerance_beside(self, scatter: float) -> float | None:
        """A looser one where a regression's scatter would drown the usual one, or else None."""
        return min(scatter / 3, _LOOSEST) if scatter / 3 > self.tolerance else None

    @property
    def other_trials(self) -> int:
        fewer = max(round(_OTHERS_SHARE * self.trials), _ENOUGH_FOR_POWER)
        return min(fewer, self.trials) if self.fewer_trials else self.trials


_SUMS = Effort(500_000, 40_000, 1000, 400_000)
_VECTORISED = Effort(100_000, 20_000, 400, 100_000)
_ONE_BY_ONE = Effort(20_000, 6000, 200, 20_000, first_fits=60)
_LEAST_FALSE_SUCCESSES = 20  # among null trials, for an anchor to place the last threshold
_SHARE_OF_TRIALS, _LEAST_TRIALS = 0.4, 20_000  # where each trial has several comparisons
_MOST_RANKED_TRIALS = 100_000  # each takes an integral over its arms
_PLATFORM_ARMS = 2  # beyond so many, a platform has fewer trials in proportion
_DRAFT_TRIALS = (8000, 40_000)  # the fewest put n within about 5%
_PAPER: dict[str, Any] = {"trials": 10_000, "futures": 1000}


def usual_effort(job: Job) -> Effort:
    """The effort that suits the model, before the spec has its say."""
    if not job.model.vectorised or job.features == "modes":
        return _ONE_BY_ONE
    return _SUMS if job.model.grouped else _VECTORISED


def _drafted(effort: Effort, least: int, given: int | None) -> Effort:
    """`least` trials can place the last threshold, and a spec's `given` ones are never exceeded."""
    trials = min(max(effort.trials // 8, _DRAFT_TRIALS[0]), _DRAFT_TRIALS[1])
    return replace(
        effort,
        trials=min(max(trials, least), given or effort.trials),
        futures=min(effort.futures, 300),
        settling_fits=16,
        most_futures=effort.futures,
        first_fits=max(effort.first_fits * 2 // 5, 16),
        near_fits=effort.near_fits // 40,
        check_fits=effort.check_fits // 100,
        strictness=effort.strictness / 4,
        tolerance=3 * effort.tolerance,
        count_tolerance=3 * effort.count_tolerance,
    )


def effort_for(job: Job, precision: Precision, steered: bool = False) -> Effort:
    """The effort of one simulation. `steered` trials cost more each, so there are fewer."""
    model, given, effort = job.model, job.spec.simulation, usual_effort(job)
    if model.default_trials and job.features == "summaries":
        effort = replace(effort, trials=model.default_trials)
    chosen = given.model_dump(include={"trials", "futures", "draws"}, exclude_none=True)
    if given.method == "mcmc":
        effort = replace(effort, **(_PAPER | chosen), nested=True)
        return replace(effort, trials=min(effort.trials, 200)) if precision == "pilot" else effort
    alpha = job.spec.success.overall_error
    least = round(_LEAST_FALSE_SUCCESSES / alpha) if alpha else 0
    effort = replace(effort, trials=min(max(effort.trials, 5 * least), 10 * effort.trials))
    if (comparisons := len(job.spec.comparison_names)) > 1 or steered:
        fewest = max(_LEAST_TRIALS, 5 * least)
        trials = max(round(_SHARE_OF_TRIALS * effort.trials), min(fewest, effort.trials))
        if job.spec.platform:  # each arm is nearly a trial of its own
            trials = max(
                trials * _PLATFORM_ARMS // max(comparisons, _PLATFORM_ARMS), min(fewest, trials)
            )
        if job.spec.hypothesis.best or job.spec.analyses.adaptive:
            trials = min(trials, max(fewest, _MOST_RANKED_TRIALS))
        effort = replace(
            effort, trials=trials, training_trials=effort.training_trials // comparisons
        )
    trials = round(effort.trials * (_FOR_THE_CHECK if effort.trials > _ENOUGH_FOR_POWER else 1))
    fewer = not (steered or "trials" in chosen)
    effort = replace(effort, trials=min(trials, job.spec.most_trials), fewer_trials=fewer)
    effort = replace(effort, **chosen)
    # Each of many interim analyses decides less.
    share = given.training * min(1, (4 / max(job.spec.analyses.number - 1, 1)) ** 0.5)
    effort = replace(
        effort,
        first_fits=max(round(effort.first_fits * share**0.5), 24),
        near_fits=round(effort.near_fits * share),
        check_fits=round(effort.check_fits * given.training),
        strictness=given.training**0.5,
    )
    if given.draft:
        effort = _drafted(effort, least, chosen.get("trials"))
    if precision == "full":
        return effort
    if given.draft:
        trials = effort.trials // (8 if precision == "pilot" else 2)
        return replace(
            effort, trials=min(max(trials, least, 500), effort.trials), near_fits=0, check_fits=0
        )
    pilot = precision == "pilot"
    trials = min(max(effort.trials // (25 if pilot else 8), 500), 10_000 if pilot else 100_000)
    return replace(
        effort,
        trials=min(max(trials, least), effort.trials),
        futures=max(effort.futures // 2, min(effort.futures, 100)),
        first_fits=max(effort.first_fits // 2, 16),
        near_fits=0 if pilot else effort.near_fits // 40,
        settling_fits=60,
        tolerance=3 * effort.tolerance,
        count_tolerance=3 * effort.count_tolerance,
        check_fits=0,
        strictness=effort.strictness / 2,
    )
