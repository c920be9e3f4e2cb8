"""The move of a field's variance and correlations, and the residual variance, without its effects.

A field u and the residuals e can mimic each other closely, so given either, the variances can
barely move. Here only y = u + e is held. The parameters take some steps under the likelihood of y,
and then u is drawn afresh. A place without a record gets an e from its prior.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.kalman import Filtered
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.numerics.walks import Outline, walk
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import Map, Move
from pedigibbs.sampling.gibbs.moves.own_levels import obstacles_to_a_trade
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_STEPS = 6
_FIRST_SPREAD = 8.0
"""A guess at the standard deviation of the log ratio and of φ, times the root of the places."""


class _Field(Map):
    """The position is log σₑ of the residual, log σᵤ / σₑ of the field, and then φ."""

    def __init__(self, state: State, plan: Plan, term: int) -> None:
        super().__init__(state, plan)
        self.term, self.name = term, label("relationship", term)
        (self.trait,) = plan.model.terms[term].traits
        residual = state.covariances[-1][self.trait, self.trait]
        logs = jnp.log(jnp.stack([residual, state.covariances[term][0, 0] / residual])) / 2
        self.position = jnp.append(logs, state.unknowns[self.name])

    def parameters_at(self, position: Array) -> Parameters:
        residual, ratio = jnp.exp(2 * position[:2])
        covariances = list(self.start.covariances)
        covariances[self.term] = (ratio * residual).reshape(1, 1)
        covariances[-1] = covariances[-1].at[self.trait, self.trait].set(residual)
        parameters = self.start.with_covariances(tuple(covariances))
        return parameters.with_unknowns(self.name, position[2:])

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        return 4 * position[0] + 2 * position[1]


class _GivenSums:
    """The density of a field's position, given the `sums` y.

    The walk is over *offsets*. These are positions, but with log σₑ counted from the value that is
    likeliest given the rest. That straightens the ridge along which the total variance is the same,
    and has a Jacobian of 1.
    """

    def __init__(self, field: _Field, sums: Array) -> None:
        self.field = field
        self.sums = sums
        self.relationship = field.plan.model.parametric[field.name]

    def filtered(self, position: Array) -> Filtered:
        """The filter at a position, or at an offset."""
        return self.relationship.at(position[2:]).filtered(self.sums, jnp.exp(2 * position[1]))

    def origin(self, filtered: Filtered) -> Array:
        """A position less its offset."""
        likeliest = jnp.log(filtered.squares / self.relationship.count) / 2
        return jnp.pad(likeliest[None], (0, len(self.field.position) - 1))

    def at_position(self, position: Array, filtered: Filtered) -> Array:
        deviance = filtered.log_det + filtered.squares * jnp.exp(-2 * position[0])
        log_likelihood = -self.relationship.count * position[0] - deviance / 2
        return self.field.log_prior(position) + log_likelihood

    def at_offset(self, offset: Array) -> Array:
        filtered = self.filtered(offset)
        return self.at_position(offset + self.origin(filtered), filtered)


@pytree
class WithoutField(Move):
    """For a `term`. `from_records` is its Z′, and `is_empty` marks the places without a record."""

    from_records: Bundles
    is_empty: Array
    term: int = static()

    @staticmethod
    def of(planner: Planner, term: int) -> "WithoutField":
        (incidence,), (trait,) = planner.incidences[term], planner.model.terms[term].traits
        from_records = Bundles.of(sp.csr_array(planner.slots.spread(incidence, trait).T))
        return WithoutField(from_records, incidence.sum(axis=0) == 0, term)

    @property
    def name(self) -> str:
        return label("field", self.term)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Outline:
        offset = np.append([0, 0], unknowns[label("relationship", self.term)])
        spreads = np.where(np.arange(len(offset)) == 0, 1, _FIRST_SPREAD)
        return Outline.around(offset, spreads / np.sqrt(len(self.is_empty)))

    def map(self, state: State, plan: Plan) -> _Field:
        return _Field(state, plan, self.term)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        empty_key, walk_key, draw_key = jax.random.split(key, 3)
        field = self.map(state, plan)
        relationship = plan.model.parametric[field.name]
        (before,) = state.effects.random[self.term]
        sums = before + self.from_records.times(state.residuals.reshape(-1))
        if_empty = jnp.exp(field.position[0]) * noise(empty_key, sums.shape, sums.dtype)
        target = _GivenSums(field, stored((sums + self.is_empty * if_empty) * relationship.weights))

        outline = state.tuning[self.name]
        filtered = target.filtered(field.position)
        offset = field.position - target.origin(filtered)
        density = target.at_position(field.position, filtered)
        offset = walk(walk_key, offset, density, target.at_offset, outline, _STEPS)
        filtered = target.filtered(offset)
        position = offset + target.origin(filtered)

        after = stored(relationship.drawn(draw_key, filtered, jnp.exp(position[0])))
        residuals = state.residuals - plan.design.random[self.term].times(after - before)
        effects = state.effects.with_random(self.term, after[None])
        state = replace(field.state_at(position), effects=effects, residuals=residuals)
        return state.with_tuning(self.name, outline.after(offset, plan.adaptation)), Info()


def offer(planner: Planner, term: int) -> Offer:
    """The move, for a term whose relationship can be filtered."""
    model = planner.model
    block = model.lone_block(term, 0)
    obstacles = obstacles_to_a_trade(planner, term, 0) | {
        "records have weights": not planner.has_unit_loadings(term, 0),
        "the field has several effects": len(model.terms[term].traits) > 1,
        "the field's variance is held": not (block and block.has_matrix_prior),
        "on an accelerator, its steps in sequence would cost more than it saves": planner.wide,
        NOT_WITH_COUPLING: planner.coupled,
    }
    return Offer(
        "a field without its effects", partial(WithoutField.of, planner, term), obstacles, term
    )
