"""REML without a factor, for equations that can only be solved by iteration.

With P as in `solvers/solver.py`, and Vⱼ the derivative of the records' covariance,

    scoreⱼ = (y′PVⱼPy − tr(PVⱼ)) / 2        informationᵢⱼ ≈ y′PVᵢPVⱼPy / 2.

The trace is the mean of the first term over records simulated from the model (García-Cortés et al.
1992). Every step simulates from the same random numbers, so Newton's method with this *average
information* converges as on a smooth function (Matilainen et al. 2013).
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, starmap

import jax
import numpy as np

from pedigibbs.machine.compiling import compile_soon
from pedigibbs.machine.display import Show
from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.coordinates import point_at
from pedigibbs.modelling.model.model import Effects, Model, Variation
from pedigibbs.numerics.trees import Array, cast
from pedigibbs.sampling.solvers.equations import Equations

SIMULATIONS = 25
"""They add an error of 1 / √25 standard errors to each estimate."""
_MOST_STEPS = 40
_LONGEST_STEP = 0.7
_SMALL_GAIN = 0.05
_RIDGE = 1.0
_STEPS_WITH_NEW_INFORMATION = 2
_FAR = 30.0
"""While a step gains more than this, a few simulations are enough."""
_FEW_SIMULATIONS = 3
_TOLERANCE = 1e-4
_ROUGH_TOLERANCE = 1e-3


def maximise_by_simulation(
    equations: Equations, model: Model, position: np.ndarray, seed: int, show: Show
) -> tuple[np.ndarray, np.ndarray, bool]:
    """The REML estimate in the `model`'s coordinates, its information, and whether it converged."""
    model = cast(model, "float64")
    blank = cast(tuple(map(np.asarray, model.zero_covariances("float32"))), "float64")
    expansion = compile_soon(_expansion, model, position, blank, brief=True).result()
    gain, near_steps = np.inf, 0
    for step in range(_MOST_STEPS):
        show("REML", step, 0)
        covariances, slopes, _ = jax.device_get(expansion(model, position, blank))
        point = _Point(equations, covariances, seed)
        is_far = gain > _FAR and not near_steps
        scores = point.scores(_FEW_SIMULATIONS if is_far else SIMULATIONS)
        if near_steps < _STEPS_WITH_NEW_INFORMATION or gain > 1:
            average = point.information(slopes)
        near_steps += not is_far

        pairs = zip(scores, slopes, strict=True)
        gradient = sum(score.ravel() @ slope.reshape(-1, len(position)) for score, slope in pairs)
        # Where a covariance nears its boundary, all curvature comes from the coordinates.
        values, vectors = np.linalg.eigh(-np.asarray(expansion(model, position, scores)[2]))
        information = average + vectors * values.clip(0) @ vectors.T
        move = np.linalg.solve(information + _RIDGE * np.eye(len(position)), gradient)
        gain = float(move @ gradient)
        position = position + move * min(1, _LONGEST_STEP / np.abs(move).max())
        if gain < _SMALL_GAIN and not is_far:
            return position, information, True
    return position, information, False


def _expansion(model: Model, position: Array, scores: Packed) -> tuple[Packed, Packed, Array]:
    """The covariances, their derivatives, and the Hessian of their sum weighted by some scores."""

    def covariances(position: Array) -> Packed:
        return point_at(model, position).covariances

    def weighted(position: Array) -> Array:
        return sum((a * b).sum() for a, b in zip(covariances(position), scores, strict=True))

    return covariances(position), jax.jacfwd(covariances)(position), jax.hessian(weighted)(position)


class _Point:
    """The equations at some covariances. Records and their products are (records, slots)."""

    def __init__(self, equations: Equations, covariances: Packed, seed: int) -> None:
        self.equations = equations
        self.model = model = equations.model
        self.covariances = covariances
        self.seed = seed
        self.variation = Variation(model.unpack(covariances))
        self.precisions = equations.precisions(self.variation.covariances)
        self.seen = equations.slots.seen.T[model.pattern]
        self.entries = equations.slots.entries.T[model.pattern]
        ((self.projected, self.scaled),) = self._projections([equations.records], _TOLERANCE)

    def _projections(
        self, records: Iterable[np.ndarray], tolerance: float
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """For each set of records, P times them, and Σ⁻¹ times the BLUP of each term from them.

        As many sets as the memory easily holds are solved for together.
        """
        equations = self.equations
        records = iter(records)
        while some := list(islice(records, equations.sides_at_once)):
            values = np.array(some)
            right = equations.on_effects(equations.weigh(self.precisions, values))
            solutions, _ = equations.solve(self.variation, right, tolerance)
            projected = equations.weigh(self.precisions, values - equations.on_values(solutions))
            for one, flat in zip(projected, solutions, strict=True):
                random = self.model.effects_from(flat).random
                yield one, list(map(np.linalg.solve, self.covariances, random))

    def _squares(self, projected: np.ndarray, scaled: list[np.ndarray]) -> list[np.ndarray]:
        """y′PVⱼPy for each entry j of each packed matrix."""
        pairs = zip(scaled, self.equations.relationships, strict=True)
        of_terms = [effects @ (inverse @ effects.T) for effects, inverse in pairs]
        products = projected[:, :, None] * projected[:, None]
        residual = self.covariances[-1]
        sums = np.bincount(self.entries.ravel(), products.ravel(), residual.size)
        return [*of_terms, sums.reshape(residual.shape)]

    def _on_records(self, random: Sequence[np.ndarray]) -> np.ndarray:
        fixed = tuple(np.zeros(len(design.free)) for design in self.model.fixed)
        return self.equations.on_values(Effects(fixed, tuple(random)).flat())

    def _simulated_records(self, number: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, number])
        random = self.model.simulate_effects(self.covariances, rng)
        slots = self.equations.slots
        both = (slots.seen[:, None] * slots.seen[None]).T
        matrices = self.covariances[-1].ravel()[slots.entries.T] * both
        roots = np.linalg.cholesky(matrices + np.eye(slots.width) * (1 - both))[self.model.pattern]
        residuals = self.equations.weigh(roots, rng.normal(size=self.seen.shape)) * self.seen
        return self._on_records(random) + residuals

    def scores(self, simulations: int) -> Packed:
        """The log likelihood's derivative by each entry of the packed covariances."""
        records = map(self._simulated_records, range(simulations))
        squares = starmap(self._squares, self._projections(records, _TOLERANCE))
        simulated = zip(*squares, strict=True)
        pairs = zip(self._squares(self.projected, self.scaled), simulated, strict=True)
        return tuple((observed - np.mean(others, axis=0)) / 2 for observed, others in pairs)

    def information(self, slopes: Packed) -> np.ndarray:
        """The average information, given the derivatives of the covariances on a last axis."""

        def working(coordinate: int) -> np.ndarray:
            *of_terms, of_residual = (slope[..., coordinate] for slope in slopes)
            values = self._on_records(list(map(np.matmul, of_terms, self.scaled)))
            values += self.equations.weigh(of_residual.ravel()[self.entries], self.projected)
            return values * self.seen

        values = [working(coordinate) for coordinate in range(slopes[0].shape[-1])]
        projected = [one for one, _ in self._projections(values, _ROUGH_TOLERANCE)]
        products = np.tensordot(values, projected, ((1, 2), (1, 2)))
        return (products + products.T) / 4
