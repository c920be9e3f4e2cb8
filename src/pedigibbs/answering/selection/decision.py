"""Putting a decision together: the ranking, the plans with their gains, and the matings."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.answering.results.summary import margins
from pedigibbs.answering.selection.candidates import Limits, Pool, read_sexes
from pedigibbs.answering.selection.frontier import Frontier, find_frontier
from pedigibbs.answering.selection.matings import plan_matings
from pedigibbs.answering.selection.merit import Merit
from pedigibbs.answering.selection.optimisers import Point, optimiser_for
from pedigibbs.answering.selection.sources import Population
from pedigibbs.answering.selection.whole_offspring import whole_offspring
from pedigibbs.errors import listing
from pedigibbs.machine.display import Show, doing
from pedigibbs.messages import Note, as_json
from pedigibbs.reading.config.selecting import Selecting

OPTIMUM, WHOLE, BEST_ALONE = "optimum", "whole_offspring", "best_alone"
INDEX = "index"
_FEWEST_SURE_DRAWS = 500
_NOTABLE_SHARE = 0.05
_ROUNDING = 1e-6


@dataclass(frozen=True, repr=False)
class Decision:
    """Whom to breed from. Frames have the columns of their files, and `info` goes in `run.json`.

    Without a `[plan]`, all but `candidates` are empty.
    """

    candidates: pd.DataFrame
    info: dict[str, Any]
    plans: pd.DataFrame = field(default_factory=pd.DataFrame)
    gains: pd.DataFrame = field(default_factory=pd.DataFrame)
    frontier: pd.DataFrame = field(default_factory=pd.DataFrame)
    matings: pd.DataFrame = field(default_factory=pd.DataFrame)


class _Planned(NamedTuple):
    """The `points` of the three plans by name, and the whole `offspring` with their `matings`."""

    points: dict[str, Point]
    frontier: Frontier
    offspring: np.ndarray
    matings: pd.DataFrame
    info: dict[str, Any]


def decide(settings: Selecting, population: Population, notes: list[str], show: Show) -> Decision:
    """Rank the candidates, and make any plan. All input is checked before the draws are made."""
    wanted = settings.candidates
    pool = Pool.read(settings, population.known, population.tables, notes)
    merit = population.merit(pool, settings)
    sexes = read_sexes(pool, wanted.sex, population.pedigree, notes) if wanted.sex else None
    with doing("planning the contributions and the matings"):
        planned = _plan(settings, population, pool, merit, sexes, notes)

    count, top = len(pool.ids), wanted.top or population.top
    points = planned.points if planned else {}
    shares = np.array([np.full(count, 1 / count), *(one.contributions for one in points.values())])
    uncertainty = merit.uncertainty(shares, top, show)
    draws = len(uncertainty.gains) if np.isfinite(uncertainty.gains).all() else 0
    notes += _notes_of_settings(settings, draws)

    table = pd.DataFrame({"animal": pool.ids, INDEX: merit.index}).join(uncertainty.candidates)
    table["contribution"] = points[OPTIMUM].contributions if planned else np.nan
    table["offspring"] = planned.offspring if planned else np.nan
    table = table if sexes is None else table.assign(sex=sexes)
    table = table.sort_values(INDEX, ascending=False, kind="stable", ignore_index=True)
    info = {
        "candidates": count,
        "mean_index": float(merit.index.mean()),
        "weights": dict(zip(merit.values.columns, merit.weights.tolist(), strict=True)),
        "top": top,
        "draws": draws,
        **as_json(notes),
    }
    if planned is None:
        return Decision(table, info)
    plans = _plans(planned, uncertainty.gains @ merit.weights)
    by_name = plans.set_index("plan").to_dict("index")
    frontier = [(point.kinship, point.gain) for point in planned.frontier.points]
    return Decision(
        candidates=table,
        info=by_name.pop(OPTIMUM) | by_name | planned.info | info,
        plans=plans,
        gains=_gains(merit, list(points), shares, uncertainty.gains),
        frontier=pd.DataFrame(frontier, columns=["kinship", "gain"]),
        matings=planned.matings,
    )


def _plan(
    settings: Selecting,
    population: Population,
    pool: Pool,
    merit: Merit,
    sexes: np.ndarray | None,
    notes: list[str],
) -> _Planned | None:
    if (plan := settings.plan) is None:
        return None
    limits = Limits.read(pool, settings.candidates, sexes, plan.offspring)
    kinship = population.kinship(pool.ids, plan.relationships)
    optimiser = optimiser_for(merit.index, kinship, limits)
    frontier = find_frontier(optimiser, plan)
    offspring = whole_offspring(optimiser, frontier.optimum, frontier.limit)
    whole, best = optimiser.point(offspring), frontier.points[-1]
    if whole.kinship > frontier.limit * (1 + _ROUNDING):
        notes.append(
            f"With whole offspring the kinship is {whole.kinship:.4g}, over the limit of "
            f"{frontier.limit:.4g}. More offspring would spread the contributions more evenly."
        )
    by_chance = 1 / (4 * plan.offspring)
    if plan.inbreeding_rate and by_chance > _NOTABLE_SHARE * plan.inbreeding_rate:
        text = (
            f"Mendelian sampling among {plan.offspring:,} offspring adds about "
            f"{by_chance:.2g} to the rate of inbreeding. To allow for it, ask for that much less."
        )
        notes.append(Note(text))
    if best.kinship < frontier.limit:
        notes.append(Note("The best candidates alone keep within the limit on kinship."))

    matings = plan_matings(offspring, limits.groups, kinship, notes)
    if len(selfed := matings["sire"][matings["sire"] == matings["dam"]]):
        notes.append(f"Some matings are selfings, of {listing(pool.ids[selfed])}. Lower `most`.")
    matings = matings.iloc[np.lexsort([-merit.index[matings[role]] for role in ("dam", "sire")])]
    matings = matings.assign(**{role: pool.ids[matings[role]] for role in ("sire", "dam")})
    info = {
        "limit": frontier.limit,
        "present_kinship": frontier.present,
        "relationships": kinship.source,
        "inbreeding": float(np.average(matings["inbreeding"], weights=matings["offspring"])),
    }
    points = {OPTIMUM: frontier.optimum, WHOLE: whole, BEST_ALONE: best}
    return _Planned(points, frontier, offspring, matings.reset_index(drop=True), info)


def _notes_of_settings(settings: Selecting, draws: int) -> list[str]:
    wanted = settings.candidates
    notes: list[str] = []
    if settings.plan is None and (wanted.most is not None or wanted.least is not None):
        notes.append("candidates.most and candidates.least have no effect. They need a [plan].")
    if wanted.top and not draws:
        notes.append("candidates.top has no effect. It needs source.run.")
    if 0 < draws < _FEWEST_SURE_DRAWS:
        error = f"{(2 * draws) ** -0.5:.0%}"
        notes.append(
            Note(f"With {draws} draws, each sd is off by about {error}. See source.draws.")
        )
    return notes


def _plans(planned: _Planned, drawn_gains: np.ndarray) -> pd.DataFrame:
    """A row for each plan. The first column of the draws is the candidates' mean."""
    present, points = planned.frontier.present, planned.points.values()
    gain, sd = np.array([point.gain for point in points]), drawn_gains[:, 1:].std(axis=0, ddof=1)
    kinship = np.array([point.kinship for point in points])
    columns = {
        "plan": list(planned.points),
        "gain": gain,
        "gain_sd": sd,
        "gain_low": gain - margins(sd),
        "gain_high": gain + margins(sd),
        "kinship": kinship,
        "inbreeding_rate": (kinship - present) / (1 - present),
        "parents": [np.count_nonzero(point.contributions) for point in points],
    }
    return pd.DataFrame(columns)


def _gains(merit: Merit, names: list[str], shares: np.ndarray, draws: np.ndarray) -> pd.DataFrame:
    """By how much each plan beats the candidates' mean, in the index and in each effect."""
    with_index = np.column_stack([merit.weights, np.eye(len(merit.weights))])
    mean = (shares[1:] - shares[0]) @ merit.values.to_numpy() @ with_index
    sd = ((draws[:, 1:] - draws[:, :1]) @ with_index).std(axis=0, ddof=1)
    labels = pd.MultiIndex.from_product([names, [INDEX, *merit.values]], names=["plan", "effect"])
    columns = {"mean": mean, "sd": sd, "low": mean - margins(sd), "high": mean + margins(sd)}
    return pd.DataFrame(
        {name: rows.ravel() for name, rows in columns.items()}, labels
    ).reset_index()
