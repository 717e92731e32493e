"""Figures as pictures that a page carries within itself."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import matplotlib as mpl
from matplotlib.figure import Figure

from seqstan.report.base import NothingToDrawError
from seqstan.report.figures.margins import fix_margins

_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, in any script, and a PDF can be searched
    "svg.hashsalt": "seqstan",  # the same result gives the same bytes
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
}
_PIXELS_PER_INCH = 96


@dataclass(frozen=True)
class Picture:
    """A figure as a data URL. As an image, an SVG file can neither run a script nor fetch."""

    address: str
    width: int
    height: int


def picture(plot: Callable[[], Figure]) -> Picture | None:
    """Draw a figure, whatever the user's matplotlib settings. None if the result lacks it."""
    stream = io.BytesIO()
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        try:
            figure = plot()
        except NothingToDrawError:
            return None
        fix_margins(figure)
        figure.savefig(stream, format="svg", metadata={"Date": None, "Creator": None})
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    content = base64.b64encode(stream.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{content}", width, height)
