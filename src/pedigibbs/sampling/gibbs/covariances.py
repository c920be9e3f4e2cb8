"""The update of the covariances given all effects.

A block whose scatter over n vectors is S has the conditional

    p(Σ) |Σ|^(−n / 2) exp(−tr(Σ⁻¹S) / 2).
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.moves.contract import Target, along_a_path, first_path_tuning
from pedigibbs.sampling.gibbs.moves.structures import StructureMap, has_its_own_move
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info
from pedigibbs.sampling.residuals import ResidualScatter, impute


class Dependents(NamedTuple):
    """What else changes with a block: the covariances that `follow` it, and their likelihood."""

    follow: Callable[[Packed], Packed] = tuple
    log_likelihood: Callable[[Packed], Array] = lambda covariances: 0.0


NO_DEPENDENTS = Dependents()


@pytree
class GivenScatter(Update):
    """An update of some `groups` of blocks, of which some may be `structures`."""

    groups: tuple[int, ...] = static()
    structures: tuple[int, ...] = static()

    def first_tuning(self, unknowns: Mapping[str, Any]) -> dict[int, Tuning] | None:
        positions = {group: unknowns[label("prior", group)] for group in self.structures}
        return {group: first_path_tuning(position) for group, position in positions.items()} or None

    def draw(
        self,
        key: Array,
        state: State,
        plan: Plan,
        group: int,
        given: Conditional,
        dependents: Dependents = NO_DEPENDENTS,
    ) -> tuple[State, dict[str, Array]]:
        """The state after one group's draw, and any statistics of that."""
        if group in self.structures:
            return self._along_a_path(key, state, plan, group, given, dependents)
        model, start = plan.model, plan.parameters(state)
        alike = model.priors[group]
        in_unit = any(model.fixed[trait].has_unit for trait in _traits_of(alike, model))
        following = {len(model.terms)} if dependents is not NO_DEPENDENTS else set()
        held = [at for at, other in enumerate(model.priors) if other.matrix not in following]

        def log_weight(covariances: Packed) -> Array:
            covariances = dependents.follow(covariances)
            weight = log_prior(model, start.with_covariances(covariances), start, without=held)
            return weight + dependents.log_likelihood(covariances)

        weight = log_weight if in_unit or following else None
        drawn = stored(_BlockDraw(alike, model, state.covariances, weight)(key, given, plan))
        return replace(state, covariances=dependents.follow(drawn)), {}

    def _along_a_path(
        self,
        key: Array,
        state: State,
        plan: Plan,
        group: int,
        given: Conditional,
        dependents: Dependents,
    ) -> tuple[State, dict[str, Array]]:
        """A Hamiltonian step in the position of a structure."""
        structure = StructureMap(state, plan, group, dependents.follow)

        def log_likelihood(position: Array, parameters: Parameters) -> Array:
            roots = Roots.of(structure.covariance_at(position))
            trace = (roots.inverse @ given.scatter[0] * roots.inverse).sum()
            of_effects = -given.count[0] * roots.log_diagonal.sum() - trace / 2
            return of_effects + dependents.log_likelihood(parameters.covariances)

        tunings = state.tuning[self.name]
        moved = along_a_path(key, Target(structure, log_likelihood), tunings[group])
        state = structure.state_at(moved.position)
        state = state.with_tuning(self.name, tunings | {group: moved.tuning})
        return state, {f"acceptance_rate_structure_{group}": moved.chance}


@pytree
class Covariances(GivenScatter):
    """Every free block, but for a structure that has a move of its own.

    `residual_counts` has n for each group of residual blocks. The draws are `relaxed` only on a
    CPU. On an accelerator, that would cost too many launches.
    """

    residual_scatter: ResidualScatter
    residual_counts: dict[int, Array]
    relaxed: bool = static()

    @staticmethod
    def of(planner: Planner) -> "Covariances":
        """Plan it for a model without padding."""
        model = planner.model
        counts = {
            group: np.array([model.count_of(block) for block in alike.blocks().values()], float)
            for group, alike in enumerate(model.priors)
            if alike.matrix == len(model.terms)
        }
        groups = tuple(
            group
            for group, alike in enumerate(model.priors)
            if alike.prior.free and not has_its_own_move(planner, group)
        )
        structures = tuple(group for group in groups if group in model.structures)
        scatter = ResidualScatter.of(model, planner.slots, planner.wide)
        relaxed = planner.interweave and not (planner.coupled or planner.wide)
        return Covariances(groups, structures, scatter, counts, relaxed)

    @property
    def name(self) -> str:
        return "covariances"

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        model = plan.model
        imputing_key = jax.random.fold_in(key, len(model.priors))
        scatters, term_counts = self._scatters(imputing_key, state, plan)
        statistics: dict[str, Array] = {}
        for group in self.groups:
            alike = model.priors[group]
            if group in self.residual_counts:
                counts = self.residual_counts[group]
            else:
                of_rows = jnp.broadcast_to(term_counts[alike.matrix], len(scatters[alike.matrix]))
                counts = pick(of_rows, alike.members[:, 0])
            scatter = alike.cut(scatters)
            for bounded in _bounded_by(alike, model):
                prior_scatter, prior_count = bounded.one_prior().pseudo_data()
                ratio = bounded.cut(state.covariances) / alike.cut(state.covariances)
                scatter += (bounded.cut(scatters) + prior_scatter) / ratio
                counts += term_counts[bounded.matrix] + prior_count
            residuals = alike.residuals(state.covariances)
            given = Conditional(scatter, counts, residuals, relaxed=self.relaxed)
            state, found = self.draw(jax.random.fold_in(key, group), state, plan, group, given)
            statistics |= found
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


def _traits_of(alike: AlikeBlocks, model: Model) -> set[int]:
    return {model.traits_of(alike.matrix)[member] for member in alike.members.ravel().tolist()}


def _bounded_by(alike: AlikeBlocks, model: Model) -> list[AlikeBlocks]:
    """The variances whose priors bound their ratio γ to some residual blocks.

    A residual variance is drawn with each γ held, so no bound can truncate it. The effects of those
    terms, divided by √γ, then count as residuals (Theobald et al. 1997, eq. 10).
    """
    traits = _traits_of(alike, model) if alike.matrix == len(model.terms) else set()
    ratios = (other for other in model.priors if other.prior.is_ratio)
    return [other for other in ratios if other.places[0].trait in traits]


class _BlockDraw:
    """The draw of some blocks from their priors' own conditionals.

    A Metropolis step allows for any `log_weight`, which is what else depends on the covariances.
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
        self.ratios = _bounded_by(alike, model)

    def __call__(self, key: Array, given: Conditional, plan: Plan) -> Packed:
        settings = given._replace(choose=plan.choose)
        if self.log_weight:
            settings = settings._replace(keep=self._keep)

        def draw(prior: MatrixPrior, key: Array, current: Array, *arrays: Array) -> Array:
            scatter, count, residual = arrays
            of_block = settings._replace(scatter=scatter, count=count, residual=residual)
            return prior.draw(key, current, of_block)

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
