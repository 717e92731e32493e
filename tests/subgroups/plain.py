"""Trials with subgroups or two factors by plain simulation, with none of seqstan."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

from tests.arms.plain import beta_beats

GETS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_DESIGN = np.column_stack([np.ones(4), GETS])
_PRIOR_PRECISION = np.array([2.5**-2, 1, 1])


def _halves(sizes, rng):
    """Blocks of two. Shape (2, ...)."""
    first = sizes // 2 + (sizes % 2) * rng.integers(2, size=sizes.shape)
    return np.array([first, sizes - first])


def binary_subgroups(rates, shares, stage, success, failure, *, shared, trials):
    """Each subgroup's success and patients, and the time that each trial takes at a rate of 1.

    `rates` has the treatment's and then the control's, by subgroup. Each has its own decision.
    """
    rng, shape = np.random.default_rng(31), (trials, len(shares))
    going, won, time = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(trials)
    sizes, responses = np.zeros((2, 2, *shape), int)
    for threshold, least in zip(success, [*failure, 0], strict=True):
        eligible = (going @ shares).clip(1e-9)
        arriving = np.where(going.any(axis=1, keepdims=True) & shared, going / eligible[:, None], 1)
        new = _halves(rng.multinomial(stage, (arriving * shares).clip(max=1)) * going, rng)
        time += going.any(axis=1) * stage / (eligible if shared else 1)
        sizes, responses = sizes + new, responses + rng.binomial(new, np.array(rates)[:, None])
        counts = (each[arm].ravel() for arm in (0, 1) for each in (responses, sizes))
        chance = beta_beats(*counts).reshape(shape)
        won |= (wins := going & (chance >= threshold))
        going &= ~wins & (chance >= least)
    return won, sizes.sum(axis=0), time


def _mode(events, sizes, terms):
    """The log posterior's maximum over those terms, with its place, gradient and log curvature."""
    found = np.zeros((len(events), 3))
    for _ in range(9):
        risk = expit(found @ _DESIGN.T)
        gradient = (events - sizes * risk) @ _DESIGN - _PRIOR_PRECISION * found
        weighted = (sizes * risk * (1 - risk))[..., None] * _DESIGN
        curvature = (_DESIGN.T @ weighted + np.diag(_PRIOR_PRECISION))[:, terms][..., terms]
        found[:, terms] += np.linalg.solve(curvature, gradient[:, terms, None])[..., 0]
    height = stats.binom.logpmf(events, sizes, risk).sum(axis=1) - found**2 @ _PRIOR_PRECISION / 2
    return height, found, gradient, np.linalg.slogdet(curvature)[1]


def chance_of_benefit(events, sizes):
    """Each factor's Pr(log odds ratio < 0), by the tail formula of DiCiccio and Martin (1991)."""
    top, mode, _, log_curvature = _mode(events, sizes, [0, 1, 2])
    found = []
    for factor in (1, 2):
        height, _, gradient, log_own = _mode(events, sizes, [0, 3 - factor])
        root = np.sign(mode[:, factor]) * np.sqrt(2 * (top - height).clip(1e-12))
        score = gradient[:, factor] * np.exp((log_own - log_curvature) / 2)
        with np.errstate(all="ignore"):
            shift = np.where(np.abs(root) > 0.01, np.log(score / root) / root, 0)
        found.append(stats.norm.cdf(-root - shift))
    return np.column_stack(found)


def factorial(risk, odds_ratios, stage, success, failure, trials):
    """Each factor's success, and each arm's patients. Closed arms' places are shared."""
    rng, risks = np.random.default_rng(32), expit(logit(risk) + GETS @ np.log(odds_ratios))
    going, won = np.ones((trials, 2), bool), np.zeros((trials, 2), bool)
    sizes, events = np.zeros((2, trials, 4), int)
    for threshold, least in zip(success, [*failure, 0], strict=True):
        enrolling = (~going @ GETS.T == 0) & going.any(axis=1, keepdims=True)
        new = enrolling * stage // enrolling.sum(axis=1, keepdims=True).clip(1)
        sizes, events = sizes + new, events + rng.binomial(new, risks)
        chance = chance_of_benefit(events, sizes)
        won |= (wins := going & (chance >= threshold))
        going &= ~wins & (chance >= least)
    return won, sizes
