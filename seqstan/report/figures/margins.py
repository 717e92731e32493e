"""Margins reckoned from a figure's text, for a page that must be written quickly.

Constrained layout draws every label three times over, which more than doubles a report's time.
The figures that users get keep it, since they may change the size or the fonts.
"""

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import ScaledTranslation

# All lengths are in points.
_POINTS_PER_INCH = 72
_TICK, _PAD, _GAP, _EDGE = 7, 4, 12, 14
_LINE, _DIGIT, _STOP = 1.25, 0.64, 0.32  # DejaVu Sans, in units of the font's size


def fix_margins(figure: Figure) -> None:
    """Set the margins of the grid of `canvas.panels`, with any legend below it."""
    figure.set_layout_engine(None)
    width, height = figure.get_size_inches() * _POINTS_PER_INCH
    grid = figure.axes[0].get_gridspec()
    assert grid is not None
    rows, columns = grid.get_geometry()
    left, above, below = [0.0] * columns, [0.0] * rows, [0.0] * rows
    for place, panel in enumerate(figure.axes):
        row, column = divmod(place, columns)
        beside, under = _place_labels(figure, panel)
        left[column], below[row] = max(left[column], beside), max(below[row], under)
        above[row] = max(above[row], _height(panel.title) + 2 * _PAD)
    floor = sum(legend.get_window_extent().height for legend in figure.legends)
    floor = floor * _POINTS_PER_INCH / figure.dpi + 2 * _PAD
    across = (width - sum(left) - _GAP * (columns - 1) - _EDGE - _PAD) / columns
    up = (height - floor - sum(above) - sum(below) - _GAP * (rows - 1) - _PAD) / rows
    for place, panel in enumerate(figure.axes):
        row, column = divmod(place, columns)
        x = _PAD + sum(left[: column + 1]) + column * (across + _GAP)
        y = floor + sum(below[row:]) + sum(above[row + 1 :]) + (rows - 1 - row) * (up + _GAP)
        panel.set_position((x / width, y / height, across / width, up / height))


def _place_labels(figure: Figure, panel: Axes) -> tuple[float, float]:
    """Returns the room that the panel needs to its left, and below it."""
    size = panel.yaxis.get_tick_params().get("labelsize", 10)
    widths = (sum(_STOP if c in ".," else _DIGIT for c in t) for t in _tick_texts(panel.yaxis))
    beside = _TICK + _PAD
    if panel.yaxis.get_tick_params().get("labelleft", True):
        beside += size * max(widths, default=0)
    lines = max((text.count("\n") + 1 for text in _tick_texts(panel.xaxis)), default=0)
    under = _TICK + _PAD + size * _LINE * lines
    for axis, anchor, shift in (
        (panel.yaxis, (0, 0.5), (-beside, 0)),
        (panel.xaxis, (0.5, 0), (0, -under)),
    ):
        x, y = (points / _POINTS_PER_INCH for points in shift)
        moved = panel.transAxes + ScaledTranslation(x, y, figure.dpi_scale_trans)
        axis.set_label_coords(anchor[0], anchor[1], moved)
    return beside + _height(panel.yaxis.label), under + _height(panel.xaxis.label)


def _tick_texts(axis: Axis) -> list[str]:
    return axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))


def _height(text: Text) -> float:
    return len(text.get_text().splitlines()) * _LINE * float(text.get_fontsize())
