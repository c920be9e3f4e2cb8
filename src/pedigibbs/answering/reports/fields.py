"""A map of each autoregressive term's effects."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pedigibbs.answering.reports.figures import BLUE, panels
from pedigibbs.answering.results.run import Run
from pedigibbs.errors import InputError
from pedigibbs.modelling.components.relationships.places import Places

_MOST_PANELS = 12


def has_fields(run: Run) -> bool:
    """Whether a term's levels are places."""
    return any(settings.autoregressive for settings in run.config.relationships.values())


def fields(run: Run) -> Figure:
    """Each autoregressive term's mean effects on each trait, along its line or on its grid."""
    if not has_fields(run):
        raise InputError("This run has no autoregressive term.")
    directions = {
        name: settings.autoregressive for name, settings in run.config.relationships.items()
    }
    by_effect = run.effects.groupby(["effect", "trait"], sort=False)
    shown = {}
    for (term, trait), rows in by_effect:
        if along := directions.get(str(term)):
            fields, numbers = Places.of(rows["level"].to_numpy(), len(along))
            for field in pd.unique(fields)[:_MOST_PANELS]:
                inside = fields == field
                shown[f"{term}.{trait} {field}".strip()] = along, numbers[inside], rows[inside]
    titles = list(shown)[:_MOST_PANELS]
    figure, axes = panels(titles, columns=3, height=2.8, footer=0.2, left=0.7)
    for panel, title in zip(axes, titles, strict=True):
        (*upward, across), places, rows = shown[title]
        means = rows["mean"].to_numpy()
        panel.set_xlabel(across, fontsize=8, parse_math=False)
        if upward:
            panel.set_ylabel(upward[0], fontsize=8, parse_math=False)
            _draw_grid(figure, panel, places, means)
        else:
            panel.errorbar(places[:, 0], means, rows["sd"], color=BLUE, linewidth=1)
    return figure


def _draw_grid(figure: Figure, panel: Axes, places: np.ndarray, means: np.ndarray) -> None:
    first, last = places.min(axis=0), places.max(axis=0)
    grid = np.full(last - first + 1, np.nan)
    grid[tuple((places - first).T)] = means
    reach = np.abs(means).max()
    edges = first[1] - 0.5, last[1] + 0.5, first[0] - 0.5, last[0] + 0.5
    image = panel.imshow(
        grid, "RdBu", vmin=-reach, vmax=reach, origin="lower", aspect="auto", extent=edges
    )
    figure.colorbar(image, ax=panel).ax.tick_params(labelsize=7)
