"""Why no sample size has the power, where a criterion of the success rule is the cause."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from seqstan.simulation.base import SimulatedTrials
from seqstan.simulation.samples import sample_of
from seqstan.spec import Spec
from seqstan.spec.criteria import DELTA

_TRIALS = 20_000


def obstacle(spec: Spec, simulations: Sequence[SimulatedTrials]) -> str | None:
    """A criterion that must hold, and that is met too seldom even at the largest n simulated."""
    if not (stored := [each for each in simulations if each.groups]):
        return None
    largest = max(stored, key=lambda simulated: simulated.n)
    for name, trials in sample_of(largest, _TRIALS, spec.search.under).items():
        for criterion in spec.success.all_of:
            threshold = 0.5 if criterion.thresholds is None else np.ravel(criterion.thresholds)[-1]
            region = criterion.region
            each = np.mean(trials.posteriors[str(region)][-1] >= logit(threshold), axis=1)
            met, delta = each.max(), float(np.median(trials.delta[each.argmax()]))
            if spec.search.power and met < spec.search.power:
                cause = f"Under {name}, {met:.0%} of trials meet the criterion {region}"
                slack = 1e-9 * abs(delta)
                inside = region.lower + slack < delta < region.upper - slack
                if region.estimand != DELTA or inside:
                    return f"{cause}. More patients help only if the truth lies inside it."
                return (
                    f"{cause}. Its delta of {delta:.4g} is not inside that, so no n can satisfy "
                    "it. The power must be asked of a scenario that is."
                )
    return None
