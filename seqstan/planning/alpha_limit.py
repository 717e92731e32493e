"""Spending less than alpha, so that the confirmed error's upper 95% confidence limit is within it.

That is what `success.alpha_limit = "upper"` asks for. The limit is Wilson's, as in the report.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from seqstan.calibration.performance import Performance
from seqstan.calibration.policy import Policy
from seqstan.simulation.effort import effort_for
from seqstan.simulation.job import Job
from seqstan.spec import Spec
from seqstan.spec.messages import BadKeyError

_Z_95 = 1.96
# The trials that calibrate and those that confirm each have an error. Their difference stays
# within so many standard errors of either 19 times in 20.
_Z_BOTH = 1.645 * math.sqrt(2)
_LEAST_ERRORS = 20  # false successes at alpha, below which the margin would take most of it


def with_margin(policy: Policy, job: Job, steered: bool) -> Policy:
    """The policy with the ceiling that its trials' errors call for. A draft's is the full run's."""
    spec, alpha = job.spec, job.spec.success.overall_error
    if spec.success.alpha_limit != "upper" or not alpha:
        return policy
    settings = spec.simulation.model_copy(update={"draft": None})
    in_full = spec.model_copy(update={"simulation": settings})
    trials = effort_for(replace(job, spec=in_full), "full", steered).trials
    if alpha * trials < _LEAST_ERRORS:
        least = math.ceil(_LEAST_ERRORS / alpha)
        remedy = f"{trials:,} trials are too few for it. Give simulation.trials {least:,} or more."
        raise BadKeyError("success.alpha_limit", "upper", remedy)
    return _lowered(policy, alpha, trials)


def tightened(policy: Policy, spec: Spec, found: Performance) -> Policy | None:
    """If an upper limit exceeds alpha, the policy with the margin that those errors call for."""
    worth = min((trials for _, trials in _excesses(policy, spec, found)), default=None)
    return None if worth is None else _lowered(policy, spec.success.overall_error or 0, worth)


def warnings(policy: Policy, spec: Spec, found: Performance) -> list[str]:
    if not (scenarios := dict(_excesses(policy, spec, found))):
        return []
    return [
        f"Under {', '.join(scenarios)}, the upper 95% confidence limit of the error that alpha "
        "limits is above alpha even after refining, so success.alpha_limit is not met. Raise "
        "simulation.trials and simulation.training."
    ]


def _excesses(policy: Policy, spec: Spec, found: Performance) -> Iterator[tuple[str, float]]:
    """Each scenario whose upper limit exceeds alpha, with the trials that its figure is worth."""
    alpha = spec.success.overall_error
    if spec.success.alpha_limit != "upper" or spec.simulation.draft or not alpha:
        return
    for run in policy.spending_runs("success"):
        share, error = found[run].overall("familywise_error")
        trials = max(share * (1 - share) / error**2, 1) if error else math.inf
        if share > max(_highest_estimate(alpha, trials), 0):
            yield run.scenario, trials


def _highest_estimate(alpha: float, trials: float) -> float:
    """The estimate whose upper limit is alpha itself."""
    return alpha - _Z_95 * math.sqrt(alpha * (1 - alpha) / trials)


def _lowered(policy: Policy, alpha: float, trials: float) -> Policy:
    """Aim at the error that lies `_Z_BOTH` of its standard errors below the highest estimate."""
    trials = max(trials, _LEAST_ERRORS / alpha)
    highest, pull = _highest_estimate(alpha, trials), _Z_BOTH**2 / trials
    aim = (highest + pull / 2 - math.sqrt(pull * highest * (1 - highest) + pull**2 / 4)) / (
        1 + pull
    )
    return replace(
        policy, success=replace(policy.success, ceiling=min(aim, policy.success.ceiling))
    )
