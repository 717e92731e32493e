"""When a platform's arms enrol in a few simulated trials, and its error under a trend."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.report.formats import Z_95, capitalised

MOST_SCENARIOS, _TRIALS = 3, 3


def plot_timelines(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    if not result.spec.platform:
        raise NothingToDrawError("Only a platform's arms have a timeline.")
    names, arms = (
        canvas.chosen_scenarios(result["scenarios"], scenarios, MOST_SCENARIOS),
        list(result["comparisons"]),
    )
    figure, axes = canvas.panels(
        _TRIALS * len(names), _TRIALS, height=0.9 + 0.17 * len(arms), sharey=True
    )
    entries: dict[str, Artist] = {}
    for panel, (name, trial) in zip(axes, product(names, range(_TRIALS)), strict=True):
        own = result["scenarios"][name]["platform"]
        for row, course in enumerate(own["timelines"][trial].values()):
            first, last, decision = course["first_stage"], course["last_stage"], course["decision"]
            bars = panel.barh(
                row, last - first + 1, 0.7, first - 0.5, color=canvas.COLOURS[decision]
            )
            entries[facts.ending(result, decision).capitalize()] = bars[0]
        panel.set_xlim(0.5, own["most_stages"] + 0.5)
        canvas.whole_numbers(panel.xaxis)
        canvas.label(panel, f"{canvas.literal(name, 16, 1)}, trial {trial + 1}", "Stage")
    axes[0].set_yticks(range(len(arms)), [canvas.literal(arm, 14, 1) for arm in arms])
    axes[0].set_ylim(len(arms) - 0.4, -0.6)
    canvas.legend(figure, entries)
    return figure


def plot_trends(result: Reportable) -> Figure:
    if not (points := result["trends"]):
        raise NothingToDrawError(
            "This result has no curve against a trend. A confirmed design whose controls are not "
            "all concurrent has one, and simulation.trends asks for one."
        )
    figure, (panel,) = canvas.panels(1, 1, height=2.8)
    trend, value, error = np.array([(p["trend"], p["error"], p["error_se"]) for p in points]).T
    (line,) = panel.plot(trend, value, color=canvas.BLUE, marker="o", markersize=3.5)
    entries: dict[str, Artist] = {"Simulated, with 95% intervals": line}
    panel.vlines(trend, value - Z_95 * error, value + Z_95 * error, color=canvas.BLUE)
    if (alpha := result["success"]["alpha"][-1]) is not None:
        entries["Alpha"] = panel.axhline(alpha, color=canvas.ORANGE, linestyle="--", zorder=1)
    panel.set_ylim(bottom=0)
    canvas.label(panel, capitalised(facts.error_name(result)), "Trend per stage", "Probability")
    canvas.legend(figure, entries)
    return figure
