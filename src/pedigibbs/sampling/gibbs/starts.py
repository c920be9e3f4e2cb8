"""The states from which Gibbs chains start."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Effects, Model, Variation, label
from pedigibbs.numerics.trees import stack
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.solvers.equations import Equations

_DISPERSION = 3.0
"""Each variance starts within this factor of the centre."""
_EFFECT_NOISE = 0.7
"""In conditional prior standard deviations, about the BLUP solution."""
_ROUGH_TOLERANCE = 1e-3
_ROUGH_ITERATIONS = 100


def state_at(
    plan: Plan, covariances: Covariances, effects: Effects, unknowns: Mapping[str, Any]
) -> State:
    """One chain before its first round, on the host. Its residuals are zero."""
    return State(
        covariances=plan.model.pack(covariances),
        effects=effects,
        residuals=np.zeros(plan.design.records.shape),
        unknowns=dict(unknowns),
        tuning=plan.first_tuning(unknowns),
        rounds=np.int32(0),
    )


def with_residuals(state: State, plan: Plan, equations: Equations) -> State:
    """A state, with the residuals that its effects and latent values give, on the host."""
    values = plan.model.records.copy()
    for trait in plan.model.latent_traits:
        values[trait] = state.unknowns[label("family", trait)].values
    residuals = values - equations.fitted(state.effects.flat())
    return replace(state, residuals=plan.slots.gather(residuals))


def blank(plan: Plan, centre: Covariances) -> State:
    """One chain with every effect at zero."""
    model = plan.model
    zeros = model.effects_from(np.zeros(model.size))
    return state_at(plan, centre, zeros, model.first_unknowns(centre, None))


def start(plan: Plan, centre: Covariances, chains: int, seed: int, dispersed: bool = True) -> State:
    """States around the BLUP solution at `centre`. If `dispersed`, each has its own variances."""
    model = plan.model
    equations = Equations.of(model)
    solution, _ = equations.solve(Variation(centre), None, _ROUGH_TOLERANCE, _ROUGH_ITERATIONS)

    def one(rng: np.random.Generator) -> State:
        covariances = _dispersed(model, centre, rng) if dispersed else centre
        unknowns = model.first_unknowns(covariances, rng)
        effects = model.effects_from(solution.copy())
        for term, values, covariance in zip(model.terms, effects.random, covariances, strict=False):
            weights = term.relationship.weights
            noise = np.linalg.cholesky(covariance) @ rng.normal(size=values.shape)
            values += _EFFECT_NOISE * noise / np.where(weights, weights, np.inf)
            values[:] = term.relationship.completed(values.T).T
        state = _on_structures(state_at(plan, covariances, effects, unknowns), model)
        return with_residuals(state, plan, equations)

    return stack([one(np.random.default_rng([seed, chain])) for chain in range(chains)])


def _dispersed(model: Model, centre: Covariances, rng: np.random.Generator) -> Covariances:
    covariances = [np.array(matrix) for matrix in centre]
    for block in model.blocks:
        if not block.free:
            continue
        factors = _DISPERSION ** rng.uniform(-0.5, 0.5, len(block.members))
        factors[list(block.prior.held_at_one())] = 1
        value = block.cut(covariances[block.matrix]) * np.outer(factors, factors)
        places = np.ix_(block.members, block.members)
        covariances[block.matrix][places] = block.within_bounds(value, covariances)
    return tuple(covariances)


def _on_structures(state: State, model: Model) -> State:
    """The state with the Σ of each structure at exactly its position."""
    covariances = state.covariances
    for group, alike in model.structures.items():
        with jax.enable_x64(True):
            position = jax.numpy.asarray(state.unknowns[label("prior", group)])
            value, _ = alike.structure_at(position, covariances)
            covariances = jax.device_get(alike.paste(covariances, value[None]))
    return replace(state, covariances=covariances)
