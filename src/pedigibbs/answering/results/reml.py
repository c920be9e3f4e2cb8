"""REML: the covariances at which the likelihood is highest, with all effects integrated out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pedigibbs.answering.results.reml_simulated import SIMULATIONS, maximise_by_simulation
from pedigibbs.errors import InputError, listing
from pedigibbs.machine.display import Show
from pedigibbs.messages import Note
from pedigibbs.modelling.components.covariances.wishart import Flat
from pedigibbs.modelling.model.coordinates import point_at, position_of, variations_at
from pedigibbs.modelling.model.model import Model, Variation
from pedigibbs.modelling.model.prior import MatrixPrior
from pedigibbs.modelling.problem import Problem
from pedigibbs.numerics.optimise import Surface, finish_by_newton, maximise
from pedigibbs.numerics.trees import Array, cast
from pedigibbs.sampling.runs.traces import Arrays, at_draw
from pedigibbs.sampling.solvers.marginal import Marginal, log_likelihood
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor

_STEP = 1e-4
_TOLERANCE = 1e-9
_BOUNDARY_TOLERANCE = 1e-4
"""The gain in log likelihood that may be left, where an estimate runs off to its boundary."""
_MOST_STEPS = 1000
_LONGEST_FACTOR = 1.0
"""In seconds. The search takes some hundreds of gradients, each worth several factors."""
_BOUNDARY = 1e-4
"""A direction with less curvature than this leads to the boundary."""


@dataclass(frozen=True)
class Estimates:
    """Covariances, how uncertain each parameter is, and what `run.json` adds.

    A parameter's `errors` are its changes along independent directions of one standard error each.
    """

    variation: Variation
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    converged: bool = True
    info: dict[str, Any] = field(default_factory=dict)


def parameters_at(problem: Problem, variation: Variation) -> Arrays:
    """Every reported parameter but the effects. The arrays may have leading axes."""
    named = problem.parameters(variation.covariances)
    positions = {
        name: relationship.position for name, relationship in problem.model.parametric.items()
    }
    for label, position in (positions | dict(variation.positions)).items():
        component, subject = problem.components[label]
        named |= component.named({"position": position}, subject)
    return named


def estimate(
    problem: Problem, factor: SparseFactor | None, notes: list[str], show: Show
) -> Estimates:
    """The REML estimates, with errors from the observed information by the delta method."""
    model = _without_priors(problem.model)
    start = position_of(model, Variation(problem.neutral))
    can_simulate = not model.parametric
    if factor and not (can_simulate and factor.seconds.error_variances > _LONGEST_FACTOR):
        marginal = factor.marginal
        priors = cast(model.priors, "float64")
        marginal = replace(marginal, model=replace(marginal.model, priors=priors))
        surface = Surface(_confined_likelihood, marginal, model.dimension, exact=True)
        position, converged = maximise(
            surface, start, _TOLERANCE, _MOST_STEPS, lambda step: show("REML", step, 0)
        )
        if not converged:
            position, converged = finish_by_newton(
                surface, position, _BOUNDARY_TOLERANCE, lambda step: show("Newton", step, 0)
            )
        information = surface.curvature(position, _STEP * np.eye(len(position)))
        value = surface.values(position[None])[0] + problem.log_jacobian
        info: dict[str, Any] = {"log_likelihood": float(value)}
    elif can_simulate:
        seed = problem.config.sampler.seed
        position, information, converged = maximise_by_simulation(
            problem.equations, model, start, seed, show
        )
        info = {"simulations": SIMULATIONS}
        text = (
            f"The equations are large, so REML used {SIMULATIONS} simulations for its traces. That "
            "adds an error of about a fifth of each standard error, and gives no likelihood."
        )
        notes.append(Note(text))
    else:
        raise InputError(
            "REML of a sampled relationship needs a factor of the equations, which is too large. "
            "Use `fit` instead."
        )
    variation, errors = _with_errors(problem, model, position, information, notes)
    return Estimates(variation, errors, converged, info)


def _without_priors(model: Model) -> Model:
    """The model with flat priors and no bounds. Fixed and structured blocks stay so."""
    priors = []
    for alike in model.priors:
        if isinstance(alike.prior, MatrixPrior):
            alike = alike.with_prior(Flat.of(alike.size))
        priors.append(alike)
    return replace(model, priors=tuple(priors))


def _confined_likelihood(marginal: Marginal, position: Array) -> Array:
    """The restricted log likelihood, less a penalty that is 0 wherever it can be computed well."""
    point = point_at(marginal.model, position)
    likelihood = log_likelihood(marginal.at(point.positions), point.covariances)
    return likelihood - _trespass(marginal.model, point.positions)


def _trespass(model: Model, positions: Mapping[str, Array]) -> Array:
    """The sum of squares of how far the relationships' positions lie beyond their `farthest`."""
    return sum(
        ((abs(positions[label]) - relationship.farthest).clip(0) ** 2).sum(axis=-1)
        for label, relationship in model.parametric.items()
    )


def _with_errors(
    problem: Problem, model: Model, position: np.ndarray, information: np.ndarray, notes: list[str]
) -> tuple[Variation, dict[str, np.ndarray]]:
    """The covariances at a position, and their errors. A flat or limited direction is held."""
    size = len(position)
    steps = _STEP * np.eye(size)
    around, _ = variations_at(model, np.vstack([position, position + steps, position - steps]))
    trespass = np.broadcast_to(_trespass(model, around.positions), 2 * size + 1)
    free = trespass[1 : size + 1] == trespass[size + 1 :]
    values, vectors = np.linalg.eigh(information * np.outer(free, free))
    curved = values > _BOUNDARY
    root = vectors[:, curved] / np.sqrt(values[curved])
    errors, unknown = {}, []
    for name, nearby in parameters_at(problem, around).items():
        slopes = (nearby[1 : size + 1] - nearby[size + 1 :]) / (2 * _STEP)
        errors[name] = slopes @ root
        on_boundary = np.linalg.norm(slopes @ vectors[:, ~curved]) > np.linalg.norm(slopes) / 2
        if on_boundary or name in problem.confounding.parameters:
            errors[name] = np.full(max(root.shape[1], 1), np.nan)
            unknown.append(name)
    if unknown:
        notes.append(
            "On the boundary or not identified, and so without a standard error: "
            f"{listing(unknown)}."
        )
    return at_draw(around, 0), errors
