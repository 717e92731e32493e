"""How patients are shared among the arms, in words and as a table."""

from seqstan.report import baskets, facts, platform, subgroups
from seqstan.report.base import Reportable, TextTable, from_rows
from seqstan.report.formats import ABSENT, capitalised, listed, size


def can_change(result: Reportable) -> bool:
    """Whether the outcomes can change the shares, other than by which arms of a platform enrol."""
    if result.spec.platform or result.spec.subgroups:
        return bool(result.spec.analyses.adaptive)
    return bool(result.spec.analyses.adaptive) or facts.can_leave(result)


def final_sizes(result: Reportable) -> str:
    last = result["sizes"][-1]
    return listed(f"{size(last[arm])} on {arm}" for arm in facts.enrolled_arms(result))


def randomization(result: Reportable) -> str:
    arms = result["model"]["arms"]
    if len(arms) == 1:
        return ""
    if result["model"]["baskets"]:
        return baskets.enrolment(result)
    if len(facts.enrolled_arms(result)) == 1:
        prior = result["prior"]["distributions"].get("control")
        return (
            "Every patient is treated, and no controls are enrolled. The comparator is the prior "
            f"for the control{f', {prior},' if prior else ','} so its uncertainty counts in "
            "every probability."
        )
    given = result.spec.analyses.allocation or ":".join("1" * len(arms))
    ratios = [given] if isinstance(given, str) else given
    ratio = ratios[0] if len(set(ratios)) == 1 else f"{listed(ratios)} in successive stages"
    how, gives = "in blocks", "gives"
    if result["randomization"] == "simple":
        how, gives = "independently", "is expected to give"
    if strata := result.spec.analyses.strata:
        how, gives = f"in blocks, within strata of {listed(strata)},", "is expected to give"
    if result.spec.subgroups and result["randomization"] == "blocked":
        how, gives = (
            f"{how.rstrip(',')} {'in' if strata else 'within'} each subgroup,",
            "is expected to give",
        )
    who = "Patients"
    if clusters := result.spec.clusters:
        sizes = sorted(set(clusters.sizes))
        people = f"{sizes[0]:,} to {sizes[-1]:,}" if sizes[1:] else f"{sizes[0]:,}"
        who, gives = f"Clusters of {people} patients", "is expected to give" if sizes[1:] else gives
    if result.spec.platform:
        return platform.stage(result, who, how)
    said = f"{who} are randomized {how} to {listed(arms, 'or')}, {ratio}"
    if result.spec.analyses.adaptive:
        return f"{said} at first."
    return f"{said}, which at full enrolment {gives} {final_sizes(result)}."


def changes(result: Reportable) -> str:
    """How the outcomes change the shares."""
    analyses = result.spec.analyses
    if adaptive := analyses.adaptive:
        said = (
            "After each interim analysis, the arms in the trial share the places in proportion to "
            f"their probability of being the best, to the power {adaptive.power:g}."
        )
        if adaptive.control is not None:
            said += f" The control is apart from that, with a fixed share of {adaptive.control:g}."
        return f"{said} No arm's share is below {adaptive.least:g}." if adaptive.least else said
    if not facts.can_leave(result) or result.spec.platform:
        return ""
    if result.spec.compares != "arms":
        return subgroups.closing(result)
    one = facts.a_comparison(result)
    if analyses.places == "shared":
        return f"When {one} leaves, its places go to the others, in the planned ratio."
    said = f"When {one} leaves, its later places are lost, so later analyses have fewer patients."
    if result["count"] == "events":
        said += " The events that they wait for fall in proportion."
    return said


def planned(result: Reportable) -> tuple[dict[str, list[str]], list[str]]:
    """Each arm's patients by analysis, as columns of the table of decision rules and its notes."""
    sizes, arms, adaptive = (
        result["sizes"],
        facts.enrolled_arms(result),
        result.spec.analyses.adaptive,
    )
    unless = ", if none leaves" if facts.can_leave(result) else ""
    columns, notes = {}, []
    if result.spec.platform:
        note = "The sizes are an arm's own, and those of the controls randomized while it is open."
        return {"Controls": [size(row["control"]) for row in sizes]}, [note]
    if result["count"] == "clusters":
        columns["Patients"] = [size(row["total"]) for row in sizes]
        if facts.has_uneven_clusters(result):
            notes.append("The clusters differ in size, so the patients are expected values.")
    if result["count"] in ("events", "time"):
        each = f", {final_sizes(result)}{unless}" if arms[1:] and not adaptive else ""
        notes.append(f"Up to {sizes[-1]['total']:,} patients enrol{each}.")
    elif arms[1:]:
        by_arm = f"By {facts.arm_word(result)}"
        headed = {by_arm: arms} if arms[2:] else {capitalised(arm): [arm] for arm in arms}
        known = sizes[:1] if adaptive else sizes
        for heading, shown in headed.items():
            cells = [" / ".join(size(row[arm]) for arm in shown) for row in known]
            columns[f"{heading} " if heading in ("Analysis", "Patients") else heading] = cells + [
                "adaptive"
            ] * (len(sizes) - len(known))
        if arms[2:]:
            notes.append(f"{by_arm} is {' / '.join(arms)}{unless}.")
    if arms[1:] and result["randomization"] == "simple":
        by_chance = result["model"]["baskets"]
        why = "As patients come by chance," if by_chance else "Under simple randomization"
        notes.append(f"{why} the sizes by {facts.arm_word(result)} are expected values.")
    elif arms[1:] and not result.spec.has_exact_arms:
        within = "subgroups" if result.spec.subgroups else "strata"
        notes.append(f"With blocks within {within}, the sizes by arm are expected values.")
    if result.spec.has_dropout and columns:
        notes.append("These numbers include the patients who drop out.")
    return columns, notes


def table(result: Reportable) -> TextTable | None:
    if not can_change(result):
        return None
    rows = [
        {"Scenario": "" if t else name, "Stage": str(t + 1)}
        | {
            f"{arm} ": ABSENT if shares[t] is None else f"{shares[t]:.2f}"
            for arm, shares in scenario["allocation"].items()
        }
        for name, scenario in result["scenarios"].items()
        for t in range(result.spec.stages)
    ]
    notes = ["Means over the trials that reach the stage."]
    title = f"Each {facts.arm_word(result)}'s share of a stage's new patients"
    return from_rows(title, rows, notes, ("Scenario",))
