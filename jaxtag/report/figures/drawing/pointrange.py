"""Values with their intervals along one key: the chart behind most figures.

A frame for it holds keys, `_y` and `_mark`, and may hold `_low`, `_high` and `_truth`.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from jaxtag.inference.summary.numerals import decimals, numeral
from jaxtag.report.figures.drawing.figure import (
    LETTERS,
    Block,
    FigureSpec,
    Panel,
    columns_for,
    number_ticks,
)
from jaxtag.report.figures.drawing.scales import Limits, XAxis, limits_of, placed, x_axis
from jaxtag.report.figures.drawing.style import INK, MARKS, PALE, RULE, SLATE
from jaxtag.report.figures.view import MAX_PANELS, Roles, groups, is_number
from jaxtag.report.wording import axis, described, shortened, wrapped

#: With more lines than this in one colour, only the points are drawn.
MAX_LINES = 12
#: The symbols of what is drawn behind a chart's values, and one name for more than there are.
FAINT_SHAPES, OTHERS = "osv<>", "each model"


def _spread_constants(frame: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Repeat a constant at each x, such as each year, where other rows vary along x."""
    lacking = frame[roles.x].isna().all(axis=1)
    if lacking.all() or not lacking.any():
        return frame
    frame = frame.assign(_at=range(len(frame)))
    finer, constants = frame[~lacking], frame[lacking].drop(columns=roles.x)
    shared = [
        name
        for name in dict.fromkeys([*roles.panels, *roles.rest])
        if constants[name].isin(finer[name].dropna()).all()
    ]
    levels = finer[[*roles.x, *shared]].drop_duplicates()
    spread = constants.merge(levels, how="left" if shared else "cross", on=shared or None)
    return pd.concat([finer, spread]).sort_values("_at", kind="stable")


@dataclass
class PointRange:
    frame: pd.DataFrame
    roles: Roles
    label: str
    lines: bool = True
    bands: bool = False
    #: A level to draw across each panel, and what it is.
    rule: tuple[float, str] | None = None
    limits: Limits | None = None
    from_zero: bool = False
    x_label: str = ""
    title: str = ""
    #: Whether it is the figure's main chart, which has a tall row to itself.
    large: bool = False
    #: Further columns to draw faintly behind the values, and what each of them is.
    behind: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        frame = _spread_constants(self.frame, self.roles) if self.lines else self.frame
        frame = frame.reset_index(drop=True)
        absent = (name for name in ("_low", "_high", "_truth") if name not in frame)
        self.frame = frame = frame.assign(**dict.fromkeys(absent, np.nan))
        self.x_axis: XAxis = x_axis(frame, self.roles.x)
        frame["_x"] = self.x_axis.positions
        by_size = any(is_number(frame[name]) for name in self.roles.colour)
        self.series = groups(frame, self.roles.colour, ascending=by_size)
        frame["_series"] = 0
        for at, (_, rows) in enumerate(self.series):
            frame.loc[rows.index, "_series"] = at

    @cached_property
    def _limits(self) -> Limits:
        include = [*self.frame["_truth"].unique(), *(self.rule or ())[:1]]
        ends, values = self.frame[["_low", "_high"]], self.frame[["_y", *self.behind]]
        from_zero = self.from_zero and not (values.join(ends).astype(float) < 0).any(axis=None)
        low, high = limits_of(values, ends, [*include, *[0] * from_zero])
        return self.limits or (0.0 if from_zero else low, high)

    @property
    def as_text(self) -> tuple[str, str]:
        """A chart of one point, as a name and a value."""
        (row,) = self.frame.to_dict("records")
        places = decimals([row["_y"] or row["_high"]])
        text = "" if row["_mark"] in ("failed", "not_identified") else numeral(row["_y"], places)
        if not pd.isna(row["_low"]) and not pd.isna(row["_high"]):
            text += f" ({numeral(row['_low'], places)} to {numeral(row['_high'], places)})"
        asides = [MARKS[row["_mark"]].meaning]
        asides += [] if pd.isna(row["_truth"]) else [f"truth {numeral(row['_truth'], places)}"]
        keys = described({key: row[key] for key in self.roles.x})
        name = ", ".join(filter(None, [self.title, self.label.replace("\n", " "), keys]))
        return shortened(name, 70), ", ".join(filter(None, [text, *asides]))

    @cached_property
    def _dodge_width(self) -> float:
        """The width over which series are dodged sideways: 0 if no two share an x."""
        if self.frame.groupby("_x")["_series"].nunique().max() < 2:
            return 0.0
        if self.x_axis.log:
            return 0.3
        step = self.x_axis.step
        return step if step == 1 else min(step, 0.15 * np.ptp(self.frame["_x"]))

    @property
    def width(self) -> float:
        """Its share of a row that is 3 wide."""
        points = self.frame["_x"].nunique()
        if self.large or points > 24 or points * len(self.series) > 40:
            return 3
        if points == 1:
            return 0.75
        return 1 if self.frame.groupby(["_x", "_series"]).ngroups <= 5 else 1.5

    def facets(self) -> list[tuple[str, pd.DataFrame]]:
        found = groups(self.frame, self.roles.panels, ascending=self.roles.panels != ["scenario"])
        titled = [(described(level), rows) for level, rows in found]
        if len(titled) > 2 * MAX_PANELS:
            others = [rows for _, rows in titled[2 * MAX_PANELS - 1 :]]
            titled[2 * MAX_PANELS - 1 :] = [(f"the other {len(others):,}", pd.concat(others))]
        return titled

    def _draw_series(
        self, figure: FigureSpec, ax: Axes, rows: pd.DataFrame, at: int, colour: Any
    ) -> None:
        rows = rows.sort_values("_x", kind="stable")
        runs = [own for _, own in groups(rows, self.roles.rest) if len(own) > 1]
        joined = self.lines and self.x_axis.ordered and 0 < len(runs) <= MAX_LINES
        joined = joined and not any(own["_x"].duplicated().any() for own in runs)
        banded = joined and self.bands and len(runs) == 1
        # Series stand a little apart, so that their intervals do not hide one another.
        shift = 0.0 if banded else (at - (len(self.series) - 1) / 2) * 0.5 / len(self.series)
        shift *= self._dodge_width

        def x(own: pd.DataFrame) -> pd.Series:
            return own["_x"] * np.exp(shift) if self.x_axis.log else own["_x"] + shift

        low, high = self._limits
        ends = rows[["_low", "_high"]].astype(float).clip(2 * low - high, 2 * high - low)
        crowded = len(self.frame) > 60
        if banded:
            band: Any = {"color": colour, "alpha": min(0.2, 0.5 / len(self.series)), "lw": 0}
            ax.fill_between(x(rows), ends["_low"], ends["_high"], gid="band", **band)
        else:
            look: Any = {"color": colour, "lw": 0.9 if crowded else 1.3, "gid": "intervals"}
            ax.vlines(x(rows), ends["_low"], ends["_high"], alpha=0.6, **look)
        if not banded:
            cut = (rows["_high"].astype(float) > high) & (rows["_y"].astype(float) < high)
            figure.points(ax, x(rows)[cut], [high] * cut.sum(), ["goes_on"] * cut.sum(), colour)
        for nth, (column, meaning) in enumerate(self.behind.items()):
            shape = FAINT_SHAPES[nth % len(FAINT_SHAPES)] if meaning != OTHERS else "."
            look = {"marker": shape, "markersize": 4, "markerfacecolor": "none", "lw": 0.7}
            look = figure.add_legend(meaning, color=PALE, **look)
            # Among several series, each one's own colour says whose they are.
            look = look | ({"color": colour, "alpha": 0.35} if len(self.series) > 1 else {})
            for own in runs if joined else [rows]:
                style = "-" if joined else "none"
                ax.plot(x(own), own[column].astype(float), gid=column, ls=style, zorder=1.5, **look)
        if joined:
            paths = [np.column_stack([x(own), own["_y"].astype(float)]) for own in runs]
            faint = 1.0 if banded or self.behind else 0.45
            ax.add_collection(LineCollection(paths, colors=[colour], alpha=faint), autolim=False)
        if rows["_truth"].notna().any():
            length = 5 if crowded else 11
            look = figure.add_legend("truth", marker="_", markersize=length, ls="none", color=INK)
            ax.plot(x(rows), rows["_truth"], zorder=5, gid="truth", **look)
        y, marks = placed(rows["_y"], rows["_mark"], self._limits)
        size = 2 if len(self.frame) > 600 else 3.4 if crowded else 4.5
        figure.points(ax, x(rows), y, marks, colour, size)

    def draw(self, figure: FigureSpec, rows: pd.DataFrame, letters: int, ax: Axes) -> None:
        colours = figure.colours([level for level, _ in self.series])
        for at, own in rows.groupby("_series"):
            self._draw_series(figure, ax, own, at, colours[at])
        if self.rule:
            level, meaning = self.rule
            ax.axhline(level, **(figure.add_legend(meaning, **RULE) if meaning else RULE))
        letters = figure.letters(letters)
        self.x_axis.apply(ax, letters)
        number_ticks(ax.yaxis)
        names = (axis(name, figure.built_in) for name in self.roles.x)
        x_label = wrapped(self.x_label or " / ".join(names), max(letters, 22))
        ax.set(ylim=self._limits, ylabel=self.label, xlabel=x_label)
        if not self.roles.x:
            ax.set_xticks([])
        if self.frame[["_y", "_truth"]].isna().all(axis=None):
            ax.set_yticks([])


def add_charts(figure: FigureSpec, charts: Iterable[PointRange]) -> None:
    """A large chart, or one with several panels, gets a block of its own. The others share rows.

    A single point is no chart, and goes in the figure's table.
    """
    singles = []
    charts = list(charts)
    figure.table += [chart.as_text for chart in charts if len(chart.frame) == 1]
    charts = [chart for chart in charts if len(chart.frame) > 1]
    # A key that has colours in one chart keeps them where it is on the x axis of another. Charts
    # with no such key are grey.
    if coloured := [chart.roles.colour for chart in charts if chart.roles.colour]:
        figure.plain = SLATE
        charts = [
            replace(chart, roles=chart.roles._replace(colour=chart.roles.x))
            if not chart.roles.colour and chart.roles.x in coloured and len(chart.x_axis.names) > 1
            else chart
            for chart in charts
        ]
    # Long names under an axis need room of their own.
    slanted = 0.035 * max((len(name) for c in charts for name in c.x_axis.names), default=0)
    for chart in charts:
        facets = chart.facets()
        if len(facets) == 1:
            letters = LETTERS if len(charts) == 1 else int(LETTERS * chart.width / 3) - 6
            draw = partial(chart.draw, figure, chart.frame, letters)
            is_slight = chart.width <= 0.75 or (len(chart.frame) <= 3 and chart.x_axis.names)
            width = 3 if len(charts) == 1 and not is_slight else chart.width
            panel = Panel(draw, facets[0][0] or chart.title, width)
            if chart.large:
                figure.add_singles([panel], 3.3 + slanted)
            else:
                singles.append(panel)
            continue
        columns = columns_for(len(facets), 5 if len(facets) > 8 else 4)
        panels = [
            Panel(
                partial(chart.draw, figure, rows, LETTERS // columns),
                ", ".join(filter(None, [chart.title, title])),
            )
            for title, rows in facets
        ]
        height = (1.65 if len(facets) > 6 else 2.3) + slanted / ceil(len(facets) / columns)
        figure.blocks.append(Block(panels, columns, height, shared=True))
    figure.add_singles(
        singles, (3.4 if len(charts) == 1 and len(charts[0].frame) > 3 else 2.4) + slanted
    )
