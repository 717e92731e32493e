"""How baskets enrol, and what borrowing costs them. Each part is empty for any other design."""

from seqstan.report import facts
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import chance, exact, exceeds, listed, settings, size, stated


def enrolment(result: Reportable) -> str:
    last = result["sizes"][-1]
    sizes = listed(f"{size(last[name])} in {name}" for name in result["model"]["arms"])
    opening = "Every patient is treated, and belongs to one basket."
    if result["randomization"] == "simple":
        return f"{opening} Patients enrol as they come, which is expected to give {sizes}."
    return f"{opening} Each basket has a quota at each analysis, and at full enrolment {sizes}."


def worst_case(result: Reportable) -> str:
    if not (found := result["mixed"]):
        return ""
    worst, alpha = found["worst"], result["success"]["alpha"][-1]
    which = listed(worst["effective"] or ["no basket"])
    against = f", against a nominal {exact(alpha)}" if alpha else ""
    return (
        "The baskets borrow from each other. Among the mixes of effective and ineffective baskets "
        f"tried, the familywise error is highest with {which} effective: "
        f"{stated(worst, 'familywise_error')}{against}."
    )


def excess(result: Reportable) -> str:
    """The report's warning that alpha is exceeded in some mix, if it is."""
    if not (result["mixed"] and (alpha := result["success"]["alpha"][-1])):
        return ""
    worst, mixes = result["mixed"]["worst"], len(result["mixed"]["scenarios"])
    if not exceeds(alpha, worst["familywise_error"], worst["familywise_error_se"], mixes):
        return ""
    return (
        f"The familywise error is not held when only some baskets respond: it reaches "
        f"{worst['familywise_error']:.3f} at {settings(worst['values'])}, against a nominal "
        f"{exact(alpha)}. To hold it there, add that scenario and list it in success.under."
    )


def table(result: Reportable) -> TextTable | None:
    if not (found := result["mixed"]):
        return None
    rows = [
        {
            "Effective baskets": ", ".join(point["effective"]) or "none",
            "True rates": " / ".join(str(point["values"][k]) for k in result["model"]["arms"]),
            "Familywise error (SE)": chance(point, "familywise_error"),
        }
        for point in found["scenarios"]
    ]
    notes = [
        f"The rates are of {' / '.join(result['model']['arms'])}. Each mix has "
        f"{found['trials']:,} trials, and stands for any that swaps baskets that are alike."
    ]
    if not found["complete"]:
        notes.append("There are too many to try all: the largest or smallest respond first.")
    if facts.can_fail_early(result) and not result["failure"]["binding"]:
        notes.append("Each is the larger error of those with the futility rule obeyed and ignored.")
    notes.append("Other rates can give a higher error.")
    title = "The familywise error when only some baskets respond"
    return from_rows(title, rows, notes, ("Effective baskets", "True rates"))
