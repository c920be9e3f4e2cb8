"""The contract of a Metropolis move, which is a map, a target and a proposal.

The *map* takes a few coordinates, a *position*, to the parameters that they stand for. The *target*
is the position's log density,

    log prior(parameters) + log Jacobian + log likelihood,

of which a move states only the likelihood: that of all else which the position changes. The
*proposal* is a function that offers another position, and accepts or refuses it by the target.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pedigibbs.modelling.model.log_prior import Parameters, log_prior
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import Plan, State, Update

_FIRST_SPREAD = 0.05
"""A guess at the conditional standard deviation of a coordinate, which the warm-up corrects."""


LogLikelihood = Callable[[Array, Parameters], Array]
"""A function of a position, and of the parameters there."""


def no_likelihood(position: Array, parameters: Parameters) -> Array:
    """The log likelihood of a position that changes nothing but the parameters."""
    return 0.0


class Map(ABC):
    """The states that a move can reach from one `state`, each under a position.

    Attributes:
        position: Where the state itself is.
        start: The parameters of the state itself.
    """

    position: Array

    def __init__(self, state: State, plan: Plan) -> None:
        self.state = state
        self.plan = plan
        self.start = plan.parameters(state)

    @abstractmethod
    def parameters_at(self, position: Array) -> Parameters:
        """The parameters at a position. What does not change is the object that `start` has."""

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        """What turns the density of the `parameters` into that of their `position`."""
        return 0.0

    def state_at(self, position: Array) -> State:
        """The state at a position, with any effects that follow it, and with stale residuals."""
        parameters = self.parameters_at(position)
        unknowns = dict(parameters.unknowns)
        return replace(self.state, covariances=parameters.covariances, unknowns=unknowns)

    def log_prior(self, position: Array) -> Array:
        """The log prior density of a position, Jacobian included."""
        return Target(self, no_likelihood)(position)


@dataclass(frozen=True)
class Target:
    """The log density of a map's positions."""

    map: Map
    log_likelihood: LogLikelihood

    def __call__(self, position: Array) -> Array:
        # As the very array that the state holds, a position would count as unchanged.
        position = position + 0
        parameters = self.map.parameters_at(position)
        total = log_prior(self.map.plan.model, parameters, self.map.start)
        total += self.map.log_jacobian(position, parameters)
        return total + self.log_likelihood(position, parameters)


class Move(Update):
    """An update that takes a Metropolis step among the positions of a map."""

    @abstractmethod
    def map(self, state: State, plan: Plan) -> Map:
        """The states that it can reach from this one."""


class UnknownMap(Map):
    """The position is the unknown of the component whose label is `name`. All else is held."""

    def __init__(self, state: State, plan: Plan, name: str) -> None:
        super().__init__(state, plan)
        self.name = name
        self.position = state.unknowns[name]

    def parameters_at(self, position: Array) -> Parameters:
        return self.start.with_unknowns(self.name, position)


def along_a_path(
    key: Array, target: Target, tuning: hamiltonian.Tuning, start: Array | None = None
) -> hamiltonian.Moved:
    """The proposal that suits any smooth target: a Hamiltonian path.

    It begins at the map's own position, unless an earlier step has reached another `start`.
    """
    start = target.map.position if start is None else start
    adaptation = target.map.plan.adaptation
    return hamiltonian.move(key, start, tuning, target, adaptation, conditional=True)


def first_path_tuning(position: np.ndarray) -> hamiltonian.Tuning:
    """What `along_a_path` starts its adaptation from."""
    return hamiltonian.Tuning.around(position, _FIRST_SPREAD)
