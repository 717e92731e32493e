"""The posterior of one real quantity, with probabilities far sharper than counts of draws give.

Stan's density is integrated along lines, which leaves only the lines' scatter as Monte Carlo
error. Counts of draws serve where that cannot be done, or where the draws contradict it.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from seqstan.arrays import Array
from seqstan.engines.base import Draws, Sampling, SamplingError, StanData
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.choice import load_engine
from seqstan.engines.diagnostics import diagnose, effective_size
from seqstan.engines.engine import Engine
from seqstan.engines.fitting import Fit
from seqstan.engines.integrand import Integrand, Quantity
from seqstan.engines.laplace import Mode
from seqstan.engines.line_sum import Integration, Interval, LineSum
from seqstan.engines.lines import (
    FEW_PARAMETERS,
    DrawPlacement,
    EvenPlacement,
    ModesPlacement,
    Placement,
    direction,
)
from seqstan.engines.means import NO_MEAN, Mean, MeanBounds, weighted_mean
from seqstan.engines.node_sum import NodeSum, summed_nodes
from seqstan.engines.program import Program
from seqstan.logits import LARGEST_PROBIT, probit_between

_LEAST_ERROR = 1e-9  # rounding
_CONTRADICTION = 5.0  # standard errors of a count: chance does not reach it in a million fits
_MOST_COUNTED = 4000  # draws, at a tolerance of 0.01, where counts must serve
_COUNTS_AT_BEST = 0.02  # an error that a fit's own draws seldom beat
_LAST_COUNTED = 10  # draws beyond a value, for their share to be better than a straight line
_LEAST_FREE = 0.1  # of the quantity's variance, for lines to do without the coordinates held
_ROUGH_LINES = "integrating the density did no better than the draws, or did not agree with them"


class Marginal:
    """`why_counted` is None unless only counts of draws could serve. It is a clause for users."""

    why_counted: str | None = None

    @property
    def sharp(self) -> bool:
        return self.why_counted is None

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        """The probit of Pr(lower < quantity < upper), and its standard error."""
        raise NotImplementedError

    def mean(self, scale: str) -> Mean:
        """The posterior mean in the quantity's own units, where its values are on that scale."""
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
    def __init__(self, lines: LineSum, tolerance: float) -> None:
        self._lines, self._tolerance = lines, tolerance

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            found = self._lines.estimate(float(lower), float(upper))
        z = min(max(found.z, -LARGEST_PROBIT), LARGEST_PROBIT)
        return z, float(np.fmin(np.maximum(found.error, _LEAST_ERROR), LARGEST_PROBIT))

    def mean(self, scale: str) -> Mean:
        with np.errstate(all="ignore"):
            return self._lines.mean(scale)[0]

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            return self._lines.table(self._tolerance)


class SummedMarginal(Marginal):
    def __init__(self, nodes: NodeSum) -> None:
        self._nodes = nodes

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        z, error = self._nodes.estimate(lower, upper)
        return z, min(max(error, _LEAST_ERROR), LARGEST_PROBIT)

    def mean(self, scale: str) -> Mean:
        return self._nodes.mean(scale)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        return self._nodes.table()


class CountedMarginal(Marginal):
    """From draws of shape (chains, draws). Beyond the last few, the probit runs straight on."""

    def __init__(
        self, values: Array, most_effective: float = np.inf, why: str = _ROUGH_LINES
    ) -> None:
        self._values, self._most_effective, self.why_counted = values, most_effective, why

    def probit(self, lower: float, upper: float) -> tuple[float, float]:
        values, size = self._values, self._values.size
        # The interval is open, which matters where draws tie at a bound.
        above = -np.interp([lower, np.nextafter(upper, -np.inf)], *self._table)
        z = float(np.clip(probit_between(*above), -LARGEST_PROBIT, LARGEST_PROBIT))
        inside = (lower < values) & (values < upper)
        # A rare event shows too little of its own autocorrelation.
        sides = (inside, values <= np.quantile(values, 0.1), values >= np.quantile(values, 0.9))
        effective = min(filter(None, map(effective_size, sides)), default=size)
        effective = min(effective, self._most_effective)
        counted = min(abs(z), -ndtri(1 / (size + 1)))
        variance = ndtr(counted) * ndtr(-counted) * 2 * np.pi * np.exp(counted**2) / effective
        # A straight line is soon out by a third for a skewed posterior.
        beyond = max(abs(z) + ndtri(min(_LAST_COUNTED / size, 0.25)), 0)
        return z, float(np.hypot(np.sqrt(variance), beyond / 3))

    def mean(self, scale: str) -> Mean:
        mean, distances = weighted_mean(self._values, np.ones(self._values.shape), scale)
        effective = min(effective_size(distances) or distances.size, self._most_effective)
        return mean._replace(error=float(distances.std() / effective**0.5))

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
    means: MeanBounds = NO_MEAN,
) -> Marginal:
    """The posterior of `quantity`, which maps flat variables to one number per draw.

    Each of `intervals` gets a standard error of at most `tolerance` probits, unless an effort that
    grows as the tolerance shrinks is spent first. Beyond a probit of 4 the tolerance loosens.
    So does the mean's distance in sds from each bound of `means`.
    Raises SamplingError for a fit without usable draws.
    """
    if (draws := fit.draws) is None:
        raise SamplingError(fit.problem)
    values = np.asarray(quantity(draws.flat()), float).reshape(draws.log_density.shape)
    if not np.isfinite(values).all():
        raise SamplingError(f"{np.count_nonzero(~np.isfinite(values))} draws are not finite")
    bounds = [(float(lower), float(upper)) for lower, upper in intervals]

    rng = np.random.default_rng(seed)
    if fit.lines and draws.points is not None:
        try:
            with np.errstate(all="ignore"):
                integrand = Integrand(fit.lines.model, quantity, np.vstack(list(draws.points)))
                nodes = summed_nodes(fit.lines, integrand, bounds, tolerance, rng, means)
                return SummedMarginal(nodes)
        except SamplingError as error:
            why = f"the quantity fails away from the draws ({error})"
            return CountedMarginal(values, fit.diagnostics.ess, why)

    loaded = load_engine(engine, program)
    lines, model = None, loaded.density(data, fit.seed)
    obstacle = _obstacle(program, model, draws)
    if model and (points := draws.points) is not None and not obstacle:
        points = points.reshape(values.size, -1)
        with suppress(SamplingError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            integrand = Integrand(model, quantity, points)
            placement = _placement(integrand, points, values.ravel(), fit, rng)
            integration = Integration(integrand, placement, int(rng.integers(2**32)))
            lines = integration.refined(bounds, tolerance, means)

    def better(values: Array) -> Marginal:
        most_effective = fit.diagnostics.ess if fit.modes else np.inf
        counted = CountedMarginal(values, most_effective, obstacle or _ROUGH_LINES)
        if lines is None or not _agrees(lines, values):
            return counted
        integrated = IntegratedMarginal(lines, tolerance)
        return counted if _counts_do_better(integrated, counted, bounds) else integrated

    found = better(values)
    if found.sharp or fit.modes or fit.normal or fit.problem:
        return found
    # A short chain that missed a tail can contradict lines that are right. A longer one decides.
    return better(_with_more_draws(loaded, data, fit.seed, quantity, values, tolerance, rng))


def _obstacle(program: Program, model: BoundModel | None, draws: Draws) -> str | None:
    """Why there is no density to integrate, if there is none."""
    if not (model.n_unconstrained if model else program.text_of("parameters")):
        return "the program has no parameters"
    if model is None:
        return "the embedded engine, whose density is integrated, cannot run the program"
    if draws.points is None:
        return "CmdStan's density differs from the embedded engine's, as an older CmdStan's can"
    return None


def _placement(
    integrand: Integrand,
    points: Array,
    values: Array,
    fit: Fit,
    rng: np.random.Generator,
) -> Placement:
    model, modes = integrand.model, fit.modes or ((fit.normal,) if fit.normal else ())
    if not modes and points.shape[1] > FEW_PARAMETERS:
        return DrawPlacement(integrand, points, values, rng)
    level = float(model.log_densities(points[:16]).max())

    shared = int(rng.integers(2**32))  # so that errors in the modes' masses tend to cancel

    def around(mode: Mode, along: Array) -> EvenPlacement:
        moves, is_free = (along / mode.sd) ** 2, np.arange(len(along)) >= integrand.held
        if moves[is_free].sum() > _LEAST_FREE * moves.sum():
            along = along * is_free
        return EvenPlacement(
            mode,
            modes[0] if modes else mode,
            along,
            level,
            np.random.default_rng(shared),
            is_random=integrand.is_random,
        )

    if modes:
        each = [around(m, m.root @ integrand.slopes(m.centre, m.root.T)) for m in modes]
        return ModesPlacement(modes, each) if fit.modes else each[0]
    some = slice(None, None, max(len(points) // 128, 1))
    along, _ = direction(model.gradients(points[some]), values[some])
    return around(Mode(points.mean(axis=0), np.atleast_2d(np.cov(points.T)), 0.0), along)


def _with_more_draws(
    engine: Engine,
    data: StanData,
    seed: int,
    quantity: Quantity,
    values: Array,
    tolerance: float,
    rng: np.random.Generator,
) -> Array:
    """Counts can seldom reach the tolerance, so they always get the whole effort."""
    # Without parameters a draw costs next to nothing.
    cheap = 1 if engine.program.text_of("parameters") else 25
    wanted = int(_MOST_COUNTED * cheap * min(0.01 / tolerance, 25))
    if wanted > values.size:
        with suppress(SamplingError):
            stream = int(rng.integers(1000, 10**6))  # none that the fit's own tries used
            more = engine.sample(data, Sampling(wanted, 1, 300, 0.9, stream=stream), seed)
            found = np.asarray(quantity(more.flat()), float).reshape(1, -1)
            if diagnose(more, found).problem is None:
                return np.hstack([values.reshape(1, -1), found])
    return values


def _counts_do_better(found: Marginal, counted: Marginal, intervals: Sequence[Interval]) -> bool:
    """Only where there are draws to count, since lines are left rough far beyond them."""
    for interval in intervals:
        z, error = found.probit(*interval)
        if abs(z) < 2 and error > _COUNTS_AT_BEST and error > counted.probit(*interval)[1]:
            return True
    return False


def _agrees(lines: LineSum, values: Array) -> bool:
    """Whether the draws' own quantiles lie where the lines put them."""
    shares = np.array([0.05, 0.5, 0.95])
    quantiles = np.sort(values, axis=None)[(shares * values.size).astype(int)]
    with np.errstate(all="ignore"):
        least, most = lines.rough_cdf(quantiles).T
    # On the arcsine scale a share's variance is the same everywhere.
    gaps = np.abs(np.arcsin(np.sqrt(np.clip(shares, least, most))) - np.arcsin(np.sqrt(shares)))
    return all(
        2 * gap * np.sqrt(values.size / 10) < 1
        or 2 * gap * np.sqrt(effective_size(values <= quantile) or values.size) < _CONTRADICTION
        for gap, quantile in zip(gaps, quantiles, strict=True)
    )
