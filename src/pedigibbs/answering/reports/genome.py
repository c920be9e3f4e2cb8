"""The variance that each window of the genome explains."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pedigibbs.answering.reports.figures import BLUE, MUTED, ORANGE, panels
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError

_MOST_PANELS = 6
_MOST_LABELS = 40
_MOST_DOTS = 4000
"""More are drawn as one picture, so that the page stays small."""


def inclusion(run: Run) -> Figure:
    """Each marker's probability of an effect under a mixture, with credible sets marked."""
    if run.markers is None or "inclusion" not in run.markers:
        raise InputError("This run has no probabilities of inclusion, since it had no mixture.")
    markers = run.markers.assign(start=run.markers["position"], value=run.markers["inclusion"])
    if run.loci is not None:
        keys = ["trait", "role", "marker"]
        markers["marked"] = markers.set_index(keys).index.isin(run.loci.set_index(keys).index)
    return _along_the_genome(markers, "probability of an effect")


def windows(run: Run) -> Figure:
    """Each window's percentage of the markers' variance, chromosome after chromosome."""
    if run.windows is None:
        raise InputError("This run has no windows, since it had no genotypes.")
    return _along_the_genome(run.windows.assign(value=100 * run.windows["share"]), "% of variance")


def _along_the_genome(table: pd.DataFrame, meaning: str) -> Figure:
    """The `value` of each row at its `start`, with any that are `marked` in their own colour."""
    shown = list(table.groupby(["role", "trait"], sort=False))[:_MOST_PANELS]
    titles = [f"{role}.{trait}" for (role, trait), _ in shown]
    figure, axes = panels(titles, columns=min(len(shown), 2), height=2.4, footer=0.2)
    for panel, (_, rows) in zip(axes, shown, strict=True):
        numbers, names = pd.factorize(rows["chromosome"].fillna(""))
        order = np.lexsort((rows["start"], numbers))
        colours = np.where(numbers[order] % 2, MUTED, BLUE)
        if "marked" in rows:
            colours = np.where(rows["marked"].iloc[order], ORANGE, colours)
        values = rows["value"].to_numpy()[order]
        panel.scatter(
            np.arange(len(rows)),
            values,
            s=4,
            c=colours,
            linewidths=0,
            rasterized=len(rows) > _MOST_DOTS,
        )
        if len(names) <= _MOST_LABELS:
            sizes = np.bincount(numbers)
            panel.set_xticks(sizes.cumsum() - sizes / 2, names, fontsize=6, parse_math=False)
        panel.set_xlabel("chromosome" if any(names) else "in the order of the file", fontsize=8)
        panel.set_ylabel(meaning, fontsize=8)
    return figure
