"""A design of several arms and its performance in plain words, to be copied into a protocol."""

from seqstan.report import arms, facts
from seqstan.report.base import Reportable
from seqstan.report.formats import listed, settings, size
from seqstan.report.protocol import condition


def rules_paragraph(result: Reportable) -> str:
    sizes, names = list(map(size, facts.triggers(result))), result["model"]["arms"]
    held = f"up to {len(sizes)} analyses" if sizes[1:] else "one analysis"
    given = result.spec.analyses.allocation or ":".join("1" * len(names))
    ratio = given if isinstance(given, str) else f"{listed(given)} in successive stages"
    how = "independently" if result["randomization"] == "simple" else "in blocks"
    ratio += " at first" * bool(result.spec.analyses.adaptive)
    said = [
        f"This Bayesian trial has {len(names)} arms, {listed(names)}, and {held}, planned at "
        f"{listed(sizes)} {result['count']} over all arms.",
        f"Patients are randomized {how}, {ratio}.",
        arms.aim(result),
        f"Inference uses the {result['model']['name']} model and the priors in this report.",
    ]
    for rule, fate in (("success", "succeeds"), ("failure", "is dropped")):
        if boundaries := facts.boundaries(result, rule):
            said.append(f"An arm {fate} if {condition(result, boundaries, len(sizes) > 1)}.")
    if any(each.statistic == "predictive" for each in facts.boundaries(result)):
        said.append(f"The predictive probability of final success is {arms.PREDICTIVE}.")
    said += [arms.consequences(result), arms.places(result)]
    if facts.can_fail_early(result):
        said.append(
            "The failure rule is binding: an arm that meets it must be dropped."
            if result["failure"]["binding"]
            else "The failure rule is non-binding: an arm that meets it may be kept."
        )
    return " ".join(filter(None, said))


def performance_paragraph(result: Reportable) -> str:
    said = [
        "The following estimates, with Monte Carlo standard errors (SE), come from "
        f"{result['trials']:,} simulated trials per scenario."
    ]
    for name, scenario in result["scenarios"].items():
        found = []
        if scenario["power"] is not None:
            found.append(f"the power, {arms.power_meaning(result)}, is {arms.power(result, name)}")
        if arms.has_null_arm(scenario):
            found.append(f"the familywise error is {arms.familywise(result, name)}")
        found.append(f"the expected enrolment is {scenario['expected_n']:,.1f} patients")
        said.append(
            f"Under the {name} scenario ({settings(scenario['values'])}), {'; '.join(found)}."
        )
    return " ".join(said)
