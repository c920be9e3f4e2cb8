"""The slope and the curvature of the restricted likelihood at one point of a search.

With P as in `solvers/solver.py`, and Vⱼ the derivative of the records' covariance,

    scoreⱼ = (y′PVⱼPy − tr(PVⱼ)) / 2        informationᵢⱼ ≈ y′PVᵢPVⱼPy / 2.

The second is the *average information* (Gilmour et al. 1995), which needs one solution of the
equations for each parameter. A sparse factor gives the scores exactly. Without one, the trace is
the mean of y′PVⱼPy over records simulated from the model (García-Cortés et al. 1992). Every step
simulates from the same random numbers, so it is a smooth function (Matilainen et al. 2013).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Effects, Variation, label
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.marginal import Scores
from pedigibbs.sampling.solvers.sparse_factor import SparseFactor

SIMULATIONS = 25
"""They add an error of 1 / √25 standard errors to each estimate."""
_FEW_SIMULATIONS = 3
_TOLERANCE = 1e-4
_ROUGH_TOLERANCE = 1e-3
_DIFFERENCE = 1e-5


class _Projection(NamedTuple):
    """Of some records y: Py, (records, slots), and the BLUP u and Σ⁻¹u of each term."""

    values: np.ndarray
    effects: Sequence[np.ndarray]
    scaled: Sequence[np.ndarray]


class Point(ABC):
    """The equations at some covariances.

    Attributes:
        log_likelihood: NaN if it is not known.
        error_variances: The diagonal of C⁻¹, if it is known.
        tolerance: A search ends when it expects to gain less log likelihood than this.
        least_curvature: It is added in every direction, so that a flat one gives no long step.
        longest_step: In any coordinate.
    """

    log_likelihood: float = np.nan
    error_variances: Effects | None = None
    tolerance: ClassVar[float]
    least_curvature: ClassVar[float]
    longest_step: ClassVar[float]

    def __init__(self, equations: Equations, variation: Variation) -> None:
        self.equations = equations
        self.variation = variation
        self.model = equations.model.at(variation.positions)
        self._packed = self.model.pack(variation.covariances)

    @abstractmethod
    def scores(self, roughly: bool) -> Scores:
        """The slopes of the log likelihood. Far from the maximum, `roughly` is enough."""

    @abstractmethod
    def _solve(self, sides: np.ndarray, tolerance: float) -> np.ndarray:
        """C⁻¹ times each row."""

    def information(self, slopes: Packed) -> np.ndarray:
        """The average information of the search's coordinates.

        `slopes` has the derivatives of the covariances by those, on a last axis. The relationships'
        coordinates are the last ones.
        """
        of_relationships = list(self._working_values_of_relationships())
        of_covariances = range(slopes[0].shape[-1] - len(of_relationships))
        values = np.array(
            [self._working_values([part[..., at] for part in slopes]) for at in of_covariances]
            + of_relationships
        )
        projected = [found.values for found in self._projections(values, _ROUGH_TOLERANCE)]
        products = np.tensordot(values, projected, ((1, 2), (1, 2)))
        return (products + products.T) / 4

    def _working_values(self, change: Sequence[np.ndarray]) -> np.ndarray:
        """VⱼPy, for a `change` in the packed covariances."""
        *of_terms, of_residual = change
        values = self._on_records(list(map(np.matmul, of_terms, self._projected.scaled)))
        values += self.equations.weigh(of_residual.ravel()[self._entries], self._projected.values)
        return values * self._seen

    def _working_values_of_relationships(self) -> Iterator[np.ndarray]:
        """VⱼPy = −ZK(K⁻¹)ⱼu, for each parameter j of a relationship."""
        for term, changes in self._inverse_slopes.items():
            effects = self._projected.effects[term].T
            pulls = np.hstack([change @ effects for change in changes])
            moved = -self.model.terms[term].relationship.times(pulls).T
            for of_term in np.split(moved, len(changes)):
                random = [np.zeros_like(values) for values in self._projected.effects]
                random[term] = of_term
                yield self._on_records(random)

    @cached_property
    def _inverse_slopes(self) -> dict[int, list[sp.csr_array]]:
        """For each term whose relationship has parameters, the derivative of K⁻¹ by each."""
        return {
            index: _derivatives(term.relationship)
            for index, term in enumerate(self.model.terms)
            if isinstance(term.relationship, Parametric)
        }

    @cached_property
    def _projected(self) -> _Projection:
        return next(self._projections(self.equations.records[None], _TOLERANCE, is_real=True))

    def _projections(
        self, records: np.ndarray, tolerance: float, is_real: bool = False
    ) -> Iterator[_Projection]:
        """For each of some sets of records. Simulated ones lack the priors' means already."""
        equations = self.equations
        precisions = equations.precisions(self.variation.covariances)
        term_precisions = [np.linalg.inv(matrix) for matrix in self._packed[:-1]]
        for first in range(0, len(records), equations.sides_at_once):
            values = records[first : first + equations.sides_at_once]
            sides = equations.on_effects(equations.weigh(precisions, values))
            solutions = self._solve(sides + is_real * equations.right_of_priors, tolerance)
            projected = equations.weigh(precisions, values - equations.on_values(solutions))
            for of_records, flat in zip(projected, solutions, strict=True):
                effects = self.model.effects_from(flat).random
                scaled = list(map(np.matmul, term_precisions, effects))
                yield _Projection(of_records, effects, scaled)

    def _on_records(self, random: Sequence[np.ndarray]) -> np.ndarray:
        fixed = tuple(np.zeros(len(design.free)) for design in self.model.fixed)
        return self.equations.on_values(Effects(fixed, tuple(random)).flat())

    @cached_property
    def _seen(self) -> np.ndarray:
        return self.equations.slots.seen.T[self.model.pattern]

    @cached_property
    def _entries(self) -> np.ndarray:
        """Where each record's R is in the flattened packed one, (records, slots, slots)."""
        return self.equations.slots.entries.T[self.model.pattern]


def _derivatives(relationship: Parametric) -> list[sp.csr_array]:
    """Of K⁻¹ by each parameter, from central differences."""

    def inverse_after(step: np.ndarray) -> sp.csr_array:
        return relationship.at(relationship.position + step).inverse()

    steps = _DIFFERENCE * np.eye(len(relationship.position))
    return [(inverse_after(step) - inverse_after(-step)) / (2 * _DIFFERENCE) for step in steps]


class FactoredPoint(Point):
    """A point at which the equations are factored."""

    tolerance = 1e-8
    least_curvature = 1e-9
    longest_step = 2.0

    def __init__(self, equations: Equations, solver: SparseFactor, variation: Variation) -> None:
        super().__init__(equations, variation)
        self._solver = solver
        self._factored = solver.factored(variation)
        self.log_likelihood = float(np.nan_to_num(self._factored.log_likelihood, nan=-np.inf))
        self.error_variances = self._factored.error_variances

    def scores(self, roughly: bool) -> Scores:
        return self._factored.scores

    def _solve(self, sides: np.ndarray, tolerance: float) -> np.ndarray:
        return self._solver.solve(self._factored, sides)


class SimulatedPoint(Point):
    """A point at which the equations can only be solved by iteration."""

    tolerance = 0.05
    least_curvature = 1.0
    longest_step = 0.7

    def __init__(self, equations: Equations, seed: int, variation: Variation) -> None:
        super().__init__(equations, variation)
        self._seed = seed
        self._residual = self._packed[-1]

    def scores(self, roughly: bool) -> Scores:
        count = _FEW_SIMULATIONS if roughly else SIMULATIONS
        simulated: list[Scores] = []
        for first in range(0, count, self.equations.sides_at_once):
            numbers = range(first, min(first + self.equations.sides_at_once, count))
            records = np.array([self._simulated_records(number) for number in numbers])
            simulated += map(self._squares, self._projections(records, _TOLERANCE))

        def score(observed: np.ndarray, *of_simulations: np.ndarray) -> np.ndarray:
            return (observed - np.mean(of_simulations, axis=0)) / 2

        return jax.tree.map(score, self._squares(self._projected), *simulated)

    def _solve(self, sides: np.ndarray, tolerance: float) -> np.ndarray:
        return self.equations.solve(self.variation, sides, tolerance)[0]

    def _squares(self, found: _Projection) -> Scores:
        """y′PVⱼPy for each entry j of each packed matrix, and each parameter of a relationship."""
        pairs = zip(found.scaled, self._inverses, strict=True)
        of_terms = [scaled @ (inverse @ scaled.T) for scaled, inverse in pairs]
        products = found.values[:, :, None] * found.values[:, None]
        of_residual = np.bincount(self._entries.ravel(), products.ravel(), self._residual.size)
        of_relationships = {}
        for term, changes in self._inverse_slopes.items():
            scaled, effects = found.scaled[term].T, found.effects[term].T
            squares = [-np.vdot(scaled, change @ effects) for change in changes]
            of_relationships[label("relationship", term)] = np.array(squares)
        return Scores((*of_terms, of_residual.reshape(self._residual.shape)), of_relationships)

    @cached_property
    def _inverses(self) -> list[sp.csr_array]:
        return self.equations.inverses(self.variation)

    def _simulated_records(self, number: int) -> np.ndarray:
        rng = np.random.default_rng([self._seed, number])
        return self.equations.simulate(self.variation, rng)[1]
