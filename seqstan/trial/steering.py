"""How the decisions at a trial's analyses change the allocation of its later places.

A place is a slot in the randomization list. When an arm leaves, its places are "lost", so that
nobody enrols in them, or "shared" among the other arms. "adaptive" allocation assigns every later
place anew.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.spec.analyses import Adaptive
from seqstan.special import log_ndtr
from seqstan.trial.allocation import Allocation

Places = Literal["lost", "shared", "adaptive"]
Shares = tuple[Fraction, ...] | Array


@dataclass(frozen=True)
class Steering:
    """The allocation updates of many trials, one after each analysis held so far.

    `weights` has shape (analyses held, trials, arms). It is 0 for an arm that has left, and else 1,
    or under adaptive allocation the arm's share. In the methods, `held` is the number of analyses
    before the places are filled, and `shares` are those of the plan.
    """

    weights: Array
    places: Places
    blocked: bool

    def counts(self, held: int, planned: Array, shares: Shares, rng: np.random.Generator) -> Array:
        """Draw the patients by arm, instead of the `planned` ones. Shape (trials or 1, arms)."""
        if not held:
            return planned
        weights = self.weights[held - 1]
        if self.places == "lost":
            return planned * (weights > 0)
        drawn = self._split(planned.sum(axis=1), weights, shares, rng)
        return np.where(self._as_planned(weights), planned, drawn)

    def sequence(
        self, held: int, planned: Array, shares: Shares, rng: np.random.Generator
    ) -> Array:
        """Draw each place's arm, instead of the `planned` one. Shape (trials, places)."""
        if not held or self.places == "lost":
            return planned
        weights = self.weights[held - 1]
        drawn = self._in_order(self._split(planned.shape[1], weights, shares, rng), rng)
        return np.where(self._as_planned(weights), planned, drawn)

    def filled(self, held: int, arm: Array) -> Array:
        """Whether anyone enrols in places that have those arms. Shape (trials, places)."""
        if not held or self.places != "lost":
            return np.ones(arm.shape, bool)
        stays = self.weights[held - 1] > 0
        return stays.take(arm + np.arange(0, stays.size, stays.shape[1])[:, np.newaxis])

    def _as_planned(self, weights: Array) -> Array:
        return np.logical_and(weights.all(axis=1, keepdims=True), self.places == "shared")

    def _split(
        self, size: int | Array, weights: Array, shares: Shares, rng: np.random.Generator
    ) -> Array:
        chances, size = shares_of(weights, shares, self.places), np.reshape(size, (-1, 1))
        if not self.blocked:
            return rng.multinomial(size[:, 0], chances)
        # Each arm's number is rounded up or down at random, so that on average it is exact.
        edges = np.floor(size * chances.cumsum(axis=1) + rng.random((len(chances), 1)))
        edges = edges.astype(int).clip(max=size)
        edges[:, -1:] = size
        return np.diff(edges, axis=1, prepend=0)

    def _in_order(self, counts: Array, rng: np.random.Generator) -> Array:
        """Put those patients by arm in random order. Blocking spreads each arm evenly."""
        trials, arms = counts.shape
        each = counts.ravel()
        arm = np.tile(np.arange(arms), trials).repeat(each).reshape(trials, -1)
        turns = rng.random(arm.size)
        if self.blocked:
            turns += np.arange(arm.size) - (each.cumsum() - each).repeat(each)
            turns /= each.repeat(each)
        return np.take_along_axis(arm, turns.reshape(arm.shape).argsort(axis=1), axis=1)


def shares_of(weights: Array, planned: Shares, places: Places) -> Array:
    """Each arm's share of the patients who enrol next. A trial with no arm left gets any."""
    shares = weights.astype(float)
    if places != "adaptive":
        shares *= np.array(planned, float) + 1e-12
    shares[~shares.any(axis=1)] = 1
    return shares / shares.sum(axis=1, keepdims=True)


def adaptive_shares(best: Array, in_trial: Array, rule: Adaptive, control: int | None) -> Array:
    """Each arm's next share, from its probit of being the `best`. All are (trials, arms)."""
    free, shares = in_trial.copy(), np.zeros(in_trial.shape)
    if rule.control is not None:
        shares[:, control], free[:, control] = rule.control * in_trial[:, control], False
    logs = np.where(
        free, rule.power * log_ndtr(np.where(free, best, 0).astype(float).clip(-30)), -1e9
    )
    appeal = np.exp(logs - logs.max(axis=1, keepdims=True))
    while True:  # raising some arms to the least share may push others below it
        left = 1 - (shares * ~free).sum(axis=1, keepdims=True)
        total = (appeal * free).sum(axis=1, keepdims=True)
        shares = np.where(free, left * appeal / np.maximum(total, 1e-300), shares)
        if not (short := free & (shares < rule.least - 1e-12)).any():
            return shares
        shares[short], free = rule.least, free & ~short


def final_sizes(
    plan: Allocation, analysis: int, sizes: Array, in_trial: Array, places: Places
) -> Array:
    """Each arm's final patients, from its `sizes` now, if no more leave. Shape (trials, arms)."""
    planned = plan.planned()
    if places == "lost":
        return np.where(in_trial, np.maximum(np.rint(planned[-1]).astype(int), sizes), sizes)
    later = planned[-1] - planned[analysis]
    shares = shares_of(in_trial, tuple(later) if later.any() else plan.shares[-1], places)
    left = np.maximum(plan.totals[-1] - sizes.sum(axis=1, keepdims=True), 0)
    return sizes + np.diff(np.rint(left * shares.cumsum(axis=1)).astype(int), axis=1, prepend=0)
