"""A running trial: its path against the boundaries, its event times, and its enrolment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from seqstan.arrays import Array
from seqstan.report import wording
from seqstan.report.base import NothingToDrawError, judged
from seqstan.report.figures import canvas
from seqstan.report.formats import capitalised

Summary = Mapping[str, Any]
_RULES = {"success": ("^", "at or above"), "failure": ("v", "below")}
_ARM_COLOURS = (canvas.INK, canvas.GREEN, canvas.PURPLE, canvas.SKY, canvas.YELLOW)
_ARM_MARKERS = "osDPX*hp<>"
_SHOWN = 1e-9  # a probability nearer to 0 or 1 is drawn there


def plot_path(result: Summary) -> Figure:
    if not result["trial"]:
        raise NothingToDrawError(
            "Only a trial's record has its path. Analyse it with trial=FOLDER."
        )
    stages = result["trial"]["schedule"]
    rules = (rule for stage in stages for rule in stage["rules"].values() if rule["threshold"])
    if not (statistics := list(dict.fromkeys(rule["statistic"] for rule in rules))):
        raise NothingToDrawError("Every rule of this trial is off.")
    figure, axes = canvas.panels(len(statistics), 2, height=3.0)
    entries: dict[str, Artist] = {}
    sizes = [stage["n"] for stage in stages]
    for panel, statistic in zip(axes, statistics, strict=True):
        entries |= _draw_thresholds(panel, result, statistic)
        for number, arm in enumerate(judged(result)):
            found = [stage["probabilities"].get(arm, {}).get(statistic, np.nan) for stage in stages]
            if not np.isnan(found).all():
                several = wording.has_several(result)
                (entries[canvas.literal(arm, 20, 1) if several else "The trial"],) = panel.plot(
                    sizes,
                    np.clip(found, _SHOWN, 1 - _SHOWN),
                    marker=_ARM_MARKERS[number % len(_ARM_MARKERS)],
                    markersize=5,
                    color=_ARM_COLOURS[number % len(_ARM_COLOURS)],
                    zorder=4,
                )
        drawn = np.concatenate([np.asarray(line.get_ydata(), float) for line in panel.lines])
        canvas.probit_axis(panel, [0.5, *drawn[~np.isnan(drawn)]])
        panel.set_xlim(0, 1.08 * max(sizes))
        canvas.size_ticks(panel, [0, *sizes])
        counted = f"{result['count'].capitalize()} analysed"
        canvas.label(
            panel,
            capitalised(wording.statistic(result, statistic, short=True).removeprefix("the ")),
            counted,
            "Probability (probit scale)",
        )
    canvas.legend(figure, entries)
    return figure


def _draw_thresholds(panel: Axes, result: Summary, statistic: str) -> dict[str, Artist]:
    entries: dict[str, Artist] = {}
    for name, (marker, side) in _RULES.items():
        words = f"{wording.rule(result, name).capitalize()} {side}"
        rules = ((stage, stage["rules"].get(name)) for stage in result["trial"]["schedule"])
        points = [
            (stage["n"], rule["threshold"], stage["held"])
            for stage, rule in rules
            if rule and rule["statistic"] == statistic and rule["threshold"]
        ]
        if points:
            (x, y, held), colour = np.transpose(points), canvas.LINE_COLOURS[name]
            panel.plot(x, y, marker + "--", color=colour, markerfacecolor="white", linewidth=1)
            words = "Enrolment stops at or above" if statistic == "enrolled" else words
            (entries[words],) = panel.plot(x[held > 0], y[held > 0], marker + "-", color=colour)
    return entries


def plot_survival(arms: Sequence[str], patients: Mapping[str, Array]) -> Figure:
    """Kaplan-Meier curves, over the numbers at risk. `patients` has a row for each."""
    if not {"time", "event"} <= patients.keys():
        raise NothingToDrawError("Only event times have Kaplan-Meier curves.")
    from scipy import stats

    known = ~np.isnan(patients["time"] + patients["event"])
    members = {arm: known & (patients["arm"] == i) for i, arm in enumerate(arms)}
    members = {arm: own for arm, own in members.items() if own.any()}
    figure, (panel,) = canvas.panels(1, 1, height=3.0 + 0.17 * len(members))
    entries: dict[str, Artist] = {}
    for number, (arm, own) in enumerate(members.items()):
        time, censored = patients["time"][own], patients["event"][own] == 0
        curve = stats.ecdf(stats.CensoredData.right_censored(time, censored)).sf
        steps, style = np.append([0], curve.quantiles), canvas.series(number)
        (entries[canvas.literal(arm, 20, 1)],) = panel.step(
            steps, np.append([1], curve.probabilities), where="post", **style
        )
        panel.plot(
            time[censored],
            curve.evaluate(time[censored]),
            "|",
            color=style["color"],
            markersize=5,
            markeredgewidth=0.6,
        )
    end = patients["time"][known].max()
    ticks = [tick for tick in MaxNLocator(7).tick_values(0, end) if tick <= end]
    # The numbers at risk are the ticks' labels, after a first that names their rows.
    columns = [["", "At risk", *(canvas.literal(arm, 12, 1) for arm in members)]]
    for tick in ticks:
        at_risk = (str(np.sum(patients["time"][own] >= tick)) for own in members.values())
        columns.append([f"{tick:g}", "", *at_risk])
    panel.set_xticks([-0.1 * end, *ticks], map("\n".join, columns))
    panel.xaxis.get_major_ticks()[0].tick1line.set_visible(False)
    panel.set(xlim=(-0.1 * end, 1.02 * end), ylim=(0, 1.02))
    canvas.label(panel, "", "Time on study", "Share without an event")
    canvas.legend(figure, entries)
    return figure


def plot_accrual(trial: Summary) -> Figure:
    """Enrolment by date if the data have it, and otherwise at each analysis."""
    figure, (panel,) = canvas.panels(1, 1, height=2.6)
    if entry := trial["entry"]:
        plan, dates, across = entry["plan"], entry["dates"], "Time since the first patient"
        actual = np.array([dates, np.arange(1, len(dates) + 1)])
    else:
        cuts = [each for each in trial["cuts"] if each["n"]]
        if not cuts:
            raise NothingToDrawError("Nothing says when the patients enrolled.")
        plan, actual = (
            np.transpose([(each["n"], each["enrolled"]) for each in own])
            for own in (trial["plan"], cuts)
        )
        across = f"{trial['count'].capitalize()} analysed"
    marker = "" if entry else "o"
    entries: dict[str, Artist] = {
        "Planned": panel.plot(
            *plan, marker + "--", color=canvas.INK, markerfacecolor="white", linewidth=1
        )[0],
        "Enrolled": panel.plot(*actual, marker or "-", color=canvas.BLUE)[0],
    }
    panel.set(xlim=(0, None), ylim=(0, None))
    canvas.label(panel, "", across, "Patients enrolled")
    canvas.legend(figure, entries)
    return figure
