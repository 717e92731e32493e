"""What becomes of each arm, and how its share of the patients changes."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas

MOST_SCENARIOS = 6


def plot_arms(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    names = canvas.chosen_scenarios(result["scenarios"], scenarios, MOST_SCENARIOS)
    of_arms = result.spec.compares == "arms"
    arms = facts.enrolled_arms(result) if of_arms else list(result["comparisons"])
    figure, axes = canvas.panels(2 * len(names), 2, height=0.9 + 0.25 * len(arms))
    places, entries = np.arange(len(arms))[::-1], dict[str, Artist]()
    dropped_by = len(result["sizes"]) - (not facts.fails_at_last(result))
    most = max(_patients(result, name, arm) for name in names for arm in arms)
    for name, left, right in zip(names, axes[::2], axes[1::2], strict=True):
        scenario = result["scenarios"][name]
        own = [scenario["arms"].get(arm) for arm in arms]
        succeeds = np.array([each["success"][-1] if each else 0 for each in own])
        dropped = np.array([[0, *each["failure"]][dropped_by] if each else 0 for each in own])
        rest = np.array(list(map(bool, own))) - succeeds - dropped
        start = np.zeros(len(arms))
        for words, key, values in (
            ("Succeeds", "success", succeeds),
            ("Neither", "continue", rest),
            ("Is dropped", "failure", dropped),
        ):
            entries[words] = left.barh(places, values, 0.7, start, color=canvas.COLOURS[key])[0]
            start = start + values
        sizes = [_patients(result, name, arm) for arm in arms]
        right.bar_label(
            right.barh(places, sizes, 0.7, color=canvas.GREEN), fmt="%.0f", fontsize=8, padding=2
        )
        left.set_yticks(places, [canvas.literal(arm, 14, 1) for arm in arms])
        right.set_yticks(places, [""] * len(arms))
        left.set_xlim(0, 1)
        right.set_xlim(0, 1.15 * most)
        canvas.label(left, canvas.literal(name, 36, 1), "Probability")
        canvas.label(right, "", "Expected patients")
    canvas.legend(figure, entries)
    return figure


def _patients(result: Reportable, scenario: str, name: str) -> float:
    """Those expected in an arm, in a subgroup, or in the arms that a named comparison closes."""
    found, spec = result["scenarios"][scenario], result.spec
    if spec.subgroups:
        return float(found["subgroups"][name]["expected_n"])
    arms = spec.comparisons[name].arms or spec.named_arms if spec.compares == "named" else [name]
    return float(sum(found["expected_sizes"][arm] for arm in arms))


def plot_allocation(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    names = canvas.chosen_scenarios(result["scenarios"], scenarios, MOST_SCENARIOS)
    stages = np.arange(result.spec.stages) + 1
    if result["scenarios"][names[0]]["allocation"] is None:
        raise NothingToDrawError("This run did not keep the arms' shares. Evaluate it again.")
    if len(stages) == 1:
        raise NothingToDrawError("With one analysis, the allocation never changes.")
    columns = 2 if len(names) in (2, 4) else 3
    figure, axes = canvas.panels(len(names), columns, sharey=True)
    entries: dict[str, Artist] = {}
    for place, (panel, name) in enumerate(zip(axes, names, strict=True)):
        found: dict[str, Artist] = {}
        for number, (arm, shares) in enumerate(result["scenarios"][name]["allocation"].items()):
            words = canvas.distinct(canvas.literal(arm, 20, 1), found)
            values = np.array(shares, dtype=float)
            (found[words],) = panel.plot(
                stages, values, marker="o", markersize=3, **canvas.series(number)
            )
        entries |= found
        canvas.whole_numbers(panel.xaxis)
        share = "" if place % columns else "Mean share of new patients"
        canvas.label(panel, canvas.literal(name, 72 // columns, 2), "Stage", share)
    axes[0].set_ylim(0, 1.1 * max(panel.dataLim.ymax for panel in axes))
    canvas.legend(figure, entries, 5)
    return figure
