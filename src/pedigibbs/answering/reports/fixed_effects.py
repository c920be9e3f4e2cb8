"""The report's table of fixed effects and regressions."""

from typing import Any

from scipy.special import ndtri

from pedigibbs.answering.results.run import Run
from pedigibbs.answering.results.summary import INTERVAL

_MOST_LEVELS = 12
_MOST_ROWS = 120


def fixed_effects(run: Run) -> tuple[list[dict[str, Any]], int]:
    """The first levels of each effect, and how many are left out.

    An interval comes from the draws where those are kept, and else from a normal approximation.
    """
    from arviz_stats.base import array_stats

    random = {name for index in run.layout.terms for name in run.layout.effects(index)}
    names = run.effects["effect"] + "." + run.effects["trait"]
    table = run.effects[~names.isin(random)]
    first_levels = table.groupby(["trait", "effect"], sort=False).head(_MOST_LEVELS)
    rows = first_levels.head(_MOST_ROWS).to_dict("records")
    for row in rows:
        label = f"{row['effect']}.{row['trait']}"
        if row["level"]:
            label += f"[{row['level']}]"
        margin = ndtri((1 + INTERVAL) / 2) * row["sd"]
        row["low"] = row["mean"] - margin
        row["high"] = row["mean"] + margin
        if margin and label in run.draws:
            row["low"], row["high"] = array_stats.hdi(run.draws[label].ravel(), INTERVAL).tolist()
    return rows, len(table) - len(rows)
