"""A move of a related effect's variance ψ and the residual's r, with the effect integrated out.

It is for a latent trait with few records in a large pedigree, such as the counts above a hurdle.
Those say little of which variance is which, and the effects would pin both. Let y be the latent
values less all other effects, and ZKZ′ = U diag(d) U′. The effect is u = Ba + u⊥, where

    B = KZ′U diag(d)^−½        a ~ N(0, ψI)        U′y ~ N(√d a, rI),

and no record sees u⊥. So ψ and r move under U′y ~ N(0, diag(ψd + r)). Then a is drawn afresh, and
u⊥ is scaled as √ψ was.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.fixed_priors import weight_of_covariances
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.structures import FIRST_SPREAD
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.blocks import Packed
from pedigibbs.model.model import label
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import Places
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static

_FEWEST_LEVELS_A_RECORD = 4
_MOST_VALUES = 2e6
"""In U and B together. With more, the move would cost more than the rest of a round."""
_ROUNDING = 1e-10


@pytree
class WithoutEffect(Update):
    """For the effect on a `trait` in a `row` of a `term`. The update of all effects comes next.

    That draws the leaves afresh, so B has no rows for those of them that lack a record here.

    Attributes:
        vectors, values: U′ and d.
        live: 1 for each of those, and 0 in any padding.
        loadings: B, on its `levels`.
        of_residuals, of_effect: To y, from the flattened residuals and from u.
    """

    vectors: Array
    values: Array
    live: Array
    loadings: Array
    levels: Places
    of_residuals: Bundles
    of_effect: Bundles
    term: int = static()
    row: int = static()
    trait: int = static()

    @staticmethod
    def of(planner: Planner, index: int, row: int) -> "WithoutEffect | None":
        """None if the records are not few, or the matrices would be large."""
        term = planner.model.terms[index]
        trait = term.traits[row]
        records = np.flatnonzero(planner.observed[trait])
        incidence = planner.incidences[index][row][records]
        levels = np.arange(term.size)
        if planner.absorption and planner.absorption.term == index:
            levels = np.union1d(np.setdiff1d(levels, planner.absorption.leaves), incidence.indices)
        are_few = _FEWEST_LEVELS_A_RECORD * len(records) <= term.size
        if not are_few or len(records) * (len(records) + len(levels)) > _MOST_VALUES:
            return None

        with_records = term.relationship.times(incidence.T.toarray())
        values, vectors = np.linalg.eigh(incidence @ with_records)
        values[values < _ROUNDING * values.max()] = 0
        chosen = sp.eye_array(len(planner.model.pattern), format="csr")[records]
        return WithoutEffect(
            vectors=np.ascontiguousarray(vectors.T),
            values=values,
            live=np.ones(len(values)),
            loadings=with_records[levels] @ vectors / np.sqrt(np.where(values, values, np.inf)),
            levels=Places.of(levels),
            of_residuals=Bundles.of(planner.slots.spread(chosen.T, trait).T),
            of_effect=Bundles.of(incidence),
            term=index,
            row=row,
            trait=trait,
        )

    @property
    def name(self) -> str:
        return f"{label('without', self.term)}/{self.row}"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        return hamiltonian.Tuning.around(np.zeros(2), FIRST_SPREAD)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        move_key, noise_key = jax.random.split(key)
        effects = state.effects.random[self.term]
        of_effect = stored(self.vectors @ stored(self.of_effect.times(effects[self.row])))
        residuals = stored(self.of_residuals.times(state.residuals.reshape(-1)))
        rotated = stored(of_effect + self.vectors @ residuals)

        first, _ = self._deviations(state.covariances)
        state, accepted = self._moved(move_key, rotated, state, plan)
        deviation, residual_deviation = self._deviations(state.covariances)
        factor = deviation / first

        roots = jnp.sqrt(self.values)
        precision = self.values / residual_deviation**2 + deviation**-2
        drawn = roots * rotated / residual_deviation**2 / precision
        drawn += noise(noise_key, roots.shape, roots.dtype) / jnp.sqrt(precision)
        before = of_effect / jnp.where(roots > 0, roots, jnp.inf)
        change = stored(self.loadings @ stored(drawn - factor * before))
        moved = self.levels.add(factor * effects[self.row][:, None], change[:, None])
        in_row = (np.arange(len(effects)) == self.row)[:, None]
        random = state.effects.with_random(self.term, jnp.where(in_row, moved.T, effects))
        statistics = {f"acceptance_rate_without_{self.term}_{self.row}": accepted}
        return plan.with_effects(state, random), Info(statistics=statistics)

    def _deviations(self, covariances: Packed) -> Array:
        """√ψ and √r."""
        of_effect = covariances[self.term][self.row, self.row]
        return jnp.sqrt(jnp.stack([of_effect, covariances[-1][self.trait, self.trait]]))

    def _moved(self, key: Array, rotated: Array, state: State, plan: Plan) -> tuple[State, Array]:
        """After a Hamiltonian step in √ψ and √r, which may change sign, and its acceptance."""
        model = plan.model
        places = (self.term, self.row), (len(model.terms), self.trait)
        blocks = [model.lone_block(*place) for place in places]
        log_weight = weight_of_covariances(model, state)

        def covariances_at(deviations: Array) -> Packed:
            covariances = list(state.covariances)
            for (matrix, row), deviation in zip(places, deviations, strict=True):
                on_entry = np.diag(np.arange(len(covariances[matrix])) == row)
                covariances[matrix] = jnp.where(on_entry, deviation**2, covariances[matrix])
            return tuple(covariances)

        def log_density(deviations: Array) -> Array:
            covariances = covariances_at(deviations)
            variances = deviations[0] ** 2 * self.values + deviations[1] ** 2
            total = -(self.live * (jnp.log(variances) + rotated**2 / variances)).sum() / 2
            total += sum(block.log_prior(covariances) for block in blocks if block)
            total += jnp.log(jnp.abs(deviations)).sum()
            return total + log_weight(covariances) if log_weight else total

        position = self._deviations(state.covariances)
        moved = hamiltonian.move(
            key, position, state.tuning[self.name], log_density, plan.adaptation, conditional=True
        )
        state = replace(state, covariances=stored(covariances_at(moved.position)))
        return state.with_tuning(self.name, moved.tuning), moved.statistics["acceptance_rate"]


def plan_few_records(planner: Planner) -> WithoutEffect | None:
    """The move for the first effect that allows it. A second would read the leaves that it left."""
    model = planner.model
    has_ratio = any(own.prior.is_ratio for own in model.priors)
    if planner.coupled or has_ratio or model.classes > 1 or not model.residuals.normal:
        return None
    for index, term in enumerate(model.terms):
        if not (term.relationship.related and term.is_plain):
            continue
        for row, trait in enumerate(term.traits):
            blocks = model.lone_block(index, row), model.lone_block(len(model.terms), trait)
            are_free = all(own and own.is_a_free_variance for own in blocks)
            can_move = are_free and trait in model.latent_traits
            if can_move and (move := WithoutEffect.of(planner, index, row)):
                return move
    return None
