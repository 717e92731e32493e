"""Every constant of the surrogate, with its reason. Distances are in probits."""

from dataclasses import dataclass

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
VISIBLE_BIAS = 0.028  # an audit is made large enough to see this, as far as its effort allows
GROSS_ERROR = 0.4  # a miss this large, and many times the scatter, is a fault and not scatter
ROUGH = 0.4  # with more scatter than this, better features are worth their cost
FAR = 4.5  # no threshold lies beyond it, so fits there may count for ever less
LAST_COUNTED = 3.3  # beyond it, a fit's futures are too few to count a predictive probability
