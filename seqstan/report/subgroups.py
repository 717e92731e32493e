"""The sentences and tables of subgroups, and of comparisons that a user has named."""

from collections.abc import Mapping
from typing import Any

from seqstan.report import facts, formats
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import figures, listed

_MOST_CLAIMS, _LEAST_SHOWN = 8, 0.0005


def population(result: Reportable) -> str:
    if not (subgroups := result.spec.subgroups):
        return ""
    shares = listed(f"{name} ({share:.0%})" for name, share in subgroups.fractions.items())
    return (
        f"Patients belong to the subgroups {shares}, and arrive in random order. Values that "
        "differ between the subgroups are listed in that order."
    )


def borrowing(result: Reportable) -> str:
    if not (result.spec.subgroups and (prior := result.spec.subgroups.between)):
        return ""
    return (
        "The subgroups' effects borrow from each other: on the model's link scale they are normal "
        f"around their average, with an sd whose prior is {prior}, cut at 0."
    )


def pooling(result: Reportable) -> str:
    """What a pooled claim is, and how the rules lead to one."""
    scale = ", on the log scale," if "ratio" in result["model"]["delta"] else ""
    said = [
        f"The pooled effect is the mean effect{scale} in the subgroups still open, weighted by "
        "their shares. All of them succeed together, which ends the trial."
    ]
    if result["failure"]:
        said.insert(
            0, f"The {facts.futility_rule(result)} first closes any subgroup that meets it."
        )
    return " ".join(said)


def closing(result: Reportable) -> str:
    """What a decision does to the enrolment."""
    spec = result.spec
    if spec.subgroups and spec.analyses.places == "shared":
        return "When a subgroup closes, the others fill its places, so enrolment takes longer."
    if spec.subgroups:
        return "When a subgroup closes, enrolment slows, so later analyses have fewer patients."
    said = [
        f"Once the comparison {name} is decided, enrolment ends in {listed(own.arms)}."
        for name, own in spec.comparisons.items()
        if own.arms
    ]
    places = "go to the other arms" if spec.analyses.places == "shared" else "are lost"
    return " ".join([*said, f"The places of closed arms {places}."]) if said else ""


def claims(result: Reportable) -> TextTable | None:
    if not (result.spec.subgroups and facts.can_succeed(result)):
        return None
    rows = []
    for name, scenario in result["scenarios"].items():
        shown = [c for c in scenario["claims"][:_MOST_CLAIMS] if c["probability"] >= _LEAST_SHOWN]
        own = [(listed(c["subgroups"]), formats.chance(c, "probability")) for c in shown]
        own.append(
            (
                "any that includes an ineffective one",
                formats.chance(scenario, "includes_ineffective"),
            )
        )
        rows += [
            {
                "Scenario": "" if k else name,
                "Efficacy is claimed in": words,
                "Probability (SE)": chance,
            }
            for k, (words, chance) in enumerate(own)
        ]
    notes = ["Each claim is of just those subgroups. The rarest are left out."]
    return from_rows("Claims", rows, notes, ("Scenario", "Efficacy is claimed in"))


def pooled_finding(analysis: Mapping[str, Any]) -> str:
    """Of a running trial: the posterior of the pooled effect."""
    if not (found := analysis["pooled"]):
        return ""
    low, high = map(figures, found["delta"]["interval"])
    return (
        f"Pooled over {listed(found['subgroups'])}, the effect is "
        f"{figures(found['delta']['median'])} (95% credible interval {low} to {high}), unadjusted "
        "for stopping and selection."
    )
