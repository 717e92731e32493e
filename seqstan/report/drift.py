"""What borrowing costs, in words and as a table. All are empty unless the design borrows."""

from seqstan.report import facts
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import capitalised, chance, exact, exceeds, overall, stable, stated


def quantity(result: Reportable) -> str:
    run = result["drift_run"]
    if run["entry"]:
        return f"{run['key'].replace('_', ' ')} (entry {run['entry']})"
    return "control value" if run["key"] == "control" else run["key"].replace("_", " ")


def worst_case(result: Reportable) -> str:
    if not (found := result["drift"]):
        return ""
    worst, first, last = max(found, key=lambda point: point["success"]), found[0], found[-1]
    where = f"from {exact(first['control'])} to {exact(last['control'])}"
    where = where if found[1:] else f"at {exact(first['control'])}"
    error = facts.error_name(result)
    if facts.can_fail_early(result):
        way = "obeyed" if result["failure"]["binding"] else "ignored"
        error += f", with the futility rule {way},"
    text = (
        f"The design borrows, so its error rates depend on the true {quantity(result)}. Among the "
        f"values tried, {where}, the {error} is highest at {exact(worst['control'])}: "
        f"{stated(worst, 'success')}, against {_nominal(result)}."
    )
    inner = found[1 if worst is first else -2] if found[1:] else worst
    if worst in (first, last) and worst["success"] > inner["success"]:
        text += " It is still rising there, and may be higher beyond."
    if powered := [point for point in found if point["power"] is not None]:
        least = min(powered, key=lambda point: point["power"])
        text += f" The power is lowest at {exact(least['control'])}: {stated(least, 'power')}."
    return text


def _nominal(result: Reportable) -> str:
    if (alpha := result["success"]["alpha"][-1]) is not None:
        return f"a nominal {exact(alpha)}"
    return f"{stable(*_as_planned(result))} under the null scenario"


def _as_planned(result: Reportable) -> tuple[float, float]:
    return overall(result["scenarios"]["null"], facts.alpha_key(result))


def excess(result: Reportable) -> str:
    """The report's warning that alpha is exceeded at some true control value, if it is."""
    if not (found := result["drift"]):
        return ""
    alpha = result["success"]["alpha"][-1]
    nominal = _as_planned(result)[0] if alpha is None else alpha
    if not any(exceeds(nominal, p["success"], p["success_se"], len(found)) for p in found):
        return ""
    worst = max(found, key=lambda point: point["success"])
    return (
        f"The {facts.error_name(result)} is not held at every true {quantity(result)}: it reaches "
        f"{stable(worst['success'], worst['success_se'])} at {exact(worst['control'])}, "
        f"against {_nominal(result)}."
    )


def table(result: Reportable) -> TextTable | None:
    if not (found := result["drift"]):
        return None
    run, rows = result["drift_run"], []
    powered = [point["power"] is not None for point in found]
    heading, error = f"True {quantity(result)}", facts.error_name(result)
    for point in found:
        row = {
            heading: exact(point["control"]),
            f"{capitalised(error)} (SE)": chance(point, "success"),
        }
        if any(powered):
            row["Power (SE)"] = chance(point, "power")
        if (worth := point["effective_sample_size"]) is not None:
            row["Patients borrowed"] = f"{worth:,.0f}" if worth > 0.5 else "none"
        rows.append(row)
    moving = "Every arm moves, and each" if facts.has_several(result) else "Both arms move, and the"
    notes = [
        f"{moving} effect stays as in the null and the alternative. The null has "
        f"{exact(run['planned'])}. Each figure is from {run['trials']:,} trials."
    ]
    if run["entry"]:
        notes.append("The list's other entries move with it.")
    if facts.can_fail_early(result) and not result["failure"]["binding"]:
        notes.append(f"The {error} ignores the futility rule, and the power obeys it.")
    if run["power_is_averaged"]:
        notes.append("The power is averaged over the alternative's design prior.")
    elif facts.has_design_prior(result["scenarios"].get("alternative", {"values": {}})):
        notes.append("The power is at the median of the alternative's design prior.")
    if any(powered) and not all(powered):
        notes.append("A dash is where the alternative's effect is impossible.")
    if "Patients borrowed" in rows[0]:
        notes.append(
            "Patients borrowed is what the prior is still worth after final control data at that "
            "value. It is none where they conflict so much that the prior adds no precision."
        )
    return from_rows("What borrowing costs", rows, notes, ())
