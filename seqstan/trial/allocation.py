"""Who goes to which arm."""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

import numpy as np

from seqstan.arrays import Array
from seqstan.spec.analyses import Analyses


@dataclass(frozen=True)
class Allocation:
    """`totals` are the patients at each analysis, and `shares` each stage's split among arms."""

    arms: tuple[str, ...]
    totals: tuple[int, ...]
    shares: tuple[tuple[Fraction, ...], ...]
    blocked: bool

    @classmethod
    def of(cls, analyses: Analyses, arms: tuple[str, ...], totals: tuple[int, ...]) -> "Allocation":
        shares = tuple(
            (share, 1 - share) if len(arms) == 2 else (Fraction(1),)
            for share in analyses.treatment_shares
        )
        return cls(arms, totals, shares, analyses.randomization == "blocked")

    @property
    def stages(self) -> list[int]:
        return [int(size) for size in np.diff([0, *self.totals])]

    def planned(self) -> Array:
        """Cumulative patients, shape (analyses, arms). Expected values, unless blocked."""
        edges = []
        for arm in range(1, len(self.arms) + 1):
            stages = zip(self.stages, self.shares, strict=True)
            running = accumulate(size * sum(shares[:arm]) for size, shares in stages)
            edges.append(
                [math.floor(x + Fraction(1, 2)) if self.blocked else float(x) for x in running]
            )
        return np.diff(np.array(edges).T, axis=1, prepend=0)

    def planned_sizes(self) -> list[dict[str, float]]:
        return [
            {"total": total, **dict(zip(self.arms, by_arm.tolist(), strict=True))}
            for total, by_arm in zip(self.totals, self.planned(), strict=True)
        ]

    def draw(self, trials: int, rng: np.random.Generator) -> Array:
        """Each stage's patients, shape (trials, analyses, arms); trials is 1 when all are alike."""
        if self.blocked:
            return np.diff(self.planned(), axis=0, prepend=0)[np.newaxis]
        shares = np.array(self.shares, dtype=float)
        return rng.multinomial(self.stages, shares, size=(trials, len(self.totals)))

    def draw_remaining(self, enrolled: Array, trials: int, rng: np.random.Generator) -> Array:
        """Who joins after `enrolled` by arm, to reach the final size. Shape (trials or 1, arms)."""
        left = max(self.totals[-1] - int(enrolled.sum()), 0)
        if self.blocked:
            # An arm that has overshot its plan takes nobody, and the others fill the trial.
            wanted = np.cumsum(np.maximum(self.planned()[-1] - enrolled, 0))
            edges = np.rint(wanted * left / max(wanted[-1], 1)).astype(int)
            return np.diff(edges, prepend=0)[np.newaxis]
        stages = np.clip(np.array(self.totals) - enrolled.sum(), 0, self.stages)
        shares = np.array(self.shares, dtype=float)
        return rng.multinomial(stages, shares, size=(trials, len(stages))).sum(axis=1)


def arm_column(counts: Array) -> Array:
    """From (trials, arms) patients, with one total, to each patient's arm: (trials, total)."""
    edges = np.cumsum(counts, axis=1)
    position = np.arange(edges[0, -1])
    return (position >= edges[:, :-1, np.newaxis]).sum(axis=1)
