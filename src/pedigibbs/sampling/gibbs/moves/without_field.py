"""The move of a field's variance and correlations, and the residual variance, without its effects.

A field u and the residuals e can mimic each other closely, so given either, the variances can
barely move. Here only y = u + e is held. The parameters take some steps of a random walk under the
likelihood of y, and then u is drawn afresh. A place without a record gets an e from its prior.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.draws import noise, open_uniform, select
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import Map, Move, Target
from pedigibbs.sampling.gibbs.moves.own_levels import obstacles_to_a_trade
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_STEPS = 4
_STEP_IN_A_DEVIATION = 1.2
_STEP_IN_A_CORRELATION = 3.0
"""Typical steps, times the root of the number of places. The first is relative to the size of y."""
_SPREAD_OF_STEPS = 0.6
"""The log of a step's size varies by so much, and by as much again for each coordinate."""


class _Field(Map):
    """The position is the field's standard deviation and the residual's, and then φ.

    A standard deviation may have either sign.
    """

    def __init__(self, state: State, plan: Plan, term: int) -> None:
        super().__init__(state, plan)
        self.term, self.name = term, label("relationship", term)
        (self.trait,) = plan.model.terms[term].traits
        variances = state.covariances[term][0, 0], state.covariances[-1][self.trait, self.trait]
        self.position = jnp.append(jnp.sqrt(jnp.stack(variances)), state.unknowns[self.name])

    def parameters_at(self, position: Array) -> Parameters:
        covariances = list(self.start.covariances)
        covariances[self.term] = position[:1, None] ** 2
        covariances[-1] = covariances[-1].at[self.trait, self.trait].set(position[1] ** 2)
        parameters = self.start.with_covariances(tuple(covariances))
        return parameters.with_unknowns(self.name, position[2:])

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        return jnp.log(jnp.abs(position[:2])).sum()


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

    def map(self, state: State, plan: Plan) -> _Field:
        return _Field(state, plan, self.term)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        empty_key, steps_key, test_key, draw_key = jax.random.split(key, 4)
        field = self.map(state, plan)
        relationship = plan.model.parametric[field.name]
        (before,) = state.effects.random[self.term]
        sums = before + self.from_records.times(state.residuals.reshape(-1))
        sums += self.is_empty * field.position[1] * noise(empty_key, sums.shape, sums.dtype)
        sums = stored(sums * relationship.weights)
        steps = stored(_steps(steps_key, sums, relationship.count, len(field.position)))
        uniforms = stored(open_uniform(test_key, (len(steps),), sums.dtype))

        def try_one(turn: Array, kept: tuple) -> tuple:
            """The first turn stays in place, so that the filter is compiled only once."""
            position = kept[0] + (turn > 0) * steps[turn]
            filtered = relationship.at(position[2:]).filtered(sums, *position[:2] ** 2)
            density = Target(field, lambda *_: filtered.log_likelihood)(position)
            accepted = (turn == 0) | passes(uniforms[turn], density - kept[1])
            return select(accepted, (position, density, filtered), kept)

        like: Any = jax.eval_shape(relationship.filtered, sums, *field.position[:2])
        start = field.position, jnp.zeros((), sums.dtype), jax.tree.map(jnp.zeros_like, like)
        position, _, filtered = lax.fori_loop(0, len(steps), try_one, start)

        after = stored(relationship.drawn(draw_key, filtered))
        residuals = state.residuals - plan.design.random[self.term].times(after - before)
        effects = state.effects.with_random(self.term, after[None])
        return replace(field.state_at(position), effects=effects, residuals=residuals), Info()


def _steps(key: Array, sums: Array, places: Array, size: int) -> Array:
    """Steps of many sizes, which suit any posterior with no tuning, (turns, coordinates)."""
    of_deviations = _STEP_IN_A_DEVIATION * jnp.sqrt(sums @ sums / places)
    typical = jnp.where(np.arange(size) < 2, of_deviations, _STEP_IN_A_CORRELATION)
    directions, of_each, of_all = noise(key, (3, 1 + _STEPS, size), sums.dtype)
    sizes = jnp.exp(_SPREAD_OF_STEPS * (of_each + of_all[:, :1]))
    return directions * sizes * (typical / jnp.sqrt(places)).astype(sums.dtype)[None]


def offer(planner: Planner, term: int) -> Offer:
    """The move, for a term whose relationship can be filtered."""
    model = planner.model
    block = model.lone_block(term, 0)
    obstacles = obstacles_to_a_trade(planner, term, 0) | {
        "the field has several effects": len(model.terms[term].traits) > 1,
        "the field's variance is held": not (block and block.has_matrix_prior),
        "on an accelerator, its steps in sequence would cost more than it saves": planner.wide,
        NOT_WITH_COUPLING: planner.coupled,
    }
    return Offer(
        "a field without its effects", partial(WithoutField.of, planner, term), obstacles, term
    )
