"""The records' regression, under which covariances move with their standardized effects held.

`root_moves.py` makes the move. It frees a variance that its many effects would otherwise pin.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.regressors import Regressors
from pedigibbs.kernels.gibbs.root_moves import (
    WHOLE_ANGLE,
    Entry,
    Regression,
    Weight,
    movable_entries,
    move_roots,
    standardize,
)
from pedigibbs.kernels.kernel import Info
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.trees import Array, pytree, static

_MANY_RECORDS = 5
_FEWEST_COSTLY_RECORDS = 30_000
_PERIOD_AMONG_MANY_RECORDS = 5


@pytree
class Rescale(Update):
    """All terms' roots, by the regression of the records on the standardized effects.

    Attributes:
        regressors: Those of the row of each of the `entries`.
        shares: Those of any fixed genetic groups.
        period: The move is made in one of so many rounds.
    """

    regressors: Regressors
    shares: Array | None
    entries: tuple[Entry, ...] = static()
    period: int = static()

    @staticmethod
    def of(planner: Planner, entries: list[Entry]) -> "Rescale":
        """For some entries, in the order of their terms."""
        regressors = Regressors.of(planner, [(entry.term, entry.row) for entry in entries])
        period = _PERIOD_AMONG_MANY_RECORDS if _has_many_records_a_level(planner) else 1
        return Rescale(regressors, planner.group_shares, tuple(entries), period)

    @property
    def name(self) -> str:
        return "rescale"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Any:
        return np.float64(WHOLE_ANGLE)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        if self.period == 1:
            return self.move(key, state, plan)
        # A round without the move counts as one in which it passed.
        passed = Info(statistics={"acceptance_rate": jnp.ones((), state.residuals.dtype)})
        is_due = state.rounds % self.period == 0
        return lax.cond(is_due, lambda: self.move(key, state, plan), lambda: (state, passed))

    def move(
        self, key: Array, state: State, plan: Plan, further: Weight | None = None
    ) -> tuple[State, Info]:
        """One move. `further` is as for `move_roots`."""
        roots, standardized = {}, {}
        for term in dict.fromkeys(entry.term for entry in self.entries):
            roots[term], standardized[term] = standardize(state, term, self.shares)
        regression = Regression(self.entries, roots, *self.regress(state, plan, standardized))
        state, changes, accepted = move_roots(key, self.name, state, plan, regression, further)
        effects = state.effects
        for term, change in changes.items():
            moved = effects.random[term] + mix(change, standardized[term])
            effects = effects.with_random(term, moved)
        return plan.with_effects(state, effects), Info(statistics={"acceptance_rate": accepted})

    def regress(
        self, state: State, plan: Plan, standardized: Mapping[int, Array]
    ) -> tuple[Array, Array]:
        """H and g, from the products of regressors and residuals within each pattern."""
        slots = plan.slots
        traits = np.array(
            [plan.model.terms[entry.term].traits[entry.row] for entry in self.entries]
        )
        products = self.regressors.products(state, plan, standardized)
        widths = [len(standardized[path.term]) for path in self.regressors.paths]
        starts = np.cumsum([0, *widths])
        places = starts[list(self.regressors.path_of)] + [entry.column for entry in self.entries]

        # The precision between each trait and each slot, where a pattern has that trait.
        precisions = jnp.moveaxis(slots.precisions(state.covariances[-1])[0], -1, 0)
        distinct, trait_of = np.unique(traits, return_inverse=True)
        has = pick(plan.model.patterns, distinct).T
        onto_slots = pick(precisions, np.array(slots.slot)[distinct], 1) * has[:, :, None]
        between = pick(onto_slots, np.array(slots.slot)[distinct], 2) * has[:, None]

        count = starts[-1]
        information = jnp.einsum("pab,pij->aibj", between, products[:, :count, :count])
        gradient = jnp.einsum("pas,pis->ai", onto_slots, products[:, :count, count:])
        wanted = (trait_of * count + places).astype(np.int32)
        information = take(information.reshape(-1), wanted[:, None] * gradient.size + wanted)
        return information, take(gradient.reshape(-1), wanted)


def plan_rescaling(planner: Planner, moved_already: set[tuple[int, int]]) -> list[Update]:
    """A single regression, shared by all blocks that have a prior over whole matrices.

    `moved_already` has the term and the row of each effect whose variance moves with the latent
    values integrated out. Alone in its block, such a variance has nothing more to gain.
    """
    model = planner.model
    entries = {
        index: movable_entries(model, index) if planner.has_zero_mean(index) else []
        for index in range(len(model.terms))
    }
    lone = {(block.matrix, *block.members) for block in model.blocks if len(block.members) == 1}
    wanted = [
        entry
        for own in entries.values()
        for entry in own
        if (entry.term, entry.row) not in lone & moved_already
    ]
    return [Rescale.of(planner, wanted)] if wanted else []


def _has_many_records_a_level(planner: Planner) -> bool:
    """The records then tell each level's effects well, so this costly move adds little."""
    records = len(planner.model.pattern)
    if planner.wide or planner.coupled or records < _FEWEST_COSTLY_RECORDS:
        return False
    every = (own for incidences in planner.incidences for own in incidences)
    return all(own.nnz >= _MANY_RECORDS * len(np.unique(own.indices)) for own in every)
