"""A sweep's results as tidy tables, and its report."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pedigibbs.answering.results.summary import LAGS, in_order_of_interest
from pedigibbs.answering.sweeps.design import Design
from pedigibbs.answering.sweeps.tasks import failure_path, result_path
from pedigibbs.sampling.runs.files import read_json

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ESTIMATES = ("truth", "mean", "sd", "hdi_low", "hdi_high", "mcse_mean", "ess_bulk", "rhat")
_LAGS = [f"lag_{lag}" for lag in LAGS]
_MOST_PARAMETERS = 6
_MOST_FAILURES = 100
_SHOWN = ("replicates", "converged", "truth", "mean", "bias", "spread", "sd", "coverage")
_SHOWN_LAGS = ("lag_10", "lag_200")
_NOMINAL_COVERAGE = 0.95
_PANELS_A_ROW = 3
_LONGEST_LABEL = 28

# These sizes are in inches.
_LABEL_PADDING = 0.3
_LETTER_WIDTH = 0.07
_WIDEST_MARGIN = 4
_EMPTY_PANEL_HEIGHT = 0.9
_ROW_HEIGHT = 0.22


@dataclass(frozen=True, repr=False)
class SweepResult:
    """The result of `sweep`. Each table starts with the keys of the grid, and then `analysis`.

    Attributes:
        summary: A row for each parameter, with its bias, spread, coverage and autocorrelations
            over the replicates.
        estimates: A row for each parameter of each replicate.
        failures: A row for each analysis of a replicate that failed, with its cause.
    """

    summary: pd.DataFrame
    estimates: pd.DataFrame
    failures: pd.DataFrame


def gather(design: Design, root: Path, notes: list[str]) -> SweepResult:
    """Read every task's results. The warnings of each analysis are appended to `notes`."""
    keys = [*design.sweep.grid, "analysis"]
    order = list(design.sweep.analyses)
    entries = [(task, name) for task in design.tasks() for name in task.analyses]
    entries.sort(key=lambda entry: (entry[0].cell, order.index(entry[1])))
    rows = []
    failures = []
    for task, name in entries:
        settings = {
            key: value if isinstance(value, str | int | float) else json.dumps(value)
            for key, value in design.cells[task.cell].items()
        }
        place = settings | {"analysis": name, "replicate": task.replicate + 1}
        if result_path(root, task, name).exists():
            result = read_json(result_path(root, task, name))
            notes += result["notes"]
            shared = place | {"converged": result["converged"]}
            for cells in zip(*result["table"].values(), strict=True):
                rows.append(dict(zip(result["table"], cells, strict=True)) | shared)
        else:
            failures.append(place | read_json(failure_path(root, task, name)))
    columns = [*keys, "replicate", "parameter", *_ESTIMATES, *_LAGS, "converged"]
    types = dict.fromkeys([*_ESTIMATES, *_LAGS], float)
    estimates = pd.DataFrame(rows, columns=columns).astype(types)
    return SweepResult(
        summary=_summarise(estimates, keys),
        estimates=estimates,
        failures=pd.DataFrame(failures, columns=[*keys, "replicate", "cause"]),
    )


def _summarise(estimates: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Compare each parameter's estimates with the truth, over the replicates."""
    truth = estimates["truth"]
    low = estimates["hdi_low"]
    high = estimates["hdi_high"]
    covered = ((low <= truth) & (truth <= high)).astype(float).where(truth.notna() & low.notna())
    compared = estimates.assign(error=estimates["mean"] - truth, covered=covered)
    summary = compared.groupby([*keys, "parameter"], sort=False).agg(
        replicates=("mean", "size"),
        converged=("converged", "sum"),
        truth=("truth", "mean"),
        mean=("mean", "mean"),
        bias=("error", "mean"),
        spread=("mean", "std"),
        rmse=("error", lambda errors: (errors**2).mean() ** 0.5),
        sd=("sd", "mean"),
        coverage=("covered", "mean"),
        ess_bulk=("ess_bulk", "mean"),
        **{lag: (lag, "mean") for lag in _LAGS},
    )
    return summary.reset_index()


def render(result: SweepResult) -> str:
    """The sweep's `report.html`."""
    from pedigibbs.answering.reports.pages import page

    summary = result.summary.round(dict.fromkeys(_LAGS, 2))
    keys = list(summary.columns[: summary.columns.get_loc("parameter")])
    names = in_order_of_interest(list(summary["parameter"].unique()))[:_MOST_PARAMETERS]
    tables = {}
    for name in names:
        rows = summary.loc[summary["parameter"] == name, [*keys, *_SHOWN, *_SHOWN_LAGS]]
        tables[name] = rows.dropna(axis=1, how="all").to_dict("records")
    fits = result.estimates.drop_duplicates([*keys, "replicate"])
    has_coverage = names and summary["coverage"].notna().any()
    return page(
        "sweep.html",
        title="Sweep",
        finished=len(fits),
        wanted=len(fits) + len(result.failures),
        unconverged=int((fits["converged"] == 0).sum()),
        failures=result.failures.head(_MOST_FAILURES).to_dict("records"),
        estimates=_plot(result, keys, names, coverage=False) if names else None,
        coverage=_plot(result, keys, names, coverage=True) if has_coverage else None,
        tables=tables,
    )


def _plot(result: SweepResult, keys: list[str], names: list[str], coverage: bool) -> "Figure":
    """A panel for each parameter, and a row in it for each analysis of each cell."""
    from pedigibbs.answering.reports.figures import ORANGE, panels

    distinct = result.summary[keys].drop_duplicates()
    groups: list[Any] = list(distinct.itertuples(index=False, name=None))
    labels = [" · ".join(map(_brief, group)) for group in groups]
    left = min(_LABEL_PADDING + _LETTER_WIDTH * max(map(len, labels)), _WIDEST_MARGIN)
    height = _EMPTY_PANEL_HEIGHT + _ROW_HEIGHT * len(groups)
    figure, axes = panels(names, columns=_PANELS_A_ROW, height=height, left=left)
    for index, (panel, name) in enumerate(zip(axes, names, strict=True)):
        replicates = result.estimates[result.estimates["parameter"] == name].groupby(keys)["mean"]
        for row in result.summary[result.summary["parameter"] == name].to_dict("records"):
            group = tuple(row[key] for key in keys)
            level = groups.index(group)
            if coverage:
                _draw_coverage(panel, level, row["coverage"], row["replicates"])
            else:
                _draw_estimates(panel, level, replicates.get_group(group), row["mean"])
            aim = _NOMINAL_COVERAGE if coverage else row["truth"]
            panel.vlines(aim, level - 0.5, level + 0.5, color=ORANGE, linestyle="--", linewidth=1)
        shown = labels if index % _PANELS_A_ROW == 0 else [""] * len(groups)
        panel.set_yticks(range(len(groups)), shown, parse_math=False)
        panel.set_ylim(len(groups) - 0.5, -0.5)
    return figure


def _draw_coverage(panel: "Axes", level: int, coverage: float, replicates: int) -> None:
    """Draw the share of intervals that cover the truth, with Wilson's interval for it."""
    from scipy.stats import binomtest

    from pedigibbs.answering.reports.figures import BLUE

    panel.plot(coverage, level, "o", color=BLUE, markersize=4)
    if np.isfinite(coverage):
        test = binomtest(round(coverage * replicates), replicates)
        low, high = test.proportion_ci(method="wilson")
        panel.hlines(level, low, high, color=BLUE, linewidth=1)


def _draw_estimates(panel: "Axes", level: int, estimates: pd.Series, mean: float) -> None:
    """Draw a dot for each replicate, and a bar at their mean."""
    from pedigibbs.answering.reports.figures import BLUE, INK

    staggered = level + np.linspace(-0.2, 0.2, len(estimates))
    panel.plot(estimates, staggered, ".", color=BLUE, alpha=0.45, markersize=4)
    panel.vlines(mean, level - 0.35, level + 0.35, color=INK, linewidth=1.6)


def _brief(setting: Any) -> str:
    """A setting of the grid as a label: a file by its name, and a table without its punctuation."""
    text = re.sub(r'[{}":]', "", Path(str(setting)).name)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"
