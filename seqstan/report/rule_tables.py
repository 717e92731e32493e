"""A design's rules as tables: in probabilities, in counts, and as estimates of delta."""

from collections.abc import Sequence

from seqstan.report import allocation, facts, formats, pending, sentences
from seqstan.report.base import Reportable, TextTable
from seqstan.report.formats import ABSENT, exact, size


def decisions(result: Reportable, at_least: str = "≥") -> TextTable:
    """A row for each analysis, repeated for any comparisons whose rules differ from the others'."""
    groups, (by_arm, notes) = facts.groups(result), allocation.planned(result)
    kind, columns = facts.comparison_word(result).capitalize(), dict[str, list[str]]()
    for boundaries, names in groups.items():
        whose = [", ".join(names)] + [""] * (len(result["sizes"]) - 1)
        rules = _rules(result, boundaries, names, at_least)
        own = ({kind: whose} if len(groups) > 1 else {}) | by_analysis(result) | by_arm | rules
        for heading, cells in own.items():
            columns.setdefault(heading, []).extend(cells)
    notes += [*_meanings(result), sentences.consequences(result), allocation.changes(result)]
    if any(ABSENT in columns[heading] for heading in rules):
        notes.append("A dash is a rule that is off.")
    return TextTable("Decision rules", columns, list(filter(None, notes)), (kind, *rules))


def _rules(
    result: Reportable, group: Sequence[facts.Boundary], names: list[str], at_least: str
) -> dict[str, list[str]]:
    success = _conditions(result, group, names, "success", at_least)
    failure = _conditions(result, group, names, "failure", "<")
    rules, several = {}, facts.has_several(result)
    one, reason = facts.a_comparison(result).capitalize(), facts.rule_word(result, "failure")
    if facts.stops_enrolment(result):
        rules["Stop enrolment if"] = [*success[:-1], ABSENT]
        success[:-1] = [ABSENT] * (len(success) - 1)
    if facts.can_succeed(result):
        by_itself = several and not result.spec.pools
        rules[f"{one} succeeds if" if by_itself else "Efficacy if"] = success
    if not several:
        failure[-1] = failure[-1] if facts.can_be_inconclusive(result) else "otherwise"
        rules[f"{reason.capitalize()} if" if facts.can_succeed(result) else "Stop if"] = failure
    elif result["failure"]:
        rules[f"{one} is dropped if"] = failure
    return rules


def _conditions(
    result: Reportable, group: Sequence[facts.Boundary], names: list[str], rule: str, sign: str
) -> list[str]:
    cells = [""] * len(result["sizes"])
    for b in (b for b in group if b.rule == rule):
        of = facts.short_meaning(result, b.statistic, names)
        join = f" {result[rule]['join']} " if cells[b.analysis] else ""
        if mean := facts.mean_criterion(result, b):
            cells[b.analysis] += join + formats.mean_region(mean, "effect")
        else:
            cells[b.analysis] += f"{join}{of} {sign} {exact(b.threshold)}"
    return [cell or ABSENT for cell in cells]


def _meanings(result: Reportable) -> list[str]:
    word = facts.comparison_word(result)
    notes = [f"Pr is a posterior probability, and the effect is {facts.effect_in_full(result)}."]
    if any(facts.mean_criterion(result, b) for b in facts.boundaries(result)):
        notes.append("A mean is the posterior mean.")
    if not facts.can_succeed(result):
        return notes
    if facts.seeks_best(result):
        notes = ["Pr(best) is the posterior probability of being the best of the arms left."]
    elif "hypothesis" in facts.short_meaning(result, "posterior"):
        notes.append(f"The hypothesis is {facts.hypotheses(result)}.")
    if facts.predicts(result):
        going = f", if every {word} still in the trial ran on" if facts.has_several(result) else ""
        notes.append(
            "Pr(final success) is the predictive probability that the last analysis would "
            f"show efficacy{going}."
        )
    if facts.stops_enrolment(result):
        notes.append(
            f"Pr(enrolled succeed) is {pending.ENROLLED}. If enrolment stops, that rule decides on "
            "their complete data."
        )
    if facts.boundaries(result, "failure") and not facts.seeks_best(result):
        first = "Enrolment" if facts.stops_enrolment(result) else "Efficacy"
        pooled = "Subgroups close first, and the claim is for those that are left."
        notes.append(pooled if result.spec.pools else f"{first} is checked first.")
    if facts.fails_at_last(result):
        who = facts.a_comparison(result).capitalize() if facts.has_several(result) else "A trial"
        notes.append(f"{who} that meets neither rule at the end is inconclusive.")
    return notes


def by_analysis(result: Reportable) -> dict[str, list[str]]:
    return {
        "Analysis": [str(t + 1) for t in range(len(result["sizes"]))],
        result["count"].capitalize(): list(map(size, facts.triggers(result))),
    }


def counts(result: Reportable) -> TextTable | None:
    """A one-arm trial's decisions by its responses. Two arms would need too many rows."""
    if not result["boundaries"] or len(facts.enrolled_arms(result)) > 1:
        return None
    columns = by_analysis(result)
    headings = {"continue": "Continue", "inconclusive": "Completed", "failure": "Stop"}
    if facts.can_succeed(result):
        unmet = ["inconclusive", "failure"] if facts.fails_at_last(result) else ["failure"]
        closing = ["stop_enrolment"] if facts.stops_enrolment(result) else []
        shown = [*closing, "success", "continue", *unmet]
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
    """The estimates at which rules are just met, unless a table of counts says so exactly."""
    found = result["estimate_boundaries"]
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
                f"{each['met']} {centre}" + (f" ({low} to {high})" if varies else "")
            )
        heading = (
            facts.rule_word(result, rule).capitalize() if facts.can_succeed(result) else "Stop"
        )
        if rule == "success" and facts.stops_enrolment(result):
            heading = "Stop enrolment, or at the end efficacy"
        columns[heading] = [", ".join(cell) or ABSENT for cell in cells]
    notes = [
        "The estimate is the posterior median, so it includes the prior. Brackets hold the "
        "boundary's range over 95% of trials, where other features of the data move it. This is a "
        "guide: the probabilities decide."
    ]
    if len({each.estimand for each in result.spec.regions.values()}) > 1:
        notes.append("Criteria on other estimands are not shown.")
    headings = tuple(columns)[2:]
    return TextTable("The estimated effect at which a rule is just met", columns, notes, headings)
