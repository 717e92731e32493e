"""Thresholds by analysis, alone and with simulated trials against them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.report.formats import capitalised, exact

MOST_EXAMPLE_SCENARIOS = 3
_MOST_VALUES = 10
_MOST_LARGE_MARKERS = 6
_TRIAL_RANGE = (0.001, 0.9999)
_MARKERS = {"success": "^", "failure": "v"}
_ENDS = {"success": "o", "failure": "x", "inconclusive": "s"}


def plot_boundaries(result: Reportable) -> Figure:
    groups = _by_statistic(result)
    figure, axes = canvas.panels(len(groups), 3, height=2.9)
    entries: dict[str, Artist] = {}
    for panel, (statistic, boundaries) in zip(axes, groups.items(), strict=True):
        entries |= _draw_boundaries(panel, result, statistic)
        canvas.probit_axis(panel, [0.5, *(b.threshold for b in boundaries)])
        meaning = capitalised(facts.meaning(result, statistic))
        if len(meaning) > 130 // len(groups):  # which would leave the panel little room
            meaning = facts.short_meaning(result, statistic)
        title = canvas.literal(meaning, 80 // min(len(groups), 3))
        canvas.label(panel, title, _size_label(result), "Probability")
        if len(result["sizes"]) * len(groups) * len(facts.groups(result)) <= _MOST_VALUES:
            _write_values(panel, facts.triggers(result), boundaries)
    canvas.legend(figure, entries, 2 if len(facts.groups(result)) > 1 else 4)
    return figure


def _write_values(panel: Axes, sizes: list[int], boundaries: list[facts.Boundary]) -> None:
    """To the right of each point, on the side that its line does not take."""
    thresholds = {(b.rule, b.analysis): b.threshold for b in boundaries}
    left, right = panel.get_xlim()
    panel.set_xlim(left, right + 0.08 * (right - left))
    for b in boundaries:
        following = thresholds.get((b.rule, b.analysis + 1), b.threshold)
        above = b.rule == "success" if following == b.threshold else following < b.threshold
        panel.annotate(
            exact(b.threshold),
            (sizes[b.analysis], b.threshold),
            (-2, 5 if above else -5),
            textcoords="offset points",
            va="bottom" if above else "top",
            fontsize=8,
        )


def plot_example_trials(result: Reportable, scenarios: Sequence[str] | str | None = None) -> Figure:
    if not any(scenario["example_trials"] for scenario in result["scenarios"].values()):
        raise NothingToDrawError("This result keeps no example trials. Use plot_arms instead.")
    groups, sizes = _by_statistic(result), facts.triggers(result)
    names = canvas.chosen_scenarios(result["scenarios"], scenarios, MOST_EXAMPLE_SCENARIOS)
    figure, axes = canvas.panels(len(groups) * len(names), len(names))
    entries: dict[str, Artist] = {}
    for place, panel in enumerate(axes):
        row, column = divmod(place, len(names))
        statistic, boundaries = list(groups.items())[row]
        span = [*_TRIAL_RANGE, *(b.threshold for b in boundaries)]
        canvas.probit_axis(panel, span)
        entries |= _draw_boundaries(panel, result, statistic)
        low, high = min(span), max(span)
        for trial in result["scenarios"][names[column]]["example_trials"]:
            path = np.array(trial.get(statistic, []), dtype=float).clip(low, high)
            panel.plot(sizes[: len(path)], path, ".-", color="#888888", linewidth=0.7, markersize=3)
            if len(path) == len(trial["posterior"]):  # the last analysis has no prediction
                ending = facts.ending(result, trial["decision"])
                (entries[f"Trial's end: {ending}"],) = panel.plot(
                    sizes[len(path) - 1],
                    path[-1],
                    _ENDS[trial["decision"]],
                    color=canvas.INK,
                    markerfacecolor="white",
                    markersize=5,
                    markeredgewidth=1.1,
                    zorder=4,
                )
        canvas.label(
            panel,
            canvas.literal(names[column], 72 // len(names)) if row == 0 else "",
            _size_label(result) if row == len(groups) - 1 else "",
            canvas.literal(facts.short_meaning(result, statistic), 22) if column == 0 else "",
        )
        panel.tick_params(labelleft=column == 0)
    canvas.legend(figure, dict(sorted(entries.items())))
    return figure


def _by_statistic(result: Reportable) -> dict[str, list[facts.Boundary]]:
    groups: dict[str, list[facts.Boundary]] = {}
    for boundary in facts.boundaries(result):
        if not facts.mean_criterion(result, boundary):
            groups.setdefault(boundary.statistic, []).append(boundary)
    if not groups:
        raise NothingToDrawError("Every rule of this design is off.")
    return groups


def _size_label(result: Reportable) -> str:
    return f"{result['count'].capitalize()} analysed"


def _draw_boundaries(panel: Axes, result: Reportable, statistic: str) -> dict[str, Artist]:
    sizes = facts.triggers(result)
    entries: dict[str, Artist] = {}
    for rule, side in (("success", "at or above"), ("failure", "below")):
        words = f"{facts.rule_word(result, rule).capitalize()} {side}"
        if statistic == "enrolled":
            words = "Enrolment stops at or above"
        lines: dict[tuple[float, ...], list[str]] = {}
        for group, arms in facts.groups(result).items():
            own = (b for b in group if (b.rule, b.statistic) == (rule, statistic))
            if on := {b.analysis: b.threshold for b in own}:
                line = tuple(on.get(t, np.nan) for t in range(len(sizes)))
                lines.setdefault(line, []).extend(arms)
        for number, (line, names) in enumerate(lines.items()):
            whose = f": {canvas.literal(', '.join(names), 20, 1)}" if len(lines) > 1 else ""
            (entries[canvas.distinct(words + whose, entries)],) = panel.plot(
                sizes,
                line,
                linestyle=canvas.series(number)["linestyle"],
                markerfacecolor="white" if number else None,
                marker="D" if statistic == "enrolled" else _MARKERS[rule],
                markersize=7 if len(sizes) <= _MOST_LARGE_MARKERS else 4,
                color=canvas.LINE_COLOURS[rule],
                label=rule,
                zorder=3,
            )
    margin = 0.14 * (sizes[-1] - sizes[0] or sizes[0])
    panel.set_xlim(sizes[0] - margin, sizes[-1] + margin)
    canvas.size_ticks(panel, sizes)
    return entries
