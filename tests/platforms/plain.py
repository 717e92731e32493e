"""Platforms by plain simulation, and a smoothed trend by quadrature, with none of seqstan."""

import numpy as np
from scipy import stats

from tests.arms.plain import beta_beats


def platform(means, n, success, failure, *, most_open, opens=None, trend=0, judge, trials):
    """Each arm's success and patients, and each trial's stages. The control is the last arm.

    `success` has a row of thresholds for each arm, or one for all, and an arm's analyses are one
    stage apart. `judge` draws a stage's sums and gives the arms' posterior probabilities.
    """
    rng, arms = np.random.default_rng(30), len(means) - 1
    success, failure = np.broadcast_to(success, (arms, len(failure) + 1)), np.append(failure, 2)
    age, done, won = np.zeros((trials, arms), int), *np.zeros((2, trials, arms), bool)
    sizes, sums, stages = [], [], np.zeros(trials)
    while not done.all():
        going = (age > 0) & ~done
        for arm in range(arms):
            is_ready = len(sizes) + 1 >= (opens or {}).get(arm, 1)
            going[:, arm] |= (age[:, arm] == 0) & is_ready & (going.sum(axis=1) < most_open)
        sizes.append(n * np.column_stack([going, going.any(axis=1)]))
        sums.append(judge.draw(np.add(means, trend * len(sums)), sizes[-1], rng))
        chance = judge.posterior(np.stack(sizes, axis=1), np.stack(sums, axis=1))
        analysis = age.clip(max=len(failure) - 1)
        wins = going & (chance >= success[np.arange(arms), analysis])
        stages, age, won = stages + ~done.all(axis=1), age + going, won | wins
        done |= wins | (going & (chance < failure[analysis]))
    return won, np.sum(sizes, axis=0), stages


def _with_controls(sizes, sums, controls):
    """Each arm's patients and sum, and those of its controls. Shape (trials, arms)."""
    counted = sizes[..., :-1] > 0 if controls == "concurrent" else np.ones_like(sizes[..., :-1])
    own = (each[..., :-1].sum(axis=1) for each in (sizes, sums))
    return *own, *((each[..., -1:] * counted).sum(axis=1) for each in (sizes, sums))


class NormalOutcomes:
    """An sd of 1 and flat priors."""

    def __init__(self, controls):
        self.controls = controls

    def draw(self, means, sizes, rng):
        return rng.normal(sizes * means, np.sqrt(sizes))

    def posterior(self, sizes, sums):
        if self.controls == "period":
            return self._within_stages(sizes, sums)
        n, total, m, control_total = _with_controls(sizes, sums, self.controls)
        n, m = n.clip(1), m.clip(1)
        return stats.norm.cdf((total / n - control_total / m) / np.sqrt(1 / n + 1 / m))

    @staticmethod
    def _within_stages(sizes, sums):
        """Least squares, after each stage's mean has been taken out."""
        own, shares = sizes[..., :-1], sizes[..., :-1] / sizes.sum(axis=2, keepdims=True).clip(1)
        square = np.eye(own.shape[2]) * (own.sum(axis=1)[:, None] + 1e-6) - own.mT @ shares
        scores = (sums[..., :-1] - shares * sums.sum(axis=2, keepdims=True)).sum(axis=1)
        covariance = np.linalg.inv(square)
        effects = (covariance @ scores[..., None])[..., 0]
        return stats.norm.cdf(effects / np.einsum("tii->ti", covariance) ** 0.5)


class BinaryOutcomes:
    """Flat priors, and concurrent controls."""

    def draw(self, rates, sizes, rng):
        return rng.binomial(sizes, rates)

    def posterior(self, sizes, sums):
        n, x, m, y = (each.ravel() for each in _with_controls(sizes, sums, "concurrent"))
        return beta_beats(x, n, y, m).reshape(len(sizes), -1)


def smoothed_posterior(data, arms):
    """Each arm's chance of beating the control, over a grid of the sd and the walk's precision.

    Counting back from the latest stage, whose effect is 0, second differences are normal, with a
    gamma(0.1, 0.01) prior on their precision. The other priors are flat, the sd's on its log.
    """
    last, y = data.stage.max(), data.outcome.to_numpy()
    earlier = [data.stage == stage for stage in range(last - 1, 0, -1)]
    design = np.column_stack([*(data.arm == arm for arm in arms), np.ones(len(y)), *earlier])
    steps = np.diff(np.vstack([np.zeros((2, last - 1)), np.eye(last - 1)]), 2, axis=0)
    steps = np.pad(steps, [(0, 0), (len(arms) + 1, 0)])
    sd = y.std() * np.exp(np.linspace(-0.9, 0.4, 120))[:, None, None, None]
    precision = np.exp(np.linspace(-6, 9, 150))[None, :, None, None]
    square = design.T @ design / sd**2 + precision * (steps.T @ steps)
    covariance, scores = np.linalg.inv(square), (design.T @ y)[:, None] / sd**2
    means = covariance @ scores
    log_weights = (scores.mT @ means - y @ y / sd**2) / 2 - len(y) * np.log(sd)
    log_weights = log_weights + (0.1 + (last - 1) / 2) * np.log(precision) - 0.01 * precision
    log_weights = log_weights[..., 0, 0] - np.linalg.slogdet(square)[1] / 2
    weights = np.exp(log_weights - log_weights.max())
    z = means[..., 0] / np.einsum("abii->abi", covariance) ** 0.5
    return np.einsum("ab,abi->i", weights / weights.sum(), stats.norm.cdf(z))[: len(arms)]
