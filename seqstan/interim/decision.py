"""The stored design's rules at one analysis, and what they decide."""

from collections.abc import Iterator
from dataclasses import dataclass

from scipy.special import ndtri

from seqstan.results.records import Bounds, Decision, DesignRecord, RuleOutcome
from seqstan.simulation.base import RuleName
from seqstan.surrogate.settings import Statistic


@dataclass(frozen=True)
class Probability:
    """`z` is its probit, which does not round to 1. `tied` is for one at its rule's threshold."""

    value: float
    error: float
    z: float
    tied: bool


@dataclass(frozen=True)
class RuleInForce:
    """`bounds` are where a posterior probability puts delta."""

    name: RuleName
    threshold: float
    statistic: Statistic
    bounds: Bounds

    @property
    def z(self) -> float:
        return float(ndtri(self.threshold))


def rules_at(design: DesignRecord, analysis: int) -> list[RuleInForce]:
    """Those that are on, in the order in which they are checked."""
    interim, success, failure = (
        analysis < len(design["sizes"]),
        design["success"],
        design["failure"],
    )
    hypothesis, rules = design["hypothesis"], []
    if (threshold := success["thresholds"][analysis - 1]) is not None:
        statistic = success["on"] if interim else "posterior"
        rules.append(RuleInForce("success", threshold, statistic, hypothesis))
    if interim and failure and (threshold := failure["thresholds"][analysis - 1]) is not None:
        own = Bounds(lower=failure["lower"], upper=failure["upper"])
        if (own["lower"], own["upper"]) == (None, None):
            rules.append(RuleInForce("failure", threshold, failure["on"], hypothesis))
        else:
            rules.append(RuleInForce("failure", threshold, "harm", own))
    return rules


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
    control = responses[1] if responses[1:] else None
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

    rule: RuleInForce
    probability: Probability
    table: TableEntry | None

    @property
    def tied(self) -> bool:
        return self.probability.tied or bool(
            self.table and self.rule.name in self.table.close_calls
        )

    @property
    def met(self) -> bool:
        if self.tied and self.table:
            return self.table.decision == self.rule.name
        return (self.tied or self.probability.z >= self.rule.z) == (self.rule.name == "success")

    def outcome(self) -> RuleOutcome:
        predictive = self.rule.statistic == "predictive"
        return {
            "on": "predictive" if predictive else "posterior",
            "lower": None if predictive else self.rule.bounds["lower"],
            "upper": None if predictive else self.rule.bounds["upper"],
            "threshold": self.rule.threshold,
            "probability": self.probability.value,
            "probability_se": self.probability.error,
            "met": self.met,
        }


def deciding(rulings: list[Ruling]) -> Iterator[Ruling]:
    """Those that the decision hangs on. One that is clearly met ends the list."""
    for ruling in rulings:
        yield ruling
        if ruling.met and not ruling.tied:
            return


def decide(rulings: list[Ruling], is_last: bool) -> Decision:
    met = (ruling.rule.name for ruling in rulings if ruling.met)
    return next(met, None) or ("failure" if is_last else "continue")


def doubts(rulings: list[Ruling], decision: Decision, table: TableEntry | None) -> Iterator[str]:
    for ruling in (ruling for ruling in deciding(rulings) if ruling.tied):
        found, outcome = ruling.probability, ruling.outcome()
        way = "The design's table of counts decides" if table else "It counts as equal to it"
        yield (
            f"Too close to call: the {outcome['on']} probability, {found.value:.7g} (standard "
            f"error {found.error:.2g}), {'cannot' if found.tied else 'in the design could not'} be "
            f"told from the {ruling.rule.name} threshold {ruling.rule.threshold}. {way}, so that "
            f"rule is {'' if ruling.met else 'not '}met."
        )
    if table and table.decision != decision:
        yield (
            f'The design\'s table of counts says "{table.decision}" for these data, but their '
            f'probabilities clearly say "{decision}". The thresholds define the design. Evaluate '
            "it again, and correct any copy of that table."
        )
