"""A real trial's rules at one analysis: what each found, and what was too close to call."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from seqstan.arrays import Array
from seqstan.calibration.loop import joined, meets
from seqstan.calibration.policy import BEST, POOLED, Policy, RuleName, Thresholds
from seqstan.logits import probit_to_logit
from seqstan.report.wording import rule_name
from seqstan.results.records import ConditionOutcome, Decision, DesignRecord, RuleOutcome
from seqstan.spec import Spec
from seqstan.surrogate.settings import PREDICTIONS, Statistic

_HAIR = 1e-9  # in logits: enough to put a tie on one side of its threshold


@dataclass(frozen=True)
class Probability:
    """A probability of the real trial, with its standard error and its probit `z`.

    It is `tied` if it cannot be told from its rule's threshold. For a criterion on the posterior
    `mean`, that comes with its standard error, and the rest is of its region's statistic.
    """

    value: float
    error: float
    z: float
    tied: bool
    mean: tuple[float, float] | None = None


class Finding(NamedTuple):
    """One condition of a rule, with the probability that is held against its threshold."""

    statistic: Statistic
    threshold: float
    probability: Probability

    def logit(self, ties_reach: bool = True) -> float:
        if self.probability.tied:
            return float(logit(self.threshold)) + (_HAIR if ties_reach else -_HAIR)
        return float(probit_to_logit(np.array(self.probability.z)))

    @property
    def distance(self) -> tuple[bool, float]:
        return not self.probability.tied, abs(self.logit() - float(logit(self.threshold)))


@dataclass(frozen=True)
class TableEntry:
    """What the design's table of counts prints for the data, and the rules it found too close."""

    decision: Decision
    close_calls: list[RuleName]


def table_entry(
    design: DesignRecord, analysis: int, patients: list[int], responses: list[int]
) -> TableEntry | None:
    """Look up the patients and responses by arm. None unless the table has that outcome."""
    planned = [design["sizes"][analysis - 1][arm] for arm in design["model"]["arms"]]
    if not design["boundaries"] or patients != planned:
        return None
    enrolled = any(design["sizes"][-1][arm] for arm in design["model"]["arms"][1:])
    control = responses[1] if enrolled else None
    for run in design["boundaries"][analysis - 1]:
        if run["control"] == control and run["treatment"][0] <= responses[0] <= run["treatment"][1]:
            calls = (c for c in design["close_calls"] if c["analysis"] == analysis)
            return TableEntry(
                run["decision"], [c["rule"] for c in calls if c.get("responses") == responses]
            )
    return None


@dataclass(frozen=True)
class Ruling:
    """One rule, applied to the comparison at a `position`. `analysis` counts from 0.

    Where it is too close to call, the design's `table` of counts has the last word.
    """

    policy: Policy
    thresholds: Thresholds
    name: RuleName
    analysis: int
    position: int
    findings: list[Finding]
    table: TableEntry | None

    def logit(self, statistic: Statistic) -> float:
        """What the trial loop reads for a statistic."""
        if self.table and self.tied:
            reaches = (self.table.decision == self.decision) == (self.name == "success")
            return np.inf if reaches else -np.inf
        return self._own_logit(statistic, ties_reach=True)

    def _own_logit(self, statistic: Statistic, ties_reach: bool) -> float:
        """A statistic's logit from the findings alone. A condition that is off gets any value."""
        return next((f.logit(ties_reach) for f in self.findings if f.statistic == statistic), 0.0)

    def _is_met(self, ties_reach: bool | None = None) -> bool:
        def read(statistic: Statistic) -> Array:
            own = (
                self.logit(statistic)
                if ties_reach is None
                else self._own_logit(statistic, ties_reach)
            )
            return np.full(len(self.policy.comparisons), own)

        logits = joined(self.policy, self.name, self.analysis, read)
        limit = self.thresholds.logits(self.name, self.position)[self.analysis]
        return bool(meets(logits, self.name, limit)[self.position])

    @property
    def tied(self) -> bool:
        in_table = bool(self.table and self.name in self.table.close_calls)
        return in_table or self._is_met(ties_reach=True) != self._is_met(ties_reach=False)

    @property
    def met(self) -> bool:
        return self._is_met()

    @property
    def decision(self) -> Decision:
        """What it decides if it is met."""
        return "stop_enrolment" if self.findings[0].statistic == "enrolled" else self.name

    @property
    def closest(self) -> Finding:
        return min(self.findings, key=lambda finding: finding.distance)

    def outcome(self, spec: Spec, planned: Thresholds) -> RuleOutcome:
        regions = spec.regions | {
            "posterior": spec.hypothesis_of(spec.comparison_names[self.position]).region
        }

        def of(finding: Finding) -> ConditionOutcome:
            met = (finding.logit() >= logit(finding.threshold)) == (self.name == "success")
            predictive = finding.statistic in PREDICTIONS
            region = regions.get(finding.statistic.removeprefix(POOLED))
            unbounded = "delta" if finding.statistic == BEST else None
            found: ConditionOutcome = {
                "on": "predictive" if predictive else "posterior",
                "estimand": region.estimand if region else unbounded,
                "lower": region.lower if region else None,
                "upper": region.upper if region else None,
                "threshold": finding.threshold,
                "probability": finding.probability.value,
                "probability_se": finding.probability.error,
                "mean": None,
                "mean_se": None,
                "met": self.met if self.tied and finding == self.closest else bool(met),
            }
            if mean := finding.probability.mean:
                criteria = spec.rules[self.name].criteria
                lower, upper = next(c.interval for c in criteria if c.region == region)
                found |= {"on": "mean", "lower": lower, "upper": upper}
                found |= {"threshold": None, "probability": None, "probability_se": None}
                found |= {"mean": mean[0], "mean_se": mean[1]}
            return found

        criteria = list(map(of, self.findings))
        as_planned = self.policy.in_force(planned, self.name, self.analysis, self.position)
        found: RuleOutcome = {
            **criteria[0],
            "met": self.met,
            "join": spec.rules[self.name].join,
            "criteria": criteria,
            "planned_threshold": as_planned[0][1] if as_planned else None,
            "spent": None,
        }
        if self.name == "success":
            return {**found, "stops": spec.success.stops}
        return {**found, "binding": self.policy.binding}


def deciding(rulings: list[Ruling]) -> Iterator[Ruling]:
    """The rulings that a comparison's decision hangs on. One that is clearly met ends the list."""
    for ruling in rulings:
        yield ruling
        if ruling.met and not ruling.tied:
            return


def doubts(
    rulings: list[Ruling], decision: str, table: TableEntry | None, reason: str | None
) -> Iterator[str]:
    """Warnings about one comparison's decision. `reason` is the record's `failure_reason`."""
    for ruling in (ruling for ruling in deciding(rulings) if ruling.tied):
        statistic, threshold, found = ruling.closest
        on = "predictive" if statistic in PREDICTIONS else "posterior"
        statistic = statistic.removeprefix(POOLED)
        event = re.sub(r"\bdelta\b(?!\[)", "effect", statistic)
        about = "" if statistic.isidentifier() else f" of {event}"
        rule = rule_name(ruling.name, reason)
        way = "The design's table of counts decides" if table else "It counts as equal to it"
        what, limit = f"{on} probability{about}", f"the {rule} threshold {threshold}"
        if found.mean:
            what, limit = "posterior mean", f"its bound in the {rule} rule"
        value, error = found.mean or (found.value, found.error)
        yield (
            f"Too close to call: the {what}, {value:.7g} (standard error {error:.2g}), "
            f"{'cannot' if found.tied else 'in the design could not'} be told from {limit}. "
            f"{way}, so that rule is {'' if ruling.met else 'not '}met."
        )
    if len(rulings) > 1 and all(ruling.met for ruling in rulings):
        yield "The futility rule is met as well. The design checks efficacy first."
    if table and table.decision != decision:
        yield (
            f'The design\'s table of counts says "{table.decision}" for these data, but their '
            f'probabilities clearly say "{decision}". The thresholds define the design. Evaluate '
            "it again, and correct any copy of that table."
        )
