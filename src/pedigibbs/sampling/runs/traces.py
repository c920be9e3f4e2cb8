"""Reading a trace: what is kept of every draw, as (chains, draws, …) in the model's units.

covariances/i, scatters/i    each packed matrix, and the sums of products behind it
functionals                  the rows of the functionals' basis
components/LABEL/NAME        what each component traces
statistics/NAME              diagnostics of the kernel
conditionals, means          from the snapshots alone, and in the user's units
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from pedigibbs.modelling.model.blocks import Covariances
from pedigibbs.modelling.model.model import Model, Variation, label
from pedigibbs.modelling.problem import Problem
from pedigibbs.modelling.quantities.observed import ObservedScale, Predictors
from pedigibbs.modelling.quantities.observed_parameters import observed_parameters

Arrays = dict[str, np.ndarray]


def under(arrays: Arrays, prefix: str) -> Arrays:
    """The arrays whose names start with a prefix, under the rest of their names."""
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): arrays[name] for name in names}


def pooled(draws: Any) -> Any:
    """A tree of draws with its chains one after another."""
    return jax.tree.map(
        lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), draws
    )


def at_draw(draws: Any, index: Any) -> Any:
    """A tree of draws at some index of its leading axes."""
    return jax.tree.map(lambda leaf: np.asarray(leaf[index], float), draws)


def covariance_draws(model: Model, trace: Arrays) -> Covariances:
    """The draws of each covariance matrix in a trace, (chains, draws, k, k)."""
    return model.unpack(tuple(trace[f"covariances/{at}"] for at in range(len(model.terms) + 1)))


def variation_draws(model: Model, trace: Arrays) -> Variation:
    """The covariances, with the positions of structures and relationships."""
    traced = under(trace, "components/")
    positions = {
        name.removesuffix("/position"): rows
        for name, rows in traced.items()
        if name.endswith("/position")
    }
    return Variation(covariance_draws(model, trace), positions)


def traced_by(trace: Arrays, component: str) -> Arrays:
    """What the component with some label traced."""
    traced = under(trace, f"components/{component}/")
    return {name: rows.astype(float) for name, rows in traced.items()}


def family_parameters(trace: Arrays, trait: int) -> np.ndarray:
    """The traced parameters of a trait's family, such as thresholds, on the last axis."""
    none = trace["functionals"][..., :0].astype(float)
    return traced_by(trace, label("family", trait)).get("parameters", none)


def predictor_draws(problem: Problem, trace: Arrays) -> Iterator[tuple[ObservedScale, Predictors]]:
    """Each observed scale, with the pooled draws of its trait's fixed effects."""
    for scale, rows in zip(problem.observed_scales, problem.functionals.predictors, strict=True):
        means = trace["functionals"][..., rows].astype(float)
        mean_square = traced_by(trace, label("fixed", scale.trait)).get("mean_square")
        parameters = family_parameters(trace, scale.trait)
        yield scale, scale.predictors(*pooled((means, mean_square, parameters)))


def named_draws(problem: Problem, trace: Arrays) -> Arrays:
    """Every monitored parameter in the user's units, (chains, draws)."""
    named = problem.parameters(covariance_draws(problem.model, trace))
    named |= observed_parameters(problem.layout, predictor_draws(problem, trace), named)
    for name, (component, subject) in problem.components.items():
        if traced := traced_by(trace, name):
            named |= component.named(traced, subject)
    functionals = problem.functionals
    values = functionals.values(trace["functionals"].astype(float))
    of_effects = dict(zip(functionals.names, np.moveaxis(values, -1, 0), strict=True))
    return named | problem.derived.values(named | of_effects) | of_effects
