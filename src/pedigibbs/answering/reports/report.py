"""`report.html`. Its size does not grow with the number of animals or draws."""

import re
from typing import Any

from pedigibbs.answering.checks.findings import misfits
from pedigibbs.answering.reports import plots
from pedigibbs.answering.reports.fields import has_fields
from pedigibbs.answering.reports.fixed_effects import fixed_effects
from pedigibbs.answering.reports.methods import methods
from pedigibbs.answering.reports.pages import page
from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import headlines, main_parameters
from pedigibbs.registry import FAMILIES
from pedigibbs.sampling.runs.diagnostics import LEAST_DRAWS, RHAT_LIMIT

Row = dict[str, Any]
_BEST_ANIMALS = 10
_MOST_RANKINGS = 8
_MOST_ROWS = 120
_MOST_CARDS = 4
_FEWEST_IN_A_HEAT_MAP = 4
_MOST_CHECKED_TRAITS = 12
_MEANINGS = {
    "h2": "Heritability",
    "h2_observed": "Heritability, observed scale",
    "evolvability_observed": "Additive variance over the squared mean",
    "m2": "Maternal heritability",
    "cor": "Correlation",
    "response": "Total response",
    "slope_through_origin": "Slope through the origin",
    "response_intercept": "Intercept",
    "response_slope": "Slope",
    "contrast": "Contrast",
    "derived": "Derived quantity",
    "share": "Share of the variance",
    "var": "Variance",
}


def render(run: Run) -> str:
    traits = run.config.traits
    many = len(traits) >= _FEWEST_IN_A_HEAT_MAP
    rows = {row["parameter"]: _in_words(row) for row in run.summary.to_dict("records")}
    listed = [row for name, row in rows.items() if not name.startswith("cohort_mean(")]
    shown = listed
    if many:  # The heat map takes the place of these rows.
        shown = [row for row in listed if not row["parameter"].startswith(("cov(", "cor("))]
    response = [_in_words(row) for row in run.response.to_dict("records")]
    main = main_parameters(run.draws)
    has_traces = main and run.info["draws"] >= LEAST_DRAWS
    fixed, unlisted_levels = fixed_effects(run)
    warnings = run.info["warnings"]
    return page(
        "run.html",
        title=", ".join(traits),
        run=run,
        info=run.info,
        warnings=[warning for warning in warnings if warning not in run.info["cautions"]],
        notes=[note for note in run.info["notes"] if note not in warnings],
        target=run.config.sampler.target_ess,
        rhat_limit=RHAT_LIMIT,
        cards=[rows[name] for name in main if name in rows][:_MOST_CARDS],
        estimates=shown[:_MOST_ROWS],
        unlisted=len(listed) - len(shown[:_MOST_ROWS]),
        correlations=plots.correlations(run) if many else None,
        g_matrix=run.g_matrix.to_dict("records") if many or run.config.g_matrix.gradient else [],
        densities=plots.densities(run) if main else None,
        traces=plots.traces(run) if has_traces else None,
        correlograms=plots.correlograms(run) if has_traces else None,
        curves=None if run.curves is None else plots.curves(run),
        record_count=sum(run.layout.matrices[index].levels for index in run.layout.residuals),
        fields=plots.fields(run) if has_fields(run) else None,
        windows=None if run.windows is None else plots.windows(run),
        loadings=[] if run.loadings is None else run.loadings[:_MOST_ROWS].to_dict("records"),
        trend=plots.trend(run) if response else None,
        response=[row for row in response if row["meaning"] in _MEANINGS.values()],
        latent=[name for name, trait in traits.items() if not FAMILIES[trait.family].continuous],
        rankings=_rankings(run),
        fixed=fixed,
        unlisted_levels=unlisted_levels,
        checked=_checked(run),
        methods=methods(run),
        outliers=_outliers(run),
    )


def _rankings(run: Run) -> list[Row]:
    by_effect = run.breeding_values.groupby(["effect", "trait"], sort=False)
    rankings = []
    for (effect, trait), animals in list(by_effect)[:_MOST_RANKINGS]:
        best = animals.nlargest(_BEST_ANIMALS, "mean")
        rankings.append({"effect": f"{effect}.{trait}", "rows": best.to_dict("records")})
    return rankings


def _outliers(run: Run) -> list[Row]:
    if run.weights is None or "weight" not in run.weights:
        return []
    return run.weights.nsmallest(_BEST_ANIMALS, "weight").to_dict("records")


def _checked(run: Run) -> list[Row]:
    """Each trait's checks, with a figure for the first few."""
    rows = []
    for index, found in enumerate(run.checks["traits"] if run.checks else []):
        figure = plots.fit_checks(run, found["trait"]) if index < _MOST_CHECKED_TRAITS else None
        rows.append(found | {"figure": figure, "misfits": misfits(found)})
    return rows


def _in_words(row: Any) -> Row:
    """A row of a summary, with the meaning and the subject of its parameter."""
    kind = ""
    subject = row["parameter"]
    if match := re.fullmatch(r"(\w+)\((.*)\)(\[.*\])?", subject):
        kind, inside, suffix = match.groups(default="")
        subject = f"{inside} {suffix}".strip()
    meaning = (_MEANINGS | headlines()).get(kind, kind)
    return row | {"meaning": meaning, "subject": subject.replace(",", ", ")}
