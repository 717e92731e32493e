"""What the patients still in follow-up mean for a design, in words and as a table."""

from seqstan.report import facts, formats
from seqstan.report.base import Reportable, TextTable

ENROLLED = (
    "the predictive probability that the patients already enrolled would meet the last analysis' "
    "efficacy rule, once they are followed up"
)


def dropout_sentence(result: Reportable) -> str:
    accrual, arms = result.spec.accrual, result["model"]["arms"]
    if not (accrual and accrual.dropout) or accrual.dropout_at:
        return ""
    given, per = accrual.dropout, accrual.dropout_per
    if isinstance(given, tuple) and given[1:]:
        each = zip(given, arms, strict=True)
        share = formats.listed(f"{100 * chance:g}% of those on {arm}" for chance, arm in each)
    else:
        share = f"{100 * (given[0] if isinstance(given, tuple) else given):g}% of the patients"
    fate = f"drop out in every {per:g} units of time" if per else "never give an outcome"
    return f"The plan assumes that {share} {fate}."


def timing_sentence(result: Reportable) -> str:
    if result["count"] != "enrolled" or len(result["sizes"]) == 1:
        return ""
    return (
        "An interim analysis is held as soon as its patients have enrolled, and uses the outcomes "
        "known by then. The last analysis waits for their follow-up."
    )


def visits_sentence(result: Reportable) -> str:
    if not (times := result["model"]["visits"]):
        return ""
    said = f"Outcomes are measured at times {formats.listed(f'{time:g}' for time in times)}."
    is_paced = "analysis_times" in facts.first_scenario(result)
    if len(result["sizes"]) > 1 and is_paced and result["count"] == "patients":
        said += (
            " An interim analysis is held when its patients are due for the last visit, and also "
            "uses the visits so far of those who enrolled after them."
        )
    return said


def reversals(result: Reportable) -> TextTable | None:
    scenarios, last = result["scenarios"], len(result["sizes"]) - 1
    if facts.first_scenario(result)["reversed"] is None:
        return None
    stops = "Enrolment stops" if facts.stops_enrolment(result) else "Stops for efficacy"
    headings = {}
    if facts.first_possible(result, "success") < last:
        headings["reversed"] = f"{stops}, then fails"
    if facts.can_fail_early(result):
        headings["reversed_failure"] = "Stops for futility, then succeeds"
    columns = {"Scenario": list(scenarios)}
    for key, heading in headings.items():
        columns[heading] = [formats.chance(s, key) for s in scenarios.values()]
    notes = [
        "Each is a share of all trials, with its standard error. The last analysis' efficacy rule "
        "is applied to the complete data of everyone enrolled at the stop."
    ]
    if facts.has_several(result):
        notes.append(
            f"Only stops of the whole trial count, not those of {facts.a_comparison(result)}."
        )
    if not facts.stops_enrolment(result):
        notes.append("The other tables let the early decision stand.")
    elif "reversed" in headings:
        notes.append(
            "The other tables count a success by the interim that stopped enrolment, and a failure "
            "after it by the last analysis. A stop for futility stands."
        )
    title = "Early stops that the patients still in follow-up would overturn"
    return TextTable(title, columns, notes, ("Scenario",)) if headings else None


def reversal_sentence(result: Reportable, name: str) -> str:
    """The protocol's sentence on a scenario's overturned stops."""
    scenario = result["scenarios"][name]
    last = len(result["sizes"]) - 1
    if scenario["reversed"] is None or facts.first_possible(result, "success") >= last:
        return ""
    chance = formats.stated(scenario, "reversed")
    if facts.stops_enrolment(result):
        return f"Enrolment stops and the trial then fails with probability {chance}."
    return (
        f"With probability {chance} it stops early for efficacy, though the complete data of "
        "those enrolled would not meet the last analysis' rule."
    )
