"""Dose-response and basket posteriors in plain NumPy, as sums over a grid of the parameters."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, logit, ndtr, softmax

QUIET = {"jobs": 1, "progress": False}
DOSES = np.array([10.0, 30, 100, 300, 0])
ARMS = ["d10", "d30", "d100", "d300", "control"]
SIZES = np.array([60, 60, 60, 60, 30])
RELEVANT = 0.15
EMAX_ERROR = 0.0376  # the familywise one, by quadrature of many trials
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
    "success": {"thresholds": [0.9]},
    "simulation": {"drift": False},
}

MEANS = {"null": [0, 0, 0, 0], "alternative": [0, 0.5, 0.3, 0]}
SMOOTH = {
    "model": {"name": "dose_response", "outcome": "normal", "curve": "smooth", "sd": 1}
    | {"arms": ARMS[1:], "doses": DOSES[1:].tolist()},
    "hypothesis": {"lower": 0},
    "analyses": {"sizes": [80, 160]},
    "scenarios": {name: dict(zip(ARMS[1:], own, strict=True)) for name, own in MEANS.items()},
    "success": {"thresholds": 0.95, "at": [2]},
    "failure": {"thresholds": 0.4},
    "search": {"power_of": "all"},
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
    "success": {"thresholds": [0.9], "stops": "arm", "and": [{"on": "mean", "lower": 0.2}]},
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


def emax_prior_points(power=16):
    """Evenly spread draws from EMAX's priors. A coarse grid would bias the doses' roles."""
    shares = stats.qmc.Sobol(4, seed=1).random_base2(power)
    e0, emax, shape = stats.norm.ppf(shares[:, 1:]).T[..., None]
    e0 = -1.95 + e0 * np.where(shares[:, :1] < 0.8, 0.3, 2)
    levels = e0 + 2 * emax * DOSES / (DOSES + np.exp(3.4 + 1.2 * shape))
    return Points(levels, np.zeros(len(levels)))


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


def normal_curve(shapes, averages, sizes, sd, control=(0, 1e3)):
    """The posterior of a normal outcome's effects: by shape, its weight, means and covariance.

    `shapes` are each one's prior weight, and the prior covariance of the doses' effects, whose
    prior mean is 0. `averages` are by data set, with the control last.
    """
    priors, spreads = shapes
    effects = np.pad(spreads, [(0, 0), (0, 0), (0, 1)])  # their covariance with the averages
    total = np.pad(effects, [(0, 0), (0, 1), (0, 0)]) + control[1] ** 2 + np.diag(sd**2 / sizes)
    gaps, inverse = np.atleast_2d(averages) - control[0], np.linalg.inv(total)
    fit = np.einsum("ta,sab,tb->ts", gaps, inverse, gaps) + np.linalg.slogdet(total)[1]
    gain = effects @ inverse
    means = np.einsum("sda,ta->tsd", gain, gaps)
    return np.log(priors) - fit / 2, means, spreads - gain @ effects.swapaxes(1, 2)


def chances_above(bound, log_weights, means, covariances):
    """Each dose's Pr(effect > bound), and its posterior mean, by data set."""
    weights, sds = softmax(log_weights, axis=1), np.einsum("sdd->sd", covariances) ** 0.5
    return (np.einsum("ts,tsd->td", weights, v) for v in (ndtr((means - bound) / sds), means))


def walks(doses, scale, nodes=40):
    """The shapes of a random walk over so many ascending doses, with a half-normal sd of a step."""
    places, widths = np.polynomial.legendre.leggauss(nodes)
    sds, order = scale * 2.5 * (places + 1), np.arange(1, doses + 1)
    return widths * stats.norm.pdf(sds / scale), sds[:, None, None] ** 2 * np.minimum.outer(
        order, order
    )


def sigmoids(doses, emax_sd, ed50, hill, nodes=31):
    """The shapes of a sigmoid Emax curve, with lognormal priors on its ED50 and its steepness."""
    z = np.reshape(np.meshgrid(*[np.linspace(-4.5, 4.5, nodes)] * 2), (2, -1, 1))
    shares = expit(np.exp(hill[0] + hill[1] * z[1]) * (np.log(doses) - ed50[0] - ed50[1] * z[0]))
    shares = emax_sd * shares.clip(1e-8)
    return stats.norm.pdf(z).prod(axis=0)[:, 0], shares[:, :, None] * shares[:, None]


def smooth_trials(means, trials, seed=1):
    """SMOOTH's successes and drops, each of shape (trials, doses)."""
    first, later = np.random.default_rng(seed).normal(means, 20**-0.5, (2, trials, 4))
    shapes, sizes = walks(3, 0.5, 24), np.full(4, 20)
    chances, _ = chances_above(0, *normal_curve(shapes, first, sizes, 1))
    dropped, succeeded = chances < 0.4, np.zeros((trials, 3), bool)
    for pattern in np.unique(dropped, axis=0):
        own, goes_on = (dropped == pattern).all(axis=1), np.append(~pattern, True)
        averages = np.where(goes_on, (first[own] + later[own]) / 2, first[own])
        chances, _ = chances_above(0, *normal_curve(shapes, averages, sizes * (1 + goes_on), 1))
        succeeded[own] = (chances >= 0.95) & ~pattern
    return succeeded, dropped


class Borrowing(NamedTuple):
    """Each group's weight, its mean's prior and its sd's scale. Baskets may also stand `alone`."""

    groups: tuple = ((1.0, (-1.3863, 2.5), 1.0),)
    alone: tuple | None = None


TWO_GROUPS = Borrowing(((0.25, (-2.1972, 3.18), 1), (0.25, (-0.8473, 1.94), 1)), (-1.3863, 2.5))


def basket_posterior(responses, sizes, bound, prior, step=0.05, sds=24):
    """Each basket's Pr(rate > bound) and mean, by data set, summed over every grouping."""
    grid = logit(bound) + step * (np.arange(-round(12 / step), round(12 / step)) + 0.5)
    values = np.array([np.ones(len(grid)), grid > logit(bound), expit(grid)])
    pairs = np.stack(np.broadcast_arrays(np.atleast_2d(responses), sizes), axis=2)
    cases, case = np.unique(pairs.reshape(-1, 2), axis=0, return_inverse=True)
    rows, row = np.unique(case.reshape(pairs.shape[:2]), axis=0, return_inverse=True)
    terms = stats.binom.pmf(*cases.T[..., None, None], expit(grid)) * values
    count, by_part = rows.shape[1], []
    subsets = np.array(list(product([False, True], repeat=count)))
    for weight, mean, scale in prior.groups:
        tau = scale * (np.arange(sds) + 0.5) * 4 / sds
        kernel = softmax(-0.5 * ((grid - grid[:, None]) / tau[:, None, None]) ** 2, axis=2)
        mass = np.outer(stats.norm.pdf(tau / scale), stats.norm.pdf(grid, *mean)).ravel()
        table = weight * terms @ kernel.reshape(-1, len(grid)).T
        by_part.append([_by_subset(table[own], mass / mass.sum(), subsets) for own in rows])
    if prior.alone:
        centres, spreads = np.broadcast_to(prior.alone, (count, 2)).T[..., None]
        mass = (1 - sum(g[0] for g in prior.groups)) * step * stats.norm.pdf(grid, centres, spreads)
        each = (np.einsum("kvg,kg->kv", terms[own], mass)[..., None] for own in rows)
        by_part.append([_by_subset(table, np.ones(1), subsets) for table in each])
    by_part, sums = np.array(by_part), 0
    for parts in product(range(len(by_part)), repeat=count):
        members = (np.equal(parts, part) for part in range(len(by_part)))
        chosen = [m @ 2 ** np.arange(count)[::-1] for m in members]
        sums += by_part[range(len(by_part)), :, chosen].prod(axis=0)
    return np.moveaxis(sums[..., 1:] / sums[..., :1], 2, 0)[:, row]


def _by_subset(table, mass, subsets):
    """For each subset of baskets in a group: its likelihood, and that times any member's values."""
    likelihood = table[:, 0].clip(1e-300)
    joint = np.exp(subsets @ np.log(likelihood)) * mass
    found = np.tensordot(joint, table / likelihood[:, None], (1, 2))
    return np.where(subsets[..., None], found, found[..., :1])


def patients_with(arms, responses, sizes):
    """A real trial's data, as a frame."""
    outcomes = np.concatenate([np.arange(n) < r for r, n in zip(responses, sizes, strict=True)])
    return pd.DataFrame({"arm": np.repeat(arms, sizes), "outcome": outcomes.astype(int)})
