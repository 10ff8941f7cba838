"""The layout of one figure: its heading, its blocks of panels, and one legend for them all.

Each kind of figure returns a `FigureSpec`, which lists blocks of panels that are not yet drawn.
`render` then draws them, collects the legend from what they used, and sets the height to suit.
Panel widths are in thirds of a row. For a phone, the same panels are set one or two to a row.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxtag.inference.summary.values import are_built_in, labels_of
from jaxtag.models.base import Model
from jaxtag.report.figures.drawing.fonts import supply_fonts
from jaxtag.report.figures.drawing.style import BLUE, COLOURS, GREY, INK, MARKS, Picture
from jaxtag.report.wording import described, shortened, wrapped

# In inches: the figure's width, its margin, the heights of a line of notes and of a row of its
# table, and the width of a letter in the legend.
WIDTH, MARGIN, LINE, ROW, LETTER = 8.4, 0.12, 0.17, 0.21, 0.068
#: The width for a phone, whose screen then shows the letters about as large as a table's.
NARROW = 3.9
#: How many letters of a tick label fit across a figure of the usual width.
LETTERS = 105


class Panel(NamedTuple):
    draw: Callable[[Axes], None]
    title: str = ""
    width: float = 1.0


class Block(NamedTuple):
    """Panels in a grid. If they are `shared`, they have one scale, and only outer labels."""

    panels: Sequence[Panel]
    columns: int
    height: float  # of each row
    shared: bool = False

    @property
    def rows(self) -> int:
        return ceil(len(self.panels) / self.columns)


def _for_phone(block: Block) -> Block:
    """Panels that share their labels are small enough to go in pairs."""
    columns = 2 if block.shared and block.columns > 3 else 1
    panels = [panel._replace(width=3 / columns) for panel in block.panels]
    return block._replace(panels=panels, columns=columns)


def columns_for(panels: int, most: int = 4) -> int:
    """The number of columns that needs the fewest rows, and fills them evenly."""
    return ceil(panels / ceil(panels / most))


def number_ticks(axis: Axis, whole: bool = False, most: int = 7) -> None:
    """Label ticks with plain numbers, with no offset or multiplier. Years get no comma."""

    def text(value: float, _: int) -> str:
        for size, word in ((1e9, "bn"), (1e6, "m")):
            if 1e12 > abs(value) >= size:
                return f"{value / size:g}{word}"
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e6 else f"{round(value, 14) + 0.0:g}"

    locator = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1 if whole else 2)
    axis.set_major_locator(locator)
    axis.set_major_formatter(FuncFormatter(text))


@dataclass
class FigureSpec:
    title: str
    #: A line on what was fitted, and then the sentences of the caption.
    notes: list[str]
    models: Sequence[Model | type[Model]]
    blocks: list[Block] = field(default_factory=list)
    #: A name and its value, for each that would be a chart of one point.
    table: list[tuple[str, str]] = field(default_factory=list)
    #: The colour of a panel that has one series.
    plain: str = BLUE
    #: While a panel is drawn for a phone, its share of the usual width.
    _share: float | None = None
    _colours: dict[str, Any] = field(default_factory=dict)
    _symbols: dict[str, Artist] = field(default_factory=dict)

    @property
    def built_in(self) -> bool:
        return are_built_in(self.models)

    @property
    def labels(self) -> dict[str, tuple[str, str]]:
        return labels_of(self.models)

    def letters(self, usual: int) -> int:
        """How many letters fit under the panel that is being drawn."""
        return usual if self._share is None else int(LETTERS * self._share) - 4

    def colours(self, levels: Sequence[Mapping[str, Any]]) -> list[Any]:
        """A colour for each level of a key, which it keeps in every panel."""
        if not levels[0]:
            return [self.plain]
        labels = [described(level) or "all" for level in levels]
        # Labels that were cut to the same text are still different series.
        labels = [f"{n} #{i + 1}" if labels.count(n) > 1 else n for i, n in enumerate(labels)]
        ramp = colormaps["viridis"](np.linspace(0, 0.88, len(labels)))
        few = len({*self._colours, *labels}) <= len(COLOURS)
        for label, shade in zip(labels, ramp, strict=True):
            if label not in self._colours:
                self._colours[label] = COLOURS[len(self._colours)] if few else tuple(shade)
        return [self._colours[label] for label in labels]

    def add_legend(self, meaning: str, **look: Any) -> dict[str, Any]:
        """Add a line or a symbol to the legend, and return its style for drawing it."""
        self._symbols.setdefault(meaning, Line2D([], [], **look))
        return look

    def points(self, ax: Axes, x: Any, y: Any, marks: Any, colour: Any, size: float = 4.5) -> None:
        """Draw each point with the symbol of its entry in `MARKS`, whose name is also its `gid`."""
        x, y, marks = np.asarray(x), np.asarray(y), np.asarray(marks)
        for name in dict.fromkeys(marks.tolist()):
            mark, own = MARKS[name], marks == name
            look: dict[str, Any] = {"marker": mark.shape, "linestyle": "none"}
            look["markersize"] = max(size, 4.5) + (1 if mark.hollow else 2.5) if name else size
            look |= {"markerfacecolor": "white"} if mark.hollow else {}
            if name:
                self.add_legend(mark.meaning, color=INK, **look)
            look |= {"zorder": 4 if name else 3, "clip_on": not name, "in_layout": False}
            ax.plot(x[own], y[own], color=colour, gid=name or "ok", **look)

    def add_singles(self, panels: Sequence[Panel], height: float = 2.7) -> None:
        """Panels with scales of their own, as many to a row as their widths allow."""
        rows: list[list[Panel]] = []
        for panel in panels:
            if not rows or sum(each.width for each in rows[-1]) + panel.width > 3.5:
                rows.append([])
            rows[-1].append(panel)
        self.blocks += [Block(row, len(row), height) for row in rows]

    def _legend(self, width: float) -> tuple[dict[str, Artist], int]:
        entries: dict[str, Artist] = {
            label: Line2D([], [], color=colour, linewidth=5)
            for label, colour in self._colours.items()
        }
        entries |= self._symbols
        widest = 0.6 + LETTER * max(map(len, entries), default=0)
        return entries, max(1, int(width / widest))

    def _axes(
        self, figure: Picture, blocks: Sequence[Block], width: float
    ) -> Iterator[tuple[Axes, Panel]]:
        heights = [block.height * block.rows for block in blocks] or [1.0]
        outer = figure.add_gridspec(len(heights), 1, height_ratios=heights)
        for row, block in enumerate(blocks):
            widths = [panel.width for panel in block.panels[: block.columns]]
            # A narrow panel that stands alone keeps its shape.
            spare = [3 - sum(widths)] if sum(widths) < 1.4 else []
            grid = outer[row].subgridspec(
                block.rows, block.columns + len(spare), width_ratios=widths + spare
            )
            share = width / WIDTH / (block.columns + len(spare))
            self._share = None if width == WIDTH else share
            for at, panel in enumerate(block.panels):
                ax = figure.add_subplot(grid[divmod(at, block.columns)])
                ax.set_title(wrapped(panel.title, int(90 * share), 4))
                yield ax, panel
                if block.shared and at % block.columns:
                    ax.set_ylabel("")
                    ax.tick_params(labelleft=False)
                if block.shared and at + block.columns < len(block.panels):
                    ax.set_xlabel("")
                    ax.tick_params(labelbottom=False)

    def _drawn(self, blocks: Sequence[Block], width: float, top: float) -> Picture:
        """The panels and their legend, under `top` inches that are left for a heading."""
        figure = Picture()
        # A symbol's size may depend on the width.
        self._symbols.clear()
        for ax, panel in self._axes(figure, blocks, width):
            panel.draw(ax)
        entries, columns = self._legend(width)
        bottom = MARGIN / 2 + 0.21 * ceil(len(entries) / columns)
        height = top + bottom + sum(block.height * block.rows + 0.3 for block in blocks)
        figure.set_size_inches(width, height)
        area = (0.005, bottom / height, 0.985, 1 - (top + bottom) / height)
        if blocks:
            figure.set_layout_engine(ConstrainedLayoutEngine(rect=area, h_pad=0.05, w_pad=0.05))
        if entries:
            names = [shortened(name, int((width - 0.5) / LETTER)) for name in entries]
            columns = columns_for(len(entries), columns)
            figure.legend(entries.values(), names, loc="lower center", ncols=columns)
        return figure

    def render_narrow(self) -> Picture:
        """For a phone. It has no heading, since the report sets that as text."""
        figure = self._drawn([*map(_for_phone, self.blocks)], NARROW, 0.0)
        supply_fonts(figure)
        return figure

    def render(self) -> Picture:
        notes = "\n".join(wrapped(note, 125, 4) for note in self.notes if note)
        above_table = MARGIN + 0.3 + LINE * (notes.count("\n") + 1)
        top = above_table + ROW * (len(self.table) + 0.5 * bool(self.table))
        figure = self._drawn(self.blocks, WIDTH, top)
        left, height = MARGIN / WIDTH, figure.get_figheight()
        figure.text(left, 1 - MARGIN / height, self.title, size=12, weight="bold", va="top")
        figure.text(left, 1 - (MARGIN + 0.26) / height, notes, size=8.5, color=GREY, va="top")
        indent = LETTER * max((len(name) for name, _ in self.table), default=0) + 0.4
        for at, (name, value) in enumerate(self.table):
            y = 1 - (above_table + ROW * at) / height
            figure.text(left, y, name, va="top")
            figure.text(left + indent / WIDTH, y, value, va="top", weight="bold")
        figure.set_label(self.title)
        figure.caption, figure.heading = " ".join(filter(None, self.notes[1:])), top
        supply_fonts(figure)
        return figure
