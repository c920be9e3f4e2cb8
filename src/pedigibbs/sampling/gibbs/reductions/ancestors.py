"""Leaving out the animals that have no record and no recorded descendant.

The records say nothing of their Mendelian terms, so the other unknowns have the same posterior
without them. Within a round they would cost time, and would pin the covariances. They are drawn
after it, from their parents and their prior.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.roots import Roots
from pedigibbs.modelling.model.terms import Term
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import times_rows
from pedigibbs.numerics.sparse import Places, ranges
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, pytree, static
from pedigibbs.sampling.gibbs.contract import Plan, Reduction, Round, State
from pedigibbs.sampling.gibbs.offers import Offer
from pedigibbs.sampling.kernel import Info

_LEAST_SHARE = 0.2
"""With a smaller share of such animals, their own step costs about what it saves."""


@pytree
class _Tier:
    """Some `levels` whose parents all have their effects already, on the last axis."""

    levels: Places
    parents: Bundles
    deviations: Array


@pytree
class OnlyAncestors(Reduction):
    """The `smaller` form of a `term` has only the recorded levels and their ancestors.

    Attributes:
        kept: Those levels.
        places: For each level of the whole term, its place among those.
        tiers: The other levels, parents first, on the first axis of every array.
    """

    smaller: Term
    kept: Places
    places: Places
    tiers: _Tier
    term: int = static()

    @staticmethod
    def of(model: Model, index: int, is_kept: np.ndarray) -> "OnlyAncestors":
        term, kept = model.terms[index], np.flatnonzero(is_kept)
        places = Places.undoing(kept, term.size)
        relationship = term.relationship.among_ancestors(kept)
        assert relationship
        levels = (places.numbers - 1).clip(0)[term.levels]
        smaller = replace(term, levels=levels, relationship=relationship)
        return OnlyAncestors(smaller, Places.of(kept), places, _tiers(term, is_kept), index)

    def reduced(self, model: Model) -> Model:
        terms = *model.terms[: self.term], self.smaller, *model.terms[self.term + 1 :]
        return replace(model, terms=terms)

    def around(self, key: Array, state: State, plan: Plan, round: Round) -> tuple[State, Info]:
        round_key, noise_key = jax.random.split(key)
        whole = state.effects.random[self.term]
        kept = stored(self.kept.read(whole.T).T * self.kept.live[None])
        state = replace(state, effects=state.effects.with_random(self.term, kept))
        state, info = round(round_key, state, plan)
        assert info.expected and info.scatters

        root = Roots.of(state.covariances[self.term]).lower
        deviations = self.tiers.deviations
        normal = noise(noise_key, (deviations.size, len(root)), root.dtype)
        whitened = stored(times_rows(root[None], normal) * (deviations > 0).reshape(-1, 1))
        mendelian = whitened.reshape(*deviations.shape, -1) * deviations[..., None]
        both = state.effects.random[self.term], info.expected.random[self.term]
        effects, means = jnp.split(self._passed_down(jnp.concatenate(both).T, mendelian).T, 2)

        scatters = list(info.scatters)
        scatters[self.term] += whitened.T @ whitened
        expected = info.expected.with_random(self.term, means)
        state = replace(state, effects=state.effects.with_random(self.term, effects))
        return state, replace(info, expected=expected, scatters=tuple(scatters))

    def _passed_down(self, of_kept: Array, mendelian: Array) -> Array:
        """Every level's effects and then their means, (levels, 2 × effects)."""

        def descend(values: Array, given: tuple[_Tier, Array]) -> tuple[Array, None]:
            tier, of_tier = given
            added = jnp.concatenate([of_tier, jnp.zeros_like(of_tier)], axis=1)
            return tier.levels.write(values, stored(tier.parents.times(values) + added)), None

        values = self.places.read(stored(of_kept)) * self.places.live[:, None]
        return lax.scan(descend, values, (self.tiers, mendelian))[0]


def _tiers(term: Term, is_kept: np.ndarray) -> _Tier:
    """The levels that are left out, generation after generation, in tiers of one width."""
    parents, shares = term.relationship.parents_and_shares()
    depth = np.zeros(term.size, int)
    while True:
        deeper = np.where(is_kept, 0, 1 + (depth[parents] * (shares != 0)).max(axis=0))
        if np.array_equal(deeper, depth):
            break
        depth = deeper
    counts = np.bincount(depth)[1:]
    width = -(-counts.sum() // (2 * len(counts)))
    sizes = -(-counts // width) * width
    levels = np.full(sizes.sum(), -1)
    levels[ranges(np.cumsum(sizes) - sizes, counts)] = np.argsort(depth, kind="stable")[
        is_kept.sum() :
    ]
    levels = levels.reshape(-1, width)
    live = levels >= 0
    inherited = Bundles(
        parents[:, levels].swapaxes(0, 1), (shares[:, levels] * live).swapaxes(0, 1)
    )
    weights = term.relationship.weights[levels]
    return _Tier(Places.of(levels), inherited, np.divide(1, weights, where=live, out=0 * weights))


def _recorded_and_ancestors(model: Model, term: Term) -> np.ndarray:
    """A mask of the levels that some record depends on, and of any genetic groups."""
    observed = model.with_every_predictor().observed
    is_kept = term.relationship.weights == 0
    is_kept[: 0 if term.free is None else term.free.shape[1]] = True
    parents, shares = term.relationship.parents_and_shares()
    effects = range(len(term.traits))
    new = np.concatenate([term.incidence(effect, observed).indices for effect in effects])
    while len(new := np.unique(new[~is_kept[new]])):
        is_kept[new] = True
        new = parents[:, new][shares[:, new] != 0]
    return is_kept


def offers(model: Model) -> Iterator[Offer[Reduction]]:
    """One for each term of a pedigree in which many animals reach no record."""
    for index, term in enumerate(model.terms):
        if not term.relationship.parents_and_shares()[1].any():
            continue
        is_kept = _recorded_and_ancestors(model, term)
        if 1 - is_kept.mean() >= _LEAST_SHARE:
            obstacles = {
                "the effects are not normal": not term.distribution.normal,
                "the pedigree has genotypes": not term.relationship.among_ancestors(np.arange(0)),
            }
            build = partial(OnlyAncestors.of, model, index, is_kept)
            yield Offer("leave out animals that reach no record", build, obstacles, index)
