"""The two Hamiltonian moves of a dispersion: of its effects, and of their covariances."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.flatten_util import ravel_pytree

from pedigibbs.components.dispersion.predictor import Predictor, with_row
from pedigibbs.kernels.gibbs.contract import Plan, State, Update
from pedigibbs.kernels.gibbs.fixed_priors import weight_of_covariances
from pedigibbs.kernels.gibbs.planner import Planner
from pedigibbs.kernels.gibbs.structures import FIRST_SPREAD
from pedigibbs.kernels.kernel import Info
from pedigibbs.model.blocks import Packed
from pedigibbs.model.model import Model, label
from pedigibbs.model.prior import MatrixPrior
from pedigibbs.model.relationship import Parametric
from pedigibbs.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix, pick
from pedigibbs.numerics.sparse_rows import WithTranspose
from pedigibbs.numerics.trees import Array, pytree, static

_INFORMATION = 0.5
"""What one record tells of its log variance."""


@pytree
class DispersionEffects(Update):
    """All effects of a `predictor` at once. Their scales follow from the covariances.

    Attributes:
        information: What the records tell of each effect, part by part.
        free: 0 for the intercept and for any effect that is held, else 1, part by part.
        inverses: K⁻¹ of each term for which that is sparse and constant.
    """

    predictor: Predictor
    information: tuple[Array, ...]
    free: tuple[Array, ...]
    inverses: dict[int, WithTranspose]

    @property
    def name(self) -> str:
        return label("dispersion", self.predictor.trait)

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        return hamiltonian.Tuning.around(np.zeros(0), 1.0)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        predictor = self.predictor
        model = plan.model.at(state.unknowns)
        likelihood = predictor.likelihood(state, plan)
        prior = model.fixed[predictor.trait].prior
        assert prior is not None
        position, parts_at = ravel_pytree(predictor.parts(state))
        terms = dict.fromkeys(term for term, _ in predictor.rows)
        precisions = {term: stored(Roots.of(state.covariances[term]).precision) for term in terms}

        def log_density(position: Array) -> Array:
            fixed, *others = parts_at(position)
            random = list(state.effects.random)
            for (term, row), own in zip(predictor.rows, others, strict=True):
                random[term] = with_row(random[term], row, own)
            squares = prior.precision * fixed @ fixed
            for term, precision in precisions.items():
                squares += self._squares(model, term, precision, random[term])
            return likelihood(predictor.values([fixed, *others])) - squares / 2

        of_priors = [prior.precision]
        for term, row in predictor.rows:
            of_priors.append(
                precisions[term][row, row] * model.terms[term].relationship.weights ** 2
            )
        information = jnp.concatenate(list(map(jnp.add, self.information, of_priors)))
        free = jnp.concatenate(self.free)
        moved = hamiltonian.move(
            key,
            position * free,
            state.tuning[self.name],
            log_density,
            plan.adaptation,
            spreads=jnp.where(free > 0, lax.rsqrt(information), 0),
        )
        state = predictor.moved(state, plan, parts_at(moved.position))
        state = state.with_tuning(self.name, moved.tuning)
        rate = moved.statistics["acceptance_rate"]
        return state, Info(statistics={f"acceptance_rate_dispersion_{predictor.trait}": rate})

    def _squares(self, model: Model, term: int, precision: Array, effects: Array) -> Array:
        """tr(Σ⁻¹ u K⁻¹ u′) of a term, or just the part of it that the predictor's rows are in."""
        if term not in self.inverses:
            return (precision * model.terms[term].relationship.scatter(effects)).sum()
        moving = [row for own, row in self.predictor.rows if own == term]
        # A pair of a moving row and a held one is in the trace twice, and is visited once.
        counted = np.where(np.isin(np.arange(len(effects)), moving), 1, 2).astype(effects.dtype)
        return sum(
            self.inverses[term].times(effects[row]) @ (precision[row] * counted @ effects)
            for row in moving
        )


@pytree
class DispersionRoot(Update):
    """The covariances of one random effect of a `predictor`, with its standardized values held.

    Put that effect last in its block, with Σ = LL′ and u = Lz. The last row ℓ of L moves, and has
    the density p(Σ) |ℓ_last| × the likelihood.

    Attributes:
        part: The effect's position among the predictor's parts.
        order: The rows of its block in the `term`, with its own last.
        group: The position of that block's group.
    """

    predictor: Predictor
    part: int = static()
    term: int = static()
    order: tuple[int, ...] = static()
    group: int = static()

    @property
    def name(self) -> str:
        return f"{label('dispersion', self.predictor.trait)}/{self.term}/{self.order[-1]}"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        return hamiltonian.Tuning.around(np.zeros(len(self.order)), FIRST_SPREAD)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        predictor = self.predictor
        alike = plan.model.priors[self.group]
        matrix = state.covariances[self.term]
        roots = stored(Roots.of(pick(pick(matrix, self.order), self.order, 1)))
        effects = state.effects.random[self.term]
        standardized = stored(mix(roots.inverse, pick(effects, self.order)))
        design = predictor.designs[self.part]
        regressors = stored(jnp.stack([design.times(own) for own in standardized]))
        values = stored(predictor.values(predictor.parts(state)))
        likelihood = predictor.likelihood(state, plan)
        log_weight = weight_of_covariances(plan.model, state)
        placing = np.eye(len(matrix), dtype=matrix.dtype)[list(self.order)]

        def covariances_at(last: Array) -> Packed:
            lower = with_row(roots.lower, len(last) - 1, last)
            change = placing.T @ (lower @ lower.T - roots.lower @ roots.lower.T) @ placing
            changed = list(state.covariances)
            changed[self.term] = matrix + change
            return tuple(changed)

        def log_density(last: Array) -> Array:
            covariances = covariances_at(last)
            total = likelihood(values + (last - roots.lower[-1]) @ regressors)
            total += alike.log_prior(alike.roots(covariances), covariances)
            total += jnp.log(jnp.abs(last[-1]))
            return total + log_weight(covariances) if log_weight else total

        tuning = state.tuning[self.name]
        moved = hamiltonian.move(
            key, roots.lower[-1], tuning, log_density, plan.adaptation, conditional=True
        )
        effects = with_row(effects, self.order[-1], moved.position @ standardized)
        state = replace(
            state,
            covariances=covariances_at(moved.position),
            effects=state.effects.with_random(self.term, effects),
        )
        state = predictor.moved(state, plan, predictor.parts(state))
        return state.with_tuning(self.name, moved.tuning), Info()


def plan_dispersion(planner: Planner) -> list[Update]:
    """The updates of each trait that no record has."""
    model = planner.model
    observed = model.with_every_predictor().observed
    updates: list[Update] = []
    for trait in model.unrecorded:
        free = model.fixed[trait].free & (np.arange(len(model.fixed[trait].free)) > 0)
        incidences = {
            (index, row): term.incidence(row, observed)
            for index, term in enumerate(model.terms)
            for row, acts_on in enumerate(term.traits)
            if acts_on == trait
        }
        fixed = model.fixed[trait].matrix(observed[trait]) @ sp.diags_array(1.0 * free)
        matrices = [sp.csr_array(fixed), *incidences.values()]
        predictor = Predictor.of(planner, trait, matrices, tuple(incidences))
        information = tuple(_INFORMATION * own.power(2).sum(axis=0) for own in matrices)
        moving = 1.0 * free, *(np.ones(own.shape[1]) for own in incidences.values())
        updates.append(
            DispersionEffects(predictor, information, moving, _inverses(planner, incidences))
        )
        if planner.interweave:
            updates += _root_moves(planner, predictor)
    return updates


def _inverses(planner: Planner, rows: Iterable[tuple[int, int]]) -> dict[int, WithTranspose]:
    inverses = {}
    for index, _ in rows:
        relationship = planner.model.terms[index].relationship
        is_dense = relationship.has_parts or len(relationship.dense_levels)
        if not (is_dense or isinstance(relationship, Parametric)):
            inverses[index] = WithTranspose.of(
                planner.inverses[index], (relationship.size,), planner.wide
            )
    return inverses


def _root_moves(planner: Planner, predictor: Predictor) -> list[DispersionRoot]:
    moves = []
    for part, (term, row) in enumerate(predictor.rows, 1):
        for group, alike in enumerate(planner.model.priors):
            if alike.matrix != term or not isinstance(alike.prior, MatrixPrior):
                continue
            for members in alike.members.tolist():
                if row in members:
                    order = *(other for other in members if other != row), row
                    moves.append(DispersionRoot(predictor, part, term, order, group))
    return moves
