"""Where to lay lines through a posterior, on the unconstrained scale.

Any fixed direction gives the right answer. Along a good one the quantity's distribution is nearly
the same on every line, so that few lines are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from seqstan.arrays import Array
from seqstan.engines.base import Sampling, SamplingError
from seqstan.engines.bound_model import BoundModel
from seqstan.engines.diagnostics import MAX_DIVERGENT_SHARE
from seqstan.engines.integrand import Integrand
from seqstan.engines.laplace import Mode
from seqstan.engines.modes import log_shares

MOST_LINES = 2**13
FEW_PARAMETERS = 8  # beyond these, evenly spread lines differ too much in mass
_BITS = 30
_DRAWS_PER_PARAMETER = 5  # with fewer, the regression's own noise turns the lines
_CURVATURE_DRAWS, _MOST_ITERATIONS = 48, 30


@dataclass(frozen=True)
class Lines:
    """Points `origin + t * step`, for t in about sds. Densities are relative to exp(`level`)."""

    origin: Array
    step: Array
    level: Array

    def __len__(self) -> int:
        return len(self.level)

    def joined(self, more: "Lines") -> "Lines":
        names = [field.name for field in fields(self)]
        return Lines(*(np.concatenate([getattr(self, n), getattr(more, n)]) for n in names))


class Placement(Protocol):
    """A sequence of lines, whose count starts at `least`."""

    least: int
    modes: int = 1

    def lines(self, start: int, stop: int) -> Lines: ...

    def groups(self, count: int) -> Array:
        """Each line's group. The scatter between groups gives the standard error."""

    def next_count(self, count: int, excess: float) -> int:
        """How many lines to have, when `count` of them err by `excess` times the tolerance."""
        return 2 * count

    def cuts(self, lines: Lines) -> Array:
        """Places on each line, of shape (lines, any), between which its density changes fast."""
        return np.empty((len(lines), 0))

    def log_share(self, line: Array, points: Array) -> Array | float:
        """Of the density at points on the numbered lines, that those lines integrate."""
        return 0.0

    def weights(self, masses: Array) -> Array:
        """What each line's density is multiplied by, given its integral."""


class EvenPlacement(Placement):
    """Lines through evenly spread points of a wide distribution, each counting by its mass.

    With few parameters this beats lines through draws, and it reaches where no draw went. Every
    group is evenly spread by itself, and together they are more so. So their scatter overstates
    the error, which suits an estimate from so few groups.
    """

    def __init__(
        self,
        around: Mode,
        like: Mode,
        direction: Array,
        level: float,
        rng: np.random.Generator,
        *,
        is_random: bool,
    ) -> None:
        # The root nearest to that of `like`, so that the same offsets mean much the same in every
        # mode, and errors in their masses cancel.
        left, _, right = np.linalg.svd(around.root.T @ like.whitening)
        centre, root = around.centre, around.root @ left @ right
        along = np.linalg.solve(root, direction)
        turned = np.linalg.svd(along[:, np.newaxis])[0]
        across = len(centre) - 1
        self._centre, self._step = centre, root @ turned[:, 0]
        self._across = (root @ turned[:, 1:]).T
        self._shift = rng.integers(2**_BITS, size=across)
        self._width = _WIDTHS[min(across, len(_WIDTHS) - 1)]
        # The volume makes masses comparable between placements.
        self._level = level - around.log_volume
        self.least, self._groups = (64, 16) if is_random else _SIZES[min(across, len(_SIZES) - 1)]

    def lines(self, start: int, stop: int) -> Lines:
        digits = _sobol(len(self._shift))[start:stop]
        # In one dimension a plain shift keeps the points equally spaced, as in the trapezoid rule.
        moved = (digits + self._shift) % 2**_BITS if len(self._shift) == 1 else digits ^ self._shift
        share = (moved + 0.5) / 2**_BITS
        offsets = self._width * np.log(share / (1 - share))
        log_density = np.log(share * (1 - share) / self._width).sum(axis=1)
        origin = self._centre + offsets @ self._across
        return Lines(origin, np.broadcast_to(self._step, origin.shape), self._level + log_density)

    def groups(self, count: int) -> Array:
        return np.arange(count) * self._groups // count

    def weights(self, masses: Array) -> Array:
        return np.full(len(masses), 1 / len(masses))


# By the number of dimensions across the lines: the scale of the logistic distribution that spreads
# them, and the first number of lines with that of their groups.
_WIDTHS = (1.0, 1.6, 1.0, 0.8, 0.7, 0.7, 0.65, 0.65, 0.6)
_SIZES = ((1, 1), (32, 4), (32, 8), (64, 16))


class ModesPlacement(Placement):
    """The density is shared out among the modes, and each in turn gets a line for its share."""

    def __init__(self, modes: Sequence[Mode], placements: Sequence[EvenPlacement]) -> None:
        self._modes, self._placements = modes, placements
        self.modes, self.least = len(modes), len(modes) * placements[0].least

    def lines(self, start: int, stop: int) -> Lines:
        count = len(self._modes)
        each = [placement.lines(start // count, stop // count) for placement in self._placements]
        origin, step, level = (
            np.stack([getattr(lines, field.name) for lines in each], axis=1)
            for field in fields(Lines)
        )
        size = origin.shape[2]
        return Lines(origin.reshape(-1, size), step.reshape(-1, size), level.ravel())

    def groups(self, count: int) -> Array:
        return self._placements[0].groups(count // len(self._modes)).repeat(len(self._modes))

    def cuts(self, lines: Lines) -> Array:
        """Around each narrower mode, which could fall between a panel's nodes."""
        cuts = []
        for mode in self._modes:
            origin, step = (
                (lines.origin - mode.centre) @ mode.whitening,
                lines.step @ mode.whitening,
            )
            sd = 1 / np.linalg.norm(step, axis=1)
            nearest = -np.sum(origin * step, axis=1) * sd**2
            cuts += [np.where(sd < 0.5, nearest + side * 5 * sd, np.inf) for side in (-1, 1)]
        return np.column_stack(cuts)

    def log_share(self, line: Array, points: Array) -> Array:
        return log_shares(self._modes, points)[np.arange(len(line)), line % len(self._modes)]

    def weights(self, masses: Array) -> Array:
        return np.ones(len(masses))


class DrawPlacement(Placement):
    """Lines through posterior draws, all counting the same. NUTS runs on when they run out."""

    least = 64

    def __init__(
        self, integrand: Integrand, points: Array, values: Array, rng: np.random.Generator
    ) -> None:
        self._model, self._rng, self._points = integrand.model, rng, points
        self._gradients = self._model.gradients(points)
        if len(points) >= _DRAWS_PER_PARAMETER * points.shape[1]:
            self._direction, self._directions = direction(self._gradients, values, leave_out=True)
        else:
            self._direction = _direction_by_curvature(integrand, points, self._gradients)
            self._directions = np.tile(self._direction, (len(points), 1))
        # Evenly thinned draws come first, so that early lines are nearly independent.
        order = _sobol(1)[:, 0] >> (_BITS - min(len(points) - 1, MOST_LINES - 1).bit_length())
        order = order[: 2 ** (len(points) - 1).bit_length()]
        self._order = order[order < len(points)]

    def lines(self, start: int, stop: int) -> Lines:
        if stop > len(self._order):
            self._run_on(stop - len(self._order))
        chosen = self._order[start:stop]
        points, directions = self._points[chosen], self._directions[chosen]
        step = directions / np.sqrt(np.mean((self._gradients @ self._direction) ** 2))
        # One Newton step puts the origin near the line's own mode.
        origin = points + step * np.sum(step * self._gradients[chosen], axis=1, keepdims=True)
        return Lines(origin, step, self._model.log_densities(points))

    def groups(self, count: int) -> Array:
        """Stretches of the chain, which are independent although neighbouring draws are not."""
        return self._order[:count].argsort().argsort() * 32 // count

    def weights(self, masses: Array) -> Array:
        return 1 / (len(masses) * masses)

    def next_count(self, count: int, excess: float) -> int:
        wanted = int(count * np.clip(1.1 * excess**2, 1.3, 4))
        # The draws in hand come first, as they may prove to be enough.
        return min(wanted, len(self._order)) if count < len(self._order) else wanted

    def _run_on(self, draws: int) -> None:
        more = further_points(self._model, self._points, draws, self._rng)
        self._order = np.append(self._order, len(self._points) + np.arange(draws))
        self._points = np.vstack([self._points, more])
        self._gradients = np.vstack([self._gradients, self._model.gradients(more)])
        self._directions = np.vstack([self._directions, np.tile(self._direction, (draws, 1))])


def further_points(model: BoundModel, points: Array, draws: int, rng: np.random.Generator) -> Array:
    """More draws, from where the chain stopped. A short warm-up adapts only the step size."""
    for adapt_delta in (0.85, 0.98):
        sampling, seed = Sampling(draws, 1, 50, adapt_delta), int(rng.integers(2**32))
        more = model.nuts(sampling, seed, points[-1], points.var(axis=0))
        assert more.points is not None
        if more.divergent.sum() <= max(MAX_DIVERGENT_SHARE * draws, 1):
            return more.points[0]
    raise SamplingError("transitions diverged")


def direction(gradients: Array, values: Array, *, leave_out: bool = False) -> tuple[Array, Array]:
    """The direction along which the log density's slope best predicts the quantity.

    For a normal posterior it is the covariance times the quantity's gradient, with no Monte Carlo
    error, and it needs neither a mode nor a smooth quantity. With `leave_out` the second result
    has a direction for each draw, found without that draw, so that its line is unbiased.
    """
    draws, size = gradients.shape
    scores = np.empty(draws)
    scores[values.argsort()] = _normal_scores(draws)
    scale = np.sqrt(np.mean(gradients**2, axis=0)) + 1e-300
    design = (gradients - gradients.mean(axis=0)) / scale
    solved = np.linalg.solve(design.T @ design + 1e-6 * draws * np.eye(size), design.T)
    found = solved @ scores
    if not leave_out:
        return -found / scale, np.empty(0)
    residuals = (scores - design @ found) / (1 - np.sum(design * solved.T, axis=1))
    return -found / scale, -(found - (solved * residuals).T) / scale


def _direction_by_curvature(integrand: Integrand, points: Array, gradients: Array) -> Array:
    """For more parameters than a regression can take: the mean curvature solves the gradient."""
    from scipy.sparse.linalg import LinearOperator, minres

    scale = 1 / np.sqrt(np.mean(gradients**2, axis=0))
    some = slice(None, None, max(len(points) // _CURVATURE_DRAWS, 1))

    def curved(vector: Array) -> Array:
        nudge = 1e-4 / np.linalg.norm(vector)
        moved = integrand.model.gradients(points[some] + nudge * scale * vector)
        return scale * (gradients[some] - moved).mean(axis=0) / nudge

    slopes = integrand.slopes(points.mean(axis=0), np.diag(scale))
    if not slopes.any():
        raise SamplingError("the quantity is flat at the draws' mean")
    curvature = LinearOperator((len(scale),) * 2, curved, dtype=float)
    return scale * minres(curvature, slopes, rtol=1e-4, maxiter=_MOST_ITERATIONS)[0]


def even_shares(dimensions: int, start: int, count: int, seed: int) -> Array:
    """A stretch of a randomly shifted Sobol sequence, strictly inside the unit cube."""
    shift = np.random.default_rng(seed).integers(2**_BITS, size=dimensions)
    return ((_sobol(dimensions)[start : start + count] ^ shift) + 0.5) / 2**_BITS


@lru_cache(maxsize=8)
def _normal_scores(draws: int) -> Array:
    return ndtri((np.arange(draws) + 0.5) / draws)


@lru_cache(maxsize=8)
def _sobol(dimensions: int) -> Array:
    """As whole numbers below 2 ** _BITS."""
    if dimensions < 2:
        bits = np.arange(MOST_LINES.bit_length())
        reversed_ = (np.arange(MOST_LINES)[:, np.newaxis] >> bits & 1) @ 2 ** (_BITS - 1 - bits)
        return reversed_[:, np.newaxis][:, :dimensions]
    from scipy.stats import qmc

    return (qmc.Sobol(dimensions, bits=_BITS, seed=1).random(MOST_LINES) * 2**_BITS).astype(int)
