"""A design of several arms, as sentences and tables."""

from typing import Any

from seqstan.report import facts, rule_tables, sentences
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import (
    ABSENT,
    exact,
    figures,
    listed,
    region,
    settings,
    size,
    with_error,
)

Scenario = dict[str, Any]


def is_best(result: Reportable) -> bool:
    return result.spec.hypothesis.best is not None


def aim(result: Reportable) -> str:
    about, spec = result["model"], result.spec
    delta = "" if about["delta"] == "delta" else f", where delta is {about['delta']}"
    if is_best(result):
        control = " The control counts as an arm that makes no difference." * has_control(result)
        return f"The best arm is the one with the {spec.hypothesis.best} delta{delta}.{control}"
    each = listed(spec.judged_arms)
    return f"For each of {each}, H1 is {region(result['hypothesis'])}{delta}."


def has_control(result: Reportable) -> bool:
    return "control" in result["model"]["arms"]


def model(result: Reportable) -> str:
    about = result["model"]
    return (
        f"Model: {about['name']}, with the arms {listed(about['arms'])}, and "
        f"{result['randomization']} randomization. {aim(result)}"
    )


def sample_size(result: Reportable) -> str:
    n = f"n = {result['n']:,}"
    if facts.triggers(result)[0] == result["n"]:
        n += f" {result['count']}{' at the first analysis' * (len(result['sizes']) > 1)}"
    if result["search"] is None:
        return f"{n}, over all arms, as given."
    low, high = result["n_interval"]
    return (
        f"{n}, over all arms (95% Monte Carlo interval {low:,} to {high:,}), for a power of "
        f"{result['search']['power']:g}."
    )


def can_leave(result: Reportable) -> bool:
    """Whether a trial can go on without one of its arms."""
    early = len(result["sizes"]) > 1 and result["success"]["stops"] == "arm"
    return early or facts.can_fail_early(result)


def places(result: Reportable) -> str:
    analyses = result.spec.analyses
    if adaptive := analyses.adaptive:
        said = (
            "After each interim analysis, the arms in the trial share the places in proportion to "
            f"their probability of being the best, to the power {adaptive.power:g}."
        )
        if adaptive.control is not None:
            said += f" The control is apart from that, with a fixed share of {adaptive.control:g}."
        return said + f" No arm's share is below {adaptive.least:g}." * bool(adaptive.least)
    if not can_leave(result):
        return ""
    if analyses.places == "shared":
        return "When an arm leaves, its places go to the others, in the planned ratio."
    said = "When an arm leaves, its later places are lost, so later analyses have fewer patients."
    if result["count"] == "events":
        said += " The events that they wait for fall in proportion."
    return said


def consequences(result: Reportable) -> str:
    if is_best(result):
        return (
            "Arms are dropped first. The probabilities are then found anew among the rest, and a "
            "success ends the trial. An arm that is left alone succeeds."
            if result["failure"]
            else "A success ends the trial."
        )
    said = "The first success ends the trial."
    if result["success"]["stops"] == "arm":
        said = "An arm that succeeds leaves the trial, and the others go on."
    if result["failure"]:
        said += " Success is checked first. The trial ends when no arm is left to judge."
    return said


def decisions(result: Reportable, at_least: str = ">=") -> TextTable:
    sizes, arms = result["sizes"], result["model"]["arms"]
    columns, notes = rule_tables.by_analysis(result), []
    if result["count"] == "events":
        notes.append(f"Up to {sizes[-1]['total']:,} patients enrol.")
    else:
        known = sizes[: 1 if result.spec.analyses.adaptive else None]
        cells = [" / ".join(size(row[arm]) for arm in arms) for row in known]
        columns["By arm"] = cells + ["adaptive"] * (len(sizes) - len(known))
        notes.append(f"By arm is {' / '.join(arms)}{', if none leaves' * can_leave(result)}.")
    rules = {
        "An arm succeeds if": rule_tables.conditions(result, "success", at_least),
        "An arm is dropped if": rule_tables.conditions(result, "failure", "<"),
    }
    if not facts.fails_at_last(result):
        rules["An arm is dropped if"][-1] = ABSENT
    if not result["failure"]:
        del rules["An arm is dropped if"]
    if is_best(result):
        notes.append("Pr(best) is the posterior probability of being the best of the arms left.")
    else:
        notes.append(
            f"Pr(H1) is the arm's posterior probability that {region(result['hypothesis'])}."
        )
    if any(each.statistic == "predictive" for each in facts.boundaries(result)):
        notes.append(f"Pr(final success) is {PREDICTIVE}.")
    notes += filter(None, [consequences(result), places(result)])
    return TextTable("Decision rules", columns | rules, notes, tuple(rules))


PREDICTIVE = (
    "the predictive probability that the arm would meet the last success threshold, if all the "
    "arms then in the trial ran to the end"
)


def power_meaning(result: Reportable) -> str:
    wanted = result.spec.search.power_of or "any"
    if wanted not in ("any", "all"):
        return f"the chance that {wanted} succeeds"
    if is_best(result):
        return "the chance that the truly best arm succeeds"
    return (
        f"the chance that {'every' if wanted == 'all' else 'at least one'} effective arm succeeds"
    )


def _estimate(scenario: Scenario, key: str) -> str:
    return with_error(scenario[key], scenario[f"{key}_se"], label="SE ")


def has_null_arm(scenario: Scenario) -> bool:
    return any(arm["effective"] < 1 for arm in scenario["arms"].values())


def familywise(result: Reportable, name: str) -> str:
    scenario, alpha = result["scenarios"][name], result["success"]["alpha"][-1]
    found = _estimate(scenario, "familywise_error")
    if facts.can_fail_early(result):
        ignored = _estimate(scenario, "familywise_error_without_failure_rule")
        found += f" if the failure rule is obeyed, {ignored} if it is ignored"
    held = alpha is not None and name in result.spec.success.under
    return found + (f", against a nominal {exact(alpha)}" if held else "")


def power(result: Reportable, name: str) -> str:
    target = result.spec.search.power if name in result.spec.search.under else None
    against = "" if target is None else f", against a target of {exact(target)}"
    return _estimate(result["scenarios"][name], "power") + against


def error_rates(result: Reportable) -> list[str]:
    scenarios, alpha = result["scenarios"], result["success"]["alpha"][-1]
    said = [
        f"Power under {name}, {power_meaning(result)}: {power(result, name)}."
        for name, scenario in scenarios.items()
        if scenario["power"] is not None
    ]
    said += [
        f"Familywise error under {name}: {familywise(result, name)}."
        for name, scenario in scenarios.items()
        if has_null_arm(scenario)
    ]
    if facts.can_fail_early(result) and alpha is not None:
        said.append(
            "The failure rule is binding: alpha holds only if it is obeyed."
            if result["failure"]["binding"]
            else "The failure rule is non-binding: alpha is held both when it is always obeyed and "
            "when it is always ignored."
        )
    return list(filter(None, [*said, excess(result)]))


def excess(result: Reportable) -> str:
    """Borrowing among arms, above all, can take the error past alpha where it is not held."""
    alpha, held = result["success"]["alpha"][-1], result.spec.success.under
    over = [
        name
        for name, each in result["scenarios"].items()
        if alpha and name not in held
        if each["familywise_error"] > alpha + 3 * each["familywise_error_se"]
    ]
    if not over:
        return ""
    return (
        f"The familywise error exceeds alpha = {alpha:g} under {listed(over)}. To hold it there "
        "too, list that under success.under."
    )


def _heading(name: str, scenario: Scenario) -> str:
    return f"{name}: {settings(scenario['values'])}"


def fates(result: Reportable, name: str) -> TextTable:
    scenario, rows = result["scenarios"][name], []
    for arm in result["model"]["arms"]:
        row = {"Arm": arm}
        if own := scenario["arms"].get(arm):
            effective = {0: "no", 1: "yes"}.get(own["effective"], f"{own['effective']:.0%}")
            row["True delta"] = figures(own["delta"] and round(own["delta"], 12))
            row["Best" if is_best(result) else "In H1"] = effective
            row["Succeeds (SE)"] = with_error(own["success"][-1], own["success_se"][-1], 4)
            last = -1 if facts.fails_at_last(result) else -2
            if facts.can_fail_early(result) or facts.fails_at_last(result):
                row["Dropped (SE)"] = with_error(own["failure"][last], own["failure_se"][last], 4)
        row["Expected patients"] = f"{scenario['expected_sizes'][arm]:,.1f}"
        rows.append(row | {"Most": size(scenario["maximum_sizes"][arm])})
    total = f"{scenario['expected_n']:,.1f} (SE {scenario['expected_n_se']:,.2f})"
    notes = [f"In all, {total} patients are expected."]
    if facts.has_design_prior(scenario):
        notes.append("The true delta is the median of its design prior.")
    return from_rows(_heading(name, scenario), rows, notes, ("Arm", "Best", "In H1"))


def course(result: Reportable) -> TextTable:
    """The trial as a whole, by analysis."""
    rows, alpha = [], result["success"]["alpha"]
    for name, scenario in result["scenarios"].items():
        for t in range(len(result["sizes"])):
            row = {"Scenario": name * (t == 0), "Analysis": str(t + 1)}
            for key, heading in (("success", "Any success"), ("failure", "Trial fails")):
                row[heading] = with_error(scenario[key][t], scenario[f"{key}_se"][t], 4)
            errors = scenario["familywise_error_by_analysis"]
            row["False success"] = f"{errors[t]:.4f}" if has_null_arm(scenario) else ABSENT
            if any(alpha):
                row["Target alpha"] = figures(
                    alpha[t] if name in result.spec.success.under else None
                )
            if result["failure"] and any(beta := result["failure"]["beta"]):
                own = name == "alternative" and t < len(beta)
                row["Power lost"] = f"{scenario['power_lost'][t]:.4f}" if own else ABSENT
                row["Target beta"] = figures(beta[t] if own else None)
            rows.append(row)
    notes = ["Brackets hold standard errors."]
    notes += ["The failure rule is obeyed."] * facts.can_fail_early(result)
    if facts.fails_at_last(result):
        notes.append("A trial that neither succeeds nor fails by the end is inconclusive.")
    return from_rows("Cumulative probabilities for the whole trial", rows, notes, ("Scenario",))


def allocation(result: Reportable) -> TextTable | None:
    if not (result.spec.analyses.adaptive or can_leave(result)):
        return None
    rows = [
        {"Scenario": name * (t == 0), "Stage": str(t + 1)}
        | {
            f"{arm} ": ABSENT if shares[t] is None else f"{shares[t]:.3f}"
            for arm, shares in scenario["allocation"].items()
        }
        for name, scenario in result["scenarios"].items()
        for t in range(len(result["sizes"]))
    ]
    notes = ["Means over the trials that reach the stage."]
    return from_rows("Each arm's share of a stage's new patients", rows, notes, ("Scenario",))


def prior(result: Reportable) -> str:
    return sentences.prior_worth(result) if result["prior"]["effective_sample_size"] else ""
