"""The update of the covariances given all effects.

A block whose scatter over n vectors is S has the conditional

    p(Σ) |Σ|^(−n / 2) exp(−tr(Σ⁻¹S) / 2).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.blocks import AlikeBlocks, Packed
from pedigibbs.modelling.model.log_prior import Parameters, log_prior
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.modelling.model.prior import Conditional, MatrixPrior
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.hamiltonian import Tuning
from pedigibbs.numerics.metropolis import accepts
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.moves.contract import Target, along_a_path, first_path_tuning
from pedigibbs.sampling.gibbs.moves.structures import StructureMap
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info
from pedigibbs.sampling.residuals import ResidualScatter, impute


@pytree
class Covariances(Update):
    """Every free block. `residual_counts` has n for each group of residual blocks.

    The draws are `relaxed` only on a CPU. On an accelerator, that would cost too many launches.
    """

    residual_scatter: ResidualScatter
    residual_counts: dict[int, Array]
    structures: tuple[int, ...] = static()
    relaxed: bool = static()

    @staticmethod
    def of(planner: Planner) -> "Covariances":
        """Plan it for a model without padding."""
        model = planner.model
        counts = {
            index: np.array([model.count_of(block) for block in alike.blocks().values()], float)
            for index, alike in enumerate(model.priors)
            if alike.matrix == len(model.terms)
        }
        scatter = ResidualScatter.of(model, planner.slots, planner.wide)
        relaxed = planner.interweave and not (planner.coupled or planner.wide)
        return Covariances(scatter, counts, tuple(model.structures), relaxed)

    @property
    def name(self) -> str:
        return "covariances"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> dict[int, Tuning] | None:
        positions = {group: unknowns[label("prior", group)] for group in self.structures}
        return {group: first_path_tuning(position) for group, position in positions.items()} or None

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        model = plan.model
        scatters, term_counts = self._scatters(
            jax.random.fold_in(key, len(model.priors)), state, plan
        )
        start = plan.parameters(state)

        def log_weight(covariances: Packed) -> Array:
            every_group = range(len(model.priors))
            return log_prior(model, start.with_covariances(covariances), start, every_group)

        statistics = {}
        for index, alike in enumerate(model.priors):
            own_key = jax.random.fold_in(key, index)
            if index in self.residual_counts:
                counts = self.residual_counts[index]
            else:
                counts = jnp.broadcast_to(term_counts[alike.matrix], len(alike.places))
            conditionals = Conditional(
                alike.cut(scatters),
                counts,
                alike.residuals(state.covariances),
                relaxed=self.relaxed,
            )
            if index in self.structures:
                state, rate = self._move(own_key, state, plan, index, conditionals)
                statistics[f"acceptance_rate_structure_{index}"] = rate
            elif alike.prior.free:
                in_unit = any(model.fixed[trait].has_unit for trait in _traits_of(alike, model))
                draw = BlockDraw(alike, model, state.covariances, log_weight if in_unit else None)
                conditionals = draw.with_ratios(conditionals, scatters, term_counts)
                state = replace(state, covariances=stored(draw(own_key, conditionals, plan)))
        return state, Info(scatters=scatters, statistics=statistics)

    def _scatters(self, key: Array, state: State, plan: Plan) -> tuple[Packed, list[Array]]:
        """S for every matrix, and n for each term."""
        scatters, counts = [], []
        for index, term in enumerate(plan.model.at(state.unknowns).terms):
            unknowns = state.unknowns.get(label("effects", index))
            effects = state.effects.random[index]
            scatter, count = term.distribution.scatter(term.relationship, effects, unknowns)
            scatters.append(scatter)
            counts.append(count)
        scales = plan.scales(state)
        residuals = state.residuals if scales is None else state.residuals * scales
        residuals = impute(key, plan.slots, residuals, state.covariances[-1], plan.choose)
        return stored((*scatters, self.residual_scatter(stored(residuals)))), counts

    def _move(
        self, key: Array, state: State, plan: Plan, group: int, given: Conditional
    ) -> tuple[State, Array]:
        """A Hamiltonian step in the position of a structure, and its chance of passing."""
        structure = StructureMap(state, plan, group)

        def log_likelihood(position: Array, _: Parameters) -> Array:
            roots = Roots.of(structure.covariance_at(position))
            trace = (roots.inverse @ given.scatter[0] * roots.inverse).sum()
            return -given.count[0] * roots.log_diagonal.sum() - trace / 2

        tunings = state.tuning[self.name]
        moved = along_a_path(key, Target(structure, log_likelihood), tunings[group])
        state = structure.state_at(moved.position)
        return state.with_tuning(self.name, tunings | {group: moved.tuning}), moved.chance


def _traits_of(alike: AlikeBlocks, model: Model) -> set[int]:
    return {model.traits_of(alike.matrix)[member] for member in alike.members.ravel().tolist()}


class BlockDraw:
    """The draw of some blocks from their priors' own conditionals.

    A Metropolis step allows for any `log_weight`, which is what else depends on the covariances.

    A residual variance is drawn with each bounded ratio γ to it held, so no bound can truncate it.
    The effects of those terms, divided by √γ, then count as residuals (Theobald et al. 1997, eq.
    10).
    """

    def __init__(
        self,
        alike: AlikeBlocks,
        model: Model,
        covariances: Packed,
        log_weight: Callable[[Packed], Array] | None,
    ) -> None:
        self.alike = alike
        self.covariances = covariances
        self.current = alike.cut(covariances)
        self.log_weight = log_weight
        traits = _traits_of(alike, model)
        is_residual = alike.matrix == len(model.terms)
        self.ratios = [
            other
            for other in model.priors
            if is_residual and other.prior.is_ratio and other.places[0].trait in traits
        ]

    def with_ratios(self, given: Conditional, scatters: Packed, counts: list[Array]) -> Conditional:
        """The conditional, with those effects counted in."""
        scatter, count = given.scatter, given.count
        for other in self.ratios:
            prior_scatter, prior_count = other.one_prior().pseudo_data()
            ratio = other.cut(self.covariances) / self.current
            scatter += (other.cut(scatters) + prior_scatter) / ratio
            count += counts[other.matrix] + prior_count
        return given._replace(scatter=scatter, count=count)

    def __call__(self, key: Array, given: Conditional, plan: Plan) -> Packed:
        settings = given._replace(choose=plan.choose)
        if self.log_weight:
            settings = settings._replace(keep=self._keep)

        def draw(prior: MatrixPrior, key: Array, current: Array, *arrays: Array) -> Array:
            scatter, count, residual = arrays
            own = settings._replace(scatter=scatter, count=count, residual=residual)
            return prior.draw(key, current, own)

        keys = jax.random.split(key, len(self.current))
        arrays = given.scatter, given.count, given.residual
        return self._pasted(self.alike.map(draw, keys, self.current, *arrays))

    def _pasted(self, values: Array) -> Packed:
        covariances = self.alike.paste(self.covariances, values)
        for other in self.ratios:
            covariances = other.paste(covariances, other.cut(covariances) * values / self.current)
        return covariances

    def _keep(self, key: Array, proposed: Array, current: Array) -> Array:
        assert self.log_weight
        before, after = (
            self.log_weight(self._pasted(value[None])) for value in (current, proposed)
        )
        return jnp.where(accepts(key, after - before), proposed, current)


def offers(planner: Planner) -> Iterator[Offer]:
    """Every model gets this update."""
    yield Offer("covariances", partial(Covariances.of, planner))
