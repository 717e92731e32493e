"""A lone comparison's rules as thresholds on the posterior probability of H1."""

import numpy as np
from scipy.special import ndtri

from seqstan.calibration.cuts import as_threshold, cut_above, normal_tail
from seqstan.calibration.loop import replay
from seqstan.calibration.performance import binomial_error
from seqstan.calibration.policy import Condition, RuleName, Thresholds
from seqstan.calibration.trials import Sample, Trials
from seqstan.logits import logit_to_probit
from seqstan.monitoring.recalculation import Recalculated
from seqstan.monitoring.schedule import LEAST_ERRORS
from seqstan.surrogate.predictive import density

_TAIL_ERROR = 1.4  # over the root of the trials: the relative error of a probit from `normal_tail`


def is_plain(found: Recalculated, name: RuleName, analysis: int) -> bool:
    """Whether the rule reads only the posterior probability of H1 there."""
    return found.policy.conditions(name, analysis) == [Condition("posterior", None)]


def posterior_boundaries(found: Recalculated, sample: Sample, now: int) -> Thresholds:
    """The thresholds up to `now`, with those of a failure rule only if it binds.

    A rule that reads anything else, such as a prediction, stands as the threshold that stops as
    many of the simulated trials.
    """
    policy, boundaries = found.policy, Thresholds(*np.full((2, now + 1), np.nan))
    statuses = replay(policy, sample, found.thresholds, found.figures)
    for name in (name for name in policy.rules if name == "success" or policy.binding):
        sign = 1 if name == "success" else -1
        for t, threshold in enumerate(found.thresholds.of(name)[: now + 1]):
            if is_plain(found, name, t):
                boundaries.of(name)[t] = threshold
                continue
            reached, stopped = [], 0
            for run, status in statuses.items():
                if run.obeys or name == "success":
                    met = status.succeeded if name == "success" else status.dropped
                    logits = sample[run.scenario].posteriors["posterior"][t, 0]
                    reached.append(sign * logits[status.ended >= t])
                    stopped += int(np.sum(met & (status.left == t)))
            values = np.concatenate(reached)
            cut = cut_above(values, 0, stopped, [values], 0)
            boundaries.of(name)[t] = as_threshold(sign * cut)
    return boundaries


def nominal_probit(
    found: Recalculated, null: Trials, now: int, limit: float
) -> tuple[float, float]:
    """How rarely null trials that never stop reach that logit: an upper probit, and its error."""
    logits = null.posteriors["posterior"][now, 0]
    if (reached := np.count_nonzero(logits >= limit)) < min(LEAST_ERRORS, logits.size / 50):
        middle, spread = normal_tail(logits)
        probit = float((logit_to_probit(limit) - middle) / spread)
        return probit, _TAIL_ERROR * probit / logits.size**0.5
    # The surrogate's share of false successes is to the true one as the check has found.
    allowance = np.broadcast_to(found.policy.success.allowance, found.policy.last + 1)[now]
    probit = -ndtri(share := reached / logits.size / allowance)
    return float(probit), float(binomial_error(share, logits.size) / density(probit))
