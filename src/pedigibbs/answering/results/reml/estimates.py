"""The estimates of REML, with their standard errors."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pedigibbs.answering.results.reml.points import SIMULATIONS, FactoredPoint, SimulatedPoint
from pedigibbs.answering.results.reml.search import Coordinates, Maximum, Search
from pedigibbs.errors import listing
from pedigibbs.machine.display import Show
from pedigibbs.messages import Note
from pedigibbs.modelling.components.covariances.wishart import Flat
from pedigibbs.modelling.model.coordinates import position_of
from pedigibbs.modelling.model.model import Effects, Model, Variation
from pedigibbs.modelling.model.prior import MatrixPrior
from pedigibbs.modelling.problem import Problem
from pedigibbs.sampling.runs.traces import Arrays, at_draw
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor

_STEP = 1e-4
_LONGEST_FACTOR = 10.0
"""In seconds, with the inverse. A search takes about ten, or thirty to reach a boundary."""
_LONGEST_OBSERVED_INFORMATION = 2.0
"""In seconds. Beyond it the average information serves, which large data sets bring close to it."""
_BOUNDARY = 1e-4
"""A direction with less curvature than this leads to the boundary."""
_CURVATURE_A_GAIN = 4
"""A search that stops on its way there leaves a curvature under this many times its last gain."""


@dataclass(frozen=True)
class Estimates:
    """Covariances, how uncertain each parameter is, and what `run.json` adds.

    A parameter's `errors` are its changes along independent directions of one standard error each.
    The effects' `error_variances` are there if the search came by them.
    """

    variation: Variation
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    converged: bool = True
    info: dict[str, Any] = field(default_factory=dict)
    error_variances: Effects | None = None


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
    """The REML estimates, with standard errors from the information by the delta method."""
    model = _without_priors(problem.model)
    start = position_of(model, Variation(problem.neutral))
    if factor and factor.seconds.error_variances <= _LONGEST_FACTOR:
        search = Search(model, partial(FactoredPoint, problem.equations, factor))
        found = search.maximise(start, show)
        if 2 * len(start) * factor.seconds.error_variances <= _LONGEST_OBSERVED_INFORMATION:
            found = found._replace(information=search.observed_information(found))
        info: dict[str, Any] = {"log_likelihood": found.point.log_likelihood + problem.log_jacobian}
    else:
        seed = problem.config.sampler.seed
        search = Search(model, partial(SimulatedPoint, problem.equations, seed))
        found = search.maximise(start, show)
        info = {"simulations": SIMULATIONS}
        text = (
            f"The equations are large, so REML used {SIMULATIONS} simulations for its traces. That "
            "adds an error of about a fifth of each standard error, and gives no likelihood."
        )
        notes.append(Note(text))
    variation, errors = _with_errors(problem, search.coordinates, found, notes)
    info["steps"] = found.steps
    return Estimates(variation, errors, bool(found.converged), info, found.point.error_variances)


def _without_priors(model: Model) -> Model:
    """The model with flat priors and no bounds. Fixed and structured blocks stay so."""
    priors = []
    for alike in model.priors:
        if isinstance(alike.prior, MatrixPrior):
            alike = alike.with_prior(Flat.of(alike.size))
        priors.append(alike)
    return replace(model, priors=tuple(priors))


def _with_errors(
    problem: Problem, coordinates: Coordinates, found: Maximum, notes: list[str]
) -> tuple[Variation, dict[str, np.ndarray]]:
    """The estimates, and their errors. A direction that is flat, or at a limit, is held."""
    position, size = found.position, len(found.position)
    steps = _STEP * np.eye(size)
    around = coordinates.variations(np.vstack([position, position + steps, position - steps]))
    values, vectors = np.linalg.eigh(found.information)
    is_exact = np.isfinite(found.point.log_likelihood)
    curved = values > max(_BOUNDARY, _CURVATURE_A_GAIN * found.gain * is_exact)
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
