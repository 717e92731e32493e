"""A trial's rules, as plain arrays. Analyses are counted from 0, and probabilities are logits."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array
from seqstan.lineup import Lineup

RuleName = Literal["success", "failure"]
BEST = "best"  # the statistic for an arm's probability of being the best of those in the trial
POOLED = "pooled "  # before a statistic's name: of the mean effect in the subgroups still open
FOLLOWED = "followed "  # before a statistic's name: once the enrolled patients are followed up


@dataclass(frozen=True)
class Condition:
    """One statistic against its threshold, which is None where that is the rule's own."""

    statistic: str
    threshold: float | None


@dataclass(frozen=True)
class Rule:
    """A rule for success or for failure. Arrays are by analysis, with NaN where it is off.

    With `budget` alone, thresholds are calibrated to those cumulative errors, `under` each of
    those scenarios. With `given` alone they are fixed. With `given` and `overall`, they are scaled
    together to that error. They are held against the posterior `statistic`, unless `predictive`.
    `criteria` has the further conditions by analysis, of which `every` one must hold, or any.
    `own` has the fixed thresholds of comparisons that do not share the rule's, by their position.
    `allowance` is the error that the surrogate shows, as a multiple of the true one.
    `kept` has, by analysis, thresholds that calibrating leaves as they are: a running trial's.
    `ceiling` is the most error to spend in all, where a margin is kept below the target.
    """

    predictive: bool
    given: Array | None = None
    budget: Array | None = None
    overall: float | None = None
    under: tuple[str, ...] = ()
    statistic: str = "posterior"
    criteria: Mapping[int, tuple[Condition, ...]] = field(default_factory=dict)
    every: bool = True
    own: Mapping[int, Array] = field(default_factory=dict)
    allowance: Array | float = 1.0
    kept: Mapping[int, float] = field(default_factory=dict)
    ceiling: float = 1.0

    @property
    def fixed(self) -> bool:
        return self.budget is None and self.overall is None

    @property
    def scaled(self) -> bool:
        return self.given is not None and self.overall is not None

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

    @property
    def allowed(self) -> Array:
        """The cumulative errors to spend on the surrogate, for the true ones to be the targets."""
        return np.minimum(self.targets, self.ceiling) * self.allowance


@dataclass(frozen=True)
class Thresholds:
    """The thresholds that comparisons share, exactly as printed. NaN is a rule that is off.

    A comparison succeeds at or above `success`, and fails below `failure`, which has an entry for
    the last analysis only if the rule applies there. `apart` has, by position, the success
    thresholds of any comparisons that were calibrated by themselves.
    """

    success: Array
    failure: Array
    apart: Mapping[int, Array] = field(default_factory=dict)

    def of(self, name: RuleName, comparison: int | None = None) -> Array:
        if name == "failure":
            return self.failure
        return self.success if comparison is None else self.apart.get(comparison, self.success)

    def logits(self, name: RuleName, comparison: int | None = None) -> Array:
        """The same as logits, with an infinity that nothing passes where the rule is off."""
        values = logit(self.of(name, comparison))
        return np.nan_to_num(values, nan=np.inf if name == "success" else -np.inf)

    @property
    def final(self) -> float:
        """The last success threshold's logit, which predictive probabilities look ahead to."""
        return float(min(self.logits("success")[-1], 1e3))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Thresholds)
            and np.array_equal(self.success, other.success, equal_nan=True)
            and np.array_equal(self.failure, other.failure, equal_nan=True)
            and self.apart.keys() == other.apart.keys()
            and all(
                np.array_equal(v, other.apart[k], equal_nan=True) for k, v in self.apart.items()
            )
        )


class ScenarioRun(NamedTuple):
    """A scenario's trials, taken through the rules in one way.

    Unless it `obeys`, the failure rule is ignored. A rule that it `overlooks` notes each error
    that it would make and lets the trial go on, which is how thresholds are scaled together.
    """

    scenario: str
    obeys: bool = True
    overlooks: RuleName | None = None

    @property
    def key(self) -> str:
        """A name for its own trials, which is the scenario's if it follows every rule."""
        return self.scenario if self.obeys and not self.overlooks else repr(tuple(self))


@dataclass(frozen=True)
class Policy:
    """Everything that decides a trial: its rules, its comparisons, and what counts as power.

    Success `stops` the whole trial, the one arm, or only enrolment, after which the last rule
    decides on the complete data. Power is of "any" effective comparison, of "all", or of the one
    at a position, and `power_under` are the scenarios that must have it. `sized_under` are those
    whose expected size is to be least. `opens` is each comparison's first analysis with outcomes.
    `power_correction` is the true power less the surrogate's. An interim's threshold that fewer
    than `least_errors` trials may reach is placed by extending their tail as a normal one.

    Alpha is familywise, unless `alike` lists the comparisons in sets that have one error rate:
    then it is each one's. In a platform, which has a `lineup`, the analyses are each arm's own.
    """

    success: Rule
    failure: Rule | None = None
    binding: bool = False
    comparisons: tuple[str, ...] = ("treatment",)
    stops: Literal["trial", "arm", "enrolment"] = "trial"
    power_of: Literal["any", "all"] | int = "any"
    power_under: tuple[str, ...] = ("alternative",)
    sized_under: tuple[str, ...] = ()
    opens: tuple[int, ...] = (0,)
    power_correction: float = 0.0
    least_errors: int = 0
    compares: Literal["arms", "subgroups", "named"] = "arms"
    alike: tuple[tuple[int, ...], ...] = ()
    lineup: Lineup | None = None

    @property
    def stages(self) -> int:
        return self.lineup.stages if self.lineup else self.last + 1

    @property
    def last(self) -> int:
        return len(self.success.active) - 1

    @property
    def single(self) -> bool:
        """Whether there is one comparison, as in a trial of one or two arms."""
        return len(self.comparisons) == 1

    @property
    def picks_best(self) -> bool:
        return self.success.statistic == BEST

    @property
    def drops_first(self) -> bool:
        """Whether success reads the comparisons that the failure rule has left, all together."""
        return self.picks_best or self.success.statistic.startswith(POOLED)

    @property
    def stops_enrolment(self) -> bool:
        return self.stops == "enrolment"

    @property
    def rules(self) -> dict[RuleName, Rule]:
        """The rules in the order in which they are checked."""
        if self.failure is None:
            return {"success": self.success}
        if self.drops_first:
            return {"failure": self.failure, "success": self.success}
        return {"success": self.success, "failure": self.failure}

    def under(self, name: RuleName) -> tuple[str, ...]:
        """The scenarios in which that rule's error is spent."""
        return self.rules[name].under or (("null",) if name == "success" else ("alternative",))

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The scenarios that calibrating and searching read, where they exist."""
        named = (*self.success.under, *self.power_under, *self.sized_under)
        return tuple(dict.fromkeys(("null", "alternative", *named)))

    def error_outcome(self, name: RuleName) -> str:
        """The outcome of a trial that the rule's budget limits."""
        if name == "success":
            return "each_error" if self.alike else "familywise_error"
        return "dropped" if "null" in self.under(name) else "power_lost"

    def spending_runs(self, name: RuleName) -> list[ScenarioRun]:
        """The runs in each of which the rule's error must stay within its budget.

        Dropping an arm can help its rivals, so a failure rule that does not bind may raise the
        familywise error as well as lower it. With several comparisons, alpha is held both ways.
        """
        ways = [True]
        if name == "success" and self.failure and not self.binding:
            ways = [False] if self.single else [False, True]
        return [ScenarioRun(scenario, obeys) for scenario in self.under(name) for obeys in ways]

    @property
    def can_be_inconclusive(self) -> bool:
        """Whether a trial can end with no rule met. If not, one that never succeeds has failed."""
        at_last = self.failure is not None and len(self.failure.active) > self.last
        return at_last or not self.success.active.any()

    def spending(self, name: RuleName, budget: Array) -> "Policy":
        """The same policy with that rule calibrated to other cumulative errors."""
        rule = replace(self.rules[name], budget=budget)
        return replace(self, success=rule) if name == "success" else replace(self, failure=rule)

    def conditions(self, name: RuleName, analysis: int) -> list[Condition]:
        """The conditions of a rule at an analysis, with the rule's own first."""
        rule = self.rules[name]
        prediction = "enrolled" if name == "success" and self.stops_enrolment else "predictive"
        own = prediction if rule.predictive and analysis < self.last else rule.statistic
        return [Condition(own, None), *rule.criteria.get(analysis, ())]

    def in_force(
        self, thresholds: Thresholds, name: RuleName, analysis: int, comparison: int = 0
    ) -> list[tuple[Condition, float]]:
        """The conditions that can decide that comparison there, each with its threshold."""
        rule = self.rules.get(name)
        if rule is None or analysis >= len(rule.active):
            return []
        own = float(rule.own.get(comparison, thresholds.of(name, comparison))[analysis])
        if np.isnan(own) and rule.every:
            return []
        pairs = ((c, c.threshold or own) for c in self.conditions(name, analysis))
        return [(condition, value) for condition, value in pairs if not np.isnan(value)]

    def applies(self, thresholds: Thresholds, name: RuleName, analysis: int) -> bool:
        """Whether the rule can decide any comparison there."""
        each = range(len(self.comparisons))
        return any(self.in_force(thresholds, name, analysis, position) for position in each)

    @property
    def first_thresholds(self) -> Thresholds:
        """The given and the kept thresholds, and a rough guess at those still to be calibrated."""
        success, rule = self.success.given, self.failure
        if success is None:
            success = 1 - self.success.targets / (1 if self.alike else len(self.comparisons))
        failure = np.full(len(rule.active) if rule else self.last, np.nan)
        if rule and rule.given is not None:
            failure = rule.given
        found = Thresholds(success.copy(), failure.copy())
        for name, each in self.rules.items():
            found.of(name)[list(each.kept)] = list(each.kept.values())
        return found

    @property
    def predictive(self) -> bool:
        return any(rule.predictive for rule in self.rules.values())

    @property
    def open_rules(self) -> list[RuleName]:
        """The rules whose thresholds are to be calibrated or scaled, success first."""
        return sorted((name for name, rule in self.rules.items() if not rule.fixed), reverse=True)
