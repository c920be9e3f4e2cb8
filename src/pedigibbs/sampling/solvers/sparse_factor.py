"""The solver that factors the mixed-model equations: P = R⁻¹ − R⁻¹WC⁻¹W′R⁻¹."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.machine.compiling import compile_soon, cores, on_device
from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.model import Effects, Variation
from pedigibbs.numerics import cholesky
from pedigibbs.numerics.elimination import Order
from pedigibbs.numerics.sparse import ranges
from pedigibbs.numerics.trees import Array, Shapes, cast, pad_to, shapes_of, unpadded
from pedigibbs.sampling.solvers.equations import Equations
from pedigibbs.sampling.solvers.marginal import (
    Factored,
    Marginal,
    assemble,
    factored,
    log_likelihood,
    marginalise,
    prediction_variances,
)
from pedigibbs.sampling.solvers.rounding import rounding_of
from pedigibbs.sampling.solvers.solver import Precision, Seconds, Solver

_FACTORS_AN_INVERSE = 4
_SECONDS_A_PAIR = 3e-9
_MOST_SIDES = 32
_MOST_THREADS = 4
_BRIEF_SECONDS = 0.01
"""A factor that takes less than this is not worth the time to optimise its code."""


def record_pairs(equations: Equations) -> float:
    """The number of pairs of effects that share a record."""
    counts = np.diff(equations.design.indptr).reshape(-1, equations.slots.width).sum(axis=1)
    return float((counts.astype(float) ** 2).sum())


class SparseFactor(Solver):
    """The solver by a sparse factor of C, which holds all of C⁻¹ that one record's effects need.

    `padding` has shapes to pad to, so that the replicates of a sweep share their compilations. By
    default they are the round ones of `rounding.py`.
    """

    def __init__(self, equations: Equations, order: Order, padding: Shapes | None = None) -> None:
        self._equations = equations
        self._order = order
        self._padding = padding
        of_pairs = _SECONDS_A_PAIR * record_pairs(equations)
        self.seconds = Seconds(order.seconds, _FACTORS_AN_INVERSE * order.seconds + of_pairs)

    @cached_property
    def marginal(self) -> Marginal:
        """The plan of the factorisation, on the host."""
        plan = marginalise(self._equations.model, self._order)
        trees, padding = {"solve": plan}, self._padding
        if padding is None and (rounding := rounding_of(plan)):
            padding = rounding(shapes_of(trees))
        return cast(pad_to(trees, padding or {})["solve"], "float64")

    @cached_property
    def _on_device(self) -> Marginal:
        return on_device(self.marginal)

    def _call(self, function: Callable[[Marginal, Packed], Any], variation: Variation) -> Any:
        model = self._equations.model
        positions = {
            name: variation.positions.get(name, relationship.position)
            for name, relationship in model.parametric.items()
        }
        packed = model.pack(variation.covariances)
        arguments = self._on_device, *cast((packed, positions), "float64")
        brief = self._order.seconds < _BRIEF_SECONDS
        compiled = compile_soon(_at, *arguments, options=(function,), brief=brief).result()
        return jax.device_get(compiled(*arguments))

    def log_likelihood(self, variation: Variation) -> float:
        return float(self._call(log_likelihood, variation))

    def _unpadded(self, effects: Effects) -> Effects:
        model = self._equations.model
        return unpadded(effects, model.effects_from(np.zeros(model.size)))

    def all_error_variances(self, variation: Variation) -> Effects:
        """The diagonal of C⁻¹."""
        return self._unpadded(self._call(prediction_variances, variation))

    def factored(self, variation: Variation) -> Factored:
        """The factor, with the log likelihood and its slopes."""
        found = self._call(factored, variation)
        return found._replace(error_variances=self._unpadded(found.error_variances))

    def solve(self, found: Factored, sides: np.ndarray) -> np.ndarray:
        """C⁻¹ times each row of `sides`."""
        equations, pattern = self._equations, self._on_device.pattern
        places = self._unpadded(self.marginal.places).flat()
        count = min(
            max(equations.model.dimension, len(sides)), equations.sides_at_once, _MOST_SIDES
        )
        factor = on_device(found.factor)

        def solved(first: int) -> np.ndarray:
            some = sides[first : first + count]
            vectors = np.zeros((len(pattern.pivots), pattern.width, count))
            vectors.reshape(-1, count)[places, : len(some)] = some.T
            arguments = pattern, factor, vectors
            compiled = compile_soon(cholesky.times_inverse, *arguments, brief=True).result()
            return np.asarray(compiled(*arguments)).reshape(-1, count)[places, : len(some)].T

        with ThreadPoolExecutor(min(cores(), _MOST_THREADS)) as pool:
            return np.vstack(list(pool.map(solved, range(0, len(sides), count))))

    def error_variances(self, variation: Variation, term: int) -> np.ndarray:
        return self.all_error_variances(variation).random[term]

    def precision(self, variation: Variation) -> Precision:
        equations = self._equations
        solution, inverse = self._call(_solution_and_inverse, variation)
        precisions = equations.precisions(variation.covariances)
        fitted = np.stack([pairs @ inverse.ravel() for pairs in self._pairs], axis=1)
        fitted_values = equations.on_values(self._unpadded(solution).flat())
        weighted = equations.weigh(precisions, equations.records - fitted_values)
        explained = precisions @ fitted.reshape(precisions.shape) @ precisions
        return Precision(weighted, precisions - explained)

    @cached_property
    def _pairs(self) -> list[sp.csr_array]:
        """For each two slots, the map from the stored entries of C⁻¹ to each record's of WC⁻¹W′."""
        pattern = self.marginal.pattern
        places = self._unpadded(self.marginal.places).flat()
        stored = np.flatnonzero(pattern.nodes[0])
        blocks = sp.csr_array((stored, tuple(pattern.nodes[:, stored])), (len(pattern.pivots),) * 2)

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            below = blocks[rows // pattern.width, columns // pattern.width] > 0
            node, row = np.divmod(np.where(below, rows, columns), pattern.width)
            other, column = np.divmod(np.where(below, columns, rows), pattern.width)
            return (blocks[node, other] * pattern.width + row) * pattern.width + column

        def pairs(first: sp.csr_array, second: sp.csr_array) -> sp.csr_array:
            shape = first.shape[0], int(np.prod(pattern.shape))
            triplets = first.tocoo()
            counts = np.diff(second.indptr)[triplets.row]
            if not counts.any():
                return sp.csr_array(shape)
            left = np.repeat(np.arange(triplets.nnz), counts)
            right = ranges(second.indptr[triplets.row], counts)
            where = entries(places[triplets.col[left]], places[second.indices[right]])
            products = triplets.data[left] * second.data[right]
            return sp.csr_array((products, (triplets.row[left], where)), shape)

        designs = [self._equations.in_slot(slot) for slot in range(self._equations.slots.width)]
        return [pairs(first, second) for first in designs for second in designs]


def _at(
    function: Callable[[Marginal, Packed], Any],
    marginal: Marginal,
    covariances: Packed,
    positions: Mapping[str, Array],
) -> Any:
    return function(marginal.at(positions), covariances)


def _solution_and_inverse(marginal: Marginal, covariances: Packed) -> tuple[Effects, Array]:
    matrix, right, _ = assemble(marginal, covariances)
    factor = cholesky.factorise(marginal.pattern, matrix)
    solution = cholesky.sample(marginal.pattern, factor, right, jnp.zeros_like(right))[0]
    return marginal.effects(solution), cholesky.selected_inverse(marginal.pattern, factor)
