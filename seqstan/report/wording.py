"""A clinician's words for an analysis' keys: efficacy, futility, and the effect by its name."""

from collections.abc import Mapping
from typing import Any

from seqstan.report import facts
from seqstan.report.base import judged
from seqstan.report.formats import region, with_article, within

Summary = Mapping[str, Any]

NOT_SHOWN = "efficacy not shown"
_STATISTICS = {
    "posterior": "the posterior probability of {}",
    "predictive": "the predictive probability of final success",
    "enrolled": "the predictive probability for those enrolled",
    "best": "the probability of being the best",
    "harm": "the posterior probability within its own bounds",
}


def comparisons(result: Summary) -> dict[str, Summary]:
    """The record of each arm that is judged: its `decision`, and how its rules came out."""
    return {name: arm for name, arm in judged(result).items() if arm["decision"]}


def has_several(result: Summary) -> bool:
    """Whether there are several comparisons, so that the findings are only those of each arm."""
    return len(comparisons(result)) > 1


def rule_name(rule: str, reason: str | None) -> str:
    """The word before "rule" or "threshold", given the record's `failure_reason`."""
    return "efficacy" if rule == "success" else "futility" if reason else "stopping"


def rule(result: Summary, name: str) -> str:
    return rule_name(name, result["failure_reason"])


def outcome(result: Summary, decision: str, *, by_rule: bool) -> str:
    """A decision in a word or two. A failure that is not `by_rule` only fell short at the end."""
    reason = result["failure_reason"]
    words = {"success": "efficacy", "failure": reason if by_rule else NOT_SHOWN}
    if reason is None:
        words = {"failure": "stop", "inconclusive": "completed"}
    return words.get(decision) or decision.replace("_", " ")


def arm_word(result: Summary) -> str:
    return "basket" if result.get("baskets") else "arm"


def effect(result: Summary) -> str:
    return facts.short_name(result["delta"]["label"])


def definition(result: Summary) -> str:
    return f"The effect is {facts.full_name(result['delta']['label'])}."


def claim(result: Summary, *, short: bool = False) -> str:
    """H1, as in "a hazard ratio below 1", or if `short` as in "effect < 1"."""
    if "best" in result["hypothesis"]:
        return "being the best"
    if has_several(result):  # each may have bounds of its own
        return "the hypothesis"
    if short:
        return region(result["hypothesis"], "effect")
    return f"{with_article(effect(result).removeprefix('the '))} {within(result['hypothesis'])}"


def statistic(result: Summary, name: str, *, short: bool = False) -> str:
    """What a rule reads. The `short` form fits over half a figure."""
    if name == "pooled posterior" and short:
        return f"the probability of {region(result['hypothesis'], 'pooled effect')}"
    if name == "pooled posterior":
        return f"the posterior probability of a pooled effect {within(result['hypothesis'])}"
    return _STATISTICS[name].format(claim(result, short=short))
