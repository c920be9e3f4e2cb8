"""`kernel = "auto"`: predict how long each kernel would take to finish, and take the quicker.

The predictions use sizes alone, never a clock, so the same config always gets the same kernel. Their
constants are rough timings on a CPU, and scripts/bench/auto.py checks the choices that follow.
"""

from dataclasses import dataclass

from pedigibbs.errors import InputError
from pedigibbs.kernels.collapsed.coordinates import dimension
from pedigibbs.kernels.collapsed.marginal import order_equations
from pedigibbs.kernels.collapsed.tuning import MOST_INDEPENDENT_DIMENSIONS, pilot_size
from pedigibbs.model.model import Model
from pedigibbs.model.problem import Problem
from pedigibbs.numerics.elimination import Order, TooCostly
from pedigibbs.runs.resources import Footprint, memory_limit

_CORES = 2
_FACTORISATIONS_PER_NUTS_DRAW = 30


@dataclass(frozen=True)
class Choice:
    """A kernel, why it was taken, and the order of elimination if it is `collapsed`."""

    kernel: str
    reason: str
    order: Order | None = None


def choose_kernel(problem: Problem) -> Choice:
    """The kernel that the config names, or else the one expected to finish first."""
    settings, model = problem.config.sampler, problem.model
    if settings.kernel == "gibbs":
        return Choice("gibbs", "as asked")
    memory = (memory_limit(settings) - Footprint.of(problem).shared) / _CORES
    if settings.kernel == "collapsed":
        try:
            return Choice("collapsed", "as asked", order_equations(problem.equations, memory=memory))
        except TooCostly as cost:
            raise InputError(
                f"The collapsed kernel would need more than {_CORES * cost.memory / 1e9:,.1f} GB for this model's "
                f'factor, and may use {_CORES * max(memory, 0) / 1e9:,.1f} GB. Use kernel = "gibbs".'
            ) from None
    if settings.precision == "float32":
        return Choice("gibbs", "the factor needs float64")
    if model.student or model.process:
        return Choice("gibbs", "the model is not Gaussian")
    if not settings.interweave:
        return Choice("gibbs", "the classic sampler was asked for")

    # R-hat under 1.01 takes about 150 effective draws a chain, whatever the target.
    wanted, size = max(settings.target_ess, 150 * min(settings.chains, 8)), dimension(model)
    by_gibbs = _gibbs_compilation(model) + wanted * _gibbs_rounds_per_draw(model) * _gibbs_round(model) / _CORES
    if size > MOST_INDEPENDENT_DIMENSIONS:
        compilation, factorisations = 16.0, (wanted + 300) * _FACTORISATIONS_PER_NUTS_DRAW
    else:
        compilation = 5.0 + len(model.blocks) / 4 + size / 8
        factorisations = wanted * (1.4 + (size / 14) ** 2) + (2 + size / 10) * pilot_size(size) + 40 * size
    widest = max((len(term.traits) for term in model.terms), default=1)
    besides = 2e-4 + 5e-8 * (model.size + model.records.size) * widest
    allowed = (by_gibbs - compilation) * _CORES / factorisations - besides
    try:
        order = order_equations(problem.equations, max(allowed, 0), memory)
    except TooCostly as cost:
        return Choice("gibbs", "the factor would not fit" if cost.memory > memory else "it should finish first")
    return Choice("collapsed", "it should finish first", order)


def _gibbs_compilation(model: Model) -> float:
    return (
        3.0
        + len(model.records)
        + sum((3 if len(term.parents) else 1) * (0.4 + 0.25 * len(term.traits)) for term in model.terms)
    )


def _gibbs_round(model: Model) -> float:
    levels = sum(len(term.weights) * (20 + 14 * len(term.traits) + 2 * len(term.traits) ** 2) for term in model.terms)
    return 8e-5 + 1e-9 * (levels + model.records.size * (15 if model.complete else 60))


def _gibbs_rounds_per_draw(model: Model) -> float:
    """Rounds for an effective draw. Animals without records, and more parameters, slow the chain."""
    animals = max((len(term.weights) for term in model.terms), default=0)
    return 25 * max(1.0, animals / len(model.pattern)) * (1 + dimension(model) / 20)
