"""Moves of variance between a related term and its twin, with the sum of their effects held.

One term's root moves with its standardized effects held, as in `root_moves.py`, and the other
term's effects take up the change. No record notices, so the regression is that other term's prior.
This is what trades genetic for permanent variance when animals have many records. Each way round
does well where the term whose root moves is the smaller.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.root_moves import (
    WHOLE_ANGLE,
    Entry,
    Regression,
    movable_entries,
    move_roots,
    standardize,
)
from pedigibbs.kernels.gibbs.twins import Twin
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.model import label
from pedigibbs.model.roots import Roots
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse import Places, take
from pedigibbs.numerics.trees import Array, pytree, static


def _regression(
    entries: tuple[Entry, ...], rows: list[int], root: Array, products: Array, precision: Array
) -> Regression:
    """For some entries of a root, whose change in row a falls on the other term's `rows[a]`.

    With z the standardized effects, and v and Σ the other term's effects and covariance,
    `products` is z K⁻¹ [z′ v′] and `precision` is Σ⁻¹.
    """
    columns = np.array([entry.column for entry in entries])
    information = precision[np.ix_(rows, rows)] * products[np.ix_(columns, columns)]
    gradient = product(products[:, len(root) :], precision)[columns, np.array(rows)]
    return Regression(entries, {entries[0].term: root}, information, gradient)


@pytree
class RelatedRoot(Update):
    """Some `entries` of the related term's root move.

    Attributes:
        levels, effects: The related term's, behind each of the twin's.
        shares: Those of any fixed genetic groups.
    """

    levels: Array
    shares: Array | None
    entries: tuple[Entry, ...] = static()
    twin: int = static()
    effects: tuple[int, ...] = static()

    @property
    def name(self) -> str:
        return label("exchange", self.twin)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Array:
        return np.float64(WHOLE_ANGLE)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        term = self.entries[0].term
        root, standardized = standardize(state, term, self.shares)
        live = plan.model.terms[self.twin].relationship.weights[None]
        regressors = stored(take(standardized, self.levels) * live)
        unrelated = state.effects.random[self.twin]
        precision = Roots.of(state.covariances[self.twin]).precision
        products = regressors @ jnp.concatenate([regressors, unrelated]).T

        rows = [self.effects.index(entry.row) for entry in self.entries]
        regression = _regression(self.entries, rows, root, products, precision)
        state, changes, accepted = move_roots(key, self.name, state, plan, regression)

        related = state.effects.random[term] + mix(changes[term], standardized)
        unrelated -= mix(pick(changes[term], self.effects), regressors)
        effects = state.effects.with_random(term, related).with_random(self.twin, unrelated)
        statistics = {f"acceptance_rate_exchange_{self.twin}": accepted}
        return replace(state, effects=effects), Info(statistics=statistics)


@pytree
class TwinRoot(Update):
    """Some `entries` of the twin's root move.

    Attributes:
        levels: The twin's level, if there is one, for each of the `related` term's.
        effects: The related term's, behind each of the twin's.
    """

    levels: Places
    entries: tuple[Entry, ...] = static()
    related: int = static()
    effects: tuple[int, ...] = static()

    @property
    def name(self) -> str:
        return label("twin", self.entries[0].term)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Array:
        return np.float64(WHOLE_ANGLE)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        twin = self.entries[0].term
        root, standardized = standardize(state, twin, None)
        regressors = stored(self.levels.read(standardized.T).T * self.levels.live[None])
        related = state.effects.random[self.related]
        relationship = plan.model.at(state.unknowns).terms[self.related].relationship
        products = relationship.scatter(jnp.concatenate([regressors, related]))[: len(root)]
        precision = Roots.of(state.covariances[self.related]).precision

        rows = [self.effects[entry.row] for entry in self.entries]
        regression = _regression(self.entries, rows, root, products, precision)
        state, changes, accepted = move_roots(key, self.name, state, plan, regression)

        unrelated = state.effects.random[twin] + mix(changes[twin], standardized)
        onto_related = np.eye(len(related), dtype=related.dtype)[:, self.effects]
        related -= mix(product(onto_related, changes[twin]), regressors)
        effects = state.effects.with_random(self.related, related).with_random(twin, unrelated)
        statistics = {f"acceptance_rate_twin_{twin}": accepted}
        return replace(state, effects=effects), Info(statistics=statistics)


def plan_exchanges(planner: Planner) -> list[Update]:
    """Each move that each twin allows."""
    moves = (plan(planner, twin) for twin in planner.twins for plan in (_related_root, _twin_root))
    return [move for move in moves if move]


def _related_root(planner: Planner, twin: Twin) -> RelatedRoot | None:
    every = movable_entries(planner.model, twin.partner)
    entries = tuple(entry for entry in every if entry.row in twin.effects)
    if not (entries and planner.has_zero_mean(twin.partner)):
        return None
    return RelatedRoot(twin.levels, planner.group_shares, entries, twin.term, twin.effects)


def _twin_root(planner: Planner, twin: Twin) -> TwinRoot | None:
    """On an accelerator, its launches would cost about what it saves."""
    related = planner.model.terms[twin.partner]
    entries = tuple(movable_entries(planner.model, twin.term))
    if not entries or planner.wide or related.relationship.has_parts:
        return None
    if not related.free_effects()[np.ix_(np.array(twin.effects), twin.levels)].all():
        return None
    return TwinRoot(Places.undoing(twin.levels, related.size), entries, twin.partner, twin.effects)
