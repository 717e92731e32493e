"""Trials of several arms by plain simulation, with conjugate posteriors and none of seqstan."""

import numpy as np
from scipy import stats

_GRID = (np.arange(600) + 0.5) / 600


def _by_counts(function, responses, patients):
    pairs, row = np.unique(np.column_stack([responses, patients]), axis=0, return_inverse=True)
    return function(_GRID, pairs[:, :1] + 1, pairs[:, 1:] - pairs[:, :1] + 1)[row.ravel()]


def beta_best(responses, patients, among):
    """Under flat priors, each arm's chance of the highest rate. All have shape (trials, arms)."""
    found = np.zeros(responses.shape)
    for start in range(0, len(found), 5000):
        own = slice(start, start + 5000)
        each = list(zip(responses[own].T, patients[own].T, among[own].T[..., None], strict=True))
        below = [np.where(on, _by_counts(stats.beta.cdf, x, n), 1) for x, n, on in each]
        for arm, (x, n, on) in enumerate(each):
            others = np.prod([b for k, b in enumerate(below) if k != arm], axis=0)
            found[own, arm] = (on * _by_counts(stats.beta.pdf, x, n) * others).mean(axis=1)
    return found / np.maximum(found.sum(axis=1, keepdims=True), 1e-300)


def beta_beats(responses, patients, control_responses, control_patients):
    """The chance of a higher rate than the control's."""
    columns = np.broadcast_arrays(responses, control_responses, patients, control_patients)
    rows, row = np.unique(np.column_stack(columns), axis=0, return_inverse=True)
    return beta_best(rows[:, :2], rows[:, 2:], np.ones((len(rows), 2), bool))[row.ravel(), 0]


def normal_trials(means, stage, success, drop, trials, *, shared, stops_trial=True, sd=1):
    """The control is last, and `drop` gives from z, sizes and the analysis whether an arm goes.

    Sizes are not rounded, and `stage` is each arm's planned patients in one stage.
    """
    rng, arms = np.random.default_rng(5), len(means)
    sizes, sums = np.zeros((2, trials, arms))
    staying, won, lost = np.ones((trials, arms), bool), *np.zeros((2, trials, arms - 1), bool)
    for t, threshold in enumerate(success):
        new = staying * stage * (arms / staying.sum(axis=1, keepdims=True).clip(1) if shared else 1)
        sizes, sums = sizes + new, sums + rng.normal(new * means, sd * np.sqrt(new))
        average = sums / sizes
        z = (average[:, :-1] - average[:, -1:]) / (
            sd * np.sqrt(1 / sizes[:, :-1] + 1 / sizes[:, -1:])
        )
        won |= (wins := staying[:, :-1] & (stats.norm.cdf(z) >= threshold))
        goes = np.zeros_like(wins)
        if t < len(success) - 1:
            goes = staying[:, :-1] & ~wins & drop(z, sizes, staying, t)
        lost |= goes
        staying[:, :-1] &= ~wins & ~goes
        staying[~staying[:, :-1].any(axis=1) | (stops_trial & wins.any(axis=1))] = False
    return won, lost, sizes


def error_of(probability, *trials):
    return np.sqrt(np.maximum(probability * (1 - probability), 1e-3) * sum(1 / n for n in trials))
