"""The `report.html` of `select`, for whoever decides."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pedigibbs.answering.reports.figures import BLUE, INK, MUTED, ORANGE, panels
from pedigibbs.answering.reports.pages import page
from pedigibbs.answering.selection.decision import BEST_ALONE, WHOLE, Decision

_MOST_ROWS = 60
_MOST_GAINS = 25
_BEST_SHOWN = 20
_NEAR_THE_LIMIT = 4
"""The second panel reaches this many times as far from the lowest kinship as the limit lies."""


def render_decision(decision: Decision) -> str:
    candidates = decision.candidates
    content: dict[str, Any] = {}
    if len(decision.plans):
        parents = candidates[candidates["offspring"] > 0]
        order = [column for column in ("sex", "offspring") if column in parents]  # Males first.
        parents = parents.sort_values(order, ascending=False, kind="stable")
        by_plan = decision.gains.groupby("plan")
        content = {
            "parents": parents.head(_MOST_ROWS).to_dict("records"),
            "sexes": parents["sex"].value_counts().to_dict() if "sex" in parents else {},
            "matings": decision.matings.head(_MOST_ROWS).to_dict("records"),
            "mating_count": len(decision.matings),
            "gains": {name: rows.head(_MOST_GAINS).to_dict("records") for name, rows in by_plan},
            "frontier": frontier(decision),
        }
    best = candidates.head(_BEST_SHOWN).to_dict("records")
    return page("decision.html", title="Parents", info=decision.info, best=best, **content)


def frontier(decision: Decision) -> Figure:
    """Gain over the candidates' mean against the rate of inbreeding, whole and near the limit."""
    info = decision.info
    present, mean = info["present_kinship"], info["mean_index"]
    rates = (decision.frontier["kinship"] - present) / (1 - present)
    limit = (info["limit"] - present) / (1 - present)
    near = rates.min() + _NEAR_THE_LIMIT * (limit - rates.min())
    titles = ["All plans", "Near the limit"][: 1 + (rates.min() < near < rates.max() / 2)]
    figure, axes = panels(titles, columns=2, height=3.2, footer=0.3, left=0.7)
    plans = decision.plans.set_index("plan")
    marks = {WHOLE: ("the plan", ORANGE, "o"), BEST_ALONE: ("the best alone", INK, "s")}
    for panel in axes:
        panel.plot(rates, decision.frontier["gain"] - mean, color=BLUE, label="the most possible")
        panel.axvline(limit, color=MUTED, linestyle="--", linewidth=1, label="the limit")
        for name, (label, colour, marker) in marks.items():
            place = plans.at[name, "inbreeding_rate"], plans.at[name, "gain"] - mean
            panel.plot(*place, marker, color=colour, label=label)
        panel.xaxis.set_major_formatter(PercentFormatter(1))
        panel.set_xlabel("Rate of inbreeding", fontsize=9)
    if len(axes) > 1:
        axes[1].set_xlim(rates.min() - (near - rates.min()) / 20, near)
    axes[0].set_ylabel("Gain in the index", fontsize=9)
    axes[0].legend(frameon=False, fontsize=8, loc="lower right")
    return figure
