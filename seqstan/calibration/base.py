"""What calibration works on. Analyses are counted from 0, and probabilities are logits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array

RuleName = Literal["success", "failure"]
FOLLOWED = "followed "  # before a statistic's name


@dataclass(frozen=True)
class Trials:
    """One scenario's trials at one sample size, run to the end without stopping.

    `posterior` is H1's, with shape (analyses, trials), and `others` are those of other regions, by
    name. `predictive` takes the last success threshold, as a logit, and gives (analyses - 1,
    trials). `delta` is each trial's truth, or one value for all. `sharp` posterior probabilities
    can be told apart when they all but tie.

    Where success stops enrolment, `predictive` has as many rows again, for the statistic
    "enrolled". `others` then has each region once more under `FOLLOWED`, on the complete data of
    those who had enrolled by each analysis.
    """

    posterior: Array
    delta: Array
    predictive: Callable[[float], Array] | None = None
    others: Mapping[str, Array] = field(default_factory=dict)
    sharp: bool = False

    @property
    def size(self) -> int:
        return self.posterior.shape[1]

    def of(self, statistic: str, final: float) -> Array:
        if statistic in ("predictive", "enrolled"):
            assert self.predictive is not None
            both, interims = self.predictive(final), len(self.posterior) - 1
            return both[:interims] if statistic == "predictive" else both[interims:]
        return self.posterior if statistic == "posterior" else self.others[statistic]

    def take(self, index: Array | slice) -> "Trials":
        predictive = self.predictive
        return Trials(
            self.posterior[:, index],
            self.delta if self.delta.size == 1 else self.delta[index],
            None if predictive is None else lambda final: predictive(final)[:, index],
            {name: logits[:, index] for name, logits in self.others.items()},
            self.sharp,
        )


Sample = Mapping[str, Trials]  # by scenario


@dataclass(frozen=True)
class Condition:
    """One statistic against its threshold, which is None where that is the rule's own."""

    statistic: str
    threshold: float | None


@dataclass(frozen=True)
class Rule:
    """Arrays have an entry for each analysis where the rule could apply, and NaN where it is off.

    With `budget` alone, thresholds are calibrated to those cumulative errors, `under` each of
    those scenarios. With `given` alone they are fixed. With `given` and `overall`, they are scaled
    together to that error. They are held against the posterior `statistic`, unless `predictive`.
    `criteria` has the further conditions by analysis, of which `every` one must hold, or any.
    """

    predictive: bool
    given: Array | None = None
    budget: Array | None = None
    overall: float | None = None
    under: tuple[str, ...] = ()
    statistic: str = "posterior"
    criteria: Mapping[int, tuple[Condition, ...]] = field(default_factory=dict)
    every: bool = True

    @property
    def fixed(self) -> bool:
        return self.budget is None and self.overall is None

    @property
    def active(self) -> Array:
        values = self.budget if self.given is None else self.given
        assert values is not None
        return ~np.isnan(values)

    @property
    def targets(self) -> Array:
        """The cumulative error allowed at each analysis, NaN where none is set."""
        if self.budget is not None:
            return self.budget
        targets = np.full(len(self.active), np.nan)
        if self.overall is not None:
            targets[np.flatnonzero(self.active)[-1]] = self.overall
        return targets


@dataclass(frozen=True)
class Rules:
    """`power_under` are the scenarios that must have the power, and `sized_under` a least size.

    If success at an interim only `stops_enrolment`, the last rule decides after the follow-up.
    """

    success: Rule
    failure: Rule | None = None
    binding: bool = False
    power_under: tuple[str, ...] = ("alternative",)
    sized_under: tuple[str, ...] = ()
    stops_enrolment: bool = False

    @property
    def last(self) -> int:
        return len(self.success.active) - 1

    @property
    def named(self) -> dict[RuleName, Rule]:
        """In the order in which they are checked."""
        if self.failure is None:
            return {"success": self.success}
        return {"success": self.success, "failure": self.failure}

    def under(self, name: RuleName) -> tuple[str, ...]:
        return self.named[name].under or (("null",) if name == "success" else ("alternative",))

    @property
    def scenarios(self) -> tuple[str, ...]:
        """Those that calibrating and searching read, where they exist."""
        named = (*self.success.under, *self.power_under, *self.sized_under)
        return tuple(dict.fromkeys(("null", "alternative", *named)))

    @property
    def can_be_inconclusive(self) -> bool:
        """If not, a trial that has not succeeded by the end has failed."""
        at_last = self.failure is not None and len(self.failure.active) > self.last
        return at_last or not self.success.active.any()

    def spending(self, name: RuleName, budget: Array) -> "Rules":
        """With that rule calibrated to other cumulative errors."""
        rule = replace(self.named[name], budget=budget)
        return replace(self, success=rule) if name == "success" else replace(self, failure=rule)

    def conditions(self, name: RuleName, analysis: int) -> list[Condition]:
        """The rule's own comes first."""
        rule = self.named[name]
        prediction = "enrolled" if name == "success" and self.stops_enrolment else "predictive"
        own = prediction if rule.predictive and analysis < self.last else rule.statistic
        return [Condition(own, None), *rule.criteria.get(analysis, ())]

    @property
    def predictive(self) -> bool:
        return self.success.predictive or bool(self.failure and self.failure.predictive)

    @property
    def fixed(self) -> bool:
        return self.success.fixed and (self.failure is None or self.failure.fixed)


@dataclass(frozen=True)
class Thresholds:
    """Probabilities exactly as they are printed. NaN is a rule that is off.

    A trial succeeds at or above `success`, which is checked first, and fails below `failure`,
    which has an entry for the last analysis only if the rule applies there.
    """

    success: Array
    failure: Array

    @property
    def success_logits(self) -> Array:
        return np.nan_to_num(logit(self.success), nan=np.inf)

    @property
    def failure_logits(self) -> Array:
        return np.nan_to_num(logit(self.failure), nan=-np.inf)

    def logits(self, name: RuleName) -> Array:
        return self.success_logits if name == "success" else self.failure_logits

    @property
    def final(self) -> float:
        """The logit that predictive probabilities look ahead to."""
        return float(min(self.success_logits[-1], 1e3))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Thresholds)
            and np.array_equal(self.success, other.success, equal_nan=True)
            and np.array_equal(self.failure, other.failure, equal_nan=True)
        )
