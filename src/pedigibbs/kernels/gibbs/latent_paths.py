"""The update of one trait's latent values, for counts in a sparse pedigree.

With one count an animal and few relatives, the records say little of which variance is genetic and
which is residual. The effects say far more, so the step in `latent.py`, which holds them, is short.
Here the parameters θ of `scales.py` follow a Hamiltonian path together with the whitened effects z
of `whitened.py`. The latent values' scores are held, and are then redrawn.

The path is not in z, but in ζ = z / r(θ). The spread r is about that of z given the records,

    r² = 1 / (1 + s² × reach / v),

where v is the variance with which all records together would estimate a mean. So ζ keeps a spread
near 1 wherever θ goes, and does not hold it back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.latent_trait import LatentTrait, OwnRecords
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.scales import Scaling
from pedigibbs.kernels.gibbs.whitened import WhitenedEffects, Whitening
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.model import Model, label
from pedigibbs.numerics import split_hamiltonian
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array, in_single_precision, pytree

_STEPS = 14
_STEPS_WITH_A_RESIDUAL = 20
"""A residual variance that is free competes with the genetic one, which needs a longer path."""
_FIRST_DEVIATION = 0.3
_FIRST_VARIANCE_OF_A_RECORD = 2.0
"""Guesses, on a latent scale, which the warm-up replaces."""


@pytree
class LatentPaths(Update):
    """For the trait of a `scaling`, which has a `count` of records."""

    scaling: Scaling
    records: OwnRecords
    whitened: WhitenedEffects
    count: Array

    @staticmethod
    def of(planner: Planner, scaling: Scaling, whitenings: Sequence[Whitening]) -> "LatentPaths":
        """From each term's whitening. Of the trait's effects in a term, the first is whitened."""
        observed = planner.observed[scaling.trait]
        records = OwnRecords.of(observed)
        first_rows = dict(reversed(scaling.effects))
        incidences = {
            (term, row): records.of_matrix(planner.incidences[term][row])
            for term, row in sorted(first_rows.items())
        }
        count = int(observed.sum())
        whitened = WhitenedEffects.of(incidences, whitenings, count, planner.wide)
        return LatentPaths(scaling, records, whitened, np.float64(count))

    @property
    def name(self) -> str:
        return label("latent_paths", self.scaling.trait)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Tuning:
        parameters = unknowns[label("family", self.scaling.trait)].parameters
        size = self.scaling.predictors + self.scaling.residual + len(parameters)
        spread = np.sqrt(_FIRST_VARIANCE_OF_A_RECORD / self.count)
        return Tuning.around(np.full(size, _FIRST_DEVIATION), spread)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        move_key, redraw_key = jax.random.split(key)
        trait = LatentTrait(state, plan, self.scaling, self.records)
        start = trait.scales.position
        scores = stored(trait.family.scores(trait.conditional(start), trait.latent))
        tuning = state.tuning[self.name]
        target = _Target(self, trait, scores, tuning)
        steps = _STEPS_WITH_A_RESIDUAL if self.scaling.residual else _STEPS
        adapting = state.rounds < plan.adaptation
        moved = split_hamiltonian.move(
            move_key, start, target.first_values(), tuning, target.log_weight, steps, adapting
        )

        step, _ = target.step(moved.position, moved.values)
        step = step.astype(start.dtype)
        shift = stored(self.whitened.onto_records.times(step))
        conditional = trait.conditional(moved.position, shift)
        drawn = trait.family.redraw(redraw_key, conditional, scores, relaxed=False)
        state = trait.moved(moved.position, drawn, shift)
        state = replace(state, effects=self.whitened.moved(state.effects, step))
        statistics = {f"acceptance_rate_{self.scaling.trait}": moved.chance}
        return stored(state.with_tuning(self.name, moved.tuning)), Info(statistics=statistics)


class _Target:
    """The density of θ and ζ. Its many terms are in single precision, which is twice as fast.

    Attributes:
        shares: Each effect's s over its standard deviation, which is the same all along a path.
        first: z in the present state.
    """

    def __init__(
        self, update: LatentPaths, trait: LatentTrait, scores: Array, tuning: Tuning
    ) -> None:
        self.update = update
        self.tuning = tuning
        self.scales = trait.scales
        self.places = [update.scaling.place_of(*effect) for effect in update.whitened.effects]
        first, deviations = update.whitened.values(trait.scales.state)
        self.shares = deviations / pick(trait.scales.position, self.places)
        self.trait = trait.in_single_precision()
        single = in_single_precision((update.whitened, first, scores))
        self.whitened, self.first, self.scores = stored(single)

    def _deviations_and_spreads(self, position: Array) -> tuple[Array, Array]:
        """s and r for each value."""
        of_effects = self.shares * pick(position, self.places)
        deviations = self.whitened.on_values(of_effects.astype(jnp.float32))
        information = stored((1 / self._variance_of_a_mean(position)).astype(jnp.float32))
        return deviations, stored(lax.rsqrt(1 + deviations**2 * self.whitened.reach * information))

    def _variance_of_a_mean(self, position: Array) -> Array:
        """v. It is the intercept's learned variance, of which a free residual's part follows θ."""
        scaling = self.update.scaling
        learned = self.tuning.variance[0]
        if not scaling.residual:
            return learned
        usual = self.tuning.mean[scaling.predictors] ** 2 / self.update.count
        present = position[scaling.predictors] ** 2 / self.update.count
        return jnp.maximum(learned - usual, 0) + present

    def first_values(self) -> Array:
        """ζ in the present state."""
        _, spreads = self._deviations_and_spreads(self.scales.position)
        return self.first / spreads

    def step(self, position: Array, values: Array) -> tuple[Array, Array]:
        """s times the change in z, and r."""
        deviations, spreads = self._deviations_and_spreads(position)
        return stored(deviations * (spreads * values - self.first)), spreads

    def log_weight(self, position: Array, values: Array) -> Array:
        """The log density of θ and ζ, less that of a standard normal ζ."""
        step, spreads = self.step(position, values)
        shift = self.whitened.onto_records.times(step)
        of_records = self.trait.log_likelihood(position, shift, self.scores)
        of_values = (jnp.log(spreads) + (1 - spreads**2) * values**2 / 2).sum()
        return self.scales.log_prior(position) + of_values + of_records


def plan_latent_paths(planner: Planner, scalings: Sequence[Scaling]) -> list[LatentPaths]:
    """One for each trait, or none. A trait without one would mix no faster in these dear rounds."""
    competes = any(_competes_with_its_residual(planner, own) for own in scalings)
    if planner.coupled or not (competes and _all_can_move(planner.model, scalings)):
        return []
    whitenings = list(filter(None, map(Whitening.of, planner.model.terms)))
    if len(whitenings) < len(planner.model.terms):
        return []
    return [LatentPaths.of(planner, scaling, whitenings) for scaling in scalings]


def _competes_with_its_residual(planner: Planner, scaling: Scaling) -> bool:
    """Whether only relatives tell some effect's variance from the residual's."""
    own_levels = (planner.has_a_level_a_record(*effect) for effect in scaling.effects)
    return scaling.residual and any(own_levels)


def _all_can_move(model: Model, scalings: Sequence[Scaling]) -> bool:
    """Whether no trait is a measurement, each has random effects, and all of those are scaled."""
    if any(family.continuous for family in model.families):
        return False
    counts = [len(own.effects) for own in scalings]
    return all(counts) and sum(counts) == sum(len(term.traits) for term in model.terms)
