"""Statements about a result, for the terminal and the report. One that does not apply is ""."""

from seqstan.report import (
    baskets,
    doses,
    drift,
    facts,
    formats,
    platform,
    spending,
    subgroups,
    trends,
)
from seqstan.report.base import Reportable
from seqstan.report.document import paragraph
from seqstan.report.formats import capitalised, interval, listed, size

OLD_COUNTS = (
    "These decisions in counts come from the first release, which read them off a regression for "
    "the simulated outcomes only. Some may be wrong: evaluate the design again before using them."
)
_AFTER_SUCCESS = {
    "trial": "The first success ends the trial.",
    "arm": "Each {0} that succeeds leaves the trial, and the others go on.",
    "enrolment": "One {0} is enough to stop enrolment in all, and every {0} left is then judged.",
}


def title(result: Reportable) -> str:
    return result["title"] or "Bayesian group sequential design"


def model(result: Reportable) -> str:
    about = result["model"]
    arms = "one arm"
    if len(about["arms"]) > len(facts.enrolled_arms(result)):
        arms = "one arm against the prior for its control"
    elif about["baskets"]:
        arms = f"{len(about['arms'])} baskets"
    elif len(about["arms"]) > 1:
        arms = f"{len(about['arms'])} arms with {result['randomization']} randomization"
        arms += " of clusters" if result.spec.clusters else ""
        arms += f" within {listed(strata)}" if (strata := result.spec.analyses.strata) else ""
    named = "The effect" if about["delta"] == "delta" else "The effect, delta,"
    start = f"Model: {about['name']}, {arms}. {named} is {facts.effect_in_full(result)}."
    if not facts.can_succeed(result):
        return f"{start} There is only a rule for stopping."
    if facts.seeks_best(result):
        return f"{start} {best_arm(result)}"
    hypothesis = f"The hypothesis is {facts.hypotheses(result)}."
    return paragraph(start, judged_apart(result), hypothesis, platform.controls(result))


def judged_apart(result: Reportable) -> str:
    """Without this, the hypothesis would read as a claim about all the comparisons at once."""
    if not facts.has_several(result):
        return ""
    if result.spec.pools:
        return f"The claim is pooled over those of {listed(result['comparisons'])} that stay open."
    each = f"Each of {listed(result['comparisons'])}"
    if result["model"]["baskets"] or result["model"]["doses"]:
        own = f"{each} has its own decision, from one model of all the patients."
        return paragraph(own, doses.common_probability(result))
    return f"{each} is judged by itself."


def best_arm(result: Reportable) -> str:
    said = f"The best arm is the one with the {result.spec.hypothesis.best} effect."
    if "control" in result["model"]["arms"]:
        said += " The control counts as an arm that makes no difference."
    return said


def consequences(result: Reportable) -> str:
    """What one comparison's decision means for the others."""
    if not facts.has_several(result):
        return ""
    if result.spec.pools:
        return subgroups.pooling(result)
    if result.spec.platform:
        return "An arm that stops leaves its place to the next, and the others go on."
    if facts.seeks_best(result) and facts.boundaries(result, "failure"):
        return (
            "Arms are dropped first. The probabilities are then found anew among the rest, and a "
            "success ends the trial. An arm that is left alone succeeds."
        )
    word, said = facts.comparison_word(result), []
    if facts.first_possible(result, "success") < len(result["sizes"]) - 1:
        said.append(_AFTER_SUCCESS[result["success"]["stops"]].format(word))
    if facts.can_fail_early(result):
        said.append(
            f"Each {word} that meets the {facts.futility_rule(result)} is dropped, and the trial "
            "ends when none is left to judge."
        )
    for arm in result["comparisons"]:
        if waits := facts.waits(result, arm):
            said.append(
                f"The {word} {arm} has no outcomes, and is not judged, before analysis {waits + 1}."
            )
    return " ".join(said)


def sample_size(result: Reportable) -> str:
    n, search = f"n = {result['n']:,}", result["search"]
    if result["count"] == "time":
        times = listed(map(size, facts.triggers(result)))
        return (
            f"Up to {result['sizes'][-1]['total']:,} patients, analysed at times {times}, as given."
        )
    if facts.triggers(result)[0] == result["n"]:
        n += f" {facts.unit(result)}{' at the first analysis' * (len(result['sizes']) > 1)}"
    else:
        n += f", which the spacing multiplies to give each analysis' {facts.unit(result)}"
    if result.spec.platform:
        n = f"n = {result['n']:,} {facts.unit(result)} on each open arm in each stage"
    elif facts.has_several(result):
        n += f", over all {facts.arm_word(result)}s"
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
        f"{text} Before refining, the search from its first sizes, {anchors}, gave "
        f"{search['first_answer']:,}."
    )


def confirmation(result: Reportable) -> str:
    if facts.is_draft(result):
        return (
            f"DRAFT: rough figures from {result['trials']:,} trials per scenario, not for a "
            "protocol. Run it again without --draft for the design itself."
        )
    if not result["confirmed"]:
        return (
            "NOT CONFIRMED: every figure is extrapolated from simulations made for another design."
        )
    return (
        f"Confirming run: the probabilities come from {facts.trials_per_scenario(result)} fresh "
        "simulated trials per scenario, which took no part in setting the design."
    )


def overall(result: Reportable, name: str, key: str) -> str:
    """A scenario's overall probability as text, never with a standard error of 0."""
    value, error = formats.overall(result["scenarios"][name], key)
    if value in (0, 1):
        low, high = interval(value, error, result["scenarios"][name]["trials"])
        decimals = formats.stable_decimals(high - low) + 1
        return f"{value:g} (95% interval {low:.{decimals}f} to {high:.{decimals}f})"
    return formats.with_error(value, error, label="SE ")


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
        found += f" if the futility rule is obeyed, {ignored} if it is ignored"
    return f"{name}: {found}."


def binding(result: Reportable) -> str:
    if not facts.can_fail_early(result):
        return "There is no early stopping for futility." if len(result["sizes"]) > 1 else ""
    alpha = result["success"]["alpha"][-1]
    kind, held = "non-binding", "spent as if it were always ignored"
    if result["failure"]["binding"]:
        kind, held = "binding", "spent as if it were always obeyed"
    elif facts.has_several(result):
        held = "held both when it is always obeyed and when it is always ignored"
    limit = "" if alpha is None else f": the alpha of {alpha:g} is {held}"
    return f"The futility rule is {kind}{limit}."


def excess_elsewhere(result: Reportable) -> str:
    """Borrowing among arms, above all, can take the error past alpha where it is not held."""
    if not (alpha := result["success"]["alpha"][-1]) or not facts.has_several(result):
        return ""
    errors = {
        name: formats.overall(scenario, facts.error_key(result))
        for name, scenario in result["scenarios"].items()
        if name not in result.spec.success.under
    }
    over = [name for name, own in errors.items() if formats.exceeds(alpha, *own, len(errors))]
    if not over:
        return ""
    if result.spec.pools:
        return (
            f"A pooled claim is of the mean effect, so under {listed(over)} it includes a subgroup "
            f"without benefit more often than {alpha:g}. That counts as an error here."
        )
    return (
        f"The {facts.error_name(result)} exceeds {alpha:g} under {listed(over)}, which is not "
        "among the scenarios in which it is held (success.under)."
    )


def no_null(result: Reportable) -> str:
    if facts.nulls(result) or not facts.can_succeed(result):
        return ""
    lack = "is named null"
    if facts.has_several(result):
        lack = f"has an ineffective {facts.comparison_word(result)}"
    return f"{capitalised(facts.error_name(result))}: not estimated, since no scenario {lack}."


def power_meaning(result: Reportable) -> str:
    """A clause to follow the word "power", which needs none with one comparison."""
    if not facts.has_several(result):
        return ""
    word = facts.comparison_word(result)
    arms = {"any": f"at least one effective {word}", "all": f"every effective {word}"}
    if facts.seeks_best(result):
        arms["any"] = "the truly best arm"
    wanted = result.spec.search.power_of or "any"
    return f", the chance that {arms.get(wanted, wanted)} succeeds"


def power(result: Reportable, scenario: str) -> str:
    name = f"Power{_under(result, scenario, 'alternative')}{power_meaning(result)}"
    if facts.has_design_prior(result["scenarios"][scenario]):
        name += ", averaged over the design prior"
    obeyed = " if the futility rule is obeyed" if facts.can_fail_early(result) else ""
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
    said.append(no_null(result))
    said += [false_success(result, name) for name in facts.nulls(result)]
    said += [excess_elsewhere(result), drift.worst_case(result), trends.worst_case(result)]
    said.append(baskets.worst_case(result))
    if spec.failure and spec.failure.alpha is not None:
        drops = f", as the chance that it drops any {facts.comparison_word(result)}"
        on = drops if facts.has_several(result) else ""
        said.append(f"The futility rule spends {spec.failure.overall_error:g} under null{on}.")
    against = paragraph(spending.against_alpha(result), spending.remedy(result))
    return list(filter(None, (*said, binding(result), against)))


def one_analysis(result: Reportable) -> str:
    sizes, unit, said = facts.triggers(result), facts.unit(result), []
    if len(sizes) == 1 or result["count"] == "time":
        return ""
    error = facts.error_name(result)
    if (single := result["one_analysis_n"]) is not None:
        said.append(
            f"One analysis with the same {error} and power would need about {single:,} "
            f"{unit}. This design's last analysis has {sizes[-1]:,} "
            f"({sizes[-1] / single - 1:+.0%})."
        )
    if (alone := result["one_analysis_power"]) is not None:
        own, noise = formats.overall(result["scenarios"]["alternative"], facts.power_key(result))
        alone, ours = (formats.stable(value, noise, most=3) for value in (alone, own))
        said.append(
            f"One analysis at {sizes[-1]:,} {unit}, within the same {error}, would have a "
            f"power of about {alone}, where this design has {ours}."
        )
        if facts.has_fixed_success_criterion(result):
            said.append("Criteria with fixed thresholds can keep it from spending all that error.")
        elif result["boundaries"]:
            said.append("With counts, one analysis may have to leave part of that error unspent.")
    return " ".join(said)


def prior(result: Reportable) -> str:
    chance, worth = result["prior"]["probability_h1"], _prior_worth(result)
    if facts.seeks_best(result) or (chance is None and facts.has_several(result)):
        return worth
    text = "not available" if chance is None else _share(chance)
    whose = f", for each {facts.comparison_word(result)}" if facts.has_several(result) else ""
    return f"Prior probability of {facts.claim(result)}{whose}: {text}. {worth}"


def _prior_worth(result: Reportable) -> str:
    each = [
        f"{size(round(n, 1 if n < 10 else 0)) if n >= 0.05 else 'below 0.1'} for "
        f"{'the effect' if name == 'delta' else name}"
        for name, n in result["prior"]["effective_sample_size"].items()
        if n is not None
    ]
    return f"Prior effective sample size, in patients: {listed(each) if each else 'not available'}."


def _share(chance: float) -> str:
    """A share of draws as text, which never claims that it is 0 or 1."""
    if chance < 0.005:
        return "below 0.005"
    return "above 0.995" if chance > 0.995 else f"{chance:.2f}"


def two_arm_counts(result: Reportable) -> str:
    if not result["boundaries"] or len(facts.enrolled_arms(result)) < 2:
        return ""
    if not facts.counts_rest_on_fits(result):
        return OLD_COUNTS
    calls = formats.counted(len(result["close_calls"]), "close call")
    close = f" It marks {calls}, counted as equal to a threshold." if result["close_calls"] else ""
    where = "boundaries.csv in the run's folder" if result.folder else "result.boundary_table"
    return f"The decision for every plausible pair of counts is in {where}.{close}"
