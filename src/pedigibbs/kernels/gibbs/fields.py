"""Two moves for a relationship with parameters, such as a field, which its many effects would pin.

Each holds some standardized values, and so does well where a variance is small (Yu and Meng 2011).
The second also serves a dense relationship, such as dominance, which residuals can closely mimic.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.blocks import Packed
from pedigibbs.model.model import label
from pedigibbs.model.relationship import Parametric
from pedigibbs.model.roots import Roots
from pedigibbs.numerics.draws import open_uniform, select, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.small import times_rows
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static

_TYPICAL_LOG_STEP = -0.9
"""Steps are of many sizes around exp(−0.9), which suits any posterior with no tuning."""


@pytree
class Reshape(Update):
    """A random walk of the parameters of a `term`, with its whitened effects held."""

    term: int = static()

    @property
    def name(self) -> str:
        return label("reshape", self.term)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        name = label("relationship", self.term)
        position = state.unknowns[name]
        uniform = stored(open_uniform(key, (len(position) + 2,), position.dtype))
        size = jnp.exp(standard_normal(uniform[1]) + _TYPICAL_LOG_STEP)
        here = plan.model.parametric[name].at(position)
        there = here.at(stored(position + size * standard_normal(uniform[2:])))

        effects = state.effects.random[self.term]
        step = stored(there.carried(effects, here) - effects)
        change = stored(plan.design.random[self.term].times(step.T.reshape(-1)))
        precisions = plan.slots.on_records(stored(plan.slots.precisions(state.covariances[-1])[0]))
        scales = 1 if (own := plan.scales(state)) is None else own
        weighted = times_rows(precisions, change * scales) * scales
        gain = (weighted * (state.residuals - change / 2)).sum()
        accepted = passes(uniform[0], gain + there.log_prior() - here.log_prior())
        moved = effects + step, state.residuals - change, there.position
        effects, residuals, position = select(accepted, moved, (effects, state.residuals, position))
        state = replace(state, effects=state.effects.with_random(self.term, effects))
        return replace(state, residuals=residuals).with_unknowns(name, position), Info()


@pytree
class Nugget(Update):
    """A `trait`'s residuals e and their deviation are scaled by f, and a `term` takes up the rest.

    Its effect in some `row` has a level for each record, and becomes u + (1 − f) e. The prior of u
    is normal in f, which proposes it. `from_records` is that effect's Z′.
    """

    from_records: Bundles
    term: int = static()
    row: int = static()
    trait: int = static()

    @property
    def name(self) -> str:
        return f"{label('nugget', self.term)}/{self.row}"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        model = plan.model.at(state.unknowns)
        effects = state.effects.random[self.term]
        residuals = stored(self.from_records.times(state.residuals.reshape(-1)))
        relationship = model.terms[self.term].relationship
        products = relationship.scatter(jnp.concatenate([effects, residuals[None]]))[-1]
        precision = Roots.of(state.covariances[self.term]).precision[self.row]
        curvature = precision[self.row] * products[-1]
        for_step, for_test = stored(open_uniform(key, (2,), curvature.dtype))
        factor = 1 + (precision * products[:-1]).sum() / curvature
        factor += standard_normal(for_step) / jnp.sqrt(curvature)

        block = model.lone_block(len(model.terms), self.trait)
        assert block
        on_entry = np.diag(np.arange(len(model.records)) == self.trait)

        def covariances_at(factor: Array) -> Packed:
            *of_terms, residual = state.covariances
            return *of_terms, residual * jnp.where(on_entry, factor**2, 1)

        def log_prior(factor: Array) -> Array:
            """That of the standard deviation."""
            return block.log_prior(covariances_at(factor)) + jnp.log(jnp.abs(factor))

        before, after = jax.vmap(log_prior)(jnp.stack([jnp.ones_like(factor), factor]))
        factor = stored(jnp.where(passes(for_test, after - before), factor, 1))
        in_row = (np.arange(len(effects)) == self.row)[:, None]
        effects += in_row * (1 - factor) * residuals[None]
        changed = plan.in_slot(self.trait) & (model.observed[self.trait] > 0)[:, None]
        state = replace(
            state,
            covariances=covariances_at(factor),
            effects=state.effects.with_random(self.term, effects),
            residuals=jnp.where(changed, factor * state.residuals, state.residuals),
        )
        return state, Info()


def plan_fields(planner: Planner) -> list[Update]:
    """Those of the two moves that each such term allows."""
    model = planner.model
    updates: list[Update] = []
    for index, term in enumerate(model.terms):
        relationship = term.relationship
        is_field = isinstance(relationship, Parametric)
        is_dense = len(relationship.dense_levels) == term.size and term.distribution.normal
        if not planner.recorded(index).all():
            continue
        if isinstance(relationship, Parametric) and relationship.can_carry:
            updates.append(Reshape(index))
        if is_field or (is_dense and not planner.coupled):
            rows = range(len(term.traits))
            updates += filter(None, (_nugget(planner, index, row) for row in rows))
    return updates


def _nugget(planner: Planner, index: int, row: int) -> Nugget | None:
    model = planner.model
    trait = model.terms[index].traits[row]
    block = model.lone_block(len(model.terms), trait)
    is_free = block and block.is_a_free_variance
    has_ratio = any(own.prior.is_ratio for own in model.priors)
    is_plain = model.gaussian and model.classes == 1 and not has_ratio
    if not (is_free and is_plain and planner.has_a_level_a_record(index, row)):
        return None
    onto_records = planner.slots.spread(planner.incidences[index][row], trait)
    return Nugget(Bundles.of(onto_records.T), index, row, trait)
