"""Moves of variance between a related term and its twin, with the sum of their effects held.

One term's root moves with its standardized effects held, and the other term's effects take up the
change. No record notices, so the regression is that other term's prior. This is what trades genetic
for permanent variance when animals have many records. Each way round does well where the term whose
root moves is the smaller.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.effects.twins import Twin
from pedigibbs.sampling.gibbs.moves.regression import Regression, RegressionMove
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap, free_entries
from pedigibbs.sampling.gibbs.offers import TOO_MANY_GROUPS, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info


@pytree
class Exchange(RegressionMove):
    """Some `entries` of one term's root move, and the `taker` term takes up the change.

    With z the standardized effects on the taker's levels, and v, Σ and K the taker's own,

        H = Σ⁻¹ ⊗ zK⁻¹z′        g = Σ⁻¹ vK⁻¹z′.

    Attributes:
        onto_levels: From the moving term's levels to the taker's. A leaf that has none of them
            follows its parents, which it would otherwise pin.
        pairs: Each row of the root that has a like effect in the taker, with that effect's row.
        kind, twin: Its name, and the position of whichever of the two terms is unrelated.
    """

    onto_levels: Bundles
    entries: tuple[Entry, ...] = static()
    taker: int = static()
    pairs: tuple[tuple[int, int], ...] = static()
    kind: str = static()
    twin: int = static()

    @property
    def name(self) -> str:
        return label(self.kind, self.twin)

    def map(self, state: State, plan: Plan) -> RootMap:
        return RootMap(state, plan, self.entries)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        roots = self.map(state, plan)
        ((term, standardized),) = roots.standardized.items()
        regressors = stored(self.onto_levels.times(stored(standardized.T)).T)
        state, step, accepted = self.propose(key, roots, self._regression(regressors, state, plan))

        taken = state.effects.random[self.taker]
        onto_taker = np.zeros((len(taken), len(standardized)), taken.dtype)
        for row, in_taker in self.pairs:
            onto_taker[in_taker, row] = 1
        taken -= mix(product(onto_taker, stored(roots.changes(step)[term])), regressors)
        state = replace(state, effects=state.effects.with_random(self.taker, taken))
        return state, Info(statistics={f"acceptance_rate_{self.kind}_{self.twin}": accepted})

    def _regression(self, regressors: Array, state: State, plan: Plan) -> Regression:
        relationship = plan.model.at(state.unknowns).terms[self.taker].relationship
        both = jnp.concatenate([regressors, state.effects.random[self.taker]])
        products = relationship.scatter(both)[: len(regressors)]
        precision = Roots.of(state.covariances[self.taker]).precision
        rows = np.array([dict(self.pairs)[entry.row] for entry in self.entries])
        columns = np.array([entry.column for entry in self.entries])
        information = precision[np.ix_(rows, rows)] * products[np.ix_(columns, columns)]
        gradient = product(products[:, len(regressors) :], precision)[columns, rows]
        return Regression(information, gradient)


def offers(planner: Planner) -> Iterator[Offer]:
    """An exchange each way round for each twin, as far as there are covariances to move."""
    for twin in planner.twins:
        yield from _from_related(planner, twin)
        yield from _from_twin(planner, twin)


def _from_related(planner: Planner, twin: Twin) -> Iterator[Offer]:
    pairs = tuple((row, in_twin) for in_twin, row in enumerate(twin.effects))
    free = free_entries(planner, twin.partner)
    if entries := tuple(entry for entry in free if entry.row in twin.effects):
        levels = Bundles.of(twin.from_partner(planner.model.terms[twin.partner].size))
        build = partial(Exchange, levels, entries, twin.term, pairs, "exchange", twin.term)
        obstacles = {TOO_MANY_GROUPS: not planner.has_zero_mean(twin.partner)}
        yield Offer("exchange with a permanent effect", build, obstacles, twin.partner)


def _from_twin(planner: Planner, twin: Twin) -> Iterator[Offer]:
    related = planner.model.terms[twin.partner]
    if entries := tuple(free_entries(planner, twin.term)):
        levels, pairs = Bundles.of(_onto_partner(planner, twin)), tuple(enumerate(twin.effects))
        build = partial(Exchange, levels, entries, twin.partner, pairs, "twin", twin.term)
        is_free = related.free_effects()[np.ix_(np.array(twin.effects), twin.levels)]
        obstacles = {
            "on an accelerator, it would cost about what it saves": planner.wide,
            "the related term is in the space of markers": related.relationship.has_parts,
            "a recorded level of the related term is held at zero": not is_free.all(),
        }
        yield Offer("exchange with a related effect", build, obstacles, twin.term)


def _onto_partner(planner: Planner, twin: Twin) -> sp.csr_array:
    """From a twin's levels to its related term's. Any other leaf gets the mean of its parents."""
    size, absorption = planner.model.terms[twin.partner].size, planner.absorption
    onto_partner = sp.csr_array(twin.from_partner(size).T)
    if absorption is None or absorption.term != twin.partner:
        return onto_partner
    follows = ~np.isin(absorption.leaves, twin.levels)
    leaves = sp.eye_array(size, format="csr")[absorption.leaves[follows]]
    return sp.csr_array(onto_partner + leaves.T @ absorption.shares[follows] @ onto_partner)
