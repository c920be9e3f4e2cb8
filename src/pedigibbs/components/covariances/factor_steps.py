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
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.fixed_priors import weight_of_covariances
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.structures import FIRST_SPREAD, Structured
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.blocks import AlikeBlocks
from pedigibbs.model.model import Model, label
from pedigibbs.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree, static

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


@pytree
class WithoutSpecifics(Update):
    """Every site's records are filled up to one length with zeros.

    Attributes:
        root: L, with K = LL′.
        vectors, values: U and d of each site.
        live: 1 for each eigenvector, and 0 where a site is filled up.
        of_residuals: From flattened (records, slots) to (sites, records).
        of_effects: Z, from flattened (levels, sites) to (sites, records).
        onto_effects: Z′, from flattened (records, sites) to (sites, levels).
        index: The position of the structure's group of blocks.
        residuals: Those of the groups that have the sites' residual variances.
    """

    root: Array
    vectors: Array
    values: Array
    live: Array
    of_residuals: SparseRows
    of_effects: SparseRows
    onto_effects: SparseRows
    index: int = static()
    residuals: tuple[int, ...] = static()

    @staticmethod
    def of(planner: Planner, index: int) -> "WithoutSpecifics | None":
        """None if the model is not of this form, or is too large."""
        if not _has_separate_sites(planner, index):
            return None
        model = planner.model
        alike = model.priors[index]
        term = model.terms[alike.matrix]
        members = alike.places[0].members
        records = [np.flatnonzero(planner.observed[trait]) for trait in _traits(model, alike)]
        shape = len(members), max(map(len, records))
        affordable = _VALUES_A_COVARIANCE * term.size * len(members) ** 2
        if shape[0] * shape[1] ** 2 + term.size**2 > np.clip(affordable, _FEW_VALUES, _MOST_VALUES):
            return None

        matrix = term.relationship.matrix()
        vectors = np.zeros((*shape, shape[1]))
        values = np.zeros(shape)
        incidences, of_residuals = [], []
        for site, (member, own) in enumerate(zip(members, records, strict=True)):
            count = len(own)
            entries = np.ones(count), (own, np.arange(count))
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
            residuals=_residual_groups(model, alike),
        )

    @property
    def name(self) -> str:
        return label("specifics", self.index)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        position = np.append(unknowns[label("prior", self.index)], np.zeros(len(self.values)))
        return hamiltonian.Tuning.around(position, FIRST_SPREAD)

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
        """After a Hamiltonian step in the structure's position and log r, and its acceptance."""
        model = plan.model
        structure = Structured(self.index, state, plan)
        traits = _traits(model, model.priors[self.index])
        at_sites = np.eye(len(model.records), dtype=self.values.dtype)[:, traits]
        log_weight = weight_of_covariances(model, state)

        def state_at(position: Array) -> State:
            own, log_variances = jnp.split(position, [len(structure.position)])
            moved = structure.state_at(own)
            others = moved.covariances[-1] * (1 - at_sites @ at_sites.T)
            residual = others + jnp.diag(at_sites @ jnp.exp(log_variances))
            return replace(moved, covariances=(*moved.covariances[:-1], residual))

        def log_density(position: Array) -> Array:
            own, log_variances = jnp.split(position, [len(structure.position)])
            there = state_at(position)
            loadings, specific = self._parts(there, plan)
            variances = specific[:, None] * self.values + jnp.exp(log_variances)[:, None]
            deviances = jnp.log(variances) + rotated.left_by(loadings) ** 2 / variances
            total = structure.at(own)[1] + log_variances.sum() - (self.live * deviances).sum() / 2
            for alike in (model.priors[index] for index in self.residuals):
                total += alike.log_prior(alike.roots(there.covariances), there.covariances)
            return total + log_weight(there.covariances) if log_weight else total

        position = jnp.append(structure.position, jnp.log(self._residual_variances(state, plan)))
        moved = hamiltonian.move(
            key, position, state.tuning[self.name], log_density, plan.adaptation, conditional=True
        )
        state = state_at(moved.position).with_tuning(self.name, moved.tuning)
        return state, moved.statistics["acceptance_rate"]

    def _residual_variances(self, state: State, plan: Plan) -> Array:
        """r."""
        traits = _traits(plan.model, plan.model.priors[self.index])
        return pick(jnp.diagonal(state.covariances[-1]), traits)

    def _specifics(
        self, key: Array, rotated: _Rotated, prior_draws: Array, state: State, plan: Plan
    ) -> Array:
        """δ, as δ₀ + ψKZ′V⁻¹(y − Zfλ − Zδ₀ − e₀), with δ₀ and e₀ from their priors."""
        loadings, specific = self._parts(state, plan)
        specific = specific[:, None]
        residual = self._residual_variances(state, plan)[:, None]
        simulated = jnp.sqrt(specific) * rotated.prior_draws
        simulated += jnp.sqrt(residual) * noise(key, simulated.shape, simulated.dtype)
        weighted = (rotated.left_by(loadings) - simulated) / (specific * self.values + residual)
        on_records = jnp.einsum("sri,si->rs", self.vectors, stored(weighted))
        on_levels = stored(self.onto_effects.times(stored(on_records).reshape(-1)))
        return jnp.sqrt(specific) * prior_draws + specific * (on_levels @ self.root @ self.root.T)


def _traits(model: Model, alike: AlikeBlocks) -> tuple[int, ...]:
    """That of each site."""
    return tuple(model.terms[alike.matrix].traits[member] for member in alike.places[0].members)


def _residual_groups(model: Model, alike: AlikeBlocks) -> tuple[int, ...]:
    """The groups of blocks that have the residual variance of some site."""
    return tuple(
        index
        for index, own in enumerate(model.priors)
        if own.matrix == len(model.terms) and np.isin(own.members, _traits(model, alike)).any()
    )


def _has_separate_sites(planner: Planner, index: int) -> bool:
    """Whether the sites are independent given f, and each has a residual variance that can move."""
    model = planner.model
    alike = model.priors[index]
    has_ratio = any(own.prior.is_ratio for own in model.priors)
    has_plain_residuals = model.residuals.normal and model.classes == 1 and not has_ratio
    traits = _traits(model, alike)
    blocks = (model.lone_block(len(model.terms), trait) for trait in traits)
    are_free = all(own and own.is_a_free_variance for own in blocks)
    are_apart = are_free and len(set(traits)) == len(traits)
    return model.terms[alike.matrix].is_plain and has_plain_residuals and are_apart
