"""Error rates against the true control value."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.report import drift, facts
from seqstan.report.base import NothingToDrawError, Reportable
from seqstan.report.figures import canvas
from seqstan.report.formats import Z_95, capitalised


def plot_drift(result: Reportable) -> Figure:
    if not (points := result["drift"]):
        raise NothingToDrawError(
            "This result has no curve against the control value. A confirmed design that borrows "
            "has one, and simulation.drift asks for one."
        )
    shown = {"success": (capitalised(facts.error_name(result)), result["success"]["alpha"][-1])}
    if any(point["power"] is not None for point in points):
        shown["power"] = ("Power", result.spec.search.power)
    figure, axes = canvas.panels(len(shown), 2, height=2.8)
    entries: dict[str, Artist] = {}
    for panel, (key, (title, target)) in zip(axes, shown.items(), strict=True):
        rows = [(p["control"], p[key], p[f"{key}_se"]) for p in points if p[key] is not None]
        control, value, error = np.array(rows).T
        (entries["Simulated, with 95% intervals"],) = panel.plot(
            control, value, color=canvas.BLUE, marker="o", markersize=3.5
        )
        panel.vlines(control, value - Z_95 * error, value + Z_95 * error, color=canvas.BLUE)
        if target is not None:
            entries["Target"] = panel.axhline(target, color=canvas.ORANGE, linestyle="--", zorder=1)
        entries["As planned"] = panel.axvline(
            result["drift_run"]["planned"], color=canvas.INK, linewidth=0.8, linestyle=":", zorder=1
        )
        panel.set_ylim(0, 1.02 if key == "power" else None)
        canvas.label(panel, title, canvas.literal(f"True {drift.quantity(result)}"), "Probability")
    canvas.legend(figure, entries)
    return figure
