"""The type I error under a trend over the stages, as a table and in words."""

from seqstan.report import facts, formats
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import capitalised


def table(result: Reportable) -> TextTable | None:
    if not result["trends"]:
        return None
    rows = []
    for point in result["trends"]:
        arm = max(point["arms"], key=point["arms"].get)
        row = {"Trend per stage": f"{point['trend']:+g}" if point["trend"] else "0"}
        row[capitalised(facts.error_name(result))] = formats.chance(point, "error")
        if facts.has_several(result):
            chance = formats.with_error(point["arms"][arm], point["arms_se"][arm])
            row |= {"Arm likeliest to succeed": arm, "Its chance": chance}
        rows.append(row)
    notes = ["The trend is added to every arm of the null scenario, on the model's link scale."]
    if facts.can_fail_early(result) and not result["failure"]["binding"]:
        notes.append(f"The {facts.futility_rule(result)} is ignored.")
    notes.append("Brackets hold standard errors.")
    return from_rows("If the outcomes drift", rows, notes, ("Arm likeliest to succeed",))


def worst_case(result: Reportable) -> str:
    if not result["trends"]:
        is_unknown = result.spec.uses_earlier_controls and facts.can_succeed(result)
        said = "Some controls are not concurrent, and the error under a trend was not simulated."
        return said if is_unknown and result.spec.has_stages else ""
    worst, (first, *_, last) = max(result["trends"], key=lambda p: p["error"]), result["trends"] * 2
    return (
        f"Among trends of {first['trend']:g} to {last['trend']:g} per stage, the "
        f"{facts.error_name(result)} is highest at {worst['trend']:g}: "
        f"{formats.with_error(worst['error'], worst['error_se'], label='SE ')}."
    )


def excess(result: Reportable) -> str:
    """The same, if a trend takes the error clearly beyond alpha, or beyond that without one."""
    if not (points := result["trends"]):
        return ""
    usual = result["success"]["alpha"][-1] or max(facts.held_errors(result))[0]
    is_over = any(formats.exceeds(usual, p["error"], p["error_se"], len(points)) for p in points)
    return f"A drift in the outcomes can raise the error. {worst_case(result)}" if is_over else ""
