"""A platform trial's own sentences and tables."""

from collections.abc import Mapping
from typing import Any

from seqstan.report import facts, formats
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import counted, listed, size

_CONTROLS = {
    "concurrent": "only the controls who were randomized while it was open",
    "all": "all the controls so far, also those randomized before it opened",
    "period": "all the controls so far, in a model with an effect of each stage",
    "smoothed": "all the controls so far, in a model whose stages' effects follow a smooth trend",
}


def plan(result: Reportable) -> str:
    lineup, arms = result.spec.lineup, list(result["comparisons"])
    assert lineup is not None
    sizes, word = list(map(size, facts.triggers(result))), result["count"]
    analyses = f"up to {len(sizes)} analyses" if sizes[1:] else "one analysis"
    said = [
        f"This Bayesian platform trial compares {len(arms)} arms with one control, in up to "
        f"{counted(lineup.stages, 'stage')}. Each arm has {analyses} of its own, of its first "
        f"{listed(sizes)} {word}{' on average' * bool(result.spec.analyses.adaptive)}."
    ]
    if lineup.most_open < len(arms):
        said.append(
            f"At most {lineup.most_open} enrol at once, and the others wait for a place in the "
            f"order {listed(arms)}."
        )
    late = [f"{k} in stage {s + 1}" for k, s in zip(arms, lineup.opens, strict=True) if s]
    said += [f"At the earliest, {listed(late)} may open."] if late else []
    return " ".join(said)


def stage(result: Reportable, who: str, how: str) -> str:
    """How a stage is filled. The words say `who` is randomized, and `how`."""
    first, width = result["sizes"][0], result["sizes"][0]["total"] / facts.whole_sizes(result)[0]
    adapts = " at first" if result.spec.analyses.adaptive else ""
    return (
        f"{who} are randomized {how} among the open arms and the control. A stage{adapts} has "
        f"{result['n']:,} on each open arm, and {round(first['control'] / width):,} on the control."
        " It is analysed once all its outcomes are known, and the next stage then begins."
    )


def controls(result: Reportable) -> str:
    """Which controls an arm is compared with, where that matters."""
    if not (
        result.spec.analyses.controls or result.spec.platform or result.spec.uses_earlier_controls
    ):
        return ""
    return f"Each arm is compared with {_CONTROLS[result['controls']]}."


def sizes(result: Reportable) -> TextTable:
    def cells(scenario: dict[str, Any]) -> dict[str, str]:
        own, error = scenario["platform"], scenario["expected_n_se"]
        row = {"Stages": formats.mean(scenario, "expected_stages", most=2)}
        if "expected_duration" in scenario:
            row["Duration"] = formats.mean(scenario, "expected_duration", most=3)
        saved = formats.stable(own["patients_saved"], error, 0, 0)
        return row | {
            "Patients": formats.mean(scenario, "expected_n"),
            "In separate trials": formats.stable(own["separate_n"], error, 0, 0),
            "Saved": f"{saved} ({own['patients_saved'] / own['separate_n']:.0%})",
        }

    rows = [{"Scenario": name} | cells(each) for name, each in result["scenarios"].items()]
    notes = [
        "These are expected values. In separate trials, each arm would enrol controls of its own "
        "for as many stages."
    ]
    return from_rows("The platform's size", rows, notes, ("Scenario",))


def timing(scenario: Mapping[str, Any], arm: str) -> dict[str, str]:
    """An arm's cells for when it enrols, on average."""
    own = scenario["platform"]["timing"][arm]
    cells = {"Stages": f"{own['first_stage']:.1f} to {own['last_stage']:.1f}"}
    if own["closing_time"] is not None:
        decimals = formats.decimals_of(scenario["expected_duration"], 3)
        cells["Time"] = f"{own['opening_time']:.{decimals}f} to {own['closing_time']:.{decimals}f}"
    return cells


def next_arms(analysis: Mapping[str, Any]) -> str:
    """Of a running platform: which arms open next."""
    if analysis["opens_next"] is None or analysis["decision"] != "continue":
        return ""
    stage_, opening = analysis["analysis"] + 1, analysis["opens_next"]
    each = analysis["arms"].items()
    waiting = [k for k, arm in each if arm["decision"] == "waiting" and k not in opening]
    said = f"No arm opens in stage {stage_}."
    if opening:
        said = f"In stage {stage_}, {listed(opening)} open{'' if opening[1:] else 's'}."
    return f"{said} Still waiting: {listed(waiting)}." if waiting else said
