"""How far the surrogate lies from Stan's fits of the same data sets, around one threshold."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from seqstan.arrays import Array
from seqstan.surrogate.settings import (
    ALARM,
    AUDIT_WINDOW,
    FAR,
    GROSS_ERROR,
    GROSS_SCATTERS,
    LEAST_NEAR,
    MISS_DEGREES,
    SURE,
    VISIBLE_BIAS,
    Limits,
)


@dataclass(frozen=True)
class Verdict:
    """The bias near a threshold, which is Stan less the surrogate, and the `spread` around 0.

    `visible_bias` would have been caught 19 times in 20. It is None if too few fits lay near.
    """

    near_fits: int
    bias: float
    bias_error: float
    spread: float
    visible_bias: float | None
    problem: str | None

    def fits_to_pass(self, limits: Limits) -> int:
        """About how many near fits would have shown any bias that matters."""
        excess = (self.visible_bias or 0) / (VISIBLE_BIAS * limits.harmless_bias)
        return math.ceil(1.2 * self.near_fits * excess**2) if excess > 1 else self.near_fits


def beside_own_fits(limits: Limits, gaps: Array, masses: Array, fitted: Array) -> Limits:
    """The limits for discrete outcomes, whose likeliest near the threshold have been `fitted`.

    No bias can move those. So one matters once it would carry as much of the others' mass across
    as the usual limit would of all. `gaps` are the outcomes' distances from the threshold.
    """
    near, usual = gaps < AUDIT_WINDOW, VISIBLE_BIAS * limits.harmless_bias
    order = np.argsort(gaps[near])
    carried = np.cumsum((masses * ~fitted)[near][order])
    reached = np.searchsorted(carried, masses[near].sum() * usual / AUDIT_WINDOW)
    gap = np.append(gaps[near][order], [np.inf])[reached]
    return replace(limits, harmless_bias=float(np.clip(gap, usual, GROSS_ERROR)) / VISIBLE_BIAS)


def gross_errors(misses: Array, noise: Array | float) -> Array:
    """Mark the misses that are faults, since chance does not give them."""
    return np.abs(misses) > np.maximum(GROSS_SCATTERS * noise, GROSS_ERROR)


def heavy_tail(scores: Array) -> Array:
    """About the chance that a regression errs by so many of its sds, in one given direction."""
    return (1 + scores**2 / MISS_DEGREES) ** (-MISS_DEGREES / 2) / 2


@dataclass(frozen=True)
class Residuals:
    """The surrogate's probits and Stan's for some data sets, with the `variances` of Stan's."""

    threshold: float
    predicted: Array
    observed: Array
    variances: Array

    @cached_property
    def _is_near(self) -> Array:
        return np.abs(self.predicted - self.threshold) < AUDIT_WINDOW

    @cached_property
    def _misses(self) -> Array:
        """Depths beyond any threshold decide nothing, so they are not compared."""
        reach = max(FAR, abs(self.threshold) + 2 * AUDIT_WINDOW)
        return self.observed.clip(-reach, reach) - self.predicted.clip(-reach, reach)

    @property
    def near(self) -> Array:
        """The residuals near the threshold."""
        return self._misses[self._is_near]

    @cached_property
    def spread(self) -> float:
        """Their root mean square, beyond the fits' own noise."""
        if not self.near.size:
            return 0.0
        return float(np.mean(self.near**2 - self.variances[self._is_near]).clip(0) ** 0.5)

    @cached_property
    def stray_share(self) -> float:
        """The share of the others whose miss is gross, and takes them towards the threshold."""
        gaps, far = self.threshold - self.predicted.clip(-FAR, FAR), ~self._is_near
        towards = self._misses * np.sign(gaps) > np.abs(gaps) / 2
        usual = 1.5 * np.median(np.abs(self.near)) if self.near.size else 0.0
        stray = gross_errors(self._misses, np.sqrt(usual**2 + self.variances)) & towards
        return float(stray[far].mean()) if far.any() else 0.0

    def crossing(self, gaps: Array, claimed: Array | float) -> Array:
        """The chance that Stan's value lies across the threshold, at those distances from it.

        The sd that the regression has `claimed` serves until enough residuals are known.
        """
        sizes = np.sort(np.abs(self.near))
        if len(sizes) < LEAST_NEAR:
            return ndtr(-gaps / (claimed + 1e-9)) + self.stray_share / 2
        beyond = 1 - np.searchsorted(sizes, gaps) / len(sizes)
        return np.maximum(beyond * (gaps < AUDIT_WINDOW), self.stray_share) / 2

    def doubt(self, gaps: Array, claimed: Array | float) -> Array:
        """The same with heavier tails, to sample by: a surprise must not get a great weight."""
        seen = np.mean(self.near**2) ** 0.5 if self.near.size else 0.0
        return heavy_tail(gaps / (np.maximum(claimed, seen) + 1e-9)) + self.crossing(gaps, claimed)

    def verdict(self, limits: Limits) -> Verdict:
        """It has no `problem` only if it found no bias, and would have found one that matters."""
        misses, variances, count = self.near, self.variances[self._is_near], len(self.near)
        if count < LEAST_NEAR:
            return Verdict(count, 0.0, 0.0, 0.0, None, "too few data sets lie near the threshold")
        scatter = max(misses.var(ddof=1) - variances.mean(), 0)
        precisions = 1 / (variances + scatter + 1e-12)
        bias, error = float(precisions @ misses / precisions.sum()), float(precisions.sum() ** -0.5)
        alarm, problem = max(ALARM * error, limits.harmless_bias), None
        if self.stray_share:
            problem = "it misses Stan's probit grossly for some data sets"
        elif abs(bias) > alarm:
            problem = f"its probit is biased by {-bias:+.3f}"
        elif alarm + SURE * error > VISIBLE_BIAS * limits.harmless_bias:
            problem = f"a bias below {alarm + SURE * error:.2f} would not have shown"
        return Verdict(count, bias, error, self.spread, alarm + SURE * error, problem)
