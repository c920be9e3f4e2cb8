"""The variance that each window of the genome explains."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pedigibbs.answering.reports.figures import BLUE, MUTED, panels
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError

_MOST_PANELS = 6
_MOST_LABELS = 40


def windows(run: Run) -> Figure:
    """Each window's percentage of the markers' variance, chromosome after chromosome."""
    if run.windows is None:
        raise InputError("This run has no windows, since it had no genotypes.")
    shown = list(run.windows.groupby(["role", "trait"], sort=False))[:_MOST_PANELS]
    titles = [f"{role}.{trait}" for (role, trait), _ in shown]
    figure, axes = panels(titles, columns=min(len(shown), 2), height=2.4, footer=0.2)
    for panel, (_, rows) in zip(axes, shown, strict=True):
        numbers, names = pd.factorize(rows["chromosome"].fillna(""))
        order = np.lexsort((rows["start"], numbers))
        colours = np.where(numbers[order] % 2, MUTED, BLUE)
        panel.scatter(
            np.arange(len(rows)), 100 * rows["share"].iloc[order], s=4, c=colours, linewidths=0
        )
        if len(names) <= _MOST_LABELS:
            sizes = np.bincount(numbers)
            panel.set_xticks(sizes.cumsum() - sizes / 2, names, fontsize=6, parse_math=False)
        panel.set_xlabel("chromosome", fontsize=8)
        panel.set_ylabel("% of variance", fontsize=8)
    return figure
