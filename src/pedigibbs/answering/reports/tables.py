"""The tables that the reports of `fit` and of `solve` share."""

import re
from typing import Any

import pandas as pd

from pedigibbs.answering.results.summary import headlines, margins
from pedigibbs.modelling.layout import Layout

Row = dict[str, Any]

BEST_ANIMALS = 10
MOST_ROWS = 120
MOST_CARDS = 4
_MOST_RANKINGS = 8
_MOST_LEVELS = 12
_MOST_MEANS = 40
MEANINGS = {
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


def in_words(row: Any) -> Row:
    """A row of a summary, with the meaning and the subject of its parameter."""
    kind = ""
    subject = row["parameter"]
    if match := re.fullmatch(r"(\w+)\((.*)\)(\[.*\])?", subject):
        kind, inside, suffix = match.groups(default="")
        subject = f"{inside} {suffix}".strip()
    meaning = (MEANINGS | headlines()).get(kind, kind)
    return row | {"meaning": meaning, "subject": subject.replace(",", ", ")}


def rankings(breeding_values: pd.DataFrame) -> list[Row]:
    """The best animals in each of the first genetic effects."""
    by_effect = breeding_values.groupby(["effect", "trait"], sort=False)
    found = []
    for (effect, trait), animals in list(by_effect)[:_MOST_RANKINGS]:
        best = animals.nlargest(BEST_ANIMALS, "mean")
        found.append({"effect": f"{effect}.{trait}", "rows": best.to_dict("records")})
    return found


def mean_tables(means: pd.DataFrame | None) -> list[Row]:
    """The first sets of predicted means. Of a long one, only the highest are shown."""
    if means is None:
        return []
    found = []
    for (name, trait), rows in list(means.groupby(["name", "trait"], sort=False))[:_MOST_RANKINGS]:
        shown = rows if len(rows) <= _MOST_MEANS else rows.nlargest(_MOST_MEANS, "mean")
        found.append(
            {"name": name, "trait": trait, "levels": len(rows), "rows": shown.to_dict("records")}
        )
    return found


def fixed_effects(effects: pd.DataFrame, layout: Layout) -> tuple[list[Row], int]:
    """The first levels of each fixed effect with normal intervals, and how many are left out."""
    random = {name for index in layout.terms for name in layout.effects(index)}
    table = effects[~(effects["effect"] + "." + effects["trait"]).isin(random)]
    shown = table.groupby(["trait", "effect"], sort=False).head(_MOST_LEVELS).head(MOST_ROWS)
    margin = margins(shown["sd"].to_numpy(float))
    shown = shown.assign(low=shown["mean"] - margin, high=shown["mean"] + margin)
    rows: list[Any] = shown.to_dict("records")
    return rows, len(table) - len(shown)
