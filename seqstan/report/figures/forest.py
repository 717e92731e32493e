"""Earlier studies, and the new one that they predict."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from seqstan.report.figures import canvas
from seqstan.report.figures.fonts import can_draw

_ALONE: dict[str, Any] = {"color": canvas.INK, "marker": "s", "linestyle": ":", "markersize": 4}
_MODELLED: dict[str, Any] = {"color": canvas.BLUE, "marker": "o", "markersize": 4.5}
_NEW: dict[str, Any] = {"color": canvas.ORANGE, "marker": "D", "linewidth": 2.5}
_NO_FONT = "Numbered in the table's order where no installed font can write the name"


def plot_forest(result: Mapping[str, Any]) -> Figure:
    studies, new = result["studies"], result["prediction"]
    figure, (panel,) = canvas.panels(1, 1, height=1.3 + 0.32 * len(studies))

    def draw(row: float, value: float, ends: Sequence[float], style: dict[str, Any]) -> None:
        along = np.array([ends[0], value, ends[1]], dtype=float)
        panel.plot(along, [row] * 3, markevery=[1], **style)

    for row, study in enumerate(studies):
        draw(row - 0.17, study["observed"], study["observed_interval"], _ALONE)
        draw(row + 0.17, study["median"], study["interval"], _MODELLED)
    rows = [*range(len(studies)), len(studies) + 0.3, len(studies) + 1.3]
    draw(rows[-2], result["common"]["median"], result["common"]["interval"], _MODELLED)
    draw(rows[-1], new["median"], new["interval"], _NEW)
    panel.axvline(new["median"], color=canvas.GREY, zorder=0)
    names = [canvas.literal(study["study"], 30, 1) for study in studies]
    shown = [name if can_draw(name) else f"No. {i}" for i, name in enumerate(names, start=1)]
    panel.set_yticks(rows, [*shown, "Common value", "New study"])
    panel.set_ylim(rows[-1] + 0.7, -0.7)
    panel.locator_params(axis="x", nbins=8)
    canvas.label(
        panel,
        "" if shown == names else _NO_FONT,
        x=f"{result['measure'].capitalize()}, with 95% intervals",
    )
    styles = {"The study alone": _ALONE, "In the model": _MODELLED, "Prediction": _NEW}
    entries: dict[str, Artist] = {name: Line2D([], [], **style) for name, style in styles.items()}
    canvas.legend(figure, entries)
    return figure
