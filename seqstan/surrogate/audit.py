"""The surrogate against Stan fits that took no part in its training."""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.surrogate.settings import (
    ALARM,
    AUDIT_WINDOW,
    GROSS_ERROR,
    GROSS_SCATTERS,
    SURE,
    VISIBLE_BIAS,
    Limits,
)

NO_FIT_NEAR = "no fit lay near the threshold"


@dataclass(frozen=True)
class Verdict:
    """Bias is Stan less the surrogate, near the threshold, and `spread` the sd of that.

    `visible_bias` would have been caught 19 times in 20. It is None, and the audit has not
    passed, if no fit lay near.
    """

    near_fits: int
    bias: float
    bias_error: float
    spread: float
    visible_bias: float | None
    problem: str | None

    @property
    def refuted(self) -> bool:
        return self.problem not in (None, NO_FIT_NEAR)


def fits_needed(noise: float) -> float:
    """To see `VISIBLE_BIAS`, when each fit misses by about `noise`."""
    return ((ALARM + SURE) * noise / VISIBLE_BIAS) ** 2


def gross_errors(misses: Array, noise: Array | float) -> Array:
    return np.abs(misses) > np.maximum(GROSS_SCATTERS * noise, GROSS_ERROR)


def judge(
    threshold: float,
    predicted: Array,
    claimed: Array,
    shifts: Array,
    observed: Array,
    variances: Array,
    limits: Limits,
) -> Verdict:
    """An entry per fresh fit. `claimed` is a row's own error, and `shifts` its shared one."""
    misses, total = observed - predicted, variances + claimed**2 + shifts.var(axis=1)
    near = np.abs(predicted - threshold) < AUDIT_WINDOW
    crossed = (predicted >= threshold) != (observed >= threshold)
    problem = None
    if (gross := gross_errors(misses, np.sqrt(total)) & crossed).any():
        problem = f"it misses Stan's probit by {np.abs(misses[gross]).max():.2f} for some data sets"
    if not near.any():
        return Verdict(0, 0.0, 0.0, 0.0, None, problem or NO_FIT_NEAR)
    misses, total, count = misses[near], total[near], int(near.sum())
    weights = 1 / total / np.sum(1 / total)
    bias = float(weights @ misses)
    # The larger of the claimed and the seen scatter, since few fits may understate it.
    seen = weights**2 @ (misses - bias) ** 2 * count / max(count - 1, 1)
    error = float(np.sqrt(max(weights**2 @ total, seen) + np.mean((weights @ shifts[near]) ** 2)))
    spread = float(np.sqrt(max(weights @ (misses**2 - variances[near]), 0)))
    alarm = max(ALARM * error, limits.harmless_bias)
    if abs(bias) > alarm:
        problem = f"its probit is biased by {-bias:+.3f}"
    elif np.median(misses**2 / total) > ALARM**2 / 2 and spread > GROSS_ERROR / 4:
        problem = f"it misses Stan's probit by about {spread:.2f}, far more than it claims"
    return Verdict(count, bias, error, spread, alarm + SURE * error, problem)
