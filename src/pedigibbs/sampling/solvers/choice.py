"""Which exact solver suits a model, if any does."""

from functools import partial

import numpy as np

from pedigibbs.machine.memory import BYTES_A_PAIR
from pedigibbs.modelling.model.features import Feature
from pedigibbs.numerics.elimination import TooCostly
from pedigibbs.sampling.solvers.eigenvectors import Eigenvectors
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.ordering import order_equations
from pedigibbs.sampling.solvers.rotation import obstacles, rotate
from pedigibbs.sampling.solvers.solver import Solver
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor, record_pairs

_LONGEST_FACTORISATION = 5.0
_LONGEST_CALL = 20.0
_AS_GOOD_AS_FREE = 0.004
"""The seconds of a call that, over all draws, add up to a compilation."""


def sparse_factor(equations: Equations, seconds: float, memory: float) -> SparseFactor | None:
    """The sparse factor of the equations, if one factorisation fits a budget."""
    try:
        return SparseFactor(equations, order_equations(equations, seconds, memory))
    except TooCostly:
        return None


def quickest_for_precision(equations: Equations, memory: float) -> Solver | None:
    """The solver that leaves out each record soonest. None if neither fits in time and memory."""
    best: Solver | None = None
    if not (obstacles(equations.model) or equations.model.refusal([Feature.FACTORING])):
        eigenvectors = Eigenvectors(equations.model, partial(rotate, equations.model))
        best = eigenvectors if eigenvectors.memory < memory else None
    seconds = best.seconds.precision if best else np.inf
    if seconds > _AS_GOOD_AS_FREE and BYTES_A_PAIR * record_pairs(equations) < memory:
        factor = sparse_factor(equations, min(seconds, _LONGEST_FACTORISATION), memory)
        if factor and factor.seconds.precision < seconds:
            return factor
    return best if seconds < _LONGEST_CALL else None
