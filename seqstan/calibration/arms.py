"""Rules applied to the arms of simulated trials, one analysis at a time, and their thresholds.

A decision here changes what data come next, so each threshold is placed before the trials go on.
Logits have shape (trials, arms), and only those of the open arms are read.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal

import numpy as np

from seqstan.arrays import Array
from seqstan.calibration.base import RuleName, Rules
from seqstan.calibration.cuts import CutLimits, as_threshold, cut_above


@dataclass(frozen=True)
class ArmRules:
    """`judged` marks the arms other than a control. `power_of` may be one arm's position.

    If they read the chance of being the `best`, arms are dropped before success is checked.
    """

    rules: Rules
    judged: Array
    best: bool
    success_stops_trial: bool
    power_of: Literal["any", "all"] | int

    @property
    def scales(self) -> bool:
        """Whether given success thresholds are scaled to one overall error."""
        return self.rules.success.given is not None and not self.rules.success.fixed

    @property
    def needs_guess(self) -> bool:
        """Whether an interim's decisions depend on a threshold that only the end can give."""
        return self.scales or (self.rules.predictive and not self.rules.success.fixed)

    def order(self, analysis: int) -> list[RuleName]:
        """Those that are on, as they are checked."""
        named = self.rules.named.items()
        on = [name for name, rule in named if rule.active[analysis : analysis + 1].any()]
        return on[::-1] if self.best else on


class Fates:
    """What has become of each arm of some trials. It is `effective` if its success would be true.

    `left` is the analysis at which an arm succeeded or was dropped, and `ended` the trial's last.
    """

    def __init__(self, design: ArmRules, effective: Array) -> None:
        self.design, self.effective, last = design, effective, design.rules.last
        self.left = np.full(effective.shape, last + 1, np.int8)
        self.succeeded = np.zeros(effective.shape, bool)
        self.running = np.ones(len(effective), bool)
        self.ended = np.full(len(effective), last, np.int8)

    @property
    def in_trial(self) -> Array:
        return (self.left > self.design.rules.last) & self.running[:, np.newaxis]

    @property
    def open(self) -> Array:
        """The arms that may yet succeed or be dropped."""
        return self.in_trial & self.design.judged

    @property
    def dropped(self) -> Array:
        return (self.left <= self.design.rules.last) & ~self.succeeded

    def leave(self, analysis: int, arms: Array, name: RuleName) -> None:
        self.left[arms := arms & self.open] = analysis
        if name == "success":
            self.succeeded |= arms

    def close(self, analysis: int) -> None:
        """End the trials that have nothing left to find out."""
        over = ~_any(self.open)
        if self.design.success_stops_trial:
            over |= _any(self.succeeded)
        self.ended[over & self.running] = analysis
        self.running &= ~over

    @property
    def wanted(self) -> Array:
        """The arms that the power is of."""
        if isinstance(arm := self.design.power_of, str):
            return self.effective
        return self.effective & (np.arange(len(self.design.judged)) == arm)

    def _each_or_any(self, marked: Array, each: bool) -> Array:
        wanted = self.wanted
        met = ~_any(wanted & ~marked) if each else _any(wanted & marked)
        return met & _any(wanted)

    @property
    def has_power(self) -> Array:
        return self._each_or_any(self.succeeded, self.design.power_of == "all")

    def lost_power(self, analysis: int) -> Array:
        """By then, the failure rule has put the power out of reach. This is what beta limits."""
        dropped = self.dropped & (self.left <= analysis)
        return self._each_or_any(dropped, self.design.power_of != "all")

    def first_success(self, arms: Array | bool = True) -> Array:
        """Its analysis, or one beyond the last."""
        never = self.design.rules.last + 1
        return reduce(np.minimum, np.where(self.succeeded & arms, self.left, np.int8(never)).T)

    def at_stake(self, name: RuleName, logits: Array) -> tuple[Array, int]:
        """The trials that the rule could turn into errors, and the number that already are.

        Each of the former has a logit, negated for failure. It is an error if that meets the cut.
        """
        if name == "success":
            erred = _any(self.succeeded & ~self.effective)
            values = _highest(logits, self.open & ~self.effective)
        else:
            erred, arms = self.lost_power(self.design.rules.last), self.open & self.wanted
            if self.design.power_of == "all":
                values = _highest(-logits, arms)
            else:
                values = -_highest(logits, arms)
                values[~_any(arms) | self.has_power] = -np.inf
        return np.where(erred, -np.inf, values), int(erred.sum())


def _any(marked: Array) -> Array:
    """By trial. NumPy's own reductions are several times slower along so short an axis."""
    return reduce(np.logical_or, marked.T)


def _highest(logits: Array, arms: Array) -> Array:
    return reduce(np.maximum, np.where(arms, logits, np.float32(-np.inf)).T)


def threshold_for(
    name: RuleName,
    budget: float,
    spending: Sequence[tuple[Fates, Array]],
    attainable: Sequence[Array],
    limits: CutLimits,
) -> float:
    """The most lenient that keeps the cumulative error of each set of trials within `budget`."""
    sign, cuts = 1 if name == "success" else -1, []
    pools = [sign * logits[np.isfinite(logits)] for logits in attainable]
    if not any(pool.size for pool in pools):
        return np.nan
    for fates, logits in spending:
        values, spent = fates.at_stake(name, logits)
        spent += int(np.count_nonzero(values == np.inf))
        allowed = budget * values.size
        cuts.append(cut_above(values[np.isfinite(values)], spent, allowed, pools, limits.margin))
    return as_threshold(sign * limits.applied(cuts))


def outcomes(fates: Fates) -> dict[str, Array]:
    """What is counted of each trial. Those by analysis are cumulative, along a last axis."""
    design, last = fates.design, fates.design.rules.last
    by = np.arange(last + 1)
    unresolved = (fates.left > last) & design.judged & (fates.ended == last)[:, np.newaxis]
    unsuccessful, undecided = ~_any(fates.succeeded), _any(unresolved)
    failed_at = np.where(fates.dropped, fates.left, last + 1)
    if not design.rules.can_be_inconclusive:
        failed_at[unresolved], undecided = last, np.zeros_like(undecided)
    return {
        "success": fates.first_success()[:, np.newaxis] <= by,
        "failure": (unsuccessful & ~undecided)[:, np.newaxis] & (fates.ended[:, np.newaxis] <= by),
        "inconclusive": unsuccessful & undecided,
        "familywise_error": fates.first_success(~fates.effective)[:, np.newaxis] <= by,
        "power": fates.has_power,
        "power_lost": np.column_stack([fates.lost_power(t) for t in range(last + 1)]),
        "arm_success": fates.succeeded[..., np.newaxis] & (fates.left[..., np.newaxis] <= by),
        "arm_failure": failed_at[..., np.newaxis] <= by,
    }
