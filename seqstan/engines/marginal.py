"""The posterior of one real quantity, with probabilities far sharper than counts of draws give.

Stan's density is integrated along lines, which leaves only the lines' scatter as Monte Carlo
error. Counts of draws serve where that cannot be done, or where the draws contradict it.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.base import Draws, SamplingError, StanData, UnsupportedProgramError
from seqstan.engines.diagnostics import effective_size
from seqstan.engines.fitting import Fit
from seqstan.engines.integrand import Integrand, Quantity
from seqstan.engines.line_sum import Integration, Interval, LineSum
from seqstan.engines.lines import DrawPlacement, EvenPlacement, Placement, direction
from seqstan.engines.program import Program
from seqstan.engines.stanli_thread import with_density
from seqstan.logits import LARGEST_PROBIT, probit_between

if TYPE_CHECKING:
    from seqstan.engines.bound_model import BoundModel

_LEAST_ERROR = 1e-9  # rounding
_FEW_PARAMETERS = 8  # beyond these, evenly spread lines differ too much in mass
_CONTRADICTION = 5.0  # standard errors of a count: chance does not reach it in a million fits
_LAST_COUNTED = 10  # draws beyond a value, for their share to be better than a straight line


class Marginal:
    """`sharp` is False where only counts of draws could serve."""

    sharp: bool

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        """The probit of Pr(lower < quantity < upper), and its standard error."""
        raise NotImplementedError

    def cdf(self, values: Array) -> Array:
        return ndtr(np.interp(values, *self._table))

    def quantiles(self, probabilities: Array) -> Array:
        values, probits = self._table
        return np.interp(ndtri(probabilities), probits, values)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Ascending values, and the probit of the distribution function at each."""
        raise NotImplementedError


class IntegratedMarginal(Marginal):
    sharp = True

    def __init__(self, lines: LineSum) -> None:
        self._lines = lines

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            found = self._lines.estimate(float(lower), float(upper))
        z = min(max(found.z, -LARGEST_PROBIT), LARGEST_PROBIT)
        return z, min(max(found.error, _LEAST_ERROR), LARGEST_PROBIT)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._lines.table()


class CountedMarginal(Marginal):
    """From draws of shape (chains, draws). Beyond the last few, the probit runs straight on."""

    sharp = False

    def __init__(self, values: Array) -> None:
        self._values = values

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        values, size = self._values, self._values.size
        # The interval is open, which matters where draws tie at a bound.
        above = -np.interp([lower, np.nextafter(upper, -np.inf)], *self._table)
        z = float(np.clip(probit_between(*above), -LARGEST_PROBIT, LARGEST_PROBIT))
        inside = (lower < values) & (values < upper)
        # A rare event shows too little of its own autocorrelation.
        sides = (inside, values <= np.quantile(values, 0.1), values >= np.quantile(values, 0.9))
        effective = min(filter(None, map(effective_size, sides)), default=size)
        counted = min(abs(z), -ndtri(1 / (size + 1)))
        variance = ndtr(counted) * ndtr(-counted) * 2 * np.pi * np.exp(counted**2) / effective
        # A straight line is soon out by a third for a skewed posterior.
        beyond = max(abs(z) + ndtri(min(_LAST_COUNTED / size, 0.25)), 0)
        return z, float(np.hypot(np.sqrt(variance), beyond / 3))

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        values = np.sort(self._values, axis=None)
        probits = ndtri((np.arange(len(values)) + 0.5) / len(values))
        outer, kept = max(len(values) // 10, 2), min(_LAST_COUNTED, len(values) // 4)
        # Draws can tie all through a tail. The whole spread then sets the slope.
        least = max(0.05 * values.std(), 1e-12 * np.abs(values).max(), 1e-100)
        low, high = (
            max(end.std() / probits[:outer].std(), least) * (LARGEST_PROBIT + probits[kept])
            for end in (values[:outer], values[-outer:])
        )
        values, probits = (v[kept : len(v) - kept] for v in (values, probits))
        return (
            np.concatenate([[values[0] - low], values, [values[-1] + high]]),
            np.concatenate([[-LARGEST_PROBIT], probits, [LARGEST_PROBIT]]),
        )


def marginal(
    engine: str,
    program: Program,
    data: StanData,
    fit: Fit,
    quantity: Quantity,
    intervals: Sequence[Interval],
    *,
    seed: int,
    tolerance: float,
) -> Marginal:
    """The posterior of `quantity`, which maps flat variables to one number per draw.

    Each of `intervals` gets a standard error of at most `tolerance` probits, unless an effort that
    grows as the tolerance shrinks is spent first. Beyond a probit of 4 the tolerance loosens.
    Raises SamplingError for a fit without usable draws.
    """
    if (draws := fit.draws) is None:
        raise SamplingError(fit.problem)
    values = np.asarray(quantity(draws.flat()), float).reshape(draws.log_density.shape)
    if not np.isfinite(values).all():
        raise SamplingError(f"{np.count_nonzero(~np.isfinite(values))} draws are not finite")
    bounds = [(float(lower), float(upper)) for lower, upper in intervals]

    def integrate(model: "BoundModel") -> LineSum:
        rng, points = np.random.default_rng(seed), _points(model, draws)
        integrand = Integrand(model, quantity, points, has_rng="_rng" in program.code)
        placement = _placement(integrand, points, values.ravel(), rng)
        return Integration(integrand, placement, int(rng.integers(2**32))).refined(
            bounds, tolerance
        )

    try:
        with np.errstate(all="ignore"):
            lines = with_density(program, data, integrate)
            if _agrees(lines, values):
                return IntegratedMarginal(lines)
    except (UnsupportedProgramError, SamplingError, np.linalg.LinAlgError):
        pass
    return CountedMarginal(values)


def _points(model: "BoundModel", draws: Draws) -> Array:
    if draws.points is not None:
        return draws.points.reshape(draws.log_density.size, -1)
    try:
        points = model.points_of(draws.flat())
    except ValueError as error:  # a draw rounded onto the edge of its range
        raise SamplingError(str(error)) from None
    if not np.std(model.log_densities(points) - draws.log_density.ravel()) < 1e-3:
        raise SamplingError("the two engines' densities differ")
    return points


def _placement(
    integrand: Integrand, points: Array, values: Array, rng: np.random.Generator
) -> Placement:
    model = integrand.model
    if points.shape[1] > _FEW_PARAMETERS:
        return DrawPlacement(model, points, values, rng)
    some = slice(None, None, max(len(points) // 128, 1))
    along, _ = direction(model.gradients(points[some]), values[some])
    centre, covariance = points.mean(axis=0), np.atleast_2d(np.cov(points.T))
    level = float(model.log_densities(points[:16]).max())
    return EvenPlacement(centre, covariance, along, level, rng, is_random=integrand.is_random)


def _agrees(lines: LineSum, values: Array) -> bool:
    """Whether the draws' own quantiles lie where the lines put them."""
    shares = np.array([0.05, 0.5, 0.95])
    quantiles = np.sort(values, axis=None)[(shares * values.size).astype(int)]
    least, most = lines.rough_cdf(quantiles).T
    # On the arcsine scale a share's variance is the same everywhere.
    gaps = np.abs(np.arcsin(np.sqrt(np.clip(shares, least, most))) - np.arcsin(np.sqrt(shares)))
    return all(
        2 * gap * np.sqrt(values.size / 10) < 1
        or 2 * gap * np.sqrt(effective_size(values <= quantile) or values.size) < _CONTRADICTION
        for gap, quantile in zip(gaps, quantiles, strict=True)
    )
