"""A design's rules as tables: in probabilities, in counts, and as estimates of delta."""

from seqstan.report import facts, formats, pending, sentences
from seqstan.report.base import Reportable, TextTable
from seqstan.report.formats import ABSENT, exact, region, size


def decisions(result: Reportable, at_least: str = ">=") -> TextTable:
    sizes, arms = result["sizes"], facts.enrolled_arms(result)
    arms = arms if len(arms) > 1 else []
    columns, notes = by_analysis(result), []
    if result["count"] == "events":
        each = formats.listed(f"{size(sizes[-1][arm])} on {arm}" for arm in arms) if arms else ""
        notes.append(f"Up to {sizes[-1]['total']:,} patients enrol{each and f', {each}'}.")
    else:
        columns |= {arm.capitalize(): [size(row[arm]) for row in sizes] for arm in arms}
    if arms and result["randomization"] == "simple":
        notes.append("Under simple randomization the sizes by arm are expected values.")
    rules = {"Stop if": conditions(result, "failure", "<")}
    if facts.can_succeed(result):
        rules = {
            "Success if": conditions(result, "success", at_least),
            "Failure if": rules["Stop if"],
        }
    if facts.stops_enrolment(result):
        rules = {"Stop enrolment if": [*rules["Success if"][:-1], ABSENT]} | rules
        rules["Success if"][:-1] = [ABSENT] * (len(sizes) - 1)
    if not facts.can_be_inconclusive(result):
        rules["Failure if"][-1] = "otherwise"
    notes += _meanings(result)
    if any(ABSENT in cells for cells in rules.values()):
        notes.append("A dash is a rule that is off.")
    return TextTable("Decision rules", columns | rules, notes, tuple(rules))


def conditions(result: Reportable, rule: str, sign: str) -> list[str]:
    names = {"predictive": "final success", "posterior": "H1" * facts.can_succeed(result)}
    names["enrolled"] = "enrolled succeed"
    if result.spec.hypothesis.best:
        names["posterior"] = "best"
    cells: list[list[str]] = [[] for _ in result["sizes"]]
    for b in facts.boundaries(result, rule):
        of = names.get(b.statistic) or facts.claim(result, b.statistic)
        cells[b.analysis].append(f"Pr({of}) {sign} {exact(b.threshold)}")
    return [f" {facts.join(result, rule)} ".join(cell) or ABSENT for cell in cells]


def _meanings(result: Reportable) -> list[str]:
    if not facts.can_succeed(result):
        return ["Pr is the posterior probability."]
    notes = [f"Pr(H1) is the posterior probability that {region(result['hypothesis'])}."]
    if any(boundary.statistic == "predictive" for boundary in facts.boundaries(result)):
        notes.append(
            "Pr(final success) is the predictive probability that the last analysis would meet its "
            "success rule."
        )
    if facts.stops_enrolment(result):
        notes.append(
            f"Pr(enrolled succeed) is {pending.ENROLLED}. If enrolment stops, that rule decides on "
            "their complete data."
        )
    if facts.boundaries(result, "failure"):
        first = "Enrolment" if facts.stops_enrolment(result) else "Success"
        notes.append(f"{first} is checked first.")
    if facts.fails_at_last(result):
        notes.append("A trial that meets neither rule at the end is inconclusive.")
    return notes


def by_analysis(result: Reportable) -> dict[str, list[str]]:
    return {
        "Analysis": [str(t + 1) for t in range(len(result["sizes"]))],
        result["count"].capitalize(): list(map(size, facts.triggers(result))),
    }


def counts(result: Reportable) -> TextTable | None:
    """One arm only: two arms' boundaries have a row for every count on control."""
    if not result["boundaries"] or len(facts.enrolled_arms(result)) > 1:
        return None
    columns = by_analysis(result)
    headings = {"continue": "Continue", "inconclusive": "Completed", "failure": "Stop"}
    if facts.can_succeed(result):
        shown = ["success", "continue", *["inconclusive"] * facts.fails_at_last(result), "failure"]
        shown = ["stop_enrolment"] * facts.stops_enrolment(result) + shown
        headings = {decision: facts.ending(result, decision).capitalize() for decision in shown}
    for decision, heading in headings.items():
        columns[heading] = [
            ", ".join(_span(*run["treatment"]) for run in runs if run["decision"] == decision)
            or ABSENT
            for runs in result["boundaries"]
        ]
    calls = dict.fromkeys(
        f"{call['outcome']} at analysis {call['analysis']}"
        for call in sorted(result["close_calls"], key=lambda call: call["analysis"])
    )
    notes = [f"Too close to call: {formats.listed(calls)}."] if calls else []
    if facts.stops_enrolment(result):
        notes.append("An interim's row holds for the planned number of pending patients.")
    if not facts.counts_rest_on_fits(result):
        notes.append(sentences.OLD_COUNTS)
    elif calls:
        notes.append("A close call counts as equal to its threshold.")
    return TextTable("Decisions by the number of responses", columns, notes)


def _span(low: int, high: int) -> str:
    return str(low) if low == high else f"{low} to {high}"


def estimates(result: Reportable) -> TextTable | None:
    """Where one arm's counts are printed, they say the same exactly."""
    found = getattr(result, "estimate_boundaries", None)
    if not found or counts(result):
        return None
    values = [each["estimate"] for each in found]
    decimals = formats.decimals_of(max(max(values) - min(values), *map(abs, values)), 3)
    columns = by_analysis(result)
    for rule in dict.fromkeys(sorted((each["rule"] for each in found), reverse=True)):
        cells: list[list[str]] = [[] for _ in result["sizes"]]
        for each in (each for each in found if each["rule"] == rule):
            centre, low, high = (f"{v:z,.{decimals}f}" for v in (each["estimate"], *each["range"]))
            varies = each["range"][1] - each["range"][0] > 2 * 10.0**-decimals
            cells[each["analysis"] - 1].append(
                f"{each['met']} {centre}" + f" ({low} to {high})" * varies
            )
        heading = rule.capitalize() if facts.can_succeed(result) else "Stop"
        if rule == "success" and facts.stops_enrolment(result):
            heading = "Stop enrolment, or at the end success"
        columns[heading] = [", ".join(cell) or ABSENT for cell in cells]
    notes = [
        "The estimate is the posterior median, so it includes the prior. Brackets hold the "
        "boundary's range over 95% of trials, where other features of the data move it. This is a "
        "guide: the probabilities decide."
    ]
    if len({each.estimand for each in result.spec.regions.values()}) > 1:
        notes.append("Criteria on other estimands are not shown.")
    headings = tuple(columns)[2:]
    return TextTable("The estimate of delta at which a rule is just met", columns, notes, headings)
