"""Figures as pictures that a report carries within itself."""

import base64
import io
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import matplotlib as mpl
from matplotlib.figure import Figure

from seqstan.report.base import NothingToDrawError
from seqstan.report.figures.margins import fix_margins

_SVG_STYLE = {
    "svg.fonttype": "none",  # the browser sets the text, in any script, and a PDF can be searched
    "svg.hashsalt": "seqstan",  # the same result gives the same bytes
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
}
_PNG_STYLE = {"savefig.dpi": 200}  # enough for print
_PIXELS_PER_INCH = 96


@dataclass(frozen=True)
class Picture:
    """A figure as an image file, with its size in a page's pixels."""

    content: bytes
    width: int
    height: int

    @property
    def address(self) -> str:
        """An SVG file as a data URL. As an image, it can neither run a script nor fetch."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.content).decode()}"


def picture(plot: Callable[[], Figure], kind: Literal["svg", "png"]) -> Picture | None:
    """Draw a figure, whatever the user's matplotlib settings. None if the result lacks it."""
    stream = io.BytesIO()
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update(_SVG_STYLE if kind == "svg" else _PNG_STYLE)  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        try:
            figure = plot()
        except NothingToDrawError:
            return None
        fix_margins(figure)
        figure.savefig(stream, format=kind, metadata={"Date": None, "Creator": None})
    width, height = (round(inches * _PIXELS_PER_INCH) for inches in figure.get_size_inches())
    return Picture(stream.getvalue(), width, height)
