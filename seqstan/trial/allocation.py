"""Who goes to which arm, and in what order."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import permutations

import numpy as np

from seqstan.arrays import Array
from seqstan.spec.analyses import Analyses
from seqstan.trial.precision import SINGLE, uniforms

_SHORTEST_BLOCK = 4  # with 2, every other patient's arm could be foreseen
_LONGEST_LISTED = 7  # block, whose every order is listed
_FINEST_SHARE = 12  # a ratio such as 1.41:1 is blocked as 7:5 would be, and still kept overall


@dataclass(frozen=True)
class Allocation:
    """A randomization plan, in permuted blocks or else simple.

    `totals` are the cumulative patients at each stage's end, and `shares` its split among arms.
    """

    arms: tuple[str, ...]
    totals: tuple[int, ...]
    shares: tuple[tuple[Fraction, ...], ...]
    blocked: bool

    @classmethod
    def of(cls, analyses: Analyses, arms: tuple[str, ...], totals: tuple[int, ...]) -> "Allocation":
        return cls(arms, totals, analyses.shares(len(arms)), analyses.randomization == "blocked")

    @classmethod
    def ending_with(cls, arms: tuple[str, ...], sizes: Sequence[int]) -> "Allocation":
        """A plan of one stage, which brings the arms to exactly those sizes."""
        total = max(sum(sizes), 1)
        return cls(arms, (sum(sizes),), (tuple(Fraction(size, total) for size in sizes),), True)

    @property
    def stages(self) -> list[int]:
        return [int(size) for size in np.diff([0, *self.totals])]

    def with_totals(self, totals: Iterable[int]) -> "Allocation":
        """The same plan, cut into stages at those totals too, and ending at the greatest."""
        given = set(totals)
        cuts = sorted(given | {total for total in self.totals if total < max(given)})
        shares = (self.shares[bisect_left(self.totals, cut)] for cut in cuts)
        return replace(self, totals=tuple(cuts), shares=tuple(shares))

    def planned(self) -> Array:
        """Cumulative patients, shape (analyses, arms). Expected values, unless blocked."""
        sizes, due, found = [0] * len(self.arms), [Fraction(0)] * len(self.arms), []
        for total, stage, shares in zip(self.totals, self.stages, self.shares, strict=True):
            due = [before + stage * share for before, share in zip(due, shares, strict=True)]
            sizes = _apportioned(total, due, sizes)
            found.append(sizes if self.blocked else list(map(float, due)))
        return np.array(found)

    def planned_sizes(self) -> list[dict[str, float]]:
        return [
            {"total": total, **dict(zip(self.arms, by_arm.tolist(), strict=True))}
            for total, by_arm in zip(self.totals, self.planned(), strict=True)
        ]

    def draw(self, trials: int, rng: np.random.Generator, stages: slice = np.s_[:]) -> Array:
        """Draw each stage's patients, without their order. Shape (trials or 1, stages, arms)."""
        if self.blocked:
            return self._planned_stages[:, stages]
        shares = np.array(self.shares[stages], dtype=float)
        return rng.multinomial(self.stages[stages], shares, size=(trials, len(shares)))

    def draw_remaining(self, enrolled: Array, trials: int, rng: np.random.Generator) -> Array:
        """Draw how many join each arm after those `enrolled`. Shape (trials or 1, arms)."""
        left = max(self.totals[-1] - int(enrolled.sum()), 0)
        if self.blocked:
            # An arm that has overshot its plan takes nobody, and the others fill the trial.
            wanted = np.cumsum(np.maximum(self._planned_stages[0].sum(axis=0) - enrolled, 0))
            edges = np.rint(wanted * left / max(wanted[-1], 1)).astype(int)
            return np.diff(edges, prepend=0)[np.newaxis]
        stages = np.clip(np.array(self.totals) - enrolled.sum(), 0, self.stages)
        shares = np.array(self.shares, dtype=float)
        return rng.multinomial(stages, shares, size=(trials, len(stages))).sum(axis=1)

    def draw_between(self, edges: Array, rng: np.random.Generator) -> Array:
        """Draw the patients between each trial's own `edges`. Shape (trials, periods, arms).

        No period may run across the end of a stage.
        """
        if self.blocked:
            return np.diff(self._planned_by_place[edges], axis=1)
        return rng.multinomial(np.diff(edges), self.shares_at(edges[:, :-1]))

    def shares_at(self, places: Array) -> Array:
        """The planned shares at those places, along a last axis."""
        stages = np.searchsorted(self.totals[:-1], places, "right")
        return np.array(self.shares, dtype=float)[stages]

    def block_length(self, stage: int) -> int:
        return self._stage_places[stage][1]

    def sequence(self, trials: int, rng: np.random.Generator) -> Array:
        """Draw each patient's arm, in order of enrolment. Shape (trials, patients)."""
        if self.blocked and len(self.arms) > 1:
            return np.hstack([_permuted(*stage, trials, rng) for stage in self._stage_places])
        return self.remaining_sequence(np.zeros(len(self.arms), int), trials, rng)

    def stage_sequence(self, stage: int, trials: int, rng: np.random.Generator) -> Array:
        """Draw the arms of one stage's patients, in order. Shape (trials, patients)."""
        if self.blocked:
            return _permuted(*self._stage_places[stage], trials, rng)
        shares = np.array(self.shares[stage], dtype=float)
        return rng.choice(len(shares), (trials, self.stages[stage]), p=shares)

    def remaining_sequence(self, enrolled: Array, trials: int, rng: np.random.Generator) -> Array:
        """Draw the arms, in order, of those who join after the patients `enrolled` in each arm."""
        start = int(enrolled.sum())
        if len(self.arms) == 1 or start >= self.totals[-1]:
            return np.zeros((trials, max(self.totals[-1] - start, 0)), np.int8)
        if not self.blocked:
            edges = np.array(self.shares, dtype=float).cumsum(axis=1)[:, :-1].astype(SINGLE)
            edges = np.repeat(edges.T, self.stages, axis=1)[:, start:]
            tosses = uniforms((trials, edges.shape[1]), rng, SINGLE)
            return sum((tosses >= edge for edge in edges), np.zeros(tosses.shape, np.int8))
        remaining = self.draw_remaining(enrolled, 1, rng)[0]
        unopened, end = [], 0
        for places, length in self._stage_places:
            opened = max(math.ceil((start - end) / length) * length, 0)
            unopened.append((places[opened:], length))
            end += len(places)
        planned = np.concatenate([places for places, _ in unopened])
        in_open_block = remaining - np.bincount(planned, minlength=len(self.arms))
        if (in_open_block >= 0).all():
            parts = [(_spread(in_open_block), max(int(in_open_block.sum()), 1)), *unopened]
        else:  # a real trial has left its plan, and returns to it over all that remains
            parts = [(_spread(remaining), unopened[-1][1])]
        return np.hstack([_permuted(places, length, trials, rng) for places, length in parts])

    @cached_property
    def _planned_stages(self) -> Array:
        return np.diff(self.planned(), axis=0, prepend=0)[np.newaxis]

    @cached_property
    def _planned_by_place(self) -> Array:
        arms = np.concatenate([[-1], *(places for places, _ in self._stage_places)])
        return np.cumsum(arms[:, np.newaxis] == np.arange(len(self.arms)), axis=0)

    @cached_property
    def _stage_places(self) -> list[tuple[Array, int]]:
        """Each stage's arms before they are permuted, and the length of its blocks.

        Blocks start afresh after an analysis, so that each has exactly its planned patients.
        """
        ratios = (
            math.lcm(*(share.limit_denominator(_FINEST_SHARE).denominator for share in shares))
            for shares in self.shares
        )
        lengths = [ratio * math.ceil(_SHORTEST_BLOCK / ratio) for ratio in ratios]
        return list(zip(map(_spread, self._planned_stages[0]), lengths, strict=True))


def within_strata(listed: Array, stratum: Array, block: int) -> Array:
    """Each patient's arm, when each stratum takes its own run of the `listed` permuted blocks.

    A run starts at a whole block. Runs that pass the list's end go on from its start.
    """
    (trials, size), strata = listed.shape, int(stratum.max(initial=0)) + 1
    trial = np.arange(trials)[:, np.newaxis]
    sizes = np.bincount((stratum + strata * trial).ravel(), minlength=trials * strata)
    unused = (-sizes % block).reshape(trials, strata)
    skipped = np.repeat((unused.cumsum(axis=1) - unused).ravel(), sizes).reshape(listed.shape)
    turns = (np.arange(size) + skipped) % max(size // block * block or size, 1)
    arms = np.empty_like(listed, order="C")
    arms.put(
        stratum.argsort(axis=1, kind="stable") + size * trial, listed.take(turns + size * trial)
    )
    return arms


def _apportioned(total: int, due: list[Fraction], already: list[int]) -> list[int]:
    """Round what is `due` to whole patients with that total, and no fewer than `already`."""
    sizes = [max(math.floor(each), has) for each, has in zip(due, already, strict=True)]
    while excess := sum(sizes) - total:
        step = -1 if excess > 0 else 1
        free = (arm for arm, size in enumerate(sizes) if size + step >= already[arm])
        sizes[max(free, key=lambda arm: step * (due[arm] - sizes[arm]))] += step
    return sizes


def _spread(counts: Array) -> Array:
    """Order that many patients of each arm so that every arm is spread evenly among the others."""
    turns = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
    return np.repeat(np.arange(len(counts)), counts)[np.argsort(turns, kind="stable")]


def _permuted(places: Array, length: int, trials: int, rng: np.random.Generator) -> Array:
    """Permute `places` for each trial within blocks of `length`, of which the last may be short."""
    whole, places = len(places) // length * length, places.astype(np.int8)
    arms = np.tile(places, (trials, 1))
    for part, size in (np.s_[:whole], length), (np.s_[whole:], len(places) - whole):
        if size < 2 or not places[part].size:
            continue
        blocks = arms[:, part].reshape(trials, -1, size)
        if size > _LONGEST_LISTED:
            rng.permuted(blocks, axis=-1, out=blocks)
            continue
        orders, first = _orders(places[part].tobytes(), size)
        chosen = rng.integers(math.factorial(size), size=blocks.shape[:2], dtype=np.int32)
        blocks[:] = orders.take(chosen + first, axis=0)
    return arms


@lru_cache(maxsize=256)
def _orders(places: bytes, length: int) -> tuple[Array, Array]:
    """Every order of each kind of block among the places, and the first row for each block."""
    blocks = np.sort(np.frombuffer(places, np.int8).reshape(-1, length))
    kinds, kind = np.unique(blocks, axis=0, return_inverse=True)
    orders = kinds[:, list(permutations(range(length)))]
    return np.ascontiguousarray(orders).reshape(-1, length), kind.ravel() * orders.shape[1]
