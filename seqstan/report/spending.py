"""How a design's thresholds were set, and how its error stands against alpha, in words."""

import math

from seqstan.report import facts
from seqstan.report.base import Reportable
from seqstan.report.formats import Z_95, exact, interval, listed, stable_decimals
from seqstan.spec.rules import Failure, Success

_FUNCTIONS = {
    "obrien-fleming": "the Lan-DeMets spending function of O'Brien-Fleming type",
    "pocock": "the Lan-DeMets spending function of Pocock type",
    "hsd": "the Hwang-Shih-DeCani spending function with a parameter of {:g}",
    "power": "the power spending function with an exponent of {:g}",
}
_MOST_LISTED = 6


def thresholds(result: Reportable) -> str:
    """How each rule's thresholds were set: as given, or to spend an error."""
    spec, said = result.spec, []
    if facts.can_succeed(result):
        is_one_sided = all(
            (each["lower"], each["upper"]).count(None) == 1
            for each in result["comparisons"].values()
        )
        error = f"the {'one-sided ' if is_one_sided else ''}{facts.error_name(result)}"
        said.append(_rule(result, "success", spec.success, error))
    if spec.failure:
        said.append(_rule(result, "failure", spec.failure, _failure_error(result, spec.failure)))
    if result["optimum"]:
        said.append(
            "A search chose the errors to spend, for the least expected "
            f"{result['optimum']['measure'].replace('patients', 'number of patients')}."
        )
    return " ".join(said)


def _failure_error(result: Reportable, failure: Failure) -> str:
    if not facts.has_several(result):
        return "the chance that this rule stops the trial"
    if failure.error_key == "alpha":
        return f"the chance that this rule drops any {facts.comparison_word(result)}"
    return "the chance that this rule's drops put the power out of reach"


def _rule(result: Reportable, rule: str, table: Success | Failure, error: str) -> str:
    subject = f"The {facts.rule_word(result, rule)} thresholds"
    targets = [each for each in result[rule][table.error_key] if each is not None]
    if not (table.calibrated and targets):
        return f"{subject} were fixed in advance, and follow no spending function."
    scenarios = f"the {listed(table.under)} scenario{'s' if table.under[1:] else ''}"
    how = "were found by simulation"
    if table.thresholds is not None:
        how = "keep a shape that was fixed in advance, and were scaled by simulation"
    said = f"{subject} {how}, to limit {error} to {_short(targets[-1])} under {scenarios}."
    if targets[1:]:
        spent = "That error is spent as specified"
        if table.spending:
            name, argument = table.spending_function
            function = _FUNCTIONS[name].format(argument)
            spent = f"That error is spent by {function}, in the share of the final size"
        amounts = f"{listed(map(_short, targets))} by the analyses at which the rule applies"
        if len(targets) > _MOST_LISTED:
            amounts = "the targets in the tables of operating characteristics"
        said += f" {spent}: cumulatively, {amounts}."
    if rule == "success" and _holds_upper_limit(result):
        said += " A little of it is left unspent, as a margin for the simulation's own error."
    if own := [name for name, each in result["comparisons"].items() if rule in each["own"]]:
        said += f" Those of {listed(own)} were fixed in advance."
    if rule == "success" and any("calibrated" in c["own"] for c in result["comparisons"].values()):
        said += " Arms that open at different stages have their own, so that each spends it all."
    return said


def _short(error: float) -> str:
    return exact(float(f"{error:.3g}"))


def against_alpha(result: Reportable) -> str:
    """Whether Monte Carlo error explains an estimated error that is not alpha itself."""
    if (alpha := result["success"]["alpha"][-1]) is None:
        return ""
    if _holds_upper_limit(result):
        return _upper_limit(result, alpha)
    (spent, error), name = max(facts.held_errors(result)), facts.error_name(result)
    low, high = interval(spent, error, result["trials"])
    decimals = _apart(low, alpha, error)
    ends = f"{low:.{decimals}f} to {high:.{decimals}f}"
    # The trials that set the thresholds have this error, as well as those that confirm them.
    at_alpha = math.sqrt(alpha * (1 - alpha) / result["trials"])
    both = Z_95 * math.hypot(at_alpha, max(error, at_alpha))
    if low > alpha:
        cause = "That is more than Monte Carlo error explains."
        if spent - alpha <= both:
            cause = (
                "The thresholds were set on other simulated trials, whose own Monte Carlo error "
                "can explain that much."
            )
        return f"The {name}'s 95% interval, {ends}, lies above alpha, which is {alpha:g}. {cause}"
    if spent > alpha:
        return (
            f"The {name} is within Monte Carlo error of alpha: its 95% interval, {ends}, "
            f"includes {alpha:g}."
        )
    if alpha - spent <= both:
        return ""
    reason = "That happens where outcomes are discrete, or nearly so, as with few events."
    if facts.has_fixed_success_criterion(result):
        reason = "Criteria with fixed thresholds, or discrete outcomes, can leave it so."
    return (
        f"About {alpha - spent:.{decimals}f} of the alpha of {alpha:g} is left unspent, more than "
        f"Monte Carlo error explains. {reason}"
    )


def _upper_limit(result: Reportable, alpha: float) -> str:
    """For a design that holds the error's upper confidence limit: whether it does."""
    name, errors = facts.error_name(result), facts.held_errors(result)
    if facts.is_draft(result) or not result["confirmed"]:
        return f"A full, confirmed run would hold the {name}'s upper 95% limit within {alpha:g}."
    high, error = max((interval(v, e, result["trials"])[1], e) for v, e in errors)
    side, decimals = "within" if high <= alpha else "ABOVE", _apart(high, alpha, error)
    return (
        f"The upper 95% Monte Carlo limit of the {name} is {high:.{decimals}f}, which is {side} "
        f"the alpha of {alpha:g}."
    )


def _apart(value: float, alpha: float, error: float) -> int:
    """A limit's stable decimals, or as many more as keep it on its own side of alpha."""
    decimals = stable_decimals(error)
    while (round(value, decimals) > alpha) != (value > alpha):
        decimals += 1
    return decimals


def remedy(result: Reportable) -> str:
    """What the statistician can do about an estimated error above alpha."""
    alpha = result["success"]["alpha"][-1]
    if alpha is None or _holds_upper_limit(result) or max(facts.held_errors(result))[0] <= alpha:
        return ""
    return (
        'To hold its upper limit within alpha, set success.alpha_limit to "upper". More '
        "simulation.trials make that cost fewer patients."
    )


def _holds_upper_limit(result: Reportable) -> bool:
    return result.spec.success.alpha_limit == "upper"
