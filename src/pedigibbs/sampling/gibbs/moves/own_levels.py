"""Two moves that trade variance between the residual and an effect with a level for each record.

Such an effect u can take up any multiple of the residuals e, and no record notices. The prior of
u + (1 − f) e is normal in f, which proposes the factor f.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.draws import open_uniform, standard_normal
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import acceptance_chance, adapted_step, passes
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import Move
from pedigibbs.sampling.gibbs.moves.regression import WHOLE_ANGLE
from pedigibbs.sampling.gibbs.moves.scales import Scales, Scaling
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_TARGET_ACCEPTANCE = 0.4


class _Factor(NamedTuple):
    """The normal distribution of f − 1, with the `residuals` e on the effect's levels."""

    mean: Array
    sd: Array
    residuals: Array


@pytree
class _Trade(Move):
    """The effect is the `row` of a `term`, and `from_records` is Z′ with each loading inverted."""

    from_records: Bundles
    scaling: Scaling = static()
    term: int = static()
    row: int = static()

    @classmethod
    def of(cls, planner: Planner, scaling: Scaling, term: int, row: int) -> Self:
        onto_records = planner.slots.spread(planner.incidences[term][row], scaling.trait)
        onto_records.data = 1 / onto_records.data
        return cls(Bundles.of(sp.csr_array(onto_records.T)), scaling, term, row)

    def map(self, state: State, plan: Plan) -> Scales:
        return Scales(state, plan, self.scaling)

    def _factor(self, state: State, plan: Plan) -> _Factor:
        residuals = stored(self.from_records.times(state.residuals.reshape(-1)))
        relationship = plan.model.at(state.unknowns).terms[self.term].relationship
        both = jnp.concatenate([state.effects.random[self.term], residuals[None]])
        products = relationship.scatter(both)[-1]
        precision = Roots.of(state.covariances[self.term]).precision[self.row]
        curvature = precision[self.row] * products[-1]
        return _Factor((precision * products[:-1]).sum() / curvature, curvature**-0.5, residuals)

    def _with_added(self, state: State, values: Array) -> State:
        effects = state.effects.random[self.term]
        in_row = (np.arange(len(effects)) == self.row)[:, None]
        effects = state.effects.with_random(self.term, effects + in_row * values[None])
        return replace(state, effects=effects)


@pytree
class Nugget(_Trade):
    """A Gaussian trait's residuals and their standard deviation are scaled by f.

    It suits a field or a dense relationship, such as dominance, which residuals can closely mimic.
    """

    @property
    def name(self) -> str:
        return f"{label('nugget', self.term)}/{self.row}"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        scales, normal = self.map(state, plan), self._factor(state, plan)
        here = scales.position
        for_step, for_test = stored(open_uniform(key, (2,), here.dtype))
        factor = 1 + normal.mean + normal.sd * standard_normal(for_step)
        before, after = jax.vmap(scales.log_prior)(jnp.stack([here, here * factor]))
        factor = stored(jnp.where(passes(for_test, after - before), factor, 1))

        moved = self._with_added(scales.state_at(here * factor), (1 - factor) * normal.residuals)
        scaled = jnp.where(plan.values_of(self.scaling.trait), factor, 1) * state.residuals
        return replace(moved, residuals=scaled), Info()


@pytree
class Stretch(_Trade):
    """A threshold trait's residuals stay as they are, and all else is stretched by 1 / f.

    At a high heritability the effects all but decide the records, so their scale can barely move
    against the residual's. Here u becomes (u + (1 − f) e) / f, and no record changes its class.
    """

    @property
    def name(self) -> str:
        return label("stretch", self.scaling.trait)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> Array:
        return np.float64(WHOLE_ANGLE)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        scales, normal = self.map(state, plan), self._factor(state, plan)
        here, angle = scales.position, state.tuning[self.name]
        for_step, for_test = stored(open_uniform(key, (2,), here.dtype))
        shrink = 1 + (1 - jnp.cos(angle)) * normal.mean
        shrink += jnp.sin(angle) * normal.sd * standard_normal(for_step)
        before, after = jax.vmap(scales.log_prior)(jnp.stack([here, here / shrink]))
        log_ratio = after - before - (len(here) + 1) * jnp.log(shrink)
        accepted = passes(for_test, log_ratio)
        stretch = jnp.where(accepted, 1 / shrink, 1)

        latent = state.unknowns[label("family", self.scaling.trait)].values
        moved = scales.with_latent_values(here * stretch, latent * stretch)
        moved = self._with_added(moved, (stretch - 1) * normal.residuals)
        chance, adapting = acceptance_chance(log_ratio), state.rounds < plan.adaptation
        angle = adapted_step(angle, chance, _TARGET_ACCEPTANCE, state.rounds, adapting)
        moved = moved.with_tuning(self.name, jnp.minimum(angle, WHOLE_ANGLE))
        statistics = {f"acceptance_rate_stretch_{self.scaling.trait}": accepted.astype(angle.dtype)}
        return moved, Info(statistics=statistics)


def obstacles_to_a_trade(planner: Planner, term: int, row: int) -> dict[str, bool]:
    """What may keep one effect of a term from trading variance with its trait's residual."""
    model = planner.model
    trait = model.terms[term].traits[row]
    return {
        "the model is not Gaussian": not model.gaussian,
        "there are residual classes": model.classes > 1,
        "a prior bounds a ratio of variances": model.has_a_ratio,
        "the residual variance is held, or covaries": not planner.has_a_free_residual(trait),
        "records share its levels": not planner.has_own_levels(term, row),
    }


def offer_nuggets(planner: Planner, term: int) -> Iterator[Offer]:
    """A `Nugget` for each effect of a term."""
    for row, trait in enumerate(planner.model.terms[term].traits):
        obstacles = obstacles_to_a_trade(planner, term, row)
        build = partial(Nugget.of, planner, Scaling(trait, residual=True), term, row)
        yield Offer("trade with the residual", build, obstacles, term, trait)


def offer_stretches(planner: Planner) -> Iterator[Offer]:
    """A `Stretch` for each threshold trait that has such an effect."""
    model = planner.model
    for trait in model.categorical:
        scaling = Scaling.of(planner, trait)
        own = (effect for effect in scaling.effects if planner.has_own_levels(*effect))
        if effect := next((effect for effect in own if planner.has_unit_loadings(*effect)), None):
            obstacles = {
                "a variance of the trait is held, or has a structure": not scaling.is_whole(model),
                "there are fixed genetic groups": planner.group_shares is not None,
            }
            build = partial(Stretch.of, planner, scaling, *effect)
            yield Offer("stretch", build, obstacles, trait=trait)
