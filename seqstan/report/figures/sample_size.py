"""The distribution of the sample size."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.report.formats import mean

MOST_SCENARIOS = 6


def plot_sample_size(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    goes_on = result["success"]["stops"] == "arm" and not result.spec.pools
    if result.spec.platform or (facts.can_leave(result) and goes_on):
        raise NothingToDrawError(
            "Where the trial goes on after an arm's success, the result does not say when it ends. "
            "Use plot_arms for each arm's expected size."
        )
    if facts.stops_enrolment(result) and facts.first_scenario(result)["reversed"] is None:
        raise NothingToDrawError(
            "A draft or an unconfirmed design does not say how often enrolment stops in a trial "
            "that then fails, so the distribution of its size is not known."
        )
    names = canvas.chosen_scenarios(result["scenarios"], scenarios, MOST_SCENARIOS)
    columns = 2 if len(names) in (2, 4) else 3
    figure, axes = canvas.panels(len(names), columns, height=2.4, sharey=True)
    count = "patients enrolled" if facts.counts_patients(result) else result["count"]
    entries: dict[str, Artist] = {}
    for place, (panel, name) in enumerate(zip(axes, names, strict=True)):
        scenario = result["scenarios"][name]
        # Where enrolment ends early, several analyses have the same patients.
        at_analyses = facts.triggers(result)
        if facts.counts_patients(result):
            at_analyses = scenario["analysis_patients"]
        # An analysis that no trial reaches has no mean size, and no bar.
        reached = np.fmax.accumulate(np.array(at_analyses, dtype=float))
        sizes, slot = np.unique(reached, return_inverse=True)
        width, below = 0.6 * np.diff(sizes, prepend=0).min(), np.zeros(len(sizes))
        ends = {
            rule: scenario[rule] for rule in ("success", "failure")[not facts.can_succeed(result) :]
        }
        if facts.stops_enrolment(result):  # these fail at the size at which enrolment stopped
            overturned = [*scenario["reversed_by_analysis"][:-1], 0]
            ends["failure"] = np.add(ends["failure"], overturned)
        if facts.can_be_inconclusive(result):
            ends["inconclusive"] = [0] * (len(slot) - 1) + [scenario["inconclusive"]]
        for rule, cumulative in ends.items():
            stopped = np.bincount(slot, np.diff(cumulative, prepend=0))
            bars = panel.bar(sizes, stopped, width, below, color=canvas.COLOURS[rule], label=rule)
            entries[facts.ending(result, rule).capitalize()], below = bars[0], below + stopped
        key = f"expected_{count.replace('time', 'duration')}"
        key = key if key in scenario else "expected_n"
        entries["Expected"] = panel.axvline(
            scenario[key], color=canvas.INK, linestyle="--", linewidth=1
        )
        panel.set_xlim(sizes[0] - width, sizes[-1] + width)
        panel.use_sticky_edges = False
        canvas.size_ticks(panel, sizes.tolist())
        canvas.label(
            panel,
            f"{canvas.literal(name, 72 // columns, 2)}\nexpected {mean(scenario, key)}",
            f"{count.capitalize()} at stopping",
            "" if place % columns else "Probability",
        )
    axes[0].set_ylim(bottom=0)
    canvas.legend(figure, entries)
    return figure
