"""The stored design's rules at one analysis, and what they decide."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

from seqstan.interim.probability import CLEAR, Probability, Share
from seqstan.results.tables import Findings

Decision = Literal["success", "failure", "continue"]


@dataclass(frozen=True)
class RuleInForce:
    """`interval` is where a posterior probability puts delta, and None for a predictive one."""

    name: Literal["success", "failure"]
    threshold: float
    interval: tuple[float, float] | None

    @property
    def on(self) -> str:
        return "predictive" if self.interval is None else "posterior"

    def is_met(self, probability: Probability) -> bool:
        return probability.reaches(self.threshold) == (self.name == "success")


def rules_at(design: Findings, analysis: int) -> list[RuleInForce]:
    """Those that are on, in the order in which they are checked."""
    interim, rules = analysis < len(design["sizes"]), []
    names: tuple[Literal["success", "failure"], ...] = ("success", "failure")
    for name in names if interim and design["failure"] else names[:1]:
        table = design[name]
        if (threshold := table["thresholds"][analysis - 1]) is None:
            continue
        own_bounds = (table.get("lower"), table.get("upper")) != (None, None)
        predictive = interim and table["on"] == "predictive"
        interval = interval_of(table if own_bounds else design["hypothesis"])
        rules.append(RuleInForce(name, threshold, None if predictive else interval))
    return rules


def interval_of(bounds: dict[str, Any]) -> tuple[float, float]:
    lower, upper = bounds["lower"], bounds["upper"]
    return (-float("inf") if lower is None else lower, float("inf") if upper is None else upper)


def deciding(
    rules: list[RuleInForce], found: Callable[[RuleInForce], Probability]
) -> Iterator[RuleInForce]:
    """The rules that the decision hangs on. One that is clearly met ends the list."""
    for rule in rules:
        probability = found(rule)
        yield rule
        if rule.is_met(probability) and probability.is_clear_of(rule.threshold):
            return


def decide(found: dict[RuleInForce, Probability], is_last: bool) -> Decision:
    met = (rule.name for rule, probability in found.items() if rule.is_met(probability))
    return next(met, None) or ("failure" if is_last else "continue")


def doubts(rule: RuleInForce, probability: Probability) -> Iterator[str]:
    if not probability.is_clear_of(rule.threshold):
        yield (
            f"Too close to call: after more draws the {rule.on} probability, "
            f"{probability.value:.7g} (standard error {probability.error:.2g}), is still within "
            f"{CLEAR:g} standard errors of the {rule.name} threshold {rule.threshold}. The "
            "decision follows the estimate, and another seed may reverse it."
        )
    elif isinstance(probability, Share) and probability.is_extrapolated_to(rule.threshold):
        yield (
            f"The {rule.name} threshold {rule.threshold} lies beyond what {probability.draws:,} "
            "draws can count, so the decision rests on extending the posterior's tail as normal."
        )
