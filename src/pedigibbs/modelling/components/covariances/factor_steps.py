"""The Gibbs kernel's move of a factor-analytic matrix, with the specific effects integrated out.

Write the effects as u = Λf + δ, with the factors f ~ N(0, I ⊗ K) and the specific effects
δ ~ N(0, diag(ψ) ⊗ K). Suppose that each effect acts on a trait of its own, whose residual covaries
with no other, as at the sites of a trial. Given f, the sites are then independent. At one of them,
let y be the records less all other effects, and r the residual variance. With the U and d of
`site_records.py`,

    U′y ~ N(U′Zf λ, diag(ψd + r)),

where λ is the site's row of Λ. So f is drawn given u, then Λ, ψ and r move together given f, and
then δ is drawn afresh. With δ held, ψ and r could trade variance only in very small steps. Factors
that the records tell well would pin the size of Λ, so the two are first stretched with Λf held.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.components.covariances.site_records import SiteRecords, rotated_values
from pedigibbs.modelling.model.blocks import AlikeBlocks
from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.dense import product
from pedigibbs.numerics.draws import noise, open_uniform
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.metropolis import passes
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.sparse import take_among_few
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State
from pedigibbs.sampling.gibbs.moves.contract import (
    Map,
    Move,
    Target,
    along_a_path,
    first_path_tuning,
)
from pedigibbs.sampling.gibbs.moves.structures import StructureMap
from pedigibbs.sampling.gibbs.offers import NOT_WITH_COUPLING, Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_STRETCHES = 8
_STRETCH_STEP = 1.5
"""The typical log of a stretch, times the root of the number of levels and sites."""
_MOST_VALUES = 4e7
_FEW_VALUES = 4e6
_VALUES_A_COVARIANCE = 30
"""Between those, the dense matrices may have this many for each level and pair of sites.

The move then takes about as long as the sweep over the levels does.
"""


class _Rotated(NamedTuple):
    """U′ times y, Z times a draw from N(0, K), and Zf. Each is (…, sites, cells).

    `squares` is each site's sum of squares of what U leaves of y.
    """

    records: Array
    prior_draws: Array
    factors: Array
    squares: Array

    def left_by(self, loadings: Array) -> Array:
        """U′(y − Zfλ)."""
        return self.records - (loadings.T[..., None] * self.factors).sum(axis=0)


class _Sites(Map):
    """The position is that of a `structure`, and then log r of each site."""

    def __init__(self, state: State, plan: Plan, group: int) -> None:
        super().__init__(state, plan)
        self.structure = StructureMap(state, plan, group)
        self.start = self.structure.start
        self.traits = _traits(plan.model, self.structure.alike)
        self.variances = pick(jnp.diagonal(state.covariances[-1]), self.traits)
        self.position = jnp.append(self.structure.position, jnp.log(self.variances))

    def split(self, position: Array) -> list[Array]:
        """The structure's position, and log r."""
        return jnp.split(position, [len(self.structure.position)])

    def parameters_at(self, position: Array) -> Parameters:
        of_structure, log_variances = self.split(position)
        parameters = self.structure.parameters_at(of_structure)
        *of_terms, residual = parameters.covariances
        at_sites = np.zeros(residual.shape, np.int32)
        at_sites[self.traits, self.traits] = 1 + np.arange(len(self.traits))
        variances = take_among_few(jnp.pad(jnp.exp(log_variances), (1, 0)), at_sites.diagonal())
        residual = jnp.where(at_sites > 0, variances[:, None], residual)
        return parameters.with_covariances((*of_terms, residual))

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        _, log_variances = self.split(position)
        return log_variances.sum()


@pytree
class WithoutSpecifics(Move):
    """For the structure whose group of blocks is at `index`.

    `root` is L, with K = LL′. For unrelated levels it is the diagonal alone.
    """

    root: Array
    sites: SiteRecords
    index: int = static()

    @staticmethod
    def of(planner: Planner, index: int) -> "WithoutSpecifics":
        alike = planner.model.priors[index]
        relationship = planner.model.terms[alike.matrix].relationship
        root = 1 / relationship.weights
        if relationship.related:
            root = np.linalg.cholesky(relationship.matrix())
        sites = SiteRecords.of(planner, alike.matrix, alike.places[0].members)
        return WithoutSpecifics(root, sites, index)

    @property
    def name(self) -> str:
        return label("specifics", self.index)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        position = np.append(unknowns[label("prior", self.index)], np.zeros(len(self.sites.spare)))
        return first_path_tuning(position)

    def map(self, state: State, plan: Plan) -> _Sites:
        return _Sites(state, plan, self.index)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        factors_key, stretch_key, noise_key, move_key, specifics_key = jax.random.split(key, 5)
        alike = plan.model.priors[self.index]
        members = alike.places[0].members
        before = pick(state.effects.random[alike.matrix], members)
        factors = stored(self._factors(factors_key, before, state, plan))
        factors, state = self._stretched(stretch_key, factors, state, plan)
        prior_draws = stored(self._from_prior(noise_key, len(before)))
        rotated = self._rotated(state.residuals, before, factors, prior_draws)

        state, accepted = self._moved(move_key, rotated, state, plan)
        loadings, _ = self._parts(state, plan)
        after = loadings @ factors
        after += self._specifics(specifics_key, rotated, prior_draws, state, plan)

        values = state.effects.random[alike.matrix]
        among_effects = np.eye(len(values), dtype=values.dtype)[:, members]
        effects = state.effects.with_random(alike.matrix, values + among_effects @ (after - before))
        statistics = {f"acceptance_rate_specifics_{self.index}": accepted}
        return plan.with_effects(state, effects), Info(statistics=statistics)

    def _parts(self, state: State, plan: Plan) -> tuple[Array, Array]:
        """Λ and ψ."""
        structure = plan.model.priors[self.index].one_prior()
        return structure.parts(state.unknowns[label("prior", self.index)])

    def _from_prior(self, key: Array, count: int) -> Array:
        """Rows from N(0, K)."""
        return _times(noise(key, (count, len(self.root)), self.root.dtype), self.root.T)

    def _factors(self, key: Array, effects: Array, state: State, plan: Plan) -> Array:
        """f given u, as f₀ + Λ′Σ⁻¹(u − Λf₀ − δ₀), with f₀ and δ₀ from their priors."""
        loadings, specific = self._parts(state, plan)
        drawn = stored(self._from_prior(key, sum(loadings.shape)))
        specifics, factors = jnp.split(drawn, [len(loadings)])
        gap = effects - loadings @ factors - jnp.sqrt(specific)[:, None] * specifics
        covariance = plan.model.priors[self.index].cut(state.covariances)[0]
        return factors + loadings.T @ Roots.of(covariance).precision @ gap

    def _stretched(
        self, key: Array, factors: Array, state: State, plan: Plan
    ) -> tuple[Array, State]:
        """Bf, and the state with ΛB⁻¹ among its unknowns. The step that follows makes Σ of that."""
        alike, name = plan.model.priors[self.index], label("prior", self.index)
        structure, position = alike.one_prior(), state.unknowns[name]
        relationship = plan.model.terms[alike.matrix].relationship
        of_factors = stored(relationship.scatter(factors))
        of_loadings = stored(structure.scatter_of_loadings(position))
        matrix, inverse = _stretch(key, of_factors, of_loadings, relationship.count, alike.size)
        position = structure.with_loadings_times(position, inverse)
        return stored(matrix @ factors), state.with_unknowns(name, stored(position))

    def _rotated(self, residuals: Array, effects: Array, factors: Array, draws: Array) -> _Rotated:
        at_every_site = jnp.broadcast_to(factors[:, None], (len(factors), *effects.shape))
        sets = jnp.concatenate([effects[None], draws[None], at_every_site])
        rotated, squares = self.sites.rotated(residuals, sets)
        return stored(_Rotated(rotated[0], rotated[1], rotated[2:], squares))

    def _moved(
        self, key: Array, rotated: _Rotated, state: State, plan: Plan
    ) -> tuple[State, Array]:
        """The state after a Hamiltonian step, and the step's chance of passing."""
        sites = self.map(state, plan)
        structure = sites.structure.alike.one_prior()

        def log_likelihood(position: Array, _: Parameters) -> Array:
            of_structure, log_variances = sites.split(position)
            loadings, specific = structure.parts(of_structure)
            variances = specific[:, None] * self.sites.values + jnp.exp(log_variances)[:, None]
            deviances = jnp.log(variances) + rotated.left_by(loadings) ** 2 / variances
            of_rest = self.sites.spare * log_variances + rotated.squares * jnp.exp(-log_variances)
            return -((self.sites.live * deviances).sum() + of_rest.sum()) / 2

        moved = along_a_path(key, Target(sites, log_likelihood), state.tuning[self.name])
        return sites.state_at(moved.position).with_tuning(self.name, moved.tuning), moved.chance

    def _specifics(
        self, key: Array, rotated: _Rotated, prior_draws: Array, state: State, plan: Plan
    ) -> Array:
        """δ, as δ₀ + ψKZ′V⁻¹(y − Zfλ − Zδ₀ − e₀), with δ₀ and e₀ from their priors."""
        loadings, specific = self._parts(state, plan)
        specific = specific[:, None]
        residual = self.map(state, plan).variances[:, None]
        simulated = jnp.sqrt(specific) * rotated.prior_draws
        simulated += jnp.sqrt(residual) * noise(key, simulated.shape, simulated.dtype)
        variances = specific * self.sites.values + residual
        on_levels = self.sites.onto_levels((rotated.left_by(loadings) - simulated) / variances)
        regressed = specific * _times(_times(on_levels, self.root), self.root.T)
        return jnp.sqrt(specific) * prior_draws + regressed


def _stretch(
    key: Array, of_factors: Array, of_loadings: Array, levels: Array, sites: int
) -> tuple[Array, Array]:
    """B and B⁻¹, from the scatters S and T that the priors of f and of Λ have in their exponents.

    Each turn takes some axes v at random, and offers to stretch each by eˣ. The log density of x is

        (levels − sites) x − (e²ˣ v′Sv + e⁻²ˣ v′Tv) / 2        (Liu and Sabatti 2000).
    """
    identity = jnp.eye(len(of_factors), dtype=of_factors.dtype)
    normal_key, uniform_key = jax.random.split(key)
    shape = _STRETCHES, len(identity)
    mirrors, steps = noise(normal_key, (2, *shape), identity.dtype)
    steps *= _STRETCH_STEP * lax.rsqrt(levels + sites)

    def turn(so_far: tuple[Array, Array], given: tuple) -> tuple[tuple[Array, Array], None]:
        mirror, step, uniform = given
        axes = identity - 2 * jnp.outer(mirror, mirror) / product(mirror, mirror)
        ahead, back = product(axes, so_far[0]), product(axes, so_far[1].T)
        change = jnp.expm1(2 * step) * (product(ahead, of_factors) * ahead).sum(axis=1)
        change += jnp.expm1(-2 * step) * (product(back, of_loadings) * back).sum(axis=1)
        size = jnp.exp(step * passes(uniform, (levels - sites) * step - change / 2))[:, None]
        return (product(axes, ahead * size), product(axes, back / size).T), None

    uniforms = open_uniform(uniform_key, shape, identity.dtype)
    return lax.scan(turn, (identity, identity), stored((mirrors, steps, uniforms)))[0]


def _times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix`, where a diagonal matrix may be a vector."""
    return rows @ matrix if matrix.ndim == 2 else rows * matrix[None]


def _traits(model: Model, alike: AlikeBlocks) -> tuple[int, ...]:
    """The trait of each site."""
    return tuple(model.terms[alike.matrix].traits[member] for member in alike.places[0].members)


def offer(planner: Planner, group: int) -> Offer:
    """The move, for sites that are independent given f, with residual variances that can move."""
    model = planner.model
    alike = model.priors[group]
    term, traits = model.terms[alike.matrix], _traits(model, alike)
    values = rotated_values(planner, alike.matrix, alike.places[0].members)
    values += term.relationship.related * term.size**2
    worth_while = _VALUES_A_COVARIANCE * term.size * len(traits) ** 2
    affordable = np.clip(worth_while, _FEW_VALUES, _MOST_VALUES)
    are_free = all(map(planner.has_a_free_residual, traits))
    obstacles = {
        NOT_WITH_COUPLING: planner.coupled,
        "the term has fixed groups, a field or the space of markers": not term.is_plain,
        "the residuals are not normal": not model.residuals.normal,
        "there are residual classes": model.classes > 1,
        "a prior bounds a ratio of variances": model.has_a_ratio,
        "two of its effects act on one trait": len(set(traits)) < len(traits),
        "a residual variance is held, or covaries": not are_free,
        "the term or its largest site is too large": values > affordable,
    }
    build = partial(WithoutSpecifics.of, planner, group)
    return Offer("loadings without specific effects", build, obstacles, alike.matrix)
