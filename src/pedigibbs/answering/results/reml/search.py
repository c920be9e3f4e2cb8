"""Newton's method on the restricted likelihood, with the average information for its curvature.

The search is in the coordinates of `model/coordinates.py`, which have no bounds. A variance whose
estimate is zero runs off along its coordinate, until too little is left to gain.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import brentq

from pedigibbs.answering.results.reml.points import Point
from pedigibbs.machine.compiling import compile_soon
from pedigibbs.machine.display import Show
from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.coordinates import point_at, variations_at
from pedigibbs.modelling.model.model import Model, Variation
from pedigibbs.numerics.trees import Array, cast
from pedigibbs.sampling.solvers.marginal import Scores

_MOST_STEPS = 200
_FAR = 30.0
"""While a step gains more log likelihood than this, rough scores are enough."""
_NEAR = 1.0
"""Until a step gains less than this, the bend of the coordinates may only shorten the next one."""
_SLOW_DECLINE = 0.25
"""Toward a boundary each gain is over this share of the last, and a wider tolerance holds."""
_BOUNDARY_TOLERANCE = 2.5e-7
_WIDEST_TOLERANCE = 0.01
"""The first is for each pair of coordinates. The second leaves a tenth of a standard error."""
_HIGHEST_CORRELATION = 1 - 1e-5
"""Unstructured correlations are scaled by this. Nearer to 1, rounding would swamp the scores."""
_DIFFERENCE = 1e-4
_LEVEL_STEPS = 4
"""A search also ends if so many steps together gain less than that wider tolerance."""
_SHORTENING = 4
_SHORTEST_STEP = 1e-6


class Maximum(NamedTuple):
    """Where a search ended.

    Attributes:
        information: It is zero along each coordinate that is held at its limit.
        gain: The log likelihood that was left to gain, twice over.
    """

    position: np.ndarray
    point: Point
    information: np.ndarray
    gain: float
    steps: int
    converged: bool


class Search:
    """The likelihood in a `model`'s coordinates. `point_of` evaluates it at some covariances."""

    def __init__(self, model: Model, point_of: Callable[[Variation], Point]) -> None:
        self.coordinates = Coordinates(model)
        self._point_of = point_of

    def _at(self, position: np.ndarray) -> Point:
        return self._point_of(self.coordinates.variation(position))

    def maximise(self, position: np.ndarray, show: Show) -> Maximum:
        """Climb from a position."""
        point, limits = self._at(position), self.coordinates.limits
        longest, gain = point.longest_step, np.inf
        heights: list[float] = []
        at_boundary = min(_BOUNDARY_TOLERANCE * len(position) ** 2, _WIDEST_TOLERANCE)
        for number in range(_MOST_STEPS):
            show("REML", number, 0)
            last_gain, roughly = gain, gain > _FAR
            gradient, slopes, bend = self.coordinates.expansion(position, point.scores(roughly))
            bend = bend if last_gain < _NEAR else _positive_part(bend)
            free = (np.abs(position) < limits) | (gradient * position < 0)
            information = (point.information(slopes) + bend) * np.outer(free, free)
            parabola = _Parabola(gradient * free, information, point.least_curvature)
            room = -limits - position, limits - position

            gain = parabola.gradient @ parabola.step_within(point.longest_step, *room)
            is_slow = gain > _SLOW_DECLINE * last_gain
            heights.append(point.log_likelihood)
            is_level = number >= _LEVEL_STEPS and np.ptp(heights[-1 - _LEVEL_STEPS :]) < at_boundary
            is_done = is_level or gain < max(point.tolerance, is_slow * at_boundary)
            if is_done and not roughly:
                return Maximum(position, point, information, gain, number, True)

            while True:
                step = parabola.step_within(longest, *room)
                trial = self._at(reached := (position + step).clip(-limits, limits))
                if is_done or not trial.log_likelihood < point.log_likelihood:
                    break
                longest = np.abs(step).max() / _SHORTENING
                if longest < _SHORTEST_STEP:  # Rounding has left no step that climbs.
                    is_near = gain < _WIDEST_TOLERANCE
                    return Maximum(position, point, information, gain, number, is_near)
            position, point, longest = reached, trial, min(2 * longest, point.longest_step)
        return Maximum(position, point, information, gain, _MOST_STEPS, False)

    def observed_information(self, found: Maximum) -> np.ndarray:
        """Minus the Hessian, from two more points for each coordinate that is not at its limit."""

        def gradient(step: np.ndarray) -> np.ndarray:
            there = found.position + step
            return self.coordinates.expansion(there, self._at(there).scores(False))[0]

        steps = _DIFFERENCE * np.eye(len(found.position))
        falls = np.array([gradient(-step) - gradient(step) for step in steps]) / (2 * _DIFFERENCE)
        free = found.information.any(axis=0)
        return (falls + falls.T) / 2 * np.outer(free, free)


class _Parabola:
    """The log likelihood near a point, as g′s − s′Hs / 2, with H made positive definite."""

    def __init__(self, gradient: np.ndarray, information: np.ndarray, least: float) -> None:
        self.gradient = gradient
        values, self._vectors = np.linalg.eigh(information)
        self._curvatures = np.abs(values) + least

    def step_within(self, longest: float, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """A step that stops at some bounds. The other coordinates are solved for again."""
        step = self.step(longest)
        clipped = step.clip(lowest, highest)
        inside = clipped == step
        if inside.all() or not inside.any():
            return clipped
        rows = self._vectors[inside] * self._curvatures @ self._vectors.T
        gradient = self.gradient[inside] - rows[:, ~inside] @ clipped[~inside]
        others = _Parabola(gradient, rows[:, inside], self._curvatures.min())
        clipped[inside] = others.step_within(longest, lowest[inside], highest[inside])
        return clipped

    def step(self, longest: float) -> np.ndarray:
        """(H + λI)⁻¹g, with the least λ that keeps every coordinate's step within the `longest`."""
        along = self.gradient @ self._vectors

        def damped(log_damping: float) -> np.ndarray:
            return self._vectors @ (along / (self._curvatures + np.exp(log_damping)))

        def excess(log_damping: float) -> float:
            return np.abs(damped(log_damping)).max() - longest

        negligible = np.log(self._curvatures.min() * np.finfo(float).eps)
        if excess(negligible) <= 0:
            return damped(negligible)
        ample = np.log(2 * np.linalg.norm(along) / longest)
        return damped(brentq(excess, negligible, ample, xtol=0.01))


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(0) @ vectors.T


class Coordinates:
    """The way from a position to the covariances, with its derivatives.

    Attributes:
        limits: How far each coordinate may be from 0.
    """

    def __init__(self, model: Model) -> None:
        self._model = cast(model, "float64")
        self._factors = _factors_on_correlations(model)
        self._zeros = tuple(map(np.zeros_like, self._factors))
        position = np.zeros(model.dimension)
        self._compiled = compile_soon(_expansion, self._model, position, self._zeros, brief=True)
        last = [
            relationship.farthest
            for relationship in model.parametric.values()
            for _ in relationship.position
        ]
        self.limits = np.append(np.full(model.dimension - len(last), np.inf), last)

    def variations(self, positions: np.ndarray) -> Variation:
        """What each of many rows stands for."""
        found, _ = variations_at(self._model, positions)
        scaled = self._scaled(self._model.pack(found.covariances))
        return found._replace(covariances=self._model.unpack(scaled))

    def _scaled(self, matrices: Packed) -> Packed:
        return tuple(map(np.multiply, matrices, self._factors))

    def _at(self, position: np.ndarray, scores: Packed) -> tuple:
        return jax.device_get(self._compiled.result()(self._model, position, scores))

    def variation(self, position: np.ndarray) -> Variation:
        """What a position stands for."""
        point, _, _ = self._at(position, self._zeros)
        return Variation(self._model.unpack(self._scaled(point.covariances)), point.positions)

    def expansion(self, position: np.ndarray, scores: Scores) -> tuple[Array, Packed, Array]:
        """The gradient, the covariances' derivatives, and the curvature that their bend adds.

        Where a covariance nears its boundary, the last is all the curvature that there is.
        """
        _, slopes, hessian = self._at(position, self._scaled(scores.covariances))
        by_entry = zip(slopes, self._factors, strict=True)
        slopes = tuple(slope * factors[..., None] for slope, factors in by_entry)
        pairs = zip(scores.covariances, slopes, strict=True)
        gradient = sum(np.tensordot(score, slope, score.ndim) for score, slope in pairs)
        last = np.concatenate([[], *(scores.positions[name] for name in self._model.parametric)])
        gradient = gradient + np.pad(last, (len(position) - len(last), 0))
        return gradient, slopes, -hessian


def _factors_on_correlations(model: Model) -> Packed:
    """`_HIGHEST_CORRELATION` at each unstructured covariance of the packed matrices, or else 1."""
    sizes = [len(model.traits_of(matrix)) for matrix in range(len(model.terms) + model.classes)]
    factors = [np.ones((size, size)) for size in sizes]
    for block in model.blocks:
        if block.has_matrix_prior:
            factors[block.matrix][np.ix_(block.members, block.members)] = _HIGHEST_CORRELATION
            np.fill_diagonal(factors[block.matrix], 1)
    return model.pack(tuple(factors))


def _expansion(model: Model, position: Array, scores: Packed) -> tuple:
    """A position's point, its covariances' derivatives, and the Hessian of those times `scores`."""

    def with_gradient(position: Array) -> tuple:
        covariances, backward = jax.vjp(lambda there: point_at(model, there).covariances, position)
        return covariances, backward(scores)[0]

    return point_at(model, position), *jax.jacfwd(with_gradient)(position)
