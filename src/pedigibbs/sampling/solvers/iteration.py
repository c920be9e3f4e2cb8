"""Solving the mixed-model equations by preconditioned conjugate gradients, several sides at once.

The same code runs in NumPy and compiled for a device. Vectors are the columns of (effects, sides).
"""

from typing import NamedTuple

import numpy as np
from jax import lax

from pedigibbs.machine.offloading import Offload
from pedigibbs.numerics.linear_maps import LinearMap
from pedigibbs.numerics.trees import Array, pytree

_ITERATIONS_IN_A_CALL = 50
"""Between calls, Ctrl-C is heard."""


@pytree
class TermMaps:
    """What the equations need of one term's relationships.

    Attributes:
        inverse: K⁻¹.
        completing: Makes any sums afresh from their parts. `onto_parts` is its transpose.
    """

    inverse: LinearMap
    completing: LinearMap | None
    onto_parts: LinearMap | None


@pytree
class Maps:
    """The matrices of the equations that no covariance changes.

    They are W, W′, those of each term, and the precision of any priors on the `fixed` effects.
    """

    design: LinearMap
    transposed_design: LinearMap
    terms: tuple[TermMaps, ...]
    fixed: LinearMap | None = None


@pytree
class System:
    """C = W′R⁻¹W + Σ⁻¹ ⊗ K⁻¹ at some covariances, and a rough inverse of it.

    Attributes:
        precisions: R⁻¹ of each record, (records, slots, slots).
        term_precisions: Σ⁻¹ of each term.
        free: 0 for each effect that is held at zero, and else 1.
        rough_fixed: The inverse of C's diagonal for all fixed effects.
        rough_terms: For each term, the inverse of each level's block, (effects, effects, levels).
    """

    maps: Maps
    precisions: Array
    term_precisions: tuple[Array, ...]
    free: Array
    rough_fixed: Array
    rough_terms: tuple[Array, ...]

    def times(self, vectors: Array) -> Array:
        """The coefficient matrix C times some vectors, (effects, sides)."""
        values = self.maps.design.times(self.completed(vectors))
        by_record = values.reshape(len(self.precisions), 1, -1, values.shape[1])
        weighted = (self.precisions[..., None] * by_record).sum(axis=2)
        of_records = self.maps.transposed_design.times(weighted.reshape(values.shape))
        fixed, random = self._split(vectors)
        of_priors = [
            _mixed(precision[..., None], _on_levels(term.inverse, effects))
            for term, precision, effects in zip(
                self.maps.terms, self.term_precisions, random, strict=True
            )
        ]
        of_fixed = self.maps.fixed.times(fixed) if self.maps.fixed else 0 * fixed
        return (self.onto_parts(of_records) + _joined(of_fixed, of_priors)) * self.free[:, None]

    def roughly_solved(self, vectors: Array) -> Array:
        """The preconditioner times some vectors."""
        fixed, random = self._split(vectors)
        solved = list(map(_mixed, self.rough_terms, random))
        return _joined(self.rough_fixed[:, None] * fixed, solved) * self.free[:, None]

    def completed(self, vectors: Array) -> Array:
        """The vectors, with any levels that are sums made afresh from their parts."""
        return self._by_term([term.completing for term in self.maps.terms], vectors)

    def onto_parts(self, vectors: Array) -> Array:
        """The transpose of `completed`, which hands a gradient on any sums to their parts."""
        return self._by_term([term.onto_parts for term in self.maps.terms], vectors)

    def _by_term(self, maps: list[LinearMap | None], vectors: Array) -> Array:
        if not any(maps):
            return vectors
        fixed, random = self._split(vectors)
        pairs = zip(maps, random, strict=True)
        mapped = [_on_levels(one, effects) if one else effects for one, effects in pairs]
        return _joined(fixed, mapped)

    def _split(self, vectors: Array) -> tuple[Array, list[Array]]:
        """The rows of the fixed effects, and those of each term as (effects, levels, sides)."""
        start = len(self.rough_fixed)
        fixed, random = vectors[:start], []
        for blocks in self.rough_terms:
            _, effects, levels = blocks.shape
            random.append(vectors[start : start + effects * levels].reshape(effects, levels, -1))
            start += effects * levels
        return fixed, random


def _joined(fixed: Array, random: list[Array]) -> Array:
    rows = (effects.reshape(-1, fixed.shape[1]) for effects in random)
    return fixed.__array_namespace__().concat([fixed, *rows])


def _on_levels(matrix: LinearMap, effects: Array) -> Array:
    """A matrix times the levels of (effects, levels, sides), all in one product."""
    count, levels, sides = effects.shape
    product = matrix.times(effects.transpose(1, 0, 2).reshape(levels, -1))
    return product.reshape(levels, count, sides).transpose(1, 0, 2)


def _mixed(blocks: Array, effects: Array) -> Array:
    """Each level's matrix, (effects, effects, levels or 1), times (effects, levels, sides)."""
    return sum(blocks[:, at, :, None] * effects[at][None] for at in range(len(effects)))


@pytree
class _Search:
    """The state of conjugate gradients. `alignment` is r′Mr, with M the preconditioner."""

    solution: Array
    residual: Array
    direction: Array
    alignment: Array
    iterations: Array


class Solved(NamedTuple):
    """Solutions, (effects, sides), and whether all of them reached their tolerance."""

    solutions: np.ndarray
    converged: bool


def conjugate_gradients(
    system: System, right: np.ndarray, tolerance: float, most: int, offload: Offload
) -> Solved:
    """C⁻¹ times the `right` sides, in at `most` so many iterations.

    A side is solved once its residual is shorter than `tolerance` times its own length.
    """
    system = offload.put(system)
    search, limits = offload.run(_first_search, system, right, np.float64(tolerance))
    for end in (*range(_ITERATIONS_IN_A_CALL, most, _ITERATIONS_IN_A_CALL), most):
        search, converged = offload.run(_searched, system, search, limits, np.int32(end))
        if converged:
            break
    solutions = offload.run(System.completed, system, search.solution)
    return Solved(np.array(solutions), bool(converged))


def _first_search(system: System, right: Array, tolerance: Array) -> tuple[_Search, Array]:
    """The search at zero, and the squared length of a residual that is short enough."""
    xp = right.__array_namespace__()
    residual = system.onto_parts(right) * system.free[:, None]
    zeros = xp.zeros_like(residual)
    search = _Search(zeros, residual, zeros, xp.ones_like(residual[0]), np.int32(0))
    return search, tolerance**2 * _dots(residual, residual)


def _searched(system: System, search: _Search, limits: Array, end: Array) -> tuple[_Search, Array]:
    """The search after `end` iterations or once all sides are solved, and whether they are."""
    xp = limits.__array_namespace__()

    def is_open(search: _Search) -> Array:
        return ~(_dots(search.residual, search.residual) <= limits)

    def goes_on(search: _Search) -> Array:
        return is_open(search).any() & (search.iterations < end)

    def iterate(search: _Search) -> _Search:
        moves = is_open(search)
        rough = system.roughly_solved(search.residual)
        alignment = xp.where(moves, _dots(search.residual, rough), 1)
        direction = rough + (moves * alignment / search.alignment)[None] * search.direction
        image = system.times(direction)
        step = (moves * alignment / xp.where(moves, _dots(direction, image), 1))[None]
        return _Search(
            solution=search.solution + step * direction,
            residual=search.residual - step * image,
            direction=direction,
            alignment=alignment,
            iterations=search.iterations + 1,
        )

    if xp is np:
        while goes_on(search):
            search = iterate(search)
    else:
        search = lax.while_loop(goes_on, iterate, search)
    return search, ~is_open(search).any()


def _dots(left: Array, right: Array) -> Array:
    return left.__array_namespace__().einsum("es,es->s", left, right)
