"""Ranks of true values among posterior draws, and tests that they are uniform."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtrc, ndtr, ndtri

from seqstan.arrays import Array


def rank_scores(truth: Array, draws: Array, rng: np.random.Generator) -> Array:
    """Normal scores of `truth` (values,) among `draws` (draws, values).

    Ties and the gaps between ranks are broken at random, so a score is exactly standard normal
    when the truth is one more draw.
    """
    tied = np.isclose(draws, truth, rtol=1e-10, atol=0)
    below = ((draws < truth) & ~tied).sum(axis=0)
    position = below + rng.random(len(truth)) * (tied.sum(axis=0) + 1)
    return ndtri(np.clip(position / (len(draws) + 1), 1e-12, 1 - 1e-12))


@dataclass(frozen=True)
class Allowance:
    """What is not held against a model: a mean score up to `bias`, an sd off by `factor`."""

    bias: float = 0.0
    factor: float = 1.0


@dataclass(frozen=True)
class RankTest:
    """`bias` is the mean score, negated: positive when the posterior lies above the truth.

    `spread` is the scores' sd: above 1 when the posterior is too narrow. `p_value` covers both.
    """

    quantity: str
    bias: float
    spread: float
    p_value: float
    fault: str


def compare_with_normal(quantity: str, scores: Array, allowance: Allowance) -> RankTest:
    size, bias, spread = len(scores), -float(scores.mean()), float(scores.std(ddof=1))
    squares = (size - 1) * spread**2
    # Four one-sided tests. An allowance for the spread also widens the mean's own error.
    errors = np.array([bias, -bias]) - allowance.bias
    high, low = ndtr(-errors * np.sqrt(size) / allowance.factor)
    p_values = {
        "lies above the truth": high,
        "lies below the truth": low,
        "misses the truth too often": chdtrc(size - 1, squares / allowance.factor**2),
        "is too wide": chdtr(size - 1, squares * allowance.factor**2),
    }
    # Scores that pile up at one end have a small sd too, which says nothing about width.
    faults = [fault for fault in p_values if abs(bias) < 1 or fault.startswith("lies")]
    fault = min(faults, key=p_values.__getitem__)
    return RankTest(quantity, bias, spread, min(4 * float(min(p_values.values())), 1.0), fault)
