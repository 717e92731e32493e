"""Every constant of the surrogate, with its reason. Distances are in probits."""

from dataclasses import dataclass

import numpy as np

# One of `PREDICTIONS`, or the name of a region whose posterior probability it is. H1's is
# "posterior".
Statistic = str
# Of success at the final size, and of success with the patients who have enrolled so far.
PREDICTIONS = ("predictive", "enrolled")


@dataclass(frozen=True)
class Limits:
    """How well one kind of probability must be known."""

    clear: float
    """Standard errors between a probability and its threshold, for its side to be known."""
    tabled_error: float
    """Of a close call in a table, so that it lies within 0.02 (or 0.05) of its threshold."""
    least_error: float
    """Refining an outcome ends here, near the limit of single precision or of patience."""
    error_share: float
    """The error that the surrogate may add to a stopping probability, in sampling errors."""
    harmless_bias: float
    """Moves a type I error of 0.025 by under 0.001 (or an early failure rate by about 0.01)."""


# A posterior's error is itself estimated, and exact ties are common, so it takes more to be clear.
# It is also far cheaper to refine than a predictive probability, which needs futures.
_POSTERIOR = Limits(5.0, 0.003, 5e-6, 0.7, 0.012)
_PREDICTIVE = Limits(3.5, 0.009, 1e-4, 2.0, 0.03)


def limits_of(statistic: Statistic) -> Limits:
    return _PREDICTIVE if statistic in PREDICTIONS else _POSTERIOR


COPIES = 48  # refits on resampled fits: they give a standard error to within a tenth
NEAR = 0.2  # fits within about this of a threshold decide where the regression crosses it
BLUR = 0.1  # counting trials across a threshold this softly takes their own noise out of an error
AUDIT_WINDOW = 1.0  # a fit farther than this from a threshold says little about it
ALARM = 3.5  # standard errors: over a run's thresholds, chance reaches it once in some 400 runs
GROSS_ERROR = 0.4  # a miss this large, and many times the scatter, is a fault and not scatter
ROUGH = 0.4  # with more scatter than this, better features are worth their cost
FAR = 4.5  # no threshold lies beyond it, so fits there may count for ever less
LAST_COUNTED = 3.3  # beyond it, a fit's futures are too few to count a predictive probability

# The audit
LEAST_NEAR = 4  # fits, for their scatter to mean anything
VISIBLE_BIAS = 5  # harmless biases: an audit that would have missed so much has not passed
EXACT = 0.05  # with less scatter than this, the features hold all that a prediction reads
SURE = 1.645  # standard errors beyond the alarm, for it to ring 19 times in 20
GROSS_SCATTERS = 6  # the "many times" of GROSS_ERROR: chance does not give such a miss

# The regression
LEAD = 30  # the first feature is most of the answer, so the penalty hardly touches it
CURVED_DIMENSIONS = 6  # a few hundred fits cannot show curvature in more directions
MAX_CENTRES = 90  # of radial functions: each costs time for every simulated trial
REACH = 4  # sds; beyond it only the trend extrapolates
PENALTIES = 10.0 ** np.arange(-8.0, 3.5, 1.25)  # from interpolating to keeping only the lead
SCATTERS = np.geomspace(1e-4, 3, 60)  # from below a fit's own error to knowing nothing
DEGREES = 8  # of a Student's t for the residuals, so that a few odd data sets do not rule
MISS_DEGREES = 3  # of a t for its errors at other rows, whose tails are far heavier than a fit's
WORTH_COMPLEXITY = 0.96  # a richer basis must cut the leave-one-out error to this share
LEAST_FITS = 30  # kept however far out they lie, so that a regression can still be made
CANDIDATES = 3000  # trials among which to choose fits: several times as many as are chosen
PLENTY = 100  # futures on the rarer side, for the probit of their share to have no bias
LEAST_SD = 0.02  # of the futures' probits, which may all be one

# Arithmetic
RANK = 1e-12  # of the largest singular value: those below are rounding error
JUST_ABOVE = 1e-5  # more than single precision loses on the way to a logit
NOISE_ROWS = 8191  # a prime, so that any stride through them is a long cycle
ROWS_AT_ONCE = 2048  # so that a basis stays in the processor's cache
