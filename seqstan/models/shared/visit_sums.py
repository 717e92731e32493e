"""Sums of squares by pattern of visits, and the normal model's estimates that follow from them."""

from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.models.shared import priors
from seqstan.models.shared.newton import inverse
from seqstan.models.shared.regression import weighted_square
from seqstan.spec import Distribution

_LEVEL_ROWS = 16
_RIDGE = 1e-10  # of a diagonal, so that collinear columns stay solvable


class VisitSums(NamedTuple):
    """`squares` has shape (patterns, trials, terms + visits, the same), and `seen` a row each.

    They are of the design, whose first term is 1, and of the outcomes less their `level`.
    """

    seen: Array
    squares: Array
    level: Array


class VisitFit(NamedTuple):
    """The terms' normal posterior, given a covariance of the visits whose factor is `root`.

    `terms` has shape (trials, visits, terms). `covariance` is of them as one vector, each in units
    of its visit's `scale`.
    """

    terms: Array
    covariance: Array
    scale: Array
    root: Array


def visit_sums(design: Array, outcomes: list[Array], count: Array) -> VisitSums:
    """`design` has shape (trials, terms, rows), and each visit's outcome (trials, rows)."""
    (trials, terms, rows), visits = design.shape, len(outcomes)
    columns = np.empty((terms + visits, trials, rows)).swapaxes(0, 1)
    columns[:, :terms] = design
    level = np.zeros((trials, visits))
    codes = np.zeros((trials, rows), np.min_scalar_type(2**visits - 1))
    for visit, values in enumerate(outcomes):
        # Starting from some patient's value keeps large outcomes from cancelling.
        first = np.fmax.reduce(values[:, :_LEVEL_ROWS], axis=1, initial=np.nan)
        level[:, visit] = np.where(np.isnan(first), 0, first)
        np.subtract(values, level[:, [visit]], out=columns[:, terms + visit])
        seen = ~np.isnan(values)
        np.copyto(columns[:, terms + visit], 0, where=~seen)
        codes += seen * codes.dtype.type(1 << visit)
    codes *= count > 0
    # Most rows have the same pattern in every trial.
    patterns = np.union1d(codes[0], codes[codes != codes[0]]).astype(int)
    patterns = patterns[patterns > 0]
    squares = np.empty((len(patterns), trials, terms + visits, terms + visits))
    for square, pattern in zip(squares, patterns, strict=True):
        members = codes == pattern
        held = np.flatnonzero(members.any(axis=0))
        span = slice(held[0], held[-1] + 1)
        square[:] = weighted_square(columns[..., span], members[:, span].astype(float))
    return VisitSums(patterns[:, np.newaxis] >> np.arange(visits) & 1, squares, level)


def fit_visits(sums: VisitSums, mean: Array, sd: Array, sd_prior: Distribution) -> VisitFit:
    """Generalised least squares, with normal priors whose `mean` and `sd` are (visits, terms)."""
    (visits, terms), trials = mean.shape, len(sums.level)
    scale, root = _covariance(sums, terms, sd_prior)
    correlation = root @ root.mT
    curvature: Array = np.zeros((trials, visits, terms, visits, terms))
    slope = np.zeros((trials, visits, terms))
    for seen, square in zip(sums.seen, sums.squares, strict=True):
        both = np.outer(seen, seen)
        precision = inverse(correlation * both + np.diag(1 - seen)) * both
        curvature += precision[:, :, None, :, None] * square[:, None, :terms, None, :terms]
        slope += precision @ (square[:, terms:, :terms] / scale[..., np.newaxis])
    start = np.zeros(slope.shape)
    start[..., 0] = sums.level
    weight = (scale[..., np.newaxis] / sd) ** 2
    slope += weight * (mean - start) / scale[..., np.newaxis]
    curvature, diagonal = curvature.reshape(trials, sd.size, sd.size), np.arange(sd.size)
    curvature[:, diagonal, diagonal] *= 1 + 1e-13
    curvature[:, diagonal, diagonal] += weight.reshape(trials, -1)
    covariance = inverse(curvature)
    step = (covariance @ slope.reshape(trials, -1, 1)).reshape(slope.shape)
    return VisitFit(
        start + scale[..., np.newaxis] * step, covariance, scale, scale[..., None] * root
    )


def _covariance(sums: VisitSums, terms: int, sd_prior: Distribution) -> tuple[Array, Array]:
    """Each visit's rough sd, and in those units a Cholesky factor of the visits' covariance.

    Each visit is regressed on the earlier ones, among the patients who missed none of them.
    """
    trials, visits = sums.level.shape
    scale, root = np.empty((trials, visits)), np.zeros((trials, visits, visits))
    unbroken = sums.seen.cumprod(axis=1) > 0
    for k in range(visits):
        square = sums.squares[unbroken[:, k], :, : terms + k + 1, : terms + k + 1].sum(axis=0)
        design, across = square[:, :terms, :terms], square[:, :terms, terms:]
        ridged = design + _RIDGE * np.eye(terms) * (1 + design)
        left = square[:, terms:, terms:] - across.mT @ inverse(ridged) @ across
        degrees = design[:, 0, 0] - terms
        scale[:, k] = priors.sd_estimate(left[:, k, k], degrees, sd_prior)
        units = scale[:, : k + 1]
        left /= units[:, :, np.newaxis] * units[:, np.newaxis]
        # With too few patients to regress on, the visits count as unrelated.
        enough = degrees > k + 1
        left = np.where(enough[:, None, None], left, np.eye(k + 1))
        left += _RIDGE * np.eye(k + 1) * (1 + np.abs(left))
        slopes = inverse(left[:, :k, :k]) @ left[:, :k, k:]
        unexplained = left[:, k, k] - (left[:, k:, :k] @ slopes)[:, 0, 0]
        root[:, k] = (slopes.mT @ root[:, :k])[:, 0]
        root[:, k, k] = np.sqrt(np.maximum(unexplained / np.where(enough, degrees - k, 1), 1e-8))
    return scale, root
