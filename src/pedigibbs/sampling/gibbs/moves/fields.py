"""The two moves of a relationship's parameters φ, such as the correlations of a field.

One holds the effects, and the other their whitened values. Either alone would crawl where the other
does well (Yu and Meng 2011). They serve where `without_field.py` cannot.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.draws import open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.small import mix, times_rows
from pedigibbs.numerics.sparse import take
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves import without_field
from pedigibbs.sampling.gibbs.moves.contract import (
    Move,
    Target,
    UnknownMap,
    along_a_path,
    first_path_tuning,
)
from pedigibbs.sampling.gibbs.moves.own_levels import offer_nuggets
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_TYPICAL_LOG_STEP = -0.9
"""Steps are of many sizes around exp(−0.9), which suits any posterior with no tuning."""


@pytree
class Reshape(Move):
    """A random walk of φ, which carries the effects of the `term` along."""

    term: int = static()

    @property
    def name(self) -> str:
        return label("reshape", self.term)

    def map(self, state: State, plan: Plan) -> UnknownMap:
        return UnknownMap(state, plan, label("relationship", self.term))

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        shapes = self.map(state, plan)
        here = shapes.position
        uniform = stored(open_uniform(key, (len(here) + 2,), here.dtype))
        size = jnp.exp(standard_normal(uniform[1]) + _TYPICAL_LOG_STEP)
        there = stored(here + size * standard_normal(uniform[2:]))

        relationship = plan.model.parametric[shapes.name]
        effects = state.effects.random[self.term]
        step = stored(relationship.at(there).carried(effects, relationship.at(here)) - effects)
        change = stored(plan.design.random[self.term].times(step.T.reshape(-1)))
        precisions = plan.slots.on_records(stored(plan.slots.precisions(state.covariances[-1])[0]))
        scales = plan.scales(state)
        scales = 1 if scales is None else scales
        weighted = times_rows(precisions, change * scales) * scales
        gain = (weighted * (state.residuals - change / 2)).sum()
        accepted = passes(uniform[0], gain + shapes.log_prior(there) - shapes.log_prior(here))

        moved = effects + step, state.residuals - change, there
        effects, residuals, position = select(accepted, moved, (effects, state.residuals, here))
        all_effects = state.effects.with_random(self.term, effects)
        return replace(shapes.state_at(position), effects=all_effects, residuals=residuals), Info()


@pytree
class GivenEffects(Move):
    """With k effects u, and vⱼ(φ) the distinct values of K⁻¹, the likelihood of φ is

        |K⁻¹|^(k / 2) exp(−Σⱼ vⱼ(φ) tⱼ / 2),

    where tⱼ adds up u_a′ Σ⁻¹ u_b over the entries (a, b) that have the value vⱼ, by `onto_values`.
    """

    onto_values: SparseRows
    term: int = static()

    @staticmethod
    def of(planner: Planner, term: int) -> "GivenEffects":
        """Plan it for a term whose relationship has parameters."""
        relationship = planner.model.parametric[label("relationship", term)]
        numbers = relationship.pattern.values.astype(int)
        count = len(jax.eval_shape(relationship.inverse_values))
        entries = np.ones(len(numbers)), (numbers - 1, np.arange(len(numbers)))
        matrix = sp.csr_array(entries, (count, len(numbers)))
        return GivenEffects(SparseRows.of(matrix, (count,), planner.wide), term)

    @property
    def name(self) -> str:
        return label("relationship", self.term)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Tuning:
        return first_path_tuning(unknowns[self.name])

    def map(self, state: State, plan: Plan) -> UnknownMap:
        return UnknownMap(state, plan, self.name)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        relationship = plan.model.parametric[self.name]
        pattern = relationship.pattern
        whitener = Roots.of(state.covariances[self.term]).inverse
        whitened = mix(whitener, state.effects.random[self.term])
        products = (take(whitened, pattern.rows) * take(whitened, pattern.columns)).sum(axis=0)
        totals = stored(self.onto_values.times(stored(products)))

        def log_likelihood(position: Array, _: Parameters) -> Array:
            there = relationship.at(position)
            return (len(whitened) * there.log_det_inverse() - there.inverse_values() @ totals) / 2

        shapes = self.map(state, plan)
        moved = along_a_path(key, Target(shapes, log_likelihood), state.tuning[self.name])
        state = shapes.state_at(moved.position).with_tuning(self.name, moved.tuning)
        return state, Info(statistics={f"acceptance_rate_relationship_{self.term}": moved.chance})


def is_integrated_out(planner: Planner, index: int) -> bool:
    """Whether a term is a field whose parameters move without its effects."""
    field = planner.model.parametric.get(label("relationship", index))
    is_offered = planner.interweave and field and field.can_filter
    return bool(is_offered) and not without_field.offer(planner, index).obstacle


def offers(planner: Planner) -> Iterator[Offer]:
    """The moves of each field, and a trade with the residual for each term that may mimic it.

    That is a field, a dense matrix, or a related term beside the one that has the leaves.
    """
    for index, term in enumerate(planner.model.terms):
        if not planner.recorded(index).all():
            continue
        field = planner.model.parametric.get(label("relationship", index))
        if field and field.can_filter:
            yield without_field.offer(planner, index)
        if is_integrated_out(planner, index):
            continue
        if field and field.can_carry:
            yield Offer("reshape", partial(Reshape, index), term=index)
        relationship, absorption = term.relationship, planner.absorption
        is_dense = len(relationship.dense_levels) == term.size
        is_second = relationship.related and absorption and absorption.term != index
        if field or ((is_dense or is_second) and term.distribution.normal and not planner.coupled):
            yield from offer_nuggets(planner, index)


def offers_given_effects(planner: Planner) -> Iterator[Offer]:
    """`GivenEffects` for each relationship that has parameters."""
    for index in range(len(planner.model.terms)):
        has_parameters = label("relationship", index) in planner.model.parametric
        if has_parameters and not is_integrated_out(planner, index):
            build = partial(GivenEffects.of, planner, index)
            yield Offer("parameters of a relationship", build, term=index)
