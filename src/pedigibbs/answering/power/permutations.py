"""Records under the null, by shuffling the real ones so that the design stays as it is.

Measurements are shuffled less their other effects: what the tested term and the residual leave
moves between records, and the other random terms are drawn afresh. Counts and classes cannot be
split so. They change places among records that are alike in all but the tested term.
"""

import numpy as np
import pandas as pd

from pedigibbs.answering.power.shares import Share
from pedigibbs.answering.results.new_records import NewRecords, new_records, predictors_of
from pedigibbs.answering.simulation.on_design import with_new_effects
from pedigibbs.errors import SettingError
from pedigibbs.modelling.model.model import Model
from pedigibbs.sampling.runs.joint_draws import JointDraw

_LEAST_MOVING = 0.5
"""A shuffle says little unless this share of the records can change level."""


def permuted(
    share: Share, null: JointDraw, real_effects: np.ndarray, rng: np.random.Generator
) -> NewRecords:
    """One shuffle. `real_effects` is a draw from their posterior, and `null` has a share of 0."""
    problem, part = share.problem, share.part
    model = problem.model
    order = _shuffled_within(_exchangeable(share), rng)
    if not _are_measurements(model):
        return NewRecords(problem.records.read[:, order], [{} for _ in model.families])
    others = real_effects.copy()
    model.effects_from(others).random[part.matrix][part.rows] = 0
    left = model.records - predictors_of(problem, others)
    return new_records(problem, with_new_effects(problem, null, rng), rng, left[:, order])


def refuse_idle_shuffles(share: Share) -> None:
    """Refuse a design in which few records could change their level of the tested term."""
    term = share.problem.model.terms[share.part.matrix]
    levels = pd.Series(term.levels[term.links[share.part.rows[0]][0]])
    can_move = levels.groupby(_exchangeable(share)).transform("nunique") > 1
    if can_move.mean() < _LEAST_MOVING:
        raise SettingError(
            ("power", "null"),
            "counts, classes and censored records can change places only with records that have "
            f"the same other effects, and just {can_move.mean():.0%} of these could. "
            'Use "simulation".',
        )


def _are_measurements(model: Model) -> bool:
    return not (model.latent_traits or model.seconds)


def _exchangeable(share: Share) -> np.ndarray:
    """A number for each record, which those share that may change places."""
    model, records, part = share.problem.model, share.problem.records, share.part
    keys = [model.pattern_class[model.pattern], *records.predicted]
    if not _are_measurements(model):
        tested = {link for row in part.rows for link in model.terms[part.matrix].links[row]}
        keys += [design.cells for design in model.fixed]
        keys += [np.nan_to_num(values) for values in records.numbers.values()]
        keys += [row for design in model.fixed for row in design.covariates]
        keys += [one.extremes() for one in model.trait_families.values() if one.continuous]
        for index, term in enumerate(model.terms):
            links = enumerate(term.levels)
            keys += [levels for link, levels in links if index != part.matrix or link not in tested]
    return np.unique(np.array(keys, float).round(9), axis=1, return_inverse=True)[1].ravel()


def _shuffled_within(blocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    order = np.empty(len(blocks), int)
    order[np.argsort(blocks, kind="stable")] = np.lexsort((rng.random(len(blocks)), blocks))
    return order
