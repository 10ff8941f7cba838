"""Read back what a figure shows."""

import numpy as np
from matplotlib.text import Text


def points(ax, gid="ok"):
    own = [line.get_xydata() for line in ax.lines if line.get_gid() == gid]
    return np.concatenate(own) if own else np.empty((0, 2))


def bars(ax):
    """A row of lower and upper ends for each interval."""
    own = (each for each in ax.collections if each.get_gid() == "intervals")
    return np.array([ends[:, 1] for each in own for ends in each.get_segments() if len(ends)])


def band(ax, x):
    (own,) = (each for each in ax.collections if each.get_gid() == "band")
    corners = own.get_paths()[0].vertices
    return np.unique(corners[corners[:, 0] == x, 1])


def texts(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def title(ax):
    return ax.get_title(loc="left")
