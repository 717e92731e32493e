"""Decisions as counts of responses."""

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from seqstan.report import facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.report.formats import capitalised

MOST_PANELS = 6
_CLOSE_CALL: dict[str, Any] = {"marker": ".", "markersize": 3, "color": "black", "linestyle": ""}


def plot_counts(result: Reportable) -> Figure:
    if not result["boundaries"]:
        raise NothingToDrawError(
            "This result has no boundaries in counts. They need one comparison, a binary outcome "
            "without covariates, arm sizes that are set in advance, and a confirming run."
        )
    figure = _one_arm(result) if len(facts.enrolled_arms(result)) == 1 else _two_arms(result)
    entries = {
        facts.ending(result, name).capitalize(): Patch(color=colour)
        for name, colour in canvas.COLOURS.items()
        if any(run["decision"] == name for runs in result["boundaries"] for run in runs)
    }
    close = Line2D([], [], **_CLOSE_CALL)
    canvas.legend(figure, entries | ({"Close call": close} if result["close_calls"] else {}))
    return figure


def _one_arm(result: Reportable) -> Figure:
    figure, (panel,) = canvas.panels(1, 1, height=3)
    sizes = facts.triggers(result)
    width = 0.5 * min(np.diff([0, *sizes]))
    runs = zip(sizes, result["boundaries"], strict=True)
    _fill(panel, [(size, run) for size, each in runs for run in each], width)
    panel.set_xlim(sizes[0] - 1.5 * width, sizes[-1] + 1.5 * width)
    canvas.size_ticks(panel, sizes)
    canvas.label(panel, "", "Patients analysed", "Responses")
    return figure


def _two_arms(result: Reportable) -> Figure:
    shown = np.unique(np.linspace(0, len(result["sizes"]) - 1, MOST_PANELS).round().astype(int))
    figure, axes = canvas.panels(len(shown), 2 if len(shown) == 4 else 3, height=2.6)
    for panel, t in zip(axes, shown, strict=True):
        _fill(panel, [(run["control"], run) for run in result["boundaries"][t]], 1)
        x, y = (
            canvas.literal(f"{capitalised(arm)} responses of {result['sizes'][t][arm]:,}")
            for arm in ("control", *result["comparisons"])
        )
        _zoom_to_boundaries(panel, result["boundaries"][t])
        canvas.whole_numbers(panel.xaxis, 5)
        canvas.label(panel, f"Analysis {t + 1}", x, y)
    return figure


def _zoom_to_boundaries(panel: Axes, runs: list[dict[str, Any]]) -> None:
    """Most possible counts on treatment lie far from any boundary."""
    edges = [b["treatment"][0] for a, b in pairwise(runs) if a["control"] == b["control"]]
    if edges:
        (low, high), room = panel.get_ylim(), 3 + (max(edges) - min(edges)) / 5
        panel.set_ylim(max(low, min(edges) - room), min(high, max(edges) + room))


def _fill(panel: Axes, runs: list[tuple[float, dict[str, Any]]], width: float) -> None:
    for decision, colour in canvas.COLOURS.items():
        boxes = []
        for x, run in runs:
            if run["decision"] == decision:
                low, high = run["treatment"][0] - 0.5, run["treatment"][1] + 0.5
                left, right = x - width / 2, x + width / 2
                boxes.append([(left, low), (right, low), (right, high), (left, high)])
        panel.add_collection(PolyCollection(boxes, color=colour, linewidth=0.3, label=decision))
    if close := [(x, count) for x, run in runs for count in run["close_calls"] or []]:
        panel.plot(*zip(*close, strict=True), **_CLOSE_CALL)
    panel.autoscale_view()
    canvas.whole_numbers(panel.yaxis, 8)
