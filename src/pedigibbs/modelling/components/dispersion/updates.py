"""The Hamiltonian moves of a dispersion: of its effects, and of their covariances."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.flatten_util import ravel_pytree

from pedigibbs.modelling.components.dispersion.predictor import Predictor, with_row
from pedigibbs.modelling.model.model import Model, label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics import hamiltonian
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse_rows import WithTranspose
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.moves.contract import Move, Target, along_a_path, first_path_tuning
from pedigibbs.sampling.gibbs.moves.root_map import Entry, RootMap
from pedigibbs.sampling.gibbs.moves.scales import Scales, Scaling
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_INFORMATION = 0.5
"""What one record tells of its log variance."""


@pytree
class DispersionEffects(Update):
    """Moves all effects of a dispersion along one path, in scales that follow the covariances.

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
        is_free = model.fixed[predictor.trait].free
        position, parts_at = ravel_pytree(predictor.parts(state))
        terms = dict.fromkeys(term for term, _ in predictor.rows)
        precisions = {term: stored(Roots.of(state.covariances[term]).precision) for term in terms}

        def log_density(position: Array) -> Array:
            fixed, *others = parts_at(position)
            random = list(state.effects.random)
            for (term, row), part in zip(predictor.rows, others, strict=True):
                random[term] = with_row(random[term], row, part)
            squares = -2 * prior.log_density(prior.squares(fixed, is_free), 1.0, ())
            for term, precision in precisions.items():
                squares += self._squares(model, term, precision, random[term])
            return likelihood(predictor.values([fixed, *others])) - squares / 2

        of_priors = [prior.wide_precision(1.0) + (prior.stated.diagonal**2 if prior.stated else 0)]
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
        rate = moved.chance
        return state, Info(statistics={f"acceptance_rate_dispersion_{predictor.trait}": rate})

    def _squares(self, model: Model, term: int, precision: Array, effects: Array) -> Array:
        """tr(Σ⁻¹ u K⁻¹ u′) of a term, or just the part of it that the predictor's rows are in."""
        if term not in self.inverses:
            return (precision * model.terms[term].relationship.scatter(effects)).sum()
        moving = [row for index, row in self.predictor.rows if index == term]
        # A pair of a moving row and a held one is in the trace twice, and is visited once.
        counted = np.where(np.isin(np.arange(len(effects)), moving), 1, 2).astype(effects.dtype)
        return sum(
            self.inverses[term].times(effects[row]) @ (precision[row] * counted @ effects)
            for row in moving
        )


@pytree
class DispersionRoot(Move):
    """The covariances of one random effect of a `predictor`, with its standardized values held.

    That effect's row of L comes last, so it shapes no other effect. The move is of its `entries`.
    `part` is the effect's position among the predictor's parts.
    """

    predictor: Predictor
    part: int = static()
    entries: tuple[Entry, ...] = static()

    @property
    def name(self) -> str:
        term, row, _ = self.entries[0]
        return f"{label('dispersion', self.predictor.trait)}/{term}/{row}"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        return first_path_tuning(np.zeros(len(self.entries)))

    def map(self, state: State, plan: Plan) -> RootMap:
        return RootMap(state, plan, self.entries, last=self.entries[0].row)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        predictor, roots = self.predictor, self.map(state, plan)
        design = predictor.designs[self.part]
        standardized = (roots.standardized[term][column] for term, _, column in self.entries)
        regressors = stored(jnp.stack([design.times(values) for values in standardized]))
        values = stored(predictor.values(predictor.parts(state)))
        likelihood = predictor.likelihood(state, plan)
        target = Target(roots, lambda step, _: likelihood(values + step @ regressors))

        moved = along_a_path(key, target, state.tuning[self.name])
        state = roots.state_at(moved.position).with_tuning(self.name, moved.tuning)
        return predictor.moved(state, plan, predictor.parts(state)), Info()


@pytree
class DispersionScales(Move):
    """The standard deviations of a `predictor`'s random effects, with their correlations held.

    The prior of a row of L has a peak at zero, which `DispersionRoot` is slow to leave. That of a
    standard deviation is smooth there.
    """

    predictor: Predictor
    scaling: Scaling = static()

    @property
    def name(self) -> str:
        return f"{label('dispersion', self.predictor.trait)}/scales"

    def first_tuning(self, unknowns: Mapping[str, Any]) -> hamiltonian.Tuning:
        return first_path_tuning(np.zeros(len(self.scaling.effects)))

    def map(self, state: State, plan: Plan) -> Scales:
        return Scales(state, plan, self.scaling)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        predictor, scales = self.predictor, self.map(state, plan)
        designs = dict(zip(predictor.rows, predictor.designs[1:], strict=True))
        pairs = zip(self.scaling.effects, scales.deviations, strict=True)
        of_effects = jnp.stack([designs[effect].times(values) for effect, values in pairs])
        regressors = stored(of_effects / scales.position[:, None])
        at_zero = stored(predictor.values(predictor.parts(state)) - of_effects.sum(axis=0))
        likelihood = predictor.likelihood(state, plan)
        target = Target(scales, lambda position, _: likelihood(at_zero + position @ regressors))

        moved = along_a_path(key, target, state.tuning[self.name])
        state = scales.state_at(moved.position).with_tuning(self.name, moved.tuning)
        return predictor.moved(state, plan, predictor.parts(state)), Info()


def offers(planner: Planner) -> Iterator[Offer]:
    """The offers of each dispersion's updates: of its effects, and of their covariances."""
    model = planner.model
    observed = model.with_every_predictor().observed
    for trait in model.dispersions:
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
        information = tuple(_INFORMATION * matrix.power(2).sum(axis=0) for matrix in matrices)
        moving = 1.0 * free, *(np.ones(matrix.shape[1]) for matrix in incidences.values())
        inverses = _inverses(planner, incidences)
        build = partial(DispersionEffects, predictor, information, moving, inverses)
        yield Offer("effects of a dispersion", build, trait=trait)
        if planner.interweave:
            yield from _rescalings(planner, predictor)


def _inverses(planner: Planner, rows: Iterable[tuple[int, int]]) -> dict[int, WithTranspose]:
    inverses = {}
    for index, _ in rows:
        relationship = planner.model.terms[index].relationship
        is_dense = relationship.has_parts or len(relationship.dense_levels)
        if not (is_dense or label("relationship", index) in planner.model.parametric):
            inverses[index] = WithTranspose.of(
                planner.inverses[index], (relationship.size,), planner.wide
            )
    return inverses


def _rescalings(planner: Planner, predictor: Predictor) -> Iterator[Offer]:
    for part, (term, row) in enumerate(predictor.rows, 1):
        for block in planner.model.blocks:
            if block.matrix == term and row in block.members and block.has_matrix_prior:
                columns = sorted(block.members, key=lambda column: column == row)
                entries = tuple(Entry(term, row, column) for column in columns)
                build = partial(DispersionRoot, predictor, part, entries)
                yield Offer("rescale a dispersion", build, term=term, trait=predictor.trait)
    movable = Scaling.of(planner, predictor.trait).effects
    if effects := tuple(effect for effect in movable if not planner.model.lone_block(*effect)):
        build_scales = partial(
            DispersionScales, predictor, Scaling(predictor.trait, effects=effects)
        )
        yield Offer("scales of a dispersion", build_scales, trait=predictor.trait)
