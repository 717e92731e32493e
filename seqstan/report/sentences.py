"""Statements about a result, for the terminal and the report. One that does not apply is ""."""

from typing import Any

from seqstan.report import drift, facts
from seqstan.report.base import Reportable
from seqstan.report.formats import counted, decimals_for, interval, listed, region, size, with_error

OLD_COUNTS = (
    "These decisions in counts come from the first release, which read them off a regression for "
    "the simulated outcomes only. Some may be wrong: evaluate the design again before using them."
)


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
    if not facts.can_succeed(result):
        return f"Model: {about['name']}, {arms}{meaning}. There is only a rule for stopping."
    return f"Model: {about['name']}, {arms}. H1: {region(result['hypothesis'])}{meaning}."


def sample_size(result: Reportable) -> str:
    n, search = f"n = {result['n']:,}", result["search"]
    if facts.triggers(result)[0] == result["n"]:
        n += f" {result['count']}{' at the first analysis' * (len(result['sizes']) > 1)}"
    else:
        n += f", which the spacing multiplies to give each analysis' {result['count']}"
    if search is None:
        return f"{n}, as given."
    low, high = result["n_interval"]
    text = (
        f"{n} (95% Monte Carlo interval {low:,} to {high:,}), for a power of {search['power']:g}."
    )
    if search["first_answer"] is None or not result["confirmed"]:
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
    scenario = result["scenarios"][name]
    value, error = scenario[key][-1], scenario[f"{key}_se"][-1]
    if value in (0, 1):
        low, high = interval(value, error, result["trials"])
        decimals = decimals_for([high - low])
        return f"{value:g} (95% interval {low:.{decimals}f} to {high:.{decimals}f})"
    return with_error(value, error, label="SE ")


def inconclusive(result: Reportable, name: str) -> str:
    scenario = result["scenarios"][name]
    return with_error(scenario["inconclusive"], scenario["inconclusive_se"], label="SE ")


def _under(scenario: str, usual: str) -> str:
    return f" under {scenario}" * (scenario != usual)


def type_one_error(result: Reportable, scenario: str = "null") -> str:
    null = result["scenarios"].get(scenario)
    if null is None:
        return "Type I error: not estimated, since no scenario is named null."
    name = f"Type I error{_under(scenario, 'null')}"
    if facts.has_design_prior(null):
        name += ", averaged over the null's design prior"
    found = overall(result, scenario, "success")
    if facts.can_fail_early(result):
        ignored = overall(result, scenario, facts.UNHEEDED)
        found += f" if the failure rule is obeyed, {ignored} if it is ignored"
    return f"{name}: {found}."


def binding(result: Reportable) -> str:
    if not facts.can_fail_early(result):
        return "There is no early stopping for failure." if len(result["sizes"]) > 1 else ""
    alpha = result["success"]["alpha"][-1]
    kind, way = (
        ("binding", "obeyed") if result["failure"]["binding"] else ("non-binding", "ignored")
    )
    limit = "" if alpha is None else f": alpha = {alpha:g} is spent as if it were always {way}"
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
    key, null = facts.alpha_key(result), facts.worst_null(result)
    low, _ = interval(null[key][-1], null[f"{key}_se"][-1], result["trials"])
    if low <= alpha:
        return ""
    return (
        f"The type I error's 95% interval lies above alpha = {alpha:g}. The thresholds were set on "
        "simulated trials and have Monte Carlo error of their own: raise simulation.trials."
    )


def power(result: Reportable, scenario: str = "alternative") -> str:
    alternative = result["scenarios"].get(scenario)
    if alternative is None:
        return ""
    name = f"Power{_under(scenario, 'alternative')}"
    if facts.has_design_prior(alternative):
        name += ", averaged over the design prior"
    obeyed = " if the failure rule is obeyed" if facts.can_fail_early(result) else ""
    target = result.spec.search.power if scenario in result.spec.search.under else None
    against = "" if target is None else f", against a target of {target:g}"
    return f"{name}: {overall(result, scenario, 'success')}{obeyed}{against}."


def error_rates(result: Reportable) -> list[str]:
    spec = result.spec
    if not facts.can_succeed(result):
        return [
            f"Chance of being stopped under {name}: {overall(result, name, 'failure')}."
            for name in result["scenarios"]
        ]
    said = [power(result, name) for name in dict.fromkeys(("alternative", *spec.search.under))]
    said += [type_one_error(result, name) for name in dict.fromkeys(("null", *spec.success.under))]
    said.append(drift.worst_case(result))
    if spec.failure and spec.failure.alpha is not None:
        said.append(f"The failure rule spends {spec.failure.overall_error:g} under null.")
    said.append(binding(result))
    return list(filter(None, (*said, unspent_alpha(result), excess_alpha(result))))


def one_analysis(result: Reportable) -> str:
    sizes, unit, said = facts.triggers(result), result["count"], []
    if len(sizes) == 1:
        return ""
    if (single := result["one_analysis_n"]) is not None:
        said.append(
            f"One analysis with the same type I error and power would need about {single:,} "
            f"{unit}. This design's last analysis has {sizes[-1]:,} "
            f"({sizes[-1] / single - 1:+.0%})."
        )
    if (alone := getattr(result, "one_analysis_power", None)) is not None:
        said.append(
            f"One analysis at {sizes[-1]:,} {unit}, within the same type I error, would have a "
            f"power of about {alone:.3f}, where this design has "
            f"{result['scenarios']['alternative']['success'][-1]:.3f}."
        )
        if facts.has_fixed_success_criterion(result):
            said.append("Criteria with fixed thresholds can keep it from spending all that error.")
        elif result["boundaries"]:
            said.append("With counts, one analysis may have to leave part of that error unspent.")
    return " ".join(said)


def prior(result: Reportable) -> str:
    chance = (result["prior"] or {}).get("probability_h1")
    text = "not available" if chance is None else _share(chance)
    about_what = "of H1" if facts.can_succeed(result) else f"that {region(result['hypothesis'])}"
    return f"Prior probability {about_what}: {text}. {prior_worth(result)}"


def prior_worth(result: Reportable) -> str:
    each = [
        f"{name} {size(round(n, 1)) if abs(n) >= 0.05 else 'below 0.1'}"
        for name, n in ((result["prior"] or {}).get("effective_sample_size") or {}).items()
        if n is not None
    ]
    return f"Prior effective sample size, in patients: {', '.join(each) or 'not available'}."


def _share(chance: float) -> str:
    """It comes from draws, which cannot show that it is 0 or 1."""
    if chance < 0.005:
        return "below 0.005"
    return "above 0.995" if chance > 0.995 else f"{chance:.2f}"


def computation(result: Reportable) -> str:
    found = result["diagnostics"]
    fits = f"{counted(result['stan_fits'], 'Stan fit')}"
    if result["stan_fits"] < found["fits"]:
        fits = f"{counted(found['fits'], 'Stan fit')}, {result['stan_fits']:,} of them new"
    health = f"{found['retried']:,} tried again, {found['bad']:,} stayed bad"
    health += f", {counted(found['divergences'], 'divergence')}"
    if found["max_rhat"] is not None:
        health += f"; in sound fits R-hat <= {found['max_rhat']:.3f}, ESS >= {found['min_ess']:.0f}"
    return f"{fits} ({result['engine']} engine, {result['method']}): {health}."


def audit(result: Reportable) -> str:
    checks = result["audit"]
    if not checks:
        if not result["confirmed"]:
            return "There was no audit at these thresholds."
        fitted = "data set" if result["method"] == "mcmc" else "outcome near a threshold"
        return f"No audit is needed: Stan fitted every {fitted}."
    judged = [check for check in checks if check["passed"] and check["bias_se"]]
    said = []
    if judged:
        worst = max(judged, key=lambda check: abs(check["bias"]))
        said.append(
            f"The surrogate's audit passed at {counted(len(judged), 'threshold')}; largest bias "
            f"{abs(worst['bias']):.3f} probits (SE {worst['bias_se']:.3f})."
        )
    visible = [
        f"{max(sizes):.3f} in a {kind} probability"
        for kind in ("posterior", "predictive")
        if (sizes := [c["visible_bias"] for c in judged if _audited(c) == kind])
    ]
    if visible:
        said.append(f"At each it would have seen a bias of {listed(visible)}.")
    if others := len(checks) - len(judged):
        said.append(
            f"The audit has not passed at {counted(others, 'threshold')}, since no fresh fit lay "
            "near: hardly any simulated trial does."
        )
    return " ".join(said)


def _audited(check: dict[str, Any]) -> str | None:
    """The first release did not state what its audit could see."""
    if not check.get("visible_bias"):
        return None
    return "predictive" if check["statistic"] in ("predictive", "enrolled") else "posterior"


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
