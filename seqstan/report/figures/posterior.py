"""The posterior of delta at one analysis of a running trial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from seqstan.arrays import Array
from seqstan.report import facts, wording
from seqstan.report.base import judged
from seqstan.report.figures import canvas
from seqstan.report.formats import capitalised

_BINS = 60


def plot_posterior(result: Mapping[str, Any], delta: Array) -> Figure:
    figure, (panel,) = canvas.panels(1, 1, height=2.8)
    lower, upper = result["hypothesis"]["lower"], result["hypothesis"]["upper"]
    bounds = [bound for bound in (lower, upper) if bound is not None]
    least, most = np.quantile(delta, [0.001, 0.999])
    edges = np.linspace(least, most, _BINS + 1)
    for bound in bounds:  # no bar may straddle a bound
        if edges[0] < bound < edges[-1]:
            edges[np.abs(edges - bound).argmin()] = bound
    density = np.histogram(delta, edges)[0] / np.diff(edges) / delta.size
    middles = (edges[1:] + edges[:-1]) / 2
    inside = middles == np.clip(middles, lower, upper)
    entries: dict[str, Artist] = {
        capitalised(wording.claim(result, short=True)): panel.stairs(
            density * inside, edges, fill=True, color=canvas.BLUE
        ),
        "Any other effect": panel.stairs(density * ~inside, edges, fill=True, color=canvas.GREY),
    }
    for bound in bounds:
        entries["Bound of the hypothesis"] = panel.axvline(
            bound, color=canvas.INK, linestyle="--", linewidth=1
        )
    title = f"Posterior at analysis {result['analysis']} of {result['analyses']}"
    canvas.label(panel, title, _axis_label(result), "Density")
    canvas.legend(figure, entries)
    return figure


def plot_deltas(analysis: Mapping[str, Any]) -> Figure:
    """Each arm's posterior median and 95% interval."""
    found = {name: arm["delta"] for name, arm in judged(analysis).items() if arm["delta"]}
    figure, (panel,) = canvas.panels(1, 1, height=0.9 + 0.3 * len(found))
    places = np.arange(len(found))[::-1]
    low, high = np.transpose([each["interval"] for each in found.values()])
    panel.hlines(places, low, high, color=canvas.BLUE)
    panel.plot([each["median"] for each in found.values()], places, "o", color=canvas.BLUE)
    for bound in (analysis["hypothesis"][side] for side in ("lower", "upper")):
        if bound is not None:
            panel.axvline(bound, color=canvas.INK, linestyle="--", linewidth=1)
    panel.set_yticks(places, [canvas.literal(name, 20, 1) for name in found])
    canvas.label(panel, "Posterior medians and 95% intervals", _axis_label(analysis))
    return figure


def _axis_label(result: Mapping[str, Any]) -> str:
    name = facts.full_name(result["delta"]["label"]).removeprefix("the ")
    return canvas.literal(capitalised(name), 90)
