"""What `search.minimise` needs of the rest of a spec."""

from seqstan.spec.accrual import Accrual
from seqstan.spec.analyses import Analyses
from seqstan.spec.messages import BadKeyError
from seqstan.spec.rules import Failure, Success
from seqstan.spec.settings import SearchSettings


def check_minimising(
    search: SearchSettings,
    analyses: Analyses,
    success: Success,
    failure: Failure | None,
    accrual: Accrual | None,
) -> None:
    rules = {"success": success} | ({"failure": failure} if failure else {})
    if analyses.number < 2:
        raise BadKeyError(
            "search.minimise", search.minimise, "one analysis leaves nothing to choose."
        )
    if not success.calibrated:
        remedy = "the best design is the best at one type I error. Give it, such as 0.025."
        raise BadKeyError("success.alpha", None, remedy)
    if not any(rule.is_open for rule in rules.values()):
        remedy = (
            "no rule is left to choose. Give [success] one alpha, with no spending or thresholds, "
            "or leave those out of [failure]."
        )
        raise BadKeyError("search.minimise", search.minimise, remedy)
    for key, rule in (("first_alpha", success), ("first_beta", failure)):
        if getattr(search, key) is not None and not (rule and rule.is_open):
            remedy = "it limits a rule whose errors are chosen, and that rule's are not."
            raise BadKeyError(f"search.{key}", getattr(search, key), remedy)
    if failure and failure.is_open and failure.at_last and failure.error is None:
        remedy = "no expected size depends on the last analysis' rule. Give its overall error."
        raise BadKeyError("failure.beta", None, remedy)
    first = analyses.multiples[0] / analyses.multiples[-1]
    if "spacing" not in search.choose and first < (search.earliest or 0):
        remedy = (
            f'the first analysis is at {float(first):.3g} of the last. Add "spacing" to '
            "search.choose, or change analyses.spacing."
        )
        raise BadKeyError("search.earliest", search.earliest, remedy)
    if search.measure == "duration" and not (accrual and accrual.paced):
        remedy = "that needs calendar time. Give a rate or a duration under [accrual]."
        raise BadKeyError("search.measure", search.measure, remedy)
    if search.measure == "events" and analyses.count != "events":
        raise BadKeyError("search.measure", search.measure, 'that needs analyses.count = "events".')
