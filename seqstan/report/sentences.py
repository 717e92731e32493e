"""Statements about a result, for the terminal and the report. One that does not apply is ""."""

from seqstan.report import drift, facts
from seqstan.report.base import Reportable
from seqstan.report.formats import (
    capitalised,
    counted,
    decimals_for,
    interval,
    listed,
    size,
    with_error,
)

OLD_COUNTS = (
    "These decisions in counts come from the first release, which read them off a regression for "
    "the simulated outcomes only. Some may be wrong: evaluate the design again before using them."
)
FINAL_SUCCESS_OF_ARM = (
    "the arm would meet its success rule at the last analysis, if all the arms then in the trial "
    "ran to the end"
)
_AFTER_SUCCESS = {
    "trial": "The first success ends the trial.",
    "arm": "An arm that succeeds leaves the trial, and the others go on.",
    "enrolment": "One arm stops enrolment for all, and every arm left is then judged.",
}


def title(result: Reportable) -> str:
    return result["title"] or "Bayesian group sequential design"


def model(result: Reportable) -> str:
    about = result["model"]
    arms = "one arm"
    if len(about["arms"]) > len(facts.enrolled_arms(result)):
        arms = "one arm against the prior for its control"
    elif len(about["arms"]) > 1:
        arms = f"{len(about['arms'])} arms with {result['randomization']} randomization"
    meaning = "" if about["delta"] == "delta" else f", where delta is {about['delta']}"
    start = f"Model: {about['name']}, {arms}"
    if not facts.can_succeed(result):
        return f"{start}{meaning}. There is only a rule for stopping."
    if facts.seeks_best(result):
        return f"{start}. {best_arm(result, meaning)}"
    return f"{start}. {judged_apart(result)}H1: {facts.hypotheses(result)}{meaning}."


def judged_apart(result: Reportable) -> str:
    """To go before H1, which would otherwise read as a claim about all the arms at once."""
    if not facts.has_several(result):
        return ""
    return f"Each of {listed(result['comparisons'])} is judged by itself. "


def best_arm(result: Reportable, meaning: str) -> str:
    said = f"The best arm is the one with the {result.spec.hypothesis.best} delta{meaning}."
    if "control" in result["model"]["arms"]:
        said += " The control counts as an arm that makes no difference."
    return said


def consequences(result: Reportable) -> str:
    """What one comparison's decision means for the others."""
    if not facts.has_several(result):
        return ""
    if facts.seeks_best(result) and facts.boundaries(result, "failure"):
        return (
            "Arms are dropped first. The probabilities are then found anew among the rest, and a "
            "success ends the trial. An arm that is left alone succeeds."
        )
    said = []
    if facts.first_possible(result, "success") < len(result["sizes"]) - 1:
        said.append(_AFTER_SUCCESS[result["success"]["stops"]])
    if facts.can_fail_early(result):
        said.append("The trial ends when no arm is left to judge.")
    said += [
        f"The first analysis to judge {listed(group.names)} is number {group.waits + 1}: an arm "
        "waits until it has outcomes."
        for group in facts.groups(result)
        if group.waits
    ]
    return " ".join(said)


def sample_size(result: Reportable) -> str:
    n, search = f"n = {result['n']:,}", result["search"]
    if facts.triggers(result)[0] == result["n"]:
        n += f" {result['count']}{' at the first analysis' * (len(result['sizes']) > 1)}"
    else:
        n += f", which the spacing multiplies to give each analysis' {result['count']}"
    if facts.has_several(result):
        n += ", over all arms"
    if search is None:
        return f"{n}, as given."
    low, high = result["n_interval"]
    text = (
        f"{n} (95% Monte Carlo interval {low:,} to {high:,}), for a power of {search['power']:g}."
    )
    if search["first_answer"] is None or not (result["confirmed"] and search["curve"]):
        return text
    anchors = listed(f"{anchor:,}" for anchor in search["anchors"])
    return (
        f"{text} Before refining, the search from anchors {anchors} (Algorithm 1) gave "
        f"{search['first_answer']:,}."
    )


def confirmation(result: Reportable) -> str:
    if not result["confirmed"]:
        return (
            "NOT CONFIRMED: every figure is extrapolated from simulations made for another design."
        )
    return (
        f"Confirming run: the probabilities come from {result['trials']:,} fresh simulated trials "
        "per scenario, which took no part in setting the design."
    )


def overall(result: Reportable, name: str, key: str) -> str:
    """Where no trial differs, a standard error of 0 would claim certainty."""
    value, error = facts.overall(result["scenarios"][name], key)
    if value in (0, 1):
        low, high = interval(value, error, result["trials"])
        decimals = decimals_for([high - low])
        return f"{value:g} (95% interval {low:.{decimals}f} to {high:.{decimals}f})"
    return with_error(value, error, label="SE ")


def inconclusive(result: Reportable, name: str) -> str:
    scenario = result["scenarios"][name]
    return with_error(scenario["inconclusive"], scenario["inconclusive_se"], label="SE ")


def _under(result: Reportable, scenario: str, usual: str) -> str:
    return "" if scenario == usual and not facts.has_several(result) else f" under {scenario}"


def false_success(result: Reportable, scenario: str) -> str:
    name = capitalised(facts.error_name(result)) + _under(result, scenario, "null")
    if facts.has_design_prior(result["scenarios"][scenario]):
        whose = "its" if facts.has_several(result) else "the null's"
        name += f", averaged over {whose} design prior"
    found = overall(result, scenario, facts.error_key(result))
    if facts.can_fail_early(result):
        ignored = overall(result, scenario, facts.error_key(result, ignored=True))
        found += f" if the failure rule is obeyed, {ignored} if it is ignored"
    return f"{name}: {found}."


def binding(result: Reportable) -> str:
    if not facts.can_fail_early(result):
        return "There is no early stopping for failure." if len(result["sizes"]) > 1 else ""
    alpha = result["success"]["alpha"][-1]
    kind, way = (
        ("binding", "obeyed") if result["failure"]["binding"] else ("non-binding", "ignored")
    )
    held = f"spent as if it were always {way}"
    if facts.has_several(result) and way == "ignored":
        held = "held both when it is always obeyed and when it is always ignored"
    limit = "" if alpha is None else f": alpha = {alpha:g} is {held}"
    return f"The failure rule is {kind}{limit}."


def unspent_alpha(result: Reportable) -> str:
    left = facts.unspent_alpha(result)
    if left is None:
        return ""
    reason = "That happens where outcomes are discrete, or nearly so, as with few events."
    if facts.has_fixed_success_criterion(result):
        reason = "Criteria with fixed thresholds, or discrete outcomes, can leave it so."
    return (
        f"About {left:.2g} of alpha = {result['success']['alpha'][-1]:g} is left unspent, more "
        f"than Monte Carlo error explains. {reason}"
    )


def excess_alpha(result: Reportable) -> str:
    """A run warns only of a clear miss, but a reader will notice one that the interval shows."""
    if (alpha := result["success"]["alpha"][-1]) is None:
        return ""
    low, _ = interval(*facts.held_error(result), result["trials"])
    if low <= alpha:
        return ""
    return (
        f"The {facts.error_name(result)}'s 95% interval lies above alpha = {alpha:g}. The "
        "thresholds were set on simulated trials and have Monte Carlo error of their own: raise "
        "simulation.trials."
    )


def excess_elsewhere(result: Reportable) -> str:
    """Borrowing among arms, above all, can take the error past alpha where it is not held."""
    if not (alpha := result["success"]["alpha"][-1]) or not facts.has_several(result):
        return ""
    over = [
        name
        for name, each in result["scenarios"].items()
        if name not in result.spec.success.under
        and each["familywise_error"] > alpha + 3 * each["familywise_error_se"]
    ]
    if not over:
        return ""
    return (
        f"The familywise error exceeds alpha = {alpha:g} under {listed(over)}. To hold it there "
        "too, list that under success.under."
    )


def power_meaning(result: Reportable) -> str:
    """A clause to follow the word "power", which needs none with one comparison."""
    if not facts.has_several(result):
        return ""
    arms = {"any": "at least one effective arm", "all": "every effective arm"}
    if facts.seeks_best(result):
        arms["any"] = "the truly best arm"
    wanted = result.spec.search.power_of or "any"
    return f", the chance that {arms.get(wanted, wanted)} succeeds"


def power(result: Reportable, scenario: str) -> str:
    name = f"Power{_under(result, scenario, 'alternative')}{power_meaning(result)}"
    if facts.has_design_prior(result["scenarios"][scenario]):
        name += ", averaged over the design prior"
    obeyed = " if the failure rule is obeyed" if facts.can_fail_early(result) else ""
    target = result.spec.search.power if scenario in result.spec.search.under else None
    against = "" if target is None else f", against a target of {target:g}"
    return f"{name}: {overall(result, scenario, facts.power_key(result))}{obeyed}{against}."


def error_rates(result: Reportable) -> list[str]:
    spec = result.spec
    if not facts.can_succeed(result):
        return [
            f"Chance of being stopped under {name}: {overall(result, name, 'failure')}."
            for name in result["scenarios"]
        ]
    said = [power(result, name) for name in facts.alternatives(result)]
    if not facts.nulls(result):
        lack = "has an ineffective arm" if facts.has_several(result) else "is named null"
        said.append(
            f"{capitalised(facts.error_name(result))}: not estimated, since no scenario {lack}."
        )
    said += [false_success(result, name) for name in facts.nulls(result)]
    said += [excess_elsewhere(result), drift.worst_case(result)]
    if spec.failure and spec.failure.alpha is not None:
        said.append(f"The failure rule spends {spec.failure.overall_error:g} under null.")
    said.append(binding(result))
    return list(filter(None, (*said, unspent_alpha(result), excess_alpha(result))))


def one_analysis(result: Reportable) -> str:
    sizes, unit, said = facts.triggers(result), result["count"], []
    if len(sizes) == 1:
        return ""
    error = facts.error_name(result)
    if (single := result["one_analysis_n"]) is not None:
        said.append(
            f"One analysis with the same {error} and power would need about {single:,} "
            f"{unit}. This design's last analysis has {sizes[-1]:,} "
            f"({sizes[-1] / single - 1:+.0%})."
        )
    if (alone := result["one_analysis_power"]) is not None:
        own, _ = facts.overall(result["scenarios"]["alternative"], facts.power_key(result))
        said.append(
            f"One analysis at {sizes[-1]:,} {unit}, within the same {error}, would have a "
            f"power of about {alone:.3f}, where this design has {own:.3f}."
        )
        if facts.has_fixed_success_criterion(result):
            said.append("Criteria with fixed thresholds can keep it from spending all that error.")
        elif result["boundaries"]:
            said.append("With counts, one analysis may have to leave part of that error unspent.")
    return " ".join(said)


def prior(result: Reportable) -> str:
    if facts.seeks_best(result):
        return prior_worth(result)
    chance = result["prior"]["probability_h1"]
    text = "not available" if chance is None else _share(chance)
    about_what = "of H1" if facts.can_succeed(result) else f"that {facts.hypotheses(result)}"
    return f"Prior probability {about_what}: {text}. {prior_worth(result)}"


def prior_worth(result: Reportable) -> str:
    each = [
        f"{name} {size(round(n, 1)) if abs(n) >= 0.05 else 'below 0.1'}"
        for name, n in result["prior"]["effective_sample_size"].items()
        if n is not None
    ]
    return f"Prior effective sample size, in patients: {', '.join(each) or 'not available'}."


def _share(chance: float) -> str:
    """It comes from draws, which cannot show that it is 0 or 1."""
    if chance < 0.005:
        return "below 0.005"
    return "above 0.995" if chance > 0.995 else f"{chance:.2f}"


def two_arm_counts(result: Reportable) -> str:
    if not result["boundaries"] or len(facts.enrolled_arms(result)) < 2:
        return ""
    if not facts.counts_rest_on_fits(result):
        return OLD_COUNTS
    calls = len(result["close_calls"])
    close = f" It marks {counted(calls, 'close call')}, counted as equal to a threshold." * bool(
        calls
    )
    where = "boundaries.csv in the run's folder" if result.folder else "result.boundary_table"
    return f"The decision for every plausible pair of counts is in {where}.{close}"
