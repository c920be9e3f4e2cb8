"""A move of a constant out of each effect of a term, and into the fixed effects.

No record notices, so the constants c are drawn from the priors alone. With 1 the levels that move,

    precision of c = (1′K⁻¹1) Σ⁻¹        gradient = Σ⁻¹ u K⁻¹ 1,

to which a prior on the fixed effects adds its part.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pedigibbs.modelling.model.model import label
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.dense import gaussian_step, product
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.small import pick
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, State, Update
from pedigibbs.sampling.gibbs.fixed_priors import FixedPriors
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.gibbs.planner import Planner
from pedigibbs.sampling.kernel import Info


@pytree
class Recentre(Update):
    """For one `term`.

    Attributes:
        levels: 1 for each level that moves, else 0.
        pull: K⁻¹ times that, unless K has parameters.
        effects: Those whose loadings the fixed effects can mimic. A slope needs its regression.
        columns: For each of their traits, the fixed effects that do so, (effects, columns).
    """

    levels: Array
    pull: Array | None
    columns: dict[int, Array]
    term: int = static()
    effects: tuple[int, ...] = static()

    @staticmethod
    def of(planner: Planner, index: int, mimics: dict[int, np.ndarray]) -> "Recentre":
        """Plan it for a term, given the fixed effects that mimic each of some of its effects."""
        term = planner.model.terms[index]
        columns: dict[int, np.ndarray] = {}
        for row, (effect, fixed) in enumerate(mimics.items()):
            columns.setdefault(term.traits[effect], np.zeros((len(mimics), len(fixed))))[row] = (
                fixed
            )
        levels = _moving_levels(term)
        has_parameters = label("relationship", index) in planner.model.parametric
        pull = None if has_parameters else planner.inverses[index] @ levels
        return Recentre(levels, pull, columns, index, tuple(mimics))

    @property
    def name(self) -> str:
        return label("mean", self.term)

    def __call__(self, key: Array, state: State, plan: Plan) -> tuple[State, Info]:
        effects = state.effects
        values = effects.random[self.term]
        on_levels, of_ones = self._products(state, plan)
        inverse = pick(Roots.of(state.covariances[self.term]).precision, self.effects)
        precision = pick(inverse, self.effects, 1) * of_ones
        gradient = product(inverse, on_levels)
        priors = FixedPriors.of(plan.model, state.covariances, state.unknowns).traits
        for trait in sorted(priors.keys() & self.columns.keys()):
            pulls = priors[trait].times(self.columns[trait])
            precision += pulls @ self.columns[trait].T
            gradient -= self.columns[trait] @ priors[trait].pull(effects.fixed[trait])

        constants = gaussian_step(precision, gradient, noise(key, gradient.shape, values.dtype))
        for trait, columns in self.columns.items():
            moved = effects.fixed[trait] + (constants[:, None] * columns).sum(axis=0)
            effects = effects.with_fixed(trait, moved)
        spread = np.eye(len(values), dtype=values.dtype)[:, self.effects]
        values = values - (spread * constants[None]).sum(axis=1)[:, None] * self.levels[None]
        return replace(state, effects=effects.with_random(self.term, values)), Info()

    def _products(self, state: State, plan: Plan) -> tuple[Array, Array]:
        """uK⁻¹1 and 1′K⁻¹1."""
        values = state.effects.random[self.term]
        if self.pull is not None:
            return values @ self.pull, self.levels @ self.pull
        relationship = plan.model.at(state.unknowns).terms[self.term].relationship
        xp = values.__array_namespace__()
        products = relationship.scatter(xp.concat([values, self.levels[None]]))[-1]
        return products[:-1], products[-1]


def offers(planner: Planner) -> Iterator[Offer]:
    """A move for each term of normal effects."""
    for index, term in enumerate(planner.model.terms):
        if term.distribution.normal and not term.relationship.has_parts:
            mimics = _mimics(planner, index)
            build = partial(Recentre.of, planner, index, mimics)
            obstacles = {"no fixed effect can take up the term's mean": not mimics}
            yield Offer("recentre", build, obstacles, index)


def _moving_levels(term: Term) -> np.ndarray:
    return term.free_effects().all(axis=0).astype(float)


def _mimics(planner: Planner, index: int) -> dict[int, np.ndarray]:
    """For each effect, any fixed effects that give the records what a constant in it does."""
    term = planner.model.terms[index]
    mimics = {}
    for effect in np.flatnonzero(planner.recorded(index)).tolist():
        trait = term.traits[effect]
        on_records = planner.incidences[index][effect] @ _moving_levels(term)
        found = planner.model.fixed[trait].mimic(on_records, planner.observed[trait])
        if found is not None:
            mimics[effect] = found
    return mimics
