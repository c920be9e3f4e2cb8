"""The `report.html` of `solve`."""

import math

from pedigibbs.answering.reports import tables
from pedigibbs.answering.reports.pages import page
from pedigibbs.answering.results.solving import Solution
from pedigibbs.answering.results.summary import in_order_of_interest, margins
from pedigibbs.modelling.layout import Layout


def render_solution(solution: Solution) -> str:
    info = solution.info
    summary = solution.summary
    margin = margins(summary["sd"].to_numpy(float))
    summary = summary.assign(hdi_low=summary["mean"] - margin, hdi_high=summary["mean"] + margin)
    rows = {row["parameter"]: tables.in_words(row) for row in summary.to_dict("records")}
    fixed, unlisted_levels = tables.fixed_effects(
        solution.effects, Layout.from_json(info["layout"])
    )
    return page(
        "solution.html",
        title=", ".join(info["config"]["traits"]),
        info=info,
        cards=[rows[name] for name in in_order_of_interest(rows)[: tables.MOST_CARDS]],
        estimates=list(rows.values())[: tables.MOST_ROWS],
        unlisted=max(len(rows) - tables.MOST_ROWS, 0),
        has_errors=any(math.isfinite(row["sd"]) for row in rows.values()),
        means=tables.mean_tables(solution.means),
        rankings=tables.rankings(solution.breeding_values),
        fixed=fixed,
        unlisted_levels=unlisted_levels,
    )
