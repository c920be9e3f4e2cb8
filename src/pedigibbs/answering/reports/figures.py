"""The colours and the grid of panels that all figures share."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

INK = "#1f2933"
MUTED = "#8793a1"
BLUE = "#1d5fa8"
ORANGE = "#c8611a"
PALETTE = (BLUE, ORANGE, "#2b8a5e", "#8d4fa8", "#b3364b", "#1790a3", "#8a7a1c", "#5a6673")

# These sizes are in inches.
_PAGE_WIDTH = 10
_WIDEST_PANEL = 5
_RIGHT_MARGIN = 0.15
_TOP_AND_BOTTOM_MARGIN = 0.3
_GAP_BETWEEN_ROWS = 0.68

_GAP_A_COLUMN = 0.06
"""The gap between panels is this share of their width, times the number of columns."""
_LETTERS_AN_INCH = 128
"""About so many letters of a title fit in an inch, at a size of 1 point."""
_CELL_OVER_PANEL = 1.13
"""A cell of the grid is about this much wider than the panel in it."""
_TITLE_POINTS = (6, 9)


def panels(
    titles: Sequence[str],
    columns: int = 4,
    height: float = 1.85,
    footer: float = 0,
    left: float = 0.55,
) -> tuple[Figure, list[Axes]]:
    """A grid of plain axes.

    Sizes are in inches, and are fixed, since automatic layout would double the time to draw.
    """
    columns = min(columns, max(len(titles), 1))
    rows = max(math.ceil(len(titles) / columns), 1)
    width = min(_PAGE_WIDTH, _WIDEST_PANEL * columns)
    total_height = rows * height + footer
    figure = Figure(figsize=(width, total_height))
    grid = figure.add_gridspec(
        rows,
        columns,
        hspace=_GAP_BETWEEN_ROWS / (height - _GAP_BETWEEN_ROWS),
        wspace=_GAP_A_COLUMN * columns,
        left=left / width,
        right=1 - _RIGHT_MARGIN / width,
        top=1 - _TOP_AND_BOTTOM_MARGIN / total_height,
        bottom=(_TOP_AND_BOTTOM_MARGIN + footer) / total_height,
    )
    axes = [figure.add_subplot(grid[index]) for index in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        fitting = _LETTERS_AN_INCH * width / columns / max(len(title), 1) / _CELL_OVER_PANEL
        size = float(np.clip(fitting, *_TITLE_POINTS))
        panel.set_title(title, loc="left", y=1.02, fontsize=size, color=INK, parse_math=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines[["left", "bottom"]].set_color(MUTED)
        panel.tick_params(labelsize=8, length=2.5, color=MUTED, labelcolor=INK)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
            axis.get_offset_text().set_fontsize(7)
    return figure, axes
