"""What the figures share: panels, colours, legends and an axis for extreme probabilities."""

import io
import math
import textwrap
from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator, NullLocator
from scipy.special import ndtr, ndtri

from seqstan.errors import InputError, suggest
from seqstan.report.base import NothingToDrawError
from seqstan.report.figures.fonts import add_fallback_fonts
from seqstan.report.formats import exact, printable

# Okabe and Ito's colours. Dashes, markers or hatching always repeat what a colour says.
BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
)  # fmt: skip
GREY, INK = "#D9D9D9", "#222222"
COLOURS = {"success": BLUE, "failure": YELLOW, "continue": GREY, "inconclusive": PURPLE}
COLOURS["stop_enrolment"] = GREEN
LINE_COLOURS = {"success": BLUE, "failure": ORANGE}
_SERIES = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY)
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_WIDTH = 7.6  # inches: the text width of a printed page
_TAILS = (0.1, 0.01, *(10.0**-k for k in range(3, 15)), 0.05, 0.2, 0.005, 0.02, 0.3, 0.002, 0.4)


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot, and that finds fonts for any script."""

    def draw(self, renderer: RendererBase) -> None:
        if rcParams["svg.fonttype"] != "none":  # or else a browser finds them
            for text in self.findobj(Text):
                add_fallback_fonts(text)
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=110)
        return stream.getvalue()


def panels(
    count: int, columns: int, height: float = 2.5, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """Make a figure with a grid of panels. `height` is a row's, in inches."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = NotebookFigure(figsize=(_WIDTH, rows * height + 0.5), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    axes: list[Axes] = []
    for place in range(count):
        first = {key: axes[0] for key, wanted in shared.items() if wanted and axes}
        panel = figure.add_subplot(grid[place], **first)
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8.5)
        panel.locator_params(nbins=5)
        axes.append(panel)
    return figure, axes


def literal(text: object, width: int = 36, lines: int = 3) -> str:
    """A user's words, wrapped to fit, and never read as mathtext."""
    wrapped = textwrap.wrap(printable(text), width, max_lines=lines, placeholder="…")
    return "\n".join(wrapped).replace("$", r"\$")


def distinct(words: str, taken: Container[str]) -> str:
    """Two labels that were cut short to the same words must both stay in a legend."""
    while words in taken:
        words += " "
    return words


def label(panel: Axes, title: str = "", x: str = "", y: str = "") -> None:
    # A set height spares the layout a search for one, which is a fifth of a figure's time.
    panel.set_title(title, fontsize=10, y=1)
    panel.set_xlabel(x, fontsize=9)
    panel.set_ylabel(y, fontsize=9)


def legend(figure: Figure, entries: dict[str, Artist], columns: int = 4) -> None:
    made = figure.legend(
        entries.values(),
        [""] * len(entries),
        loc="outside lower center",
        ncols=min(columns, len(entries)),
        frameon=False,
        fontsize=8.5,
        handlelength=2.6,
    )
    # Set afterwards, since some versions drop a label that starts with an underscore.
    for text, words in zip(made.get_texts(), entries, strict=True):
        text.set_text(words)


def series(number: int) -> dict[str, Any]:
    return {"color": _SERIES[number % len(_SERIES)], "linestyle": _DASHES[number % len(_DASHES)]}


def whole_numbers(axis: Any, most: int = 6) -> None:
    axis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _probit(probability: Any) -> Any:
    return ndtri(np.clip(probability, 1e-15, 1 - 1e-15))


def probit_axis(panel: Axes, values: Iterable[float]) -> None:
    """Stretch the vertical axis near 0 and 1, where thresholds lie, to span `values`."""
    z = _probit(list(values))
    margin = max(0.14 * np.ptp(z), 0.2)
    low, high = z.min() - margin, z.max() + margin
    ticks: dict[float, str] = {}
    for tail in (0.5, *_TAILS):
        short = exact(tail) if tail >= 1e-5 else f"{tail:.0e}"
        mirrored = exact(round(1 - tail, 5)) if tail >= 1e-5 else f"1 − {short}"
        for place, text in ((1 - tail, mirrored), (tail, short)):
            gaps = np.abs(_probit(list(ticks)) - _probit(place))
            if low <= _probit(place) <= high and (gaps > (high - low) / 9).all():
                ticks[place] = text
    panel.set_yscale("function", functions=(_probit, ndtr))
    panel.set_ylim(float(ndtr(low)), float(ndtr(high)))
    panel.set_yticks(list(ticks), list(ticks.values()))
    panel.yaxis.set_minor_locator(NullLocator())
    panel.grid(axis="y", color=GREY, linewidth=0.5)


def chosen_scenarios(
    known: Iterable[str], names: Sequence[str] | str | None, most: int
) -> list[str]:
    """The scenarios to draw: those named, or the first `most` with null and alternative."""
    known = list(known)
    if names is None:
        kept = sorted(known, key=lambda name: name not in ("null", "alternative"))[:most]
        return [name for name in known if name in kept]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in known:
            raise InputError(f"There is no scenario {name!r}. {suggest(str(name), known)}")
    if not names:
        raise NothingToDrawError(f"Name at least one scenario: {', '.join(known)}.")
    return names


def size_ticks(panel: Axes, sizes: Sequence[float]) -> None:
    """Put a tick at each analysis whose label has room, and always at the last."""
    ticks = [sizes[-1]]
    for size in reversed(sizes[:-1]):
        if ticks[-1] - size > (sizes[-1] - sizes[0]) * len(f"{sizes[-1]:,.0f}") / 17:
            ticks.append(size)
    panel.set_xticks(ticks[::-1], [f"{tick:,.0f}" for tick in ticks[::-1]])
