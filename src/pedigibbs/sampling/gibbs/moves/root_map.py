"""The map that moves covariances with the standardized effects held (Yu and Meng 2011).

Write a term's effects as u = Lz, with LL′ its covariance. A position is a step in some entries of
L, and the effects follow it. L may leave the triangle, so the effects also rotate, and its prior
density is p(LL′) |det L|.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import Map
from pedigibbs.sampling.gibbs.planner import Planner


class Entry(NamedTuple):
    """One entry of a term's L."""

    term: int
    row: int
    column: int


def free_entries(planner: Planner, term: int) -> list[Entry]:
    """A term's entries that have a prior over whole matrices, but for a dispersion's rows."""
    return [
        Entry(term, row, column)
        for block in planner.model.blocks
        if block.matrix == term and block.has_matrix_prior
        for row in block.members
        if planner.recorded(term)[row]
        for column in block.members
    ]


def standardize(
    state: State, plan: Plan, term: int, last: int | None = None
) -> tuple[Array, Array]:
    """A term's L and z, (effects, levels). L is triangular, once the row `last` is put last."""
    covariance = state.covariances[term]
    order = sorted(range(len(covariance)), key=lambda row: row == last)
    back = np.argsort(order)
    roots = stored(Roots.of(pick(pick(covariance, order), order, 1)))
    lower, inverse = (pick(pick(matrix, back), back, 1) for matrix in roots)
    return lower, stored(mix(inverse, plan.deviations(state.effects, term)))


class RootMap(Map):
    """A step in some `entries`, which are in the order of their terms.

    Args:
        last: As for `standardize`.
        follow: Changes any other covariances along with those of the entries.

    Attributes:
        roots, standardized: L and z of each term that has an entry.
    """

    def __init__(
        self,
        state: State,
        plan: Plan,
        entries: Sequence[Entry],
        last: int | None = None,
        follow: Callable[[Packed], Packed] = tuple,
    ) -> None:
        super().__init__(state, plan)
        self.entries = entries
        self.position = jnp.zeros(len(entries), state.residuals.dtype)
        self.roots: dict[int, Array] = {}
        self.standardized: dict[int, Array] = {}
        for term in dict.fromkeys(entry.term for entry in entries):
            self.roots[term], self.standardized[term] = standardize(state, plan, term, last)
        self._follow = follow
        self._groups = {
            group: alike
            for group, alike in plan.model.matrix_priors.items()
            if any(entry.term == alike.matrix and entry.row in alike.members for entry in entries)
        }

    def values(self) -> Array:
        """The present value of each entry."""
        parts = []
        for term, root in self.roots.items():
            places = [row * len(root) + column for of, row, column in self.entries if of == term]
            parts.append(pick(root.reshape(-1), places))
        return jnp.concatenate(parts)

    def changes(self, step: Array) -> dict[int, Array]:
        """The change in each term's L."""
        changes = {}
        for term, root in self.roots.items():
            numbers = self._numbers(term)
            if (np.diff(numbers.ravel()) == 1).all() and numbers.all():
                changes[term] = step[numbers.min() - 1 : numbers.max()].reshape(root.shape)
            else:
                changes[term] = take_among_few(jnp.pad(step, (1, 0)), numbers)
        return changes

    def _numbers(self, term: int) -> np.ndarray:
        """For each place in a term's L, the number of its entry from 1, or 0 if it has none."""
        numbers = np.zeros(self.roots[term].shape, np.int32)
        for number, entry in enumerate(self.entries, 1):
            if entry.term == term:
                numbers[entry.row, entry.column] = number
        return numbers

    def parameters_at(self, position: Array) -> Parameters:
        matrices = list(self.start.covariances)
        for term, change in self.changes(position).items():
            root = self.roots[term] + change
            moving = self._numbers(term) > 0
            matrices[term] = jnp.where(moving | moving.T, product(root, root.T), matrices[term])
        covariances = self._follow(tuple(matrices))
        roots = {group: alike.roots(covariances) for group, alike in self._groups.items()}
        return self.start._replace(covariances=covariances, roots=roots)

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        return sum(roots.log_diagonal.sum() for roots in parameters.roots.values())

    def state_at(self, position: Array) -> State:
        effects = self.state.effects
        for term, change in stored(self.changes(position)).items():
            moved = effects.random[term] + mix(change, self.standardized[term])
            effects = effects.with_random(term, moved)
        return replace(super().state_at(position), effects=effects)
