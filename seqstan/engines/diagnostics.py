"""Whether a fit can be trusted. ArviZ's versions would cost more than the fits that they check."""

from dataclasses import dataclass

import numpy as np

from seqstan.arrays import Array
from seqstan.engines.base import Draws

MAX_RHAT = 1.05
MIN_EFFECTIVE_DRAWS = 100
MAX_DIVERGENT_SHARE = 0.002
# Shorter runs need only place the lines of a sharp fit. Their limits loosen in proportion, which
# keeps false alarms as rare as at this length.
FULL_LENGTH = 1000


@dataclass(frozen=True)
class Diagnostics:
    """R-hat is the worse of delta's and the log density's.

    `ess` is the least of those of delta's 5%, 50% and 95% quantiles.
    """

    rhat: float
    ess: float
    divergences: int
    non_finite: int
    draws: int

    @property
    def problem(self) -> str | None:
        if self.non_finite:
            return f"{self.non_finite} draws are not finite"
        length = min(self.draws / FULL_LENGTH, 1)
        if self.divergences > max(MAX_DIVERGENT_SHARE * self.draws, 1):
            return f"{self.divergences} of {self.draws} transitions diverged"
        if not (self.rhat - 1) * length <= MAX_RHAT - 1:
            return f"R-hat is {self.rhat:.2f}"
        if not self.ess >= MIN_EFFECTIVE_DRAWS * length:
            return f"the effective sample size is {self.ess:.0f}"
        return None


def diagnose(draws: Draws, delta: Array) -> Diagnostics:
    """`delta` has shape (chains, draws)."""
    divergences = int(draws.divergent.sum())
    non_finite = int(np.count_nonzero(~np.isfinite(delta)))
    if non_finite:
        return Diagnostics(np.inf, 0.0, divergences, non_finite, delta.size)
    # Clipping does for heavy tails what ranking would, at the price of one sort.
    ordered = np.sort(delta, axis=None)
    low, high = ordered[delta.size // 20], ordered[-1 - delta.size // 20]
    bulk = np.clip(delta, low, high) if low < high else delta
    rhat = split_rhat(bulk / (np.abs(bulk).max() or 1))
    if draws.log_density.any():  # a program without parameters has none
        rhat = max(rhat, split_rhat(draws.log_density))
    sides = (delta <= low, delta < ordered[delta.size // 2], delta >= high)
    # Where delta rounds to one value, a side can be constant. It then says nothing about mixing.
    ess = min(filter(None, map(effective_size, sides)), default=0.0)
    return Diagnostics(rhat, ess, divergences, 0, delta.size)


def split_rhat(values: Array) -> float:
    half = values.shape[1] // 2
    halves = values[:, : 2 * half].reshape(-1, half)
    within = halves.var(axis=1, ddof=1).mean()
    if not within > 0:
        return np.inf
    return float(np.sqrt((half - 1) / half + halves.mean(axis=1).var(ddof=1) / within))


def effective_size(values: Array) -> float:
    """Geyer's initial positive sequence, for shape (chains, draws). At most the draws made."""
    centred = values - values.mean()
    variance = np.vdot(centred, centred)
    if variance == 0:
        return 0.0
    time = -1.0
    for lag in range(0, min(values.shape[1] - 2, 1000), 2):
        pair = sum(
            np.einsum("ij,ij->", centred[:, k:], centred[:, : values.shape[1] - k])
            for k in (lag, lag + 1)
        )
        if pair <= 0:
            break
        time += 2 * pair / variance
    return float(values.size / max(time, 1.0))
