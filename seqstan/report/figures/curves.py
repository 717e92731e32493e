"""Stopping probabilities and thresholds against n."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas

MOST_ANALYSES = 5
_MARKS: dict[str, tuple[str, dict[str, Any]]] = {
    "anchor": ("Simulated: anchor", {"marker": "o", "markersize": 4.5}),
    "grid": ("Simulated: grid", {"marker": "s", "markersize": 6, "markerfacecolor": "none"}),
}


def plot_curves(result: Reportable) -> Figure:
    known = {name for point in _points(result) for name in point["scenarios"]}
    names = [name for name in ("alternative", "null") if name in known]
    shown, last = _shown_analyses(result), len(result["sizes"]) - 1
    rules = ["success", "failure"] if facts.can_fail_early(result) else ["success"]
    figure, axes = canvas.panels(len(names) * len(rules), 2)
    entries: dict[str, Artist] = {}
    for panel, (name, rule) in zip(axes, product(names, rules), strict=True):
        key = _key(result, name, rule)
        analyses = [t for t in shown if rule == "success" or t < last + facts.fails_at_last(result)]
        for t in [last] if key == "power" else analyses:
            entries |= _draw(panel, result, t, partial(_probability, name, key, t))
            if (target := facts.targets(result, name, key)[t]) is not None:
                entries["Target"] = panel.axhline(target, color="#888888", linewidth=0.8, zorder=1)
        title = (
            f"{key.replace('failure', 'futility').replace('_', ' ').capitalize()} under the {name}"
        )
        if key == facts.UNHEEDED:
            title = f"Success under the {name},\nfutility rule ignored"
        canvas.label(panel, title, _n_label(result), "Cumulative probability")
        panel.set_ylim(0, 1.05 * max(0, panel.dataLim.y1) or None)
    return _finished(figure, result, entries)


def _key(result: Reportable, scenario: str, rule: str) -> str:
    if rule == "failure":
        return rule
    if scenario == "alternative":
        return facts.power_key(result)
    return facts.error_key(result) if facts.has_several(result) else facts.alpha_key(result)


def _probability(scenario: str, key: str, t: int, point: dict[str, Any]) -> float | None:
    """A direct simulation has only what the search needed of it."""
    found = point["scenarios"].get(scenario, {}).get(key)
    return found[t] if isinstance(found, list) else found


def plot_thresholds(result: Reportable) -> Figure:
    points = _points(result)
    values = {
        rule: [
            point[f"{rule}_thresholds"][t]
            for point in points
            for t in _shown_analyses(result)
            if t < len(point[f"{rule}_thresholds"] or []) and point[f"{rule}_thresholds"][t]
        ]
        for rule in ("success", "failure")
    }
    rules = [rule for rule, found in values.items() if found]
    if not rules:
        raise NothingToDrawError("Every rule of this design is off.")
    figure, axes = canvas.panels(len(rules), 2, height=2.8)
    entries: dict[str, Artist] = {}
    for panel, rule in zip(axes, rules, strict=True):
        key = f"{rule}_thresholds"
        for t in _shown_analyses(result):
            if t < len(result[rule]["thresholds"]):
                entries |= _draw(panel, result, t, lambda p: p[key][t])  # noqa: B023
        canvas.probit_axis(panel, values[rule])
        title = f"{facts.rule_word(result, rule).capitalize()} thresholds"
        canvas.label(panel, title, _n_label(result), "Threshold (probit scale)")
    return _finished(figure, result, entries)


def _n_label(result: Reportable) -> str:
    if facts.triggers(result)[0] != result["n"]:
        return "n"
    return f"n ({result['count']}{' at the first analysis' if result['sizes'][1:] else ''})"


def _points(result: Reportable) -> list[dict[str, Any]]:
    if result["search"] is None:
        raise NothingToDrawError("An evaluation is at one n. Use `design` for curves against n.")
    if facts.is_draft(result):
        raise NothingToDrawError("A draft has no curves against n. Run the design without `draft`.")
    return [*result["search"]["curve"], *result["search"]["simulated"]]


def _shown_analyses(result: Reportable) -> list[int]:
    """The analyses to draw: all with a rule, or a few evenly spread and the failure rule's last."""
    on = sorted({b.analysis for b in facts.boundaries(result)} | {len(result["sizes"]) - 1})
    spread = np.linspace(0, len(on) - 1, MOST_ANALYSES).round().astype(int)
    last_failure = sorted(b.analysis for b in facts.boundaries(result, "failure"))[-1:]
    return sorted({*(on[place] for place in spread), *last_failure})


def _draw(
    panel: Axes, result: Reportable, t: int, value: Callable[[dict[str, Any]], float | None]
) -> dict[str, Artist]:
    def coordinates(points: list[dict[str, Any]]) -> tuple[Any, Any]:
        return [point["n"] for point in points], np.array(list(map(value, points)), dtype=float)

    search, style = result["search"], canvas.series(_shown_analyses(result)[::-1].index(t))
    name = f"Analysis {t + 1}"
    entries: dict[str, Artist] = {}
    (entries[name],) = panel.plot(*coordinates(search["curve"]), label=name, **style)
    for role, (words, mark) in _MARKS.items():
        if points := [point for point in search["simulated"] if point["role"] == role]:
            panel.plot(*coordinates(points), linestyle="", color=style["color"], **mark)
            entries[words] = Line2D([], [], linestyle="", color=canvas.INK, **mark)
    return entries


def _finished(figure: Figure, result: Reportable, entries: dict[str, Artist]) -> Figure:
    for panel in figure.axes:
        entries[f"n = {result['n']:,}"] = panel.axvline(
            result["n"], color=canvas.INK, linewidth=0.8, linestyle=":", zorder=1
        )
        canvas.whole_numbers(panel.xaxis)
    in_order = [f"Analysis {t + 1}" for t in _shown_analyses(result)] + list(entries)
    canvas.legend(figure, {words: entries[words] for words in in_order if words in entries})
    return figure
