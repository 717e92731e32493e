"""How the decisions at a trial's analyses change the allocation of its later places.

A place is a slot in the randomization list. When an arm leaves, its places are "lost", so that
nobody enrols in them, or "shared" among the other arms. "adaptive" allocation assigns every later
place anew. A subgroup that is closed loses or shares its places in the same way.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.spec import Spec
from seqstan.spec.analyses import Adaptive
from seqstan.spec.subgroups import SUBGROUP
from seqstan.special import log_ndtr
from seqstan.trial.allocation import Allocation

Places = Literal["lost", "shared", "adaptive"]
Shares = tuple[Fraction, ...] | Array


@dataclass(frozen=True)
class Steering:
    """The allocation updates of many trials, one after each analysis held so far.

    `weights` has shape (analyses held, trials, arms). It is 0 for an arm that has left, and else 1,
    or under adaptive allocation the arm's share. In the methods, `held` is the number of analyses
    before the places are filled, and `shares` are those of the plan. `subgroups` marks those that
    are open, with shape (analyses held, trials, subgroups).
    """

    weights: Array
    places: Places
    blocked: bool
    subgroups: Array | None = None

    @classmethod
    def of(cls, weights: Array, spec: Spec, arms: int) -> "Steering":
        """From weights whose last axis has any subgroups after the arms."""
        how = spec.analyses.places, spec.analyses.randomization == "blocked"
        return cls(weights[..., :arms], *how, weights[..., arms:] if spec.subgroups else None)

    def eligible(self, shares: Array, trials: int) -> Array:
        """The share of arrivals whose subgroup is open, or 1 if none is. Shape (trials, stages)."""
        found = np.ones((trials, len(self.weights) + 1))
        if self.subgroups is not None and len(self.weights):
            found[:, 1:] = (self.subgroups @ shares).T
        return np.where(found > 0, found, 1)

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
        drawn = in_order(self._split(planned.shape[1], weights, shares, rng), self.blocked, rng)
        return np.where(self._as_planned(weights), planned, drawn)

    def filled(self, held: int, places: Mapping[str, Array]) -> Array:
        """Whether anyone enrols in places with those arms or subgroups. Shape (trials, places)."""
        if not held or self.places != "lost":
            return np.ones(places["arm"].shape, bool)
        stays, own = self.weights[held - 1] > 0, places["arm"]
        if self.subgroups is not None:
            stays, own = self.subgroups[held - 1], places[SUBGROUP] - 1
        return stays.take(own + np.arange(0, stays.size, stays.shape[1])[:, np.newaxis])

    def _as_planned(self, weights: Array) -> Array:
        return np.logical_and(weights.all(axis=1, keepdims=True), self.places == "shared")

    def _split(
        self, size: int | Array, weights: Array, shares: Shares, rng: np.random.Generator
    ) -> Array:
        return split(size, shares_of(weights, shares, self.places), self.blocked, rng)


def split(size: int | Array, chances: Array, blocked: bool, rng: np.random.Generator) -> Array:
    """Draw each trial's patients by arm, from `chances` of shape (trials, arms)."""
    size = np.reshape(size, (-1, 1))
    if not blocked:
        return rng.multinomial(size[:, 0], chances)
    # Each arm's number is rounded up or down at random, so that on average it is exact.
    edges = np.floor(size * chances.cumsum(axis=1) + rng.random((len(chances), 1)))
    edges = edges.astype(int).clip(max=size)
    edges[:, -1:] = size
    return np.diff(edges, axis=1, prepend=0)


def in_order(counts: Array, blocked: bool, rng: np.random.Generator) -> Array:
    """Put those patients by arm in random order. Blocking spreads each arm evenly."""
    trials, arms = counts.shape
    each = counts.ravel()
    arm = np.tile(np.arange(arms), trials).repeat(each).reshape(trials, -1)
    turns = rng.random(arm.size)
    if blocked:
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
