"""The update of one trait's latent values, for counts in a sparse pedigree.

With one count an animal and few relatives, the records say little of which variance is genetic and
which is residual. The effects say far more, so the step in `values.py`, which holds them, is short.
Here the parameters θ of `Scales` follow a Hamiltonian path together with the whitened effects z
of `whitened.py`. The latent values' scores are held, and are then redrawn.

The path is not in z, but in ζ = z / r(θ). The spread r is about that of z given the records,

    r² = 1 / (1 + s² × reach / v),

where v is the variance with which all records together would estimate a mean. So ζ keeps a spread
near 1 wherever θ goes, and does not hold it back.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.model import label
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning, move_with_normals
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array, in_single_precision, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.latent.trait import LatentTrait, TraitRecords
from pedigibbs.sampling.gibbs.latent.whitened import WhitenedEffects, Whitening
from pedigibbs.sampling.gibbs.moves.contract import Move
from pedigibbs.sampling.gibbs.moves.scales import Scales, Scaling
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_STEPS = 14
_STEPS_WITH_A_RESIDUAL = 20
"""A residual variance that is free competes with the genetic one, which needs a longer path."""
_FIRST_DEVIATION = 0.3
_FIRST_VARIANCE_OF_A_RECORD = 2.0
"""Guesses, on a latent scale, which the warm-up replaces."""


@pytree
class LatentPaths(Move):
    """Moves a trait's scales and whitened effects along one path, and redraws its latent values."""

    records: TraitRecords
    whitened: WhitenedEffects
    count: Array
    scaling: Scaling = static()

    @staticmethod
    def of(planner: Planner, scaling: Scaling, whitenings: Sequence[Whitening]) -> "LatentPaths":
        """Plan the move. Of the trait's effects in each term, the first is whitened."""
        observed = planner.observed[scaling.trait]
        records = TraitRecords.of(observed)
        first_rows = dict(reversed(scaling.effects))
        incidences = {
            (term, row): records.of_matrix(planner.incidences[term][row])
            for term, row in sorted(first_rows.items())
        }
        count = int(observed.sum())
        whitened = WhitenedEffects.of(incidences, whitenings, count, planner.wide)
        return LatentPaths(records, whitened, np.float64(count), scaling)

    @property
    def name(self) -> str:
        return label("latent_paths", self.scaling.trait)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Tuning:
        parameters = unknowns[label("family", self.scaling.trait)].parameters
        size = self.scaling.first_parameter + len(parameters)
        spread = np.sqrt(_FIRST_VARIANCE_OF_A_RECORD / self.count)
        return Tuning.around(np.full(size, _FIRST_DEVIATION), spread)

    def map(self, state: State, plan: Plan) -> Scales:
        return Scales(state, plan, self.scaling)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        move_key, redraw_key = jax.random.split(key)
        trait = LatentTrait(self.map(state, plan), self.records)
        start = trait.scales.position
        scores = stored(trait.family.scores(trait.conditional(start), trait.latent))
        tuning = state.tuning[self.name]
        target = _Target(self, trait, scores, tuning)
        steps = _STEPS_WITH_A_RESIDUAL if self.scaling.residual else _STEPS
        adapting = state.rounds < plan.adaptation
        moved, values = move_with_normals(
            move_key, start, target.first_values(), tuning, target.log_weight, steps, adapting
        )

        step, _ = target.step(moved.position, values)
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
        """For each whitened value, its effect's standard deviation s and its own spread r."""
        of_effects = self.shares * pick(position, self.places)
        deviations = self.whitened.on_values(of_effects.astype(jnp.float32))
        information = stored((1 / self._variance_of_a_mean(position)).astype(jnp.float32))
        return deviations, stored(lax.rsqrt(1 + deviations**2 * self.whitened.reach * information))

    def _variance_of_a_mean(self, position: Array) -> Array:
        """The intercept's learned variance, of which a free residual's part follows `position`."""
        scaling = self.update.scaling
        learned = self.tuning.variance[0]
        if not scaling.residual:
            return learned
        usual = self.tuning.mean[scaling.predictors] ** 2 / self.update.count
        present = position[scaling.predictors] ** 2 / self.update.count
        return jnp.maximum(learned - usual, 0) + present

    def first_values(self) -> Array:
        """The whitened effects of the present state, each over its spread."""
        _, spreads = self._deviations_and_spreads(self.scales.position)
        return self.first / spreads

    def step(self, position: Array, values: Array) -> tuple[Array, Array]:
        """The change in each whitened effect times its standard deviation, and the spreads."""
        deviations, spreads = self._deviations_and_spreads(position)
        return stored(deviations * (spreads * values - self.first)), spreads

    def log_weight(self, position: Array, values: Array) -> Array:
        """The log density of θ and ζ, less that of a standard normal ζ."""
        step, spreads = self.step(position, values)
        shift = self.whitened.onto_records.times(step)
        of_records = self.trait.log_likelihood(position, shift, self.scores)
        of_values = (jnp.log(spreads) + (1 - spreads**2) * values**2 / 2).sum()
        return self.scales.log_prior(position) + of_values + of_records


def offers(planner: Planner, scalings: Sequence[Scaling]) -> list[Offer]:
    """A path for each latent trait, if only relatives tell some variance from a residual's.

    All have the same obstacles, since a trait without paths would mix no faster in dear rounds.
    """
    model = planner.model
    with_a_residual = (scaling for scaling in scalings if scaling.residual)
    effects = (effect for scaling in with_a_residual for effect in scaling.effects)
    if not any(planner.has_own_levels(*effect) for effect in effects):
        return []
    obstacles = {
        NOT_WITH_COUPLING: planner.coupled,
        "a trait is continuous": any(family.continuous for family in model.families),
        "a trait has no random effect": not all(scaling.effects for scaling in scalings),
        "a variance is held, or has a structure": not all(
            each.is_whole(model) for each in scalings
        ),
    }
    whitenings: list[Whitening] = []
    if not any(obstacles.values()):
        whitenings += filter(None, map(Whitening.of, model.terms))
    lacks_a_root = len(whitenings) < len(model.terms)
    obstacles["the pedigree is deep, or has genotypes"] = lacks_a_root
    builds = {each.trait: partial(LatentPaths.of, planner, each, whitenings) for each in scalings}
    title = "latent values along paths"
    return [Offer(title, build, obstacles, trait=trait) for trait, build in builds.items()]
