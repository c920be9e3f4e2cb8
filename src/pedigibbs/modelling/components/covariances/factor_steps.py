"""The Gibbs kernel's move of a factor-analytic matrix, with the specific effects integrated out.

Write the effects as u = Λf + δ, with the factors f ~ N(0, I ⊗ K) and the specific effects
δ ~ N(0, diag(ψ) ⊗ K). Suppose that each effect acts on a trait of its own, whose residual covaries
with no other, as at the sites of a trial. Given f, the sites are then independent. At one of them,
let y be the records less all other effects, r the residual variance, and ZKZ′ = U diag(d) U′. Then

    U′y ~ N(U′Zf λ, diag(ψd + r)),

where λ is the site's row of Λ. So f is drawn given u, then Λ, ψ and r move together given f, and
then δ is drawn afresh. With δ held, ψ and r could trade variance only in very small steps.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.blocks import AlikeBlocks
from pedigibbs.modelling.model.log_prior import Parameters
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.sparse_rows import SparseRows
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

_MOST_VALUES = 4e7
_FEW_VALUES = 4e6
_VALUES_A_COVARIANCE = 30
"""Between those, the dense matrices may have this many for each level and pair of sites.

The move then takes about as long as the sweep over the levels does.
"""


class _Rotated(NamedTuple):
    """U′ times y, Z times a draw from N(0, K), and Zf. Each is (…, sites, records)."""

    records: Array
    prior_draws: Array
    factors: Array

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
        at_sites = np.eye(len(residual), dtype=residual.dtype)[:, self.traits]
        residual = residual * (1 - at_sites @ at_sites.T)
        residual += jnp.diag(at_sites @ jnp.exp(log_variances))
        return parameters.with_covariances((*of_terms, residual))

    def log_jacobian(self, position: Array, parameters: Parameters) -> Array:
        _, log_variances = self.split(position)
        return log_variances.sum()


@pytree
class WithoutSpecifics(Move):
    """Every site's records are filled up to one length with zeros.

    Attributes:
        root: L, with K = LL′.
        vectors, values: U and d of each site.
        live: 1 for each eigenvector, and 0 where a site is filled up.
        of_residuals: From flattened (records, slots) to (sites, records).
        of_effects: Z, from flattened (levels, sites) to (sites, records).
        onto_effects: Z′, from flattened (records, sites) to (sites, levels).
        index: The position of the structure's group of blocks.
    """

    root: Array
    vectors: Array
    values: Array
    live: Array
    of_residuals: SparseRows
    of_effects: SparseRows
    onto_effects: SparseRows
    index: int = static()

    @staticmethod
    def of(planner: Planner, index: int) -> "WithoutSpecifics":
        """Plan it for the structure whose group of blocks has some position."""
        model = planner.model
        alike = model.priors[index]
        term = model.terms[alike.matrix]
        members = alike.places[0].members
        records = [np.flatnonzero(planner.observed[trait]) for trait in _traits(model, alike)]
        shape = len(members), max(map(len, records))

        matrix = term.relationship.matrix()
        vectors = np.zeros((*shape, shape[1]))
        values = np.zeros(shape)
        incidences, of_residuals = [], []
        for site, (member, at_site) in enumerate(zip(members, records, strict=True)):
            count = len(at_site)
            entries = np.ones(count), (at_site, np.arange(count))
            placing = sp.csr_array(entries, (len(model.pattern), shape[1]))
            incidences.append(placing.T @ planner.incidences[alike.matrix][member])
            of_residuals.append(planner.slots.spread(placing, term.traits[member]).T)
            among_records = (incidences[-1] @ matrix @ incidences[-1].T)[:count, :count]
            values[site, :count], vectors[site, :count, :count] = np.linalg.eigh(among_records)
        by_level = np.arange(len(members) * term.size).reshape(len(members), -1).T.ravel()
        of_effects = sp.block_diag(incidences, "csr")[:, by_level]
        by_record = np.arange(values.size).reshape(shape).T.ravel()
        onto_effects = sp.block_diag(incidences, "csr")[by_record].T
        return WithoutSpecifics(
            root=np.linalg.cholesky(matrix),
            vectors=vectors,
            values=values.clip(0),
            live=1.0 * vectors.any(axis=1),
            of_residuals=SparseRows.of(sp.vstack(of_residuals), shape, planner.wide),
            of_effects=SparseRows.of(of_effects, shape, planner.wide),
            onto_effects=SparseRows.of(onto_effects, (len(members), term.size), planner.wide),
            index=index,
        )

    @property
    def name(self) -> str:
        return label("specifics", self.index)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        position = np.append(unknowns[label("prior", self.index)], np.zeros(len(self.values)))
        return first_path_tuning(position)

    def map(self, state: State, plan: Plan) -> _Sites:
        return _Sites(state, plan, self.index)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        factors_key, noise_key, move_key, specifics_key = jax.random.split(key, 4)
        alike = plan.model.priors[self.index]
        members = alike.places[0].members
        before = pick(state.effects.random[alike.matrix], members)
        factors = stored(self._factors(factors_key, before, state, plan))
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
        return noise(key, (count, len(self.root)), self.root.dtype) @ self.root.T

    def _factors(self, key: Array, effects: Array, state: State, plan: Plan) -> Array:
        """f given u, as f₀ + Λ′Σ⁻¹(u − Λf₀ − δ₀), with f₀ and δ₀ from their priors."""
        loadings, specific = self._parts(state, plan)
        drawn = stored(self._from_prior(key, sum(loadings.shape)))
        specifics, factors = jnp.split(drawn, [len(loadings)])
        gap = effects - loadings @ factors - jnp.sqrt(specific)[:, None] * specifics
        covariance = plan.model.priors[self.index].cut(state.covariances)[0]
        return factors + loadings.T @ Roots.of(covariance).precision @ gap

    def _rotated(self, residuals: Array, effects: Array, factors: Array, draws: Array) -> _Rotated:
        at_every_site = jnp.broadcast_to(factors[:, None], (len(factors), *effects.shape))
        columns = jnp.concatenate([effects[None], draws[None], at_every_site]).T
        on_records = self.of_effects.times(stored(columns.reshape(-1, columns.shape[-1])))
        on_records = on_records.at[..., 0].add(self.of_residuals.times(residuals.reshape(-1)))
        rotated = jnp.einsum("sri,src->csi", self.vectors, stored(on_records))
        return stored(_Rotated(records=rotated[0], prior_draws=rotated[1], factors=rotated[2:]))

    def _moved(
        self, key: Array, rotated: _Rotated, state: State, plan: Plan
    ) -> tuple[State, Array]:
        """The state after a Hamiltonian step, and the step's chance of passing."""
        sites = self.map(state, plan)
        structure = sites.structure.alike.one_prior()

        def log_likelihood(position: Array, _: Parameters) -> Array:
            of_structure, log_variances = sites.split(position)
            loadings, specific = structure.parts(of_structure)
            variances = specific[:, None] * self.values + jnp.exp(log_variances)[:, None]
            deviances = jnp.log(variances) + rotated.left_by(loadings) ** 2 / variances
            return -(self.live * deviances).sum() / 2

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
        weighted = (rotated.left_by(loadings) - simulated) / (specific * self.values + residual)
        on_records = jnp.einsum("sri,si->rs", self.vectors, stored(weighted))
        on_levels = stored(self.onto_effects.times(stored(on_records).reshape(-1)))
        return jnp.sqrt(specific) * prior_draws + specific * (on_levels @ self.root @ self.root.T)


def _traits(model: Model, alike: AlikeBlocks) -> tuple[int, ...]:
    """The trait of each site."""
    return tuple(model.terms[alike.matrix].traits[member] for member in alike.places[0].members)


def offer(planner: Planner, group: int) -> Offer:
    """The move, for sites that are independent given f, with residual variances that can move."""
    model = planner.model
    alike = model.priors[group]
    term, traits = model.terms[alike.matrix], _traits(model, alike)
    most_records = max(np.count_nonzero(planner.observed[trait]) for trait in traits)
    values = len(traits) * most_records**2 + term.size**2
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
