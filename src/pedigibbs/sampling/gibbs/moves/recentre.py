"""A move of some patterns out of a term's effects, and into the fixed effects that mimic them.

The usual pattern is a constant. A smooth field can also pass for blocks and trends, so it has their
patterns too. No record notices, so the amounts c are drawn from the priors alone. With the patterns
as the columns of P,

    precision of c = Σ⁻¹ ⊗ P′K⁻¹P        gradient = Σ⁻¹ u K⁻¹ P,

to which a prior on the fixed effects adds its part.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.numerics.dense import gaussian_step, product
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.fixed_priors import FixedPriors
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info

_MOST_PATTERNS = 20
"""A field takes those of the fixed effects that each touch at least one record in so many."""


class Shift(NamedTuple):
    """A `pattern` in an `effect`, by their positions, and the `fixed` effects that mimic it."""

    effect: int
    pattern: int
    fixed: np.ndarray


@pytree
class Recentre(Update):
    """For one `term`.

    Attributes:
        patterns: P′, (patterns, levels).
        pull: P′K⁻¹, unless K has parameters.
        of_effects, of_patterns: For each shift, a row with 1 at its effect, or at its pattern.
        columns: For each trait, the fixed effects that mimic each shift, (shifts, columns).
    """

    patterns: Array
    pull: Array | None
    of_effects: Array
    of_patterns: Array
    columns: dict[int, Array]
    term: int = static()

    @staticmethod
    def of(planner: Planner, index: int, patterns: np.ndarray, shifts: list[Shift]) -> "Recentre":
        """Plan it for a term."""
        term = planner.model.terms[index]
        columns: dict[int, np.ndarray] = {}
        for row, (effect, _, fixed) in enumerate(shifts):
            of_trait = columns.setdefault(term.traits[effect], np.zeros((len(shifts), len(fixed))))
            of_trait[row] = fixed
        return Recentre(
            patterns=patterns,
            pull=None if _is_a_field(planner, index) else patterns @ planner.inverses[index],
            of_effects=np.eye(len(term.traits))[[shift.effect for shift in shifts]],
            of_patterns=np.eye(len(patterns))[[shift.pattern for shift in shifts]],
            columns=columns,
            term=index,
        )

    @property
    def name(self) -> str:
        return label("mean", self.term)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        effects = state.effects
        values = effects.random[self.term]
        with_effects, among_patterns = self._products(state, plan)
        inverse = product(self.of_effects, Roots.of(state.covariances[self.term]).precision)
        among_shifts = product(product(self.of_patterns, among_patterns), self.of_patterns.T)
        precision = product(inverse, self.of_effects.T) * among_shifts
        precision += jnp.diag(1 - self.of_effects.sum(axis=1))  # For rows of padding.
        gradient = (product(inverse, with_effects) * self.of_patterns).sum(axis=1)
        priors = FixedPriors.of(plan.model, state.covariances, state.unknowns).traits
        for trait in sorted(priors.keys() & self.columns.keys()):
            pulls = priors[trait].times(self.columns[trait])
            precision += pulls @ self.columns[trait].T
            gradient -= self.columns[trait] @ priors[trait].pull(effects.fixed[trait])

        amounts = gaussian_step(precision, gradient, noise(key, gradient.shape, values.dtype))
        for trait, columns in self.columns.items():
            moved = effects.fixed[trait] + (amounts[:, None] * columns).sum(axis=0)
            effects = effects.with_fixed(trait, moved)
        weights = stored(product(self.of_effects.T * amounts[None], self.of_patterns))
        values = values - mix(weights, self.patterns)
        return replace(state, effects=effects.with_random(self.term, values)), Info()

    def _products(self, state: State, plan: Plan) -> tuple[Array, Array]:
        """uK⁻¹P and P′K⁻¹P."""
        values = state.effects.random[self.term]
        if self.pull is not None:
            return values @ self.pull.T, self.patterns @ self.pull.T
        relationship = plan.model.at(state.unknowns).terms[self.term].relationship
        products = relationship.scatter(jnp.concatenate([values, self.patterns]))[:, len(values) :]
        return products[: len(values)], products[len(values) :]


def offers(planner: Planner) -> Iterator[Offer]:
    """A move for each term of normal effects."""
    for index, term in enumerate(planner.model.terms):
        if term.distribution.normal and not term.relationship.has_parts:
            patterns, shifts = _shifts(planner, index)
            build = partial(Recentre.of, planner, index, patterns, shifts)
            obstacles = {"no fixed effect can take up the term's mean": not shifts}
            yield Offer("recentre", build, obstacles, index)


def _is_a_field(planner: Planner, index: int) -> bool:
    return label("relationship", index) in planner.model.parametric


def _shifts(planner: Planner, index: int) -> tuple[np.ndarray, list[Shift]]:
    """A term's patterns, of which the first is a constant, and those that each effect can shed."""
    term = planner.model.terms[index]
    patterns, shifts = [term.free_effects().all(axis=0).astype(float)], []
    for effect in np.flatnonzero(planner.recorded(index)).tolist():
        trait, incidence = term.traits[effect], planner.incidences[index][effect]
        design, observed = planner.model.fixed[trait], planner.observed[trait]
        if (fixed := design.mimic(incidence @ patterns[0], observed)) is not None:
            shifts.append(Shift(effect, 0, fixed))
        if _is_a_field(planner, index) and planner.has_own_levels(index, effect):
            matrix = design.matrix(observed).tocsc()
            is_broad = design.free & (_MOST_PATTERNS * np.diff(matrix.indptr) >= observed.sum())
            for column in np.flatnonzero(is_broad)[1:_MOST_PATTERNS]:
                fixed = np.eye(1, len(design.free), column)[0]
                shifts.append(Shift(effect, len(patterns), fixed))
                patterns.append(incidence.power(-1.0).T @ (matrix @ fixed))
    return np.array(patterns), shifts
