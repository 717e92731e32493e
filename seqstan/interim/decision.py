"""The stored design's rules at one analysis, and what they decide."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from scipy.special import ndtri

from seqstan.calibration.base import RuleName
from seqstan.results.records import (
    BoundsRecord,
    ConditionOutcome,
    Decision,
    DesignRecord,
    RuleOutcome,
    RuleRecord,
)
from seqstan.surrogate.settings import PREDICTIONS, Statistic


@dataclass(frozen=True)
class Probability:
    """`z` is its probit, which does not round to 1. `tied` is for one at its rule's threshold."""

    value: float
    error: float
    z: float
    tied: bool


@dataclass(frozen=True)
class Comparison:
    """One condition of a rule. `bounds` are where a posterior probability puts the `estimand`."""

    rule: RuleName
    threshold: float
    statistic: Statistic
    estimand: str
    bounds: BoundsRecord

    @property
    def z(self) -> float:
        return float(ndtri(self.threshold))


def comparisons_at(design: DesignRecord, analysis: int) -> list[Comparison]:
    """Those that are on, in the order in which they are checked."""
    interim, hypothesis, found = analysis < len(design["sizes"]), design["hypothesis"], []
    records: dict[RuleName, RuleRecord | None] = {
        "success": design["success"],
        "failure": design["failure"],
    }
    for name, rule in records.items():
        if rule is None or analysis > len(rule["thresholds"]):
            continue
        own: tuple[str, str, BoundsRecord] = (
            rule["on"] if interim else "posterior",
            "delta",
            hypothesis,
        )
        if interim and rule.get("stops") == "enrolment":
            own = ("enrolled", "delta", hypothesis)
        if name == "failure" and (failure := design["failure"]):
            bounds = BoundsRecord(lower=failure["lower"], upper=failure["upper"])
            if any(bound is not None for bound in bounds.values()):
                own = ("harm", failure.get("estimand", "delta"), bounds)
        each = [(rule["thresholds"], own)]
        each += [(c["thresholds"], (c["name"], c["estimand"], c)) for c in rule.get("criteria", [])]
        for thresholds, about in each:
            if (threshold := thresholds[analysis - 1]) is not None:
                found.append(Comparison(name, threshold, *about))
    return found


@dataclass(frozen=True)
class TableEntry:
    """What the design's table of counts prints for the data, and the rules it found too close."""

    decision: Decision
    close_calls: list[RuleName]


def table_entry(
    design: DesignRecord, analysis: int, patients: list[int], responses: list[int]
) -> TableEntry | None:
    """Both are by arm. None unless the table has the outcome."""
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
    """One rule, applied. Where it is too close to call, the table has the last word."""

    name: RuleName
    join: Literal["and", "or"]
    found: list[tuple[Comparison, Probability]]
    table: TableEntry | None

    def _each(self, ties_reach: bool = True) -> list[bool]:
        reached = (ties_reach if p.tied else p.z >= c.z for c, p in self.found)
        return [each == (self.name == "success") for each in reached]

    def _joined(self, ties_reach: bool = True) -> bool:
        return (all if self.join == "and" else any)(self._each(ties_reach))

    @property
    def tied(self) -> bool:
        in_table = bool(self.table and self.name in self.table.close_calls)
        return in_table or self._joined() != self._joined(ties_reach=False)

    @property
    def met(self) -> bool:
        return self.table.decision == self.decision if self.tied and self.table else self._joined()

    @property
    def decision(self) -> Decision:
        """If it is met."""
        return "stop_enrolment" if self.found[0][0].statistic == "enrolled" else self.name

    @property
    def closest(self) -> tuple[Comparison, Probability]:
        return min(self.found, key=lambda pair: (not pair[1].tied, abs(pair[1].z - pair[0].z)))

    def outcome(self) -> RuleOutcome:
        criteria = [
            _outcome(*pair, self.met if self.tied and pair == self.closest else met)
            for pair, met in zip(self.found, self._each(), strict=True)
        ]
        return {**criteria[0], "met": self.met, "join": self.join, "criteria": criteria}


def _outcome(comparison: Comparison, probability: Probability, met: bool) -> ConditionOutcome:
    predictive = comparison.statistic in PREDICTIONS
    return {
        "on": "predictive" if predictive else "posterior",
        "estimand": None if predictive else comparison.estimand,
        "lower": None if predictive else comparison.bounds["lower"],
        "upper": None if predictive else comparison.bounds["upper"],
        "threshold": comparison.threshold,
        "probability": probability.value,
        "probability_se": probability.error,
        "met": met,
    }


def rulings_on(
    design: DesignRecord, found: list[tuple[Comparison, Probability]], table: TableEntry | None
) -> list[Ruling]:
    return [
        Ruling(name, rule.get("join", "and"), own, table)
        for name in dict.fromkeys(comparison.rule for comparison, _ in found)
        if (rule := design[name]) and (own := [pair for pair in found if pair[0].rule == name])
    ]


def deciding(rulings: list[Ruling]) -> Iterator[Ruling]:
    """Those that the decision hangs on. One that is clearly met ends the list."""
    for ruling in rulings:
        yield ruling
        if ruling.met and not ruling.tied:
            return


def decide(rulings: list[Ruling], otherwise: Decision) -> Decision:
    return next((ruling.decision for ruling in rulings if ruling.met), None) or otherwise


def doubts(rulings: list[Ruling], decision: Decision, table: TableEntry | None) -> Iterator[str]:
    for ruling in (ruling for ruling in deciding(rulings) if ruling.tied):
        comparison, found = ruling.closest
        on = "predictive" if comparison.statistic in PREDICTIONS else "posterior"
        about = "" if comparison.statistic.isidentifier() else f" that {comparison.statistic}"
        way = "The design's table of counts decides" if table else "It counts as equal to it"
        yield (
            f"Too close to call: the {on} probability{about}, {found.value:.7g} (standard "
            f"error {found.error:.2g}), {'cannot' if found.tied else 'in the design could not'} be "
            f"told from the {ruling.name} threshold {comparison.threshold}. {way}, so that "
            f"rule is {'' if ruling.met else 'not '}met."
        )
    if len(rulings) > 1 and all(ruling.met for ruling in rulings):
        yield "The failure rule is met as well. The design checks success first."
    if table and table.decision != decision:
        yield (
            f'The design\'s table of counts says "{table.decision}" for these data, but their '
            f'probabilities clearly say "{decision}". The thresholds define the design. Evaluate '
            "it again, and correct any copy of that table."
        )
