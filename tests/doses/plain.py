"""Dose-response and basket posteriors in plain NumPy, as sums over a grid of the parameters."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, logit, softmax

QUIET = {"jobs": 1, "progress": False}
DOSES = np.array([10.0, 30, 100, 300, 0])
ARMS = ["d10", "d30", "d100", "d300", "control"]
SIZES = np.array([60, 60, 60, 60, 30])
RELEVANT = 0.15
TRUTHS = {
    "null": np.full(5, expit(-1.99)),
    "alternative": expit(-1.99 + 1.36 * DOSES / (DOSES + np.exp(3.4))),
    "umbrella": np.array([0.2, 0.33, 0.33, 0.2, 0.12]),
}
# A phase 2b trial in ulcerative colitis, which borrows for the control's log odds.
EMAX = {
    "model": {"name": "dose_response", "arms": ARMS, "doses": DOSES.tolist(), "relevant": RELEVANT},
    "priors": {
        "intercept": "0.8 * normal(-1.95, 0.3) + 0.2 * normal(-1.95, 2)",
        "emax": "normal(0, 2)",
        "ed50": "lognormal(3.4, 1.2)",
    },
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [270], "allocation": "2:2:2:2:1"},
    "scenarios": {k: dict(zip(ARMS, v.tolist(), strict=True)) for k, v in TRUTHS.items()},
    "success": {"thresholds": 0.9},
    "simulation": {"drift": False},
}

BASKETS, BASKET_SIZES = ["b1", "b2", "b3", "b4"], [20, 20, 10, 10]
# Neuenschwander et al. (2016), by quadrature over every outcome: rates, any success, by basket.
EXNEX_TABLE = {
    "null": ([0.1, 0.1, 0.1, 0.1], 0.2088, [0.0480, 0.0480, 0.0805, 0.0805]),
    "two": ([0.1, 0.1, 0.3, 0.3], 0.8663, [0.0990, 0.0990, 0.6844, 0.6844]),
    "one": ([0.1, 0.1, 0.1, 0.5], 0.9535, [0.0720, 0.0720, 0.1473, 0.9477]),
}
# Responses, and each basket's Pr(rate > 0.1) and mean.
EXNEX_POSTERIOR = [2, 5, 1, 4], [0.5295, 0.9669, 0.5388, 0.9903], [0.1164, 0.2441, 0.1280, 0.3640]
EXNEX = {
    "model": {"name": "basket", "arms": BASKETS, "borrowing": "exnex"},
    "hypothesis": {"lower": 0.1},
    "analyses": {"sizes": [60], "allocation": "2:2:1:1"},
    "scenarios": {k: dict(zip(BASKETS, v[0], strict=True)) for k, v in EXNEX_TABLE.items()},
    "success": {"thresholds": 0.9, "stops": "arm", "and": [{"on": "mean", "lower": 0.2}]},
    "comparisons": {"b3": {"success": 0.8}, "b4": {"success": 0.8}},
}


class Points(NamedTuple):
    """Each arm's log odds at each point, with the control last, and the point's prior weight."""

    levels: np.ndarray
    log_prior: np.ndarray

    def weights(self, responses, sizes):
        """The posterior's, by data set."""
        shared = self.log_prior - np.logaddexp(0, self.levels) @ sizes
        return softmax(np.atleast_2d(responses) @ self.levels.T + shared, axis=1)

    @property
    def deltas(self):
        return expit(self.levels[:, :-1]) - expit(self.levels[:, -1:])


def emax_points(intercepts=50, effects=70, shapes=60):
    """A midpoint grid for EMAX's priors, on which Emax = 0 is an edge."""

    def middles(low, high, count):
        return low + (high - low) * (np.arange(count) + 0.5) / count

    axes = middles(-5.5, 0.5, intercepts), middles(-7, 7, effects), middles(-1.4, 8.2, shapes)
    e0, emax, log_ed50 = (each.ravel() for each in np.meshgrid(*axes))
    prior = 0.8 * stats.norm.pdf(e0, -1.95, 0.3) + 0.2 * stats.norm.pdf(e0, -1.95, 2)
    prior *= stats.norm.pdf(emax, 0, 2) * stats.norm.pdf(log_ed50, 3.4, 1.2)
    levels = e0[:, None] + emax[:, None] * DOSES / (DOSES + np.exp(log_ed50)[:, None])
    return Points(levels, np.log(prior))


def roles_of(benefits, relevant):
    """By role, marks of shape (points, doses and last none), for doses that ascend."""

    def first(reached):
        return np.eye(benefits.shape[1] + 1)[np.c_[reached, np.ones(len(reached))].argmax(axis=1)]

    top = benefits.max(axis=1, keepdims=True)
    return {
        "best": first(benefits == top),
        "minimum_effective": first(benefits >= relevant),
        "ed90": first((benefits >= 0.9 * top) & (top > 0)),
    }


def emax_trials(scenario, trials, points, seed=1):
    """EMAX's chance of success, and by role that of selecting each dose."""
    responses = np.random.default_rng(seed).binomial(SIZES, TRUTHS[scenario], (trials, 5))
    roles = roles_of(points.deltas, RELEVANT)
    marks = np.column_stack([points.deltas[:, 0] > 0, *roles.values()])
    parts = np.array_split(responses, -(-trials // 50))
    found = np.vstack([points.weights(part, SIZES) @ marks for part in parts])
    picks = found[:, 1:].reshape(trials, len(roles), -1).argmax(axis=2).T
    chances = [np.bincount(own, minlength=5)[:4] / trials for own in picks]
    return np.mean(found[:, 0] >= 0.9), dict(zip(roles, chances, strict=True))


def hierarchical_basket(responses, sizes, bound, mean=(-1.3863, 2.5), between=1.0):
    """Each basket's Pr(rate > bound) and mean, for data sets in rows."""
    step, tau = 0.04, (np.arange(40) + 0.5) * between / 10
    grid = logit(bound) + step * (np.arange(-250, 250) + 0.5)
    kernel = softmax(-0.5 * ((grid - grid[:, None]) / tau[:, None, None]) ** 2, axis=2)
    prior = np.outer(stats.norm.pdf(tau, 0, between), stats.norm.pdf(grid, *mean)).ravel()
    values = np.array([np.ones(len(grid)), grid > logit(bound), expit(grid)])
    pairs = np.stack(np.broadcast_arrays(np.atleast_2d(responses), sizes), axis=2)
    sums = {
        (r, n): (stats.binom.pmf(r, n, expit(grid)) * values) @ kernel.reshape(-1, len(grid)).T
        for r, n in np.unique(pairs.reshape(-1, 2), axis=0).tolist()
    }
    found = []
    for data in pairs.tolist():
        own = np.array([sums[r, n] for r, n in data]).clip(1e-300)
        weights = prior * own[:, 0].prod(axis=0)
        found.append((own[:, 1:] / own[:, :1]) @ weights / weights.sum())
    return np.moveaxis(found, 2, 0)


def patients_with(arms, responses, sizes):
    """A real trial's data, as a frame."""
    import pandas as pd

    outcomes = np.concatenate([np.arange(n) < r for r, n in zip(responses, sizes, strict=True)])
    return pd.DataFrame({"arm": np.repeat(arms, sizes), "outcome": outcomes.astype(int)})
