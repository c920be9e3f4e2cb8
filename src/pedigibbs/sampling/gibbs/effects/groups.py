"""A move of fixed genetic groups together with their descendants and the other fixed effects.

Drawn on its own, a group is pinned by its members, and groups by year of birth are nearly
confounded with years. No animal's deviation from its groups changes here, so its prior has no say.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.effects.directions import draw_step
from pedigibbs.sampling.gibbs.planner import Planner


@pytree
class GeneticGroups(EffectStep):
    """Directions for one trait in which fixed effects make up for the groups as far as they can.

    Attributes:
        on_records: What is left for the records, as orthonormal rows, (directions, records).
        on_fixed: The changes in the fixed effects behind that, (directions, columns).
        on_groups: Those in the groups, (directions, effects, groups).
    """

    on_records: Array
    on_fixed: Array
    on_groups: Array
    term: int = static()
    trait: int = static()

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        slot = given.plan.slots.slot[self.trait]
        columns = self.on_fixed.shape[1]
        precisions = rows_at(given.precisions[:, :, slot], given.kind)
        gradient = self.on_records @ current.weighted[:, slot]
        information = (self.on_records * precisions[None, :, slot]) @ self.on_records.T
        padding = ~self.on_records.any(axis=1)
        information += jnp.diag(padding.astype(gradient.dtype))

        step = draw_step(key, information, gradient, self.on_fixed, self.trait, current, given)
        shares: Array = given.plan.group_shares
        on_levels = jnp.tensordot(step, self.on_groups, 1) @ shares
        genetic = current.random[self.term] + on_levels.T
        return replace(
            current.with_term(self.term, genetic, current.random_means[self.term]),
            fixed=current.fixed.at[:columns, self.trait].add(step @ self.on_fixed),
            weighted=current.weighted - precisions * (step @ self.on_records)[:, None],
        )


def plan_genetic_groups(planner: Planner) -> list[GeneticGroups]:
    """A move for each trait that has a free group."""
    index, shares = planner.grouped_term, planner.group_shares
    if not planner.interweave or index is None or shares is None:
        return []
    term = planner.model.terms[index]
    moves = []
    for trait, design in enumerate(planner.model.fixed):
        free = term.free & np.equal(term.traits, trait)[:, None]
        if not free.any():
            continue
        incidences = zip(planner.incidences[index], free, strict=True)
        columns = np.hstack([incidence @ shares[at].T for incidence, at in incidences])
        mimicked, left = design.least_squares(columns.T, planner.observed[trait])
        whiten = np.linalg.inv(np.linalg.cholesky(left @ left.T))
        on_groups = np.zeros((len(whiten), *free.shape))
        on_groups[:, free] = whiten
        on_records, on_fixed = whiten @ left, -whiten @ mimicked
        moves.append(GeneticGroups(on_records, on_fixed, on_groups, index, trait))
    return moves
