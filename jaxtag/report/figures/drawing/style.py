"""The one style of every figure, which holds only while a figure is built or drawn."""

import io
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from matplotlib import style
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from PIL import Image

from jaxtag.report.figures.drawing.fonts import FONT

#: Okabe and Ito's colours, which people with each kind of colour blindness can tell apart. Their
#: yellow is left out, as it is too faint on white.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION = COLOURS[:2]
INK, SLATE, GREY, FAINT = "#222222", "#555E68", "#666666", "#E6E6E6"
PALE = "#A5ABB2"
DPI = 140
#: A phone has two or three dots for each of the page's pixels.
PHONE_DPI = 190
#: The style of a reference line, such as a target.
RULE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}


class Mark(NamedTuple):
    shape: str
    hollow: bool
    meaning: str


#: What needs a reader's attention differs in shape, so it shows in any colour and in print.
MARKS = {
    "": Mark("o", False, ""),
    "fixed": Mark("s", True, "fixed"),
    "boundary": Mark("D", True, "on a bound"),
    "not_identified": Mark("X", False, "not identified"),
    "failed": Mark("x", False, "no answer"),
    "some_boundary": Mark("D", True, "over 5% of fits on a bound"),
    "some_failed": Mark("X", False, "over 5% of fits not identified or failed"),
    "above": Mark("^", True, "above the axis"),
    "below": Mark("v", True, "below the axis"),
    "goes_on": Mark("2", False, "the interval goes on"),
    "infinite": Mark("^", False, "infinite (on a bound)"),
}


def _settings() -> dict[str, Any]:
    return {
        # Labels are the user's, and a dollar sign in one is a dollar sign.
        "text.parse_math": False,
        "font.family": FONT,
        "font.size": 9,
        "text.color": INK,
        "axes.titlesize": 9,
        "axes.titlelocation": "left",
        "axes.titlepad": 4,
        # A stated height spares matplotlib from measuring every axis again to place the title.
        "axes.titley": 1.0,
        "axes.labelcolor": INK,
        "axes.edgecolor": GREY,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.grid.axis": "y",
        "axes.axisbelow": True,
        "axes.formatter.useoffset": False,
        "grid.color": FAINT,
        "xtick.labelsize": 8,
        "ytick.labelsize": 8,
        "lines.linewidth": 1.3,
        "legend.frameon": False,
        "legend.fontsize": 8.5,
        "figure.dpi": 100,
        "savefig.dpi": DPI,
    }


def styled() -> AbstractContextManager[Any]:
    return style.context(["default", _settings()])


class Picture(Figure):
    """A figure that pyplot does not know, so making one chooses no backend and leaks no memory."""

    #: What the heading says below its title, and its height in inches. The report sets it as text.
    caption, heading = "", 0.0

    def draw(self, renderer: RendererBase) -> None:
        # Ticks are made as they are drawn, and would take up the user's settings.
        with styled():
            super().draw(renderer)

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window."""
        from matplotlib import pyplot

        if self.canvas.manager is None:
            pyplot.figure(FigureClass=lambda **_: self)  # type: ignore[arg-type]
        pyplot.show()

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def png(figure: Figure, dpi: int = DPI) -> bytes:
    content = io.BytesIO()
    with styled(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(content, format="png", dpi=dpi)
    return content.getvalue()


def narrow_png(render: Callable[[], Picture]) -> bytes:
    with styled():
        return png(render(), PHONE_DPI)


def without_heading(figure: Picture, whole: bytes) -> bytes:
    """The figure's `png` less its heading, which is far quicker than drawing it again."""
    image, content = Image.open(io.BytesIO(whole)), io.BytesIO()
    top = int(figure.heading * DPI) - 4
    image.crop((0, top, image.width, image.height)).convert("RGB").save(content, "png")
    return content.getvalue()
