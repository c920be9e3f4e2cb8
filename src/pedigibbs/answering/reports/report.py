"""`report.html`. Its size does not grow with the number of animals or draws."""

import numpy as np

from pedigibbs.answering.checks.findings import misfits
from pedigibbs.answering.reports import plots, tables
from pedigibbs.answering.reports.fields import has_fields
from pedigibbs.answering.reports.methods import methods
from pedigibbs.answering.reports.pages import page
from pedigibbs.answering.reports.tables import (
    BEST_ANIMALS,
    MEANINGS,
    MOST_CARDS,
    MOST_ROWS,
    Row,
    in_words,
)
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import main_parameters, shortest_intervals
from pedigibbs.registry import FAMILIES
from pedigibbs.sampling.runs.diagnostics import LEAST_DRAWS, RHAT_LIMIT

_FEWEST_IN_A_HEAT_MAP = 4
_MOST_CHECKED_TRAITS = 12


def render(run: Run) -> str:
    traits = run.config.traits
    many = len(traits) >= _FEWEST_IN_A_HEAT_MAP
    rows = {row["parameter"]: in_words(row) for row in run.summary.to_dict("records")}
    listed = [row for name, row in rows.items() if not name.startswith("cohort_mean(")]
    shown = listed
    if many:  # The heat map takes the place of these rows.
        shown = [row for row in listed if not row["parameter"].startswith(("cov(", "cor("))]
    response = [in_words(row) for row in run.response.to_dict("records")]
    main = main_parameters(run.draws)
    has_traces = main and run.info["draws"] >= LEAST_DRAWS
    fixed, unlisted_levels = _fixed_effects(run)
    return page(
        "run.html",
        title=", ".join(traits),
        run=run,
        info=run.info,
        target=run.config.sampler.target_ess,
        rhat_limit=RHAT_LIMIT,
        cards=[rows[name] for name in main if name in rows][:MOST_CARDS],
        estimates=shown[:MOST_ROWS],
        unlisted=len(listed) - len(shown[:MOST_ROWS]),
        correlations=plots.correlations(run) if many else None,
        g_matrix=run.g_matrix.to_dict("records") if many or run.config.g_matrix.gradient else [],
        densities=plots.densities(run) if main else None,
        traces=plots.traces(run) if has_traces else None,
        correlograms=plots.correlograms(run) if has_traces else None,
        curves=None if run.curves is None else plots.curves(run),
        record_count=sum(run.layout.matrices[index].levels for index in run.layout.residuals),
        fields=plots.fields(run) if has_fields(run) else None,
        windows=None if run.windows is None else plots.windows(run),
        inclusion=None if run.loci is None else plots.inclusion(run),
        loci=[] if run.loci is None else run.loci[:MOST_ROWS].to_dict("records"),
        loadings=[] if run.loadings is None else run.loadings[:MOST_ROWS].to_dict("records"),
        trend=plots.trend(run) if response else None,
        response=[row for row in response if row["meaning"] in MEANINGS.values()],
        latent=[name for name, trait in traits.items() if not FAMILIES[trait.family].continuous],
        rankings=tables.rankings(run.breeding_values),
        means=tables.mean_tables(run.means),
        fixed=fixed,
        unlisted_levels=unlisted_levels,
        checked=_checked(run),
        methods=methods(run),
        outliers=_outliers(run),
    )


def render_unfinished(run: Run) -> str:
    """The page of a run that has not finished: its slowest parameters, and its estimates so far."""
    slowest = run.slowest
    return page(
        "unfinished.html",
        title=", ".join(run.config.traits),
        run=run,
        info=run.info,
        target=run.config.sampler.target_ess,
        rhat_limit=RHAT_LIMIT,
        slowest=slowest.to_dict("records"),
        traces=plots.traces(run, slowest["parameter"].tolist()) if len(slowest) else None,
        estimates=run.summary[:MOST_ROWS].to_dict("records"),
    )


def _fixed_effects(run: Run) -> tuple[list[Row], int]:
    """`fixed_effects`, with intervals from the draws where those are kept."""
    rows, unlisted = tables.fixed_effects(run.effects, run.layout)
    for row in rows:
        label = f"{row['effect']}.{row['trait']}" + (f"[{row['level']}]" if row["level"] else "")
        if row["sd"] and label in run.draws:
            (row["low"],), (row["high"],) = shortest_intervals(
                np.sort(run.draws[label], None)[None]
            )
    return rows, unlisted


def _outliers(run: Run) -> list[Row]:
    if run.weights is None or "weight" not in run.weights:
        return []
    return run.weights.nsmallest(BEST_ANIMALS, "weight").to_dict("records")


def _checked(run: Run) -> list[Row]:
    """Each trait's checks, with a figure for the first few."""
    rows = []
    for index, found in enumerate(run.checks["traits"] if run.checks else []):
        figure = plots.fit_checks(run, found["trait"]) if index < _MOST_CHECKED_TRAITS else None
        rows.append(found | {"figure": figure, "misfits": misfits(found)})
    return rows
