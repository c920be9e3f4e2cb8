"""Leave-one-out predictive densities, with the effects integrated out.

A record is left out with all its traits. Its animal's other records stay. Given the covariances,
its error has the precision Pᵢᵢ and is Pᵢᵢ⁻¹(Py)ᵢ, exactly. Pareto-smoothed importance sampling then
takes it out of the posterior of the covariances too (Vehtari et al. 2017).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pedigibbs.modelling.model.model import Variation
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.traces import at_draw
from pedigibbs.sampling.solvers.solver import Solver

FEWEST_DRAWS = 30
_SINGULAR = 1e-7
_CONSTANT = 1e-9
"""A log density with no wider a range over the draws needs no importance sampling."""
_HIGHEST_PARETO_LIMIT = 0.7


class LeftOut(NamedTuple):
    """Each record's log predictive density in the user's units, and the Pareto k of its weights.

    The density is NaN where the others say nothing of it, as when it alone has a fixed level.
    """

    densities: np.ndarray
    pareto_k: np.ndarray


def count_draws(draws: Variation) -> int:
    return len(draws.covariances[0])


def pareto_limit(draws: int) -> float:
    """The highest Pareto k at which so many draws give a reliable density (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(max(draws, FEWEST_DRAWS)), _HIGHEST_PARETO_LIMIT)


def leave_one_out(problem: Problem, solver: Solver, draws: Variation) -> LeftOut:
    """Each record's density given the others, from pooled draws."""
    from arviz_stats.base import array_stats

    count = count_draws(draws) if problem.model.dimension else 1
    by_draw = [given_the_others(problem, solver, at_draw(draws, index)) for index in range(count)]
    logs = np.column_stack(by_draw)
    densities = logs.mean(axis=1)
    pareto_k = np.zeros(len(logs))
    varying = np.ptp(logs, axis=1) > _CONSTANT
    if varying.any():
        weights, pareto_k[varying] = array_stats.psislw(logs[varying])
        densities[varying] = logsumexp(weights + logs[varying], axis=1) - logsumexp(weights, axis=1)
    return LeftOut(densities + log_units(problem), pareto_k)


def log_units(problem: Problem) -> np.ndarray:
    """What turns each record's log density from the model's units into the user's."""
    model = problem.model
    total = np.zeros(len(model.pattern))
    for trait, family in model.trait_families.items():
        scale = problem.layout.scales[trait]
        exact = (model.observed[trait] > 0) & family.exact()
        loadings = model.fixed[trait].loadings
        total[exact] += np.log((1 if loadings is None else loadings[exact]) / scale)
    return total


def given_the_others(problem: Problem, solver: Solver, variation: Variation) -> np.ndarray:
    """Each record's log density, given the other records and the covariances."""
    model = problem.model
    slots = problem.equations.slots
    weighted, blocks = solver.precision(variation)
    observed = slots.seen.T[model.pattern]
    *_, residual = model.pack(variation.covariances)
    variances = residual.ravel()[np.diagonal(slots.entries)]

    # In residual standard deviations, one limit tells a singular Pᵢᵢ whatever the traits' units.
    units = np.sqrt(variances[model.pattern]) * observed
    absent = np.eye(slots.width) * (1 - observed[:, None])
    values, vectors = np.linalg.eigh(blocks * units[:, None] * units[..., None] + absent)
    values[values < _SINGULAR] = np.nan
    along = np.einsum("rab,ra->rb", vectors, weighted * units)
    constants = np.log(np.where(observed, 2 * np.pi * units**2, 1))
    return (np.log(values) - along**2 / values - constants).sum(axis=1) / 2
