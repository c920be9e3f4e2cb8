"""The report's plots, as functions that give Matplotlib figures. None of them touches `pyplot`."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pedigibbs.answering.checks.findings import checked
from pedigibbs.answering.reports.fields import fields
from pedigibbs.answering.reports.figures import BLUE, INK, MUTED, ORANGE, PALETTE, panels
from pedigibbs.answering.reports.genome import inclusion, windows
from pedigibbs.answering.results.prior_draws import component_prior_draws, prior_draws
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import in_order_of_interest, main_parameters
from pedigibbs.errors import InputError, suggestion
from pedigibbs.modelling.layout import Layout
from pedigibbs.modelling.quantities.cohorts import cohort_name
from pedigibbs.sampling.runs.diagnostics import autocorrelation, varies

__all__ = [
    "correlations",
    "correlograms",
    "curves",
    "densities",
    "fields",
    "fit_checks",
    "inclusion",
    "traces",
    "trend",
    "windows",
]

_MOST_PANELS = 8
_PRIOR_DRAWS = 20_000
_FEWEST_PRIOR_DRAWS = 4000
_PRIOR_BINS = 15
_PRIOR_MARGIN = 0.25
"""The prior is drawn past the posterior by this share of the posterior's range."""
_LONGEST_LEVEL = 12
_TRACE_POINTS = 250
_TRACED_CHAINS = 4
_AUTOCORRELATION_TIMES = 4
"""A correlogram spans this many times the draws that make one effective draw."""
_SHORTEST_SPAN = 20
_LAG_POINTS = 80

_LONGEST_TRAIT = 24
_DARK_CELL = 0.55
"""A cell of the heat map with a stronger correlation is dark, and takes white text."""
_INCHES_A_CELL = 0.6
_WIDEST_HEAT_MAP = 8
_INCHES_A_LETTER = 0.075
_LABEL_PADDING = 0.25

_BAND: dict[str, Any] = {"color": BLUE, "alpha": 0.18, "linewidth": 0}
_DOTS: dict[str, Any] = {"linestyle": "", "markersize": 3}


def _chosen(run: Run, parameters: Sequence[str] | None) -> list[str]:
    for name in parameters or ():
        if name not in run.draws:
            raise InputError(f"There is no parameter {name!r}. {suggestion(name, run.draws)}")
    return list(parameters or main_parameters(run.draws))


def densities(run: Run, parameters: Sequence[str] | None = None) -> Figure:
    """Prior against posterior. A panel is marked where its posterior is a kernel estimate."""
    if parameters:
        names = list(parameters)
    else:
        new_effects = [name for name, draws in run.predictive.items() if draws.size > 1]
        names = main_parameters(run.draws) + new_effects
    figure, axes = panels(names)
    priors = _prior_draws(run)
    for panel, name in zip(axes, names, strict=True):
        found = run.density(name)
        panel.fill_between(found.grid, found.density, **_BAND)
        panel.plot(found.grid, found.density, color=BLUE, linewidth=1.4)
        if name in priors and varies(priors[name]):
            _draw_prior(panel, priors[name], found.grid)
        if found.method == "kernel":
            corner: dict[str, Any] = {"transform": panel.transAxes, "ha": "right", "va": "top"}
            panel.text(1, 0.98, "kernel", fontsize=7, color=MUTED, **corner)
        panel.set(yticks=[], ylim=(0, 1.1 * found.density.max()))
        panel.spines["left"].set_visible(False)
    return figure


def _prior_draws(run: Run) -> dict[str, np.ndarray]:
    priors = run.matrices.priors
    layout = run.layout
    count = max(_PRIOR_DRAWS // len(layout.traits), _FEWEST_PRIOR_DRAWS)
    draws = prior_draws(priors, layout, count)
    return draws | component_prior_draws(priors, layout, run.config.residuals, _PRIOR_DRAWS)


def _draw_prior(panel: Axes, draws: np.ndarray, grid: np.ndarray) -> None:
    """Draw the density of a prior's `draws`, around the `grid` of the posterior."""
    margin = _PRIOR_MARGIN * np.ptp(grid)
    low = max(grid[0] - margin, draws.min())
    high = min(grid[-1] + margin, draws.max())
    if high > low:
        edges = np.linspace(low, high, _PRIOR_BINS + 1)
        counts, _ = np.histogram(draws, edges)
        density = counts / len(draws) / np.diff(edges)
        middles = (edges[1:] + edges[:-1]) / 2
        panel.fill_between(middles, density, color=ORANGE, alpha=0.15, linewidth=0, zorder=0)
        panel.plot(middles, density, color=ORANGE, linewidth=1.2, linestyle="--", zorder=1)


def fit_checks(run: Run, trait: str | None = None) -> Figure:
    """Records against replicates, and residuals against predictions and normal quantiles.

    The figure is that of one trait, by default the first.
    """
    run = checked(run)
    if run.checks is None:
        raise InputError(
            "This run has no predictive checks. Fit it again with output.report = true."
        )
    if trait is not None and trait not in run.config.traits:
        raise InputError(f"There is no trait {trait!r}. {suggestion(trait, run.config.traits)}")
    found = next(found for found in run.checks["traits"] if trait in (None, found["trait"]))
    titles = ["Records, and replicates", "Residuals by prediction", "Residuals by normal quantile"]
    figure, (records, scatter, quantiles) = panels(titles, columns=3, height=2.1)
    edges = np.array(found["edges"])
    low, high = found["replicated"]
    records.stairs(high, edges, baseline=low, fill=True, color=ORANGE, alpha=0.3, linewidth=0)
    records.stairs(found["observed"], edges, color=BLUE, linewidth=1.4)
    records.set_ylim(bottom=0)
    levels = [level[:_LONGEST_LEVEL] for level in found["levels"]]
    if 0 < len(levels) <= _MOST_PANELS:
        records.set_xticks(range(len(levels)), levels, parse_math=False)
    dots: dict[str, Any] = _DOTS | {"color": BLUE, "marker": ".", "alpha": 0.5}
    scatter.plot(found["predicted"], found["residuals"], **dots)
    scatter.plot(*found["group_means"], color=ORANGE, linewidth=1.6)
    quantiles.axline((0, 0), slope=1, color=ORANGE, linewidth=1.2)
    quantiles.plot(found["normal_scores"], found["residuals"], **dots)
    return figure


def traces(run: Run, parameters: Sequence[str] | None = None) -> Figure:
    """The draws of the first four chains, thinned for drawing."""
    names = _chosen(run, parameters)
    figure, axes = panels(names, height=1.6)
    for panel, name in zip(axes, names, strict=True):
        draws = run.draws[name]
        count = draws.shape[1]
        shown = np.arange(0, count, math.ceil(count / _TRACE_POINTS))
        marker = "." if len(shown) == 1 else None
        style: dict[str, Any] = {"linewidth": 0.5, "alpha": 0.75, "marker": marker}
        for chain, colour in zip(draws[:_TRACED_CHAINS], PALETTE, strict=False):
            panel.plot(shown + 1, chain[shown], color=colour, **style)
    return figure


def correlograms(run: Run, parameters: Sequence[str] | None = None) -> Figure:
    """Autocorrelation by lag, averaged over chains."""
    names = _chosen(run, parameters)
    figure, axes = panels(names, height=1.5)
    per_effective = run.info["chains"] * run.info["draws"] / max(run.info["diagnostics"]["ess"], 1)
    span = max(_AUTOCORRELATION_TIMES * per_effective, _SHORTEST_SPAN)
    longest = min(span, run.info["draws"] // 2)
    lags = np.unique(np.linspace(0, longest, _LAG_POINTS).astype(int))
    for panel, name in zip(axes, names, strict=True):
        values = autocorrelation(run.draws[name])[lags]
        panel.fill_between(lags, values, **_BAND)
        panel.plot(lags, values, color=BLUE, linewidth=1.2)
        bottom = min(-0.15, np.nan_to_num(values).min() - 0.05)
        panel.set(ylim=(bottom, 1.02), yticks=[0, 0.5, 1])
    return figure


def trend(run: Run) -> Figure:
    """Each genetic effect's cohort means, with their 95% band and the BLUP values."""
    cohorts = run.info["response"]["cohorts"]["cohort"]
    if not cohorts:
        raise InputError("This run has no cohorts. Name a column in [response], and fit again.")
    effects = run.layout.effects(run.layout.genetic)[:_MOST_PANELS]
    figure, axes = panels(effects, columns=2, height=2.7)
    table = run.response.set_index("parameter")
    for panel, effect in zip(axes, effects, strict=True):
        rows = table.loc[[cohort_name(effect, cohort) for cohort in cohorts]]
        panel.axhline(0, color=MUTED, linewidth=0.6)
        panel.fill_between(cohorts, rows["hdi_low"], rows["hdi_high"], **_BAND)
        panel.plot(cohorts, rows["mean"], color=BLUE, linewidth=1.6, label="posterior mean")
        panel.plot(cohorts, rows["blup"], color=ORANGE, marker="o", label="BLUP", **_DOTS)
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes[0].legend(frameon=False, fontsize=8, loc="upper left")
    return figure


def curves(run: Run) -> Figure:
    """Heritabilities and variances along the covariates of the slopes, with their 95% bands."""
    if run.curves is None:
        raise InputError("This run has no random slopes. Give a trait `slopes`, and fit again.")
    by_curve = run.curves.groupby(["parameter", "covariate"], sort=False)
    tables = {(name, covariate): rows for (name, covariate), rows in by_curve}
    names = in_order_of_interest([name for name, _ in tables if not name.startswith("share(")])
    ordered = [
        (parameter, covariate)
        for name in names
        for parameter, covariate in tables
        if parameter == name
    ]
    shown = ordered[: 2 * _MOST_PANELS]
    figure, axes = panels([f"{name} by {covariate}" for name, covariate in shown])
    for panel, key in zip(axes, shown, strict=True):
        rows = tables[key]
        panel.fill_between(rows["value"], rows["hdi_low"], rows["hdi_high"], **_BAND)
        panel.plot(rows["value"], rows["mean"], color=BLUE, linewidth=1.6)
        panel.set_ylim(bottom=0)
    return figure


def correlations(run: Run) -> Figure:
    """A heat map of the traits, with heritabilities on the diagonal.

    Genetic correlations are below it, and residual ones above. A correlation whose 95% interval
    leaves out zero is in bold.
    """
    layout = run.layout
    size = len(layout.traits)
    if size < 2:
        raise InputError("This run has one trait, and so no correlations between traits.")
    cells = run.summary.set_index("parameter").reindex(_cell_names(layout))
    means = np.reshape(cells["mean"], (size, size))
    clear = np.reshape(cells["hdi_low"] * cells["hdi_high"] > 0, (size, size))

    labels = [_shortened(trait) for trait in layout.traits]
    margin = _LABEL_PADDING + _INCHES_A_LETTER * max(map(len, labels))
    side = min(_INCHES_A_CELL * size, _WIDEST_HEAT_MAP) + margin
    figure = Figure(figsize=(side, side))
    extent = 0.99 - margin / side
    panel = figure.add_axes((margin / side, 0.01, extent, extent))
    off_diagonal = np.where(np.eye(size), np.nan, means)
    panel.pcolormesh(off_diagonal, cmap="RdBu", vmin=-1, vmax=1, edgecolors="white")
    for at in range(size):
        corner = (at + 0.04, at + 0.04)
        panel.add_patch(Rectangle(corner, 0.92, 0.92, fill=False, edgecolor=INK, linewidth=0.8))
    for (row, column), mean in np.ndenumerate(means):
        if np.isfinite(mean):
            style: dict[str, Any] = {
                "fontsize": min(9, 130 / size),
                "color": "white" if abs(mean) > _DARK_CELL and row != column else INK,
                "fontweight": "bold" if clear[row, column] and row != column else "normal",
            }
            panel.text(column + 0.5, row + 0.5, f"{mean:z.2f}", ha="center", va="center", **style)
    panel.set_xticks(np.arange(size) + 0.5, labels, rotation=90, parse_math=False)
    panel.set_yticks(np.arange(size) + 0.5, labels, parse_math=False)
    panel.tick_params(labeltop=True, labelbottom=False, length=0, labelsize=9, labelcolor=INK)
    panel.invert_yaxis()
    panel.spines[:].set_visible(False)
    return figure


def _cell_names(layout: Layout) -> list[str]:
    """The parameter in each cell of the heat map, row by row."""
    traits = layout.traits
    suffix = layout.matrices[layout.residuals[0]].suffix
    genetic = {
        layout.matrices[layout.genetic].traits[row]: layout.effects(layout.genetic)[row]
        for row in layout.additive_rows()
    }
    names = []
    for row, column in np.ndindex(len(traits), len(traits)):
        if row > column:
            names.append(f"cor({genetic.get(column)},{genetic.get(row)})")
        elif row == column:
            names.append(f"h2({traits[row]}){suffix}")
        else:
            names.append(f"cor(residual.{traits[row]},residual.{traits[column]}){suffix}")
    return names


def _shortened(trait: str) -> str:
    return trait if len(trait) <= _LONGEST_TRAIT else f"{trait[: _LONGEST_TRAIT - 1]}…"
