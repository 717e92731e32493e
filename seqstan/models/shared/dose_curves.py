"""An approximate posterior of a dose-response curve, for many trials at once.

Given its shape and the component of the control's prior, a curve is linear in its coefficients. So
on a grid of those, each node has a normal approximation, and a weight by Laplace's method.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from seqstan.arrays import Array
from seqstan.special import expit, logit, softmax

_NEWTON_STEPS = 3
_LONGEST_STEP = 3.0  # in log odds


class ControlPrior(NamedTuple):
    """By component: a beta on the rate, or a normal on the level. The other's arguments are 0."""

    log_height: Array
    a: Array
    b: Array
    mu: Array
    precision: Array


class Shapes(NamedTuple):
    """A grid of shapes. `design` has shape (shapes, arms, coefficients), with the control first.

    The first coefficient is the control's level. The others have a normal prior, by shape.
    """

    design: Array
    log_weight: Array
    mu: Array
    sigma: Array


class Sums(NamedTuple):
    """By arm and trial, with the control first. Binary outcomes have responses, and no `sd`.

    Normal ones have averages, with the summed `squares` of the deviations from those.
    """

    patients: Array
    outcome: Array
    sd: Array | None = None
    squares: Array | None = None


@dataclass(frozen=True)
class CurvePosterior:
    """Arrays are by node and end in an axis of trials. Nodes run through the shapes by component.

    An arm's level is its `mean`, plus its `loadings` on independent standard normal scores.
    """

    log_weights: Array
    mean: Array
    loadings: Array

    @cached_property
    def weights(self) -> Array:
        return softmax(self.log_weights, axis=0)

    @cached_property
    def variance(self) -> Array:
        return np.einsum("mapt,mapt->mat", self.loadings, self.loadings)

    def average(self, values: Array) -> Array:
        """Over the nodes, of values by node, arm and trial."""
        return np.einsum("mt,mat->at", self.weights, values)

    def levels_at(self, shares: Array, scores: Array) -> Array:
        """Draws, of shape (arms, trials, draws), from ascending shares and a row of scores each."""
        trials = np.arange(self.mean.shape[-1])[:, np.newaxis]
        passed = (self.weights.cumsum(axis=0).T.clip(max=1) + trials).ravel()
        node = (passed.searchsorted(shares + trials) - len(self.mean) * trials).clip(
            0, len(self.mean) - 1
        )
        spread = np.einsum("tdap,dp->tda", self.loadings[node, :, :, trials], scores)
        return np.moveaxis(self.mean[node, :, trials] + spread, 2, 0)


def curve_posterior(
    shapes: Shapes, control: ControlPrior, sums: Sums, in_sds: bool
) -> CurvePosterior:
    """The prior on the coefficients after the first may be `in_sds` of a normal outcome."""
    components, (count, arms, size) = len(control.a), shapes.design.shape
    design, log_weight, mu, sigma = (np.concatenate([each] * components) for each in shapes)
    height, a, b, control_mu, control_precision = (v.repeat(count)[:, np.newaxis] for v in control)
    unit = sums.sd if in_sds and sums.sd is not None else 1.0
    mu, sigma = mu[:, np.newaxis] * unit, sigma[:, np.newaxis] * unit
    centre = np.stack(np.broadcast_arrays(control_mu, *[mu] * (size - 1)), axis=1)
    precision = np.stack(
        np.broadcast_arrays(control_precision, *[sigma**-2.0] * (size - 1)), axis=1
    )
    transposed = design.swapaxes(1, 2)
    products = np.einsum("map,maq->mpqa", design, design).reshape(len(design), -1, arms)

    def solved(information: Array, pull: Array) -> tuple[Array, Array]:
        """The coefficients, and the inverse of the Cholesky root of their precision."""
        curvature = (products @ information).reshape(len(design), size, size, -1)
        curvature[:, range(size), range(size)] += precision
        inverse = _inverse_root(curvature)
        whitened = np.einsum("mpqt,mqt->mpt", inverse, transposed @ pull + precision * centre)
        return np.einsum("mpqt,mpt->mqt", inverse, whitened), inverse

    if sums.sd is None:
        # A beta prior counts as patients of the control.
        is_control = (np.arange(arms) == 0)[:, np.newaxis]
        r, n = (
            sums.outcome + a[:, np.newaxis] * is_control,
            sums.patients + (a + b)[:, np.newaxis] * is_control,
        )
        rate = (r + 0.5) / (n + 1)
        level = logit(rate)
        for _ in range(_NEWTON_STEPS):
            information = n * rate * (1 - rate)
            coefficients, inverse = solved(information, information * level + r - n * rate)
            level = level + (design @ coefficients - level).clip(-_LONGEST_STEP, _LONGEST_STEP)
            rate = 1 / (1 + np.exp(-level))
        level = design @ coefficients
        fit = (r * level - n * np.log1p(np.exp(level.clip(max=700)))).sum(axis=1)
    else:
        information = sums.patients / sums.sd**2
        coefficients, inverse = solved(information, information * sums.outcome)
        level = design @ coefficients
        fit = -0.5 * (information * (sums.outcome - level) ** 2).sum(axis=1)
    fit += np.log(inverse[:, range(size), range(size)]).sum(axis=1) - (size - 1) * np.log(sigma)
    fit -= 0.5 * (precision * (coefficients - centre) ** 2).sum(axis=1)
    loadings = (design[:, np.newaxis] @ inverse).swapaxes(1, 2)
    if sums.sd is None:  # log odds are skewed, so their mean is not at their mode
        variance = np.einsum("mapt,mapt->mat", loadings, loadings)
        skews = n * rate * (1 - rate) * (1 - 2 * rate) * variance
        level -= 0.5 * np.einsum(
            "mapt,mpt->mat", loadings, np.einsum("mapt,mat->mpt", loadings, skews)
        )
    return CurvePosterior(fit + height + log_weight[:, np.newaxis], level, loadings)


def _inverse_root(matrices: Array) -> Array:
    """For shape (nodes, size, size, trials). LAPACK would spend its time on each tiny matrix."""
    size = matrices.shape[1]
    root, inverse = np.zeros(matrices.shape), np.zeros(matrices.shape)
    for j in range(size):
        column = matrices[:, j:, j]
        if j:
            column = column - np.einsum("mikt,mkt->mit", root[:, j:, :j], root[:, j, :j])
        inverse[:, j, j] = scale = 1 / np.sqrt(np.maximum(column[:, 0], 1e-13 * matrices[:, j, j]))
        root[:, j:, j] = column * scale[:, np.newaxis]
        if j:
            earlier = np.einsum("mkt,mkit->mit", root[:, j, :j], inverse[:, :j, :j])
            inverse[:, j, :j] = -earlier * scale[:, np.newaxis]
    return inverse


def emax_shares(doses: Array, ed50: Array, hill: Array | float) -> Array:
    """The share of Emax that each dose gives, along a last axis. The parameters are columns."""
    with np.errstate(divide="ignore"):
        return expit(hill * (np.log(doses) - np.log(ed50)))


def emax_shapes(doses: Array, emax: Array, priors: Array, counts: tuple[int, ...]) -> Shapes:
    """`priors` are the lognormal ones of the ED50 and any Hill exponent, with so many nodes."""
    reaches = (min(0.55 * (count - 1), 3.5) for count in counts)
    axes = [np.linspace(-reach, reach, count) for reach, count in zip(reaches, counts, strict=True)]
    scores = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(counts))
    scores = scores[np.square(scores).sum(axis=1) < 13]
    values = np.exp(priors[:, 0] + priors[:, 1] * scores)
    shares = emax_shares(doses, values[:, :1], values[:, 1:].prod(axis=1, keepdims=True))
    design, ones = np.stack([np.ones(shares.shape), shares], axis=2), np.ones(len(shares))
    return Shapes(design, -0.5 * np.square(scores).sum(axis=1), emax[0] * ones, emax[1] * ones)


def walk_steps(doses: Array) -> Array:
    """Marks, for each dose, the steps that lead up to it. The control's level is the first."""
    return (doses[:, np.newaxis] >= doses).astype(float)


def walk_shapes(doses: Array, prior: Array, count: int) -> Shapes:
    """`prior` is the normal one, cut at 0, on the sd of the steps. Small sds get more nodes."""
    low, high = max(prior[0] - 3.6 * prior[1], 0), max(prior[0], 0) + 3.6 * prior[1]
    even = (np.arange(count) + 0.5) / count * 3.5
    sds = low + (high - low) * np.sinh(even) / np.sinh(3.5)
    log_weight = np.log(np.cosh(even)) - 0.5 * ((sds - prior[0]) / prior[1]) ** 2
    return Shapes(np.stack([walk_steps(doses)] * count), log_weight, np.zeros(count), sds)
