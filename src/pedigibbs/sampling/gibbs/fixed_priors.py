"""What priors on fixed effects add to a round. `model/fixed_prior.py` has the symbols."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pedigibbs.modelling.model.blocks import Packed
from pedigibbs.modelling.model.fixed_prior import SPREAD_DF, SPREAD_SCALE, FixedPrior
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.numerics.draws import gamma
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info


class TraitPrior(NamedTuple):
    """A trait's prior, with the present σ² and the spread of each learned factor."""

    prior: FixedPrior
    unit: Array
    spreads: Any

    def times(self, effects: Array) -> Array:
        """The prior's precision times each row of the trait's fixed effects."""
        return self.prior.times(effects, self.unit, self.spreads)

    def pull(self, effects: Array) -> Array:
        """Minus the gradient of the log prior at the trait's fixed effects."""
        return self.prior.pull(effects, self.unit, self.spreads)


class FixedPriors(NamedTuple):
    """The priors of the `traits` that have one. Effects are laid out as (columns, traits)."""

    model: Model
    traits: dict[int, TraitPrior]

    @staticmethod
    def of(model: Model, covariances: Packed, unknowns: Mapping[str, Any]) -> "FixedPriors":
        """At a chain's present values."""
        traits = {}
        for trait, design in enumerate(model.fixed):
            if design.prior is not None:
                unit = design.prior.variance_unit(covariances)
                spreads = unknowns.get(label("fixed", trait), ())
                traits[trait] = TraitPrior(design.prior, unit, spreads)
        return FixedPriors(model, traits)

    def times(self, effects: Array) -> Array:
        """The precision times the effects."""
        return self._each(
            effects.shape, lambda trait, size: self.traits[trait].times(effects[:size, trait])
        )

    def pull(self, effects: Array) -> Array:
        """Minus the gradient of the log prior."""
        return self._each(
            effects.shape, lambda trait, size: self.traits[trait].pull(effects[:size, trait])
        )

    def wide_precisions(self, shape: tuple[int, ...]) -> Array:
        """The precision of each effect that has the wide prior, and 0 for the others."""

        def of_trait(trait: int, size: int) -> Array:
            prior, unit, _ = self.traits[trait]
            return prior.with_wide_prior(
                jnp.full(size, prior.wide_precision(unit), self.model.records.dtype)
            )

        return self._each(shape, of_trait)

    def _each(self, shape: tuple[int, ...], function: Callable[[int, int], Array]) -> Array:
        columns = [jnp.zeros(shape[0], self.model.records.dtype)] * shape[1]
        for trait in self.traits:
            size = len(self.model.fixed[trait].free)
            columns[trait] = jnp.pad(function(trait, size), (0, shape[0] - size))
        return jnp.stack(columns, axis=1)


@pytree
class Spreads(Update):
    """The spread τ of each of a trait's learned factors.

    It is proposed from its scaled inverse χ², given what the patterns leave of the levels. A
    Metropolis step allows for the little that the patterns' own coefficients say of it.
    """

    trait: int = static()

    @property
    def name(self) -> str:
        return label("spreads", self.trait)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        priors = FixedPriors.of(plan.model, state.covariances, state.unknowns)
        prior, unit, spreads = priors.traits[self.trait]
        squares = prior.squares(state.effects.fixed[self.trait], plan.model.fixed[self.trait].free)
        levels, patterns, along, apart = map(jnp.stack, zip(*squares.factors, strict=True))
        df = SPREAD_DF + levels - 1 - patterns
        scatter = SPREAD_DF * SPREAD_SCALE**2 * unit + apart

        def draw(key: Array) -> Array:
            return jnp.sqrt(scatter / (2 * gamma(key, df / 2)))

        def log_density(values: Array) -> Array:
            return -((df + 1) * jnp.log(values) + scatter / values**2 / 2).sum()

        def log_weight(values: Array) -> Array:
            variances = values**2 + levels * unit / prior.precision
            return -(patterns * jnp.log(variances) + along / variances) / 2

        draw_key, accept_key = jax.random.split(key)
        proposed = plan.choose(draw_key, draw, log_density)
        accepted = accepts(accept_key, log_weight(proposed) - log_weight(spreads))
        spreads = jnp.where(accepted, proposed, spreads)
        return state.with_unknowns(label("fixed", self.trait), spreads), Info()


def offers(planner: Planner) -> Iterator[Offer]:
    """`Spreads` for each trait that has a learned factor."""
    for trait, design in enumerate(planner.model.fixed):
        if design.learned_factors:
            yield Offer("spreads of fixed factors", partial(Spreads, trait), trait=trait)
