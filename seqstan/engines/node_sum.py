"""One quantity's posterior as a sum over the nodes of separate lines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from seqstan.arrays import Array
from seqstan.engines.integrand import Integrand
from seqstan.engines.line_sum import FAR_OFF, Interval, allowed_error
from seqstan.engines.means import NO_MEAN, Mean, MeanBounds, scatter_of, weighted_mean
from seqstan.engines.separate_lines import BATCH, MOST_BATCHES, SeparateLines
from seqstan.logits import LARGEST_PROBIT

_USUAL_BATCHES = 4  # at a tolerance of 0.01
_LEAST_MASS = float(ndtr(-LARGEST_PROBIT))
_WELL_COVERED = 3.0  # in probits


@dataclass(frozen=True)
class NodeSum:
    """The quantity's `values`, with `weights` that sum to 1, in evenly spread `groups`."""

    values: Array
    weights: Array
    groups: Array

    def estimate(self, lower: float, upper: float) -> tuple[float, float]:
        """The probit of lying in the open interval, and its standard error."""
        within = (lower < self.values) & (self.values < upper)
        inside, outside = (np.bincount(self.groups, self.weights * s) for s in (within, ~within))
        p, q = max(inside.sum(), _LEAST_MASS), max(outside.sum(), _LEAST_MASS)
        z = float(ndtri(p) if p < q else -ndtri(q))
        excess = (inside * q - outside * p) / (np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
        # Dividing by fewer than the degrees of freedom allows for the scatter's own error.
        sampling = np.sqrt(excess @ excess * len(excess) / (len(excess) - 3))
        # Far out, a few nodes carry the whole tail, and those not drawn would add to it.
        carried = self.weights[within == (p < q)].max(initial=_LEAST_MASS) / min(p, q)
        return z, float(np.hypot(sampling, carried * max(abs(z) - _WELL_COVERED, 0) / 2))

    def mean(self, scale: str) -> Mean:
        mean, distances = weighted_mean(self.values, self.weights, scale)
        return mean._replace(error=scatter_of(np.bincount(self.groups, self.weights * distances)))

    def table(self) -> tuple[Array, Array]:
        """Ascending values, and the probit of the distribution function at each."""
        order = self.values.argsort()
        values, weights = self.values[order], self.weights[order]
        under, over = weights.cumsum() - weights / 2, weights[::-1].cumsum()[::-1] - weights / 2
        under, over = np.maximum([under, over], _LEAST_MASS)
        return values, np.maximum.accumulate(np.where(under < over, ndtri(under), -ndtri(over)))


def summed_nodes(
    lines: SeparateLines,
    integrand: Integrand,
    intervals: Sequence[Interval],
    tolerance: float,
    rng: np.random.Generator,
    means: MeanBounds = NO_MEAN,
) -> NodeSum:
    """Add batches until every interval is within tolerance, or the effort is spent."""
    moving = [integrand.differs(*pair) for pair in lines.moves()]
    followed = np.flatnonzero(moving) if any(moving) else np.zeros(1, int)
    usual = int(np.clip(round(_USUAL_BATCHES * (0.01 / tolerance) ** 1.5), 1, MOST_BATCHES))
    parts: list[tuple[Array, Array, Array]] = []
    wanted = 1
    while True:
        for number in range(len(parts), wanted):
            points, log_weights, rows = lines.weighted_points(number, followed)
            log_chances, values = integrand.values(points, rng)
            defined = ~np.isnan(values)
            log_weights = (log_weights[:, np.newaxis] + log_chances)[defined]
            parts.append((values[defined], log_weights, rows[np.nonzero(defined)[0]]))
        values, log_weights, rows = map(np.concatenate, zip(*parts, strict=True))
        # A power of 2 of the shared values is evenly spread, and there are 8 to 16 such groups.
        size = 2 ** (wanted.bit_length() - 1) * BATCH // 8
        found = NodeSum(values, softmax(log_weights), rows // size)
        estimates = [found.estimate(*interval) for interval in intervals]
        if means.bounds:
            mean = found.mean(means.scale)
            estimates += [(mean.above(bound)[0], mean.error) for bound in means.bounds]
        excess = max((error / allowed_error(z, tolerance) for z, error in estimates), default=0)
        most = min(2 * usual, MOST_BATCHES) if wanted >= usual and excess > FAR_OFF else usual
        if excess <= 1 or wanted >= most:
            return found
        wanted = min(max(wanted + 1, int(wanted * min(excess, 4))), most)
