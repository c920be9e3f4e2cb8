"""New records on a problem's own design, given one draw of all unknowns."""

from typing import NamedTuple

import numpy as np

from pedigibbs.modelling.model.model import RESIDUALS
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.joint_draws import JointDraw
from pedigibbs.sampling.runs.traces import covariance_draws, family_parameters, traced_by


class NewRecords(NamedTuple):
    """Records with the real ones' pattern of gaps.

    Attributes:
        values: As `Records.read` has them, (traits, records).
        columns: For each trait, other columns that change with them, by their keys in its table.
    """

    values: np.ndarray
    columns: list[dict[str, np.ndarray]]


def predictors_of(problem: Problem, effects: np.ndarray) -> np.ndarray:
    """Xβ + Zu of every predictor that applies to each record, (traits, records)."""
    return np.stack([design @ effects for design in problem.predicting_designs])


def new_residuals(problem: Problem, draw: JointDraw, rng: np.random.Generator) -> np.ndarray:
    """A residual for each trait of each record, before any dispersion, (traits, records)."""
    model = problem.model
    by_class = np.array(covariance_draws(model, draw.trace)[len(model.terms) :])
    roots = np.linalg.cholesky(by_class)[model.pattern_class[model.pattern]]
    marginal = model.residuals.law(traced_by(draw.trace, RESIDUALS))
    whitened = np.zeros((1, *model.records.shape))
    for trait in range(len(model.records)):
        law, widening = marginal.given(whitened[:, :trait])
        whitened[:, trait] = widening * law.draw(rng, whitened[:, trait].shape)
    return np.einsum("rab,br->ar", roots, whitened[0])


def new_records(
    problem: Problem, draw: JointDraw, rng: np.random.Generator, residuals: np.ndarray | None = None
) -> NewRecords:
    """Records from a draw's effects and parameters, and from new `residuals` unless given."""
    model, real = problem.model, problem.records
    predictors = predictors_of(problem, draw.effects)
    residuals = new_residuals(problem, draw, rng) if residuals is None else residuals
    values = np.full(real.read.shape, np.nan)
    columns: list[dict[str, np.ndarray]] = [{} for _ in values]
    for trait, family in model.trait_families.items():
        if trait in model.seconds:
            continue
        second = model.second_of(trait)
        part = None if second is None else model.second_predictor(second)
        spread = part.spread_of_first(predictors[second]) if part else 1.0
        latent = predictors[trait] + spread * residuals[trait]
        drawn = family.simulate(latent, family_parameters(draw.trace, trait), rng)
        if part:
            drawn = part.acted_on(drawn, predictors[second] + residuals[second])
        if family.continuous:
            drawn = problem.in_user_units(trait, drawn)
        drawn, columns[trait] = family.as_recorded(drawn, real.read[trait])
        values[trait] = np.where(real.predicted[trait], drawn, np.nan)
        if part:
            values[second] = part.from_first(values[trait])
    return NewRecords(values, columns)
