"""The update of all effects, given the covariances."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from pedigibbs.modelling.model.model import Effects
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import times_rows
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array, pytree
from pedigibbs.sampling.gibbs.contract import (
    Current,
    EffectStep,
    Given,
    Plan,
    State,
    Update,
    side_by_side,
)
from pedigibbs.sampling.gibbs.effects.dense import dense_levels, plan_dense_levels
from pedigibbs.sampling.gibbs.effects.fixed import plan_fixed_effects
from pedigibbs.sampling.gibbs.effects.groups import plan_genetic_groups
from pedigibbs.sampling.gibbs.effects.leaves import Leaves
from pedigibbs.sampling.gibbs.effects.precisions import RecordKinds
from pedigibbs.sampling.gibbs.effects.sweep import Sweep
from pedigibbs.sampling.gibbs.offers import DrawsEffects, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info


@pytree
class AllEffects(Update):
    """Each of the `steps` in turn, with any leaves integrated out. Then the leaves."""

    kinds: RecordKinds
    steps: tuple[EffectStep, ...]
    leaves: Leaves | None

    @staticmethod
    def of(planner: Planner) -> "AllEffects":
        """Genetic groups, fixed effects, and then the terms."""
        steps = [*plan_genetic_groups(planner), *plan_fixed_effects(planner), *_of_terms(planner)]
        leaves = Leaves.of(planner) if planner.absorption else None
        return AllEffects(planner.kinds, tuple(steps), leaves)

    @property
    def name(self) -> str:
        return "effects"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        scales = plan.scales(state)
        given = Given(
            plan=plan,
            model=plan.model.at(state.unknowns),
            covariances=state.covariances,
            precisions=self.kinds.precisions(plan.slots, state.covariances, scales),
            kind=self.kinds.kind,
            term_precisions=stored(
                tuple(Roots.of(covariance).precision for covariance in state.covariances[:-1])
            ),
        )
        fixed = side_by_side(state.effects.fixed)
        random = stored(tuple(values.T for values in state.effects.random))
        residuals = state.residuals
        if self.leaves:
            mendelian = self.leaves.mendelian(random[self.leaves.term])
            residuals = stored(residuals + self.leaves.on_records(mendelian))
        weighted = stored(times_rows(rows_at(given.precisions, given.kind), residuals))

        current = Current(fixed, random, fixed, random, weighted, state.unknowns)
        for number, step in enumerate(self.steps):
            with jax.named_scope(type(step).__name__):
                current = step(jax.random.fold_in(key, number), current, given)
        if self.leaves:
            leaves_key = jax.random.fold_in(key, len(self.steps))
            current = self.leaves.draw(leaves_key, current, given, self.kinds, scales)

        effects = _as_in(state.effects, current.fixed, current.random)
        expected = _as_in(state.effects, current.fixed_means, current.random_means)
        state = plan.with_effects(replace(state, unknowns=current.unknowns), effects)
        return state, Info(expected=expected, statistics=current.statistics)


def offers(planner: Planner) -> Iterator[Offer]:
    """Every model gets this update."""
    yield Offer("effects", partial(AllEffects.of, planner))


def _as_in(like: Effects, fixed: Array, random: tuple[Array, ...]) -> Effects:
    by_trait = (fixed[: len(values), trait] for trait, values in enumerate(like.fixed))
    return Effects(tuple(by_trait), tuple(values.T for values in random))


def _of_terms(planner: Planner) -> Iterator[EffectStep]:
    terms = planner.model.terms
    twins = [
        twin
        for twin in planner.twins
        if planner.recorded(twin.partner).any() and not len(dense_levels(terms[twin.partner]))
        if not terms[twin.partner].relationship.has_parts
    ]
    for index, term in enumerate(terms):
        if isinstance(term.distribution, DrawsEffects):
            yield from term.distribution.steps(planner, index)
        elif isinstance(term.relationship, DrawsEffects):
            yield from term.relationship.steps(planner, index)
        elif planner.recorded(index).any() and all(twin.term != index for twin in twins):
            levels = np.setdiff1d(np.arange(term.size), dense_levels(term))
            if len(levels):
                partners = [twin for twin in twins if twin.partner == index]
                yield from Sweep.of(planner, index, levels, partners)
            yield from plan_dense_levels(planner, index)
