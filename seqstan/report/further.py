"""Further findings that a regulator asks for. Each is empty for a result that lacks it."""

from seqstan.report import facts
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import chance, figures, settings, stated


def power_by_effect(result: Reportable) -> TextTable | None:
    if not (points := result["power_by_effect"]):
        return None
    first = points[0]["values"]
    moving = [key for key in first if any(p["values"].get(key) != first[key] for p in points)]
    rows = [
        {
            "True effect": figures(round(point["delta"], 12)),
            "True values": settings({k: v for k, v in point["values"].items() if k in moving}),
            "Success (SE)": chance(point, "success"),
        }
        for point in points
    ]
    notes = ["The values run from the null's to the alternative's, and a little beyond."]
    notes += ["The futility rule is obeyed."] if facts.can_fail_early(result) else []
    return from_rows("Power over a range of effects", rows, notes, ("True values",))


def true_successes(result: Reportable) -> list[str]:
    said = []
    for name, scenario in result["scenarios"].items():
        if not (found := scenario["true_success"]):
            continue
        if found["before"] in (0, 1):
            kind = "true" if found["before"] else "false"
            said.append(
                f"The design prior of {name} lies wholly on one side of the bound, so under it "
                f"every success is {kind}. One that spans the bound gives the chance of that."
            )
        else:
            true = stated(found, "probability")
            said.append(
                f"Under the design prior of {name}, the hypothesis has a probability of "
                f"{found['before']:.2f}. The chance that a success is true is {true}."
            )
    return said
