"""The Gibbs kernel's draw of a genetic term in parts. `marker_space.py` has the symbols.

Since M′NM is diagonal, the components α are independent once auxiliary noise has made up what each
animal's records lack of N times one matrix (see `gibbs/effects/dense.py`). So their draw is two
dense products, M′ with the records' gradient and M with the new α, which a batch of chains shares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics import small
from pedigibbs.numerics.draws import noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.round_trip import round_trip
from pedigibbs.numerics.sparse import Places, rows_at
from pedigibbs.numerics.sparse_rows import Bundles
from pedigibbs.numerics.trees import Array, AsStored, pytree, static
from pedigibbs.sampling.gibbs.contract import Current, EffectStep, Given
from pedigibbs.sampling.gibbs.effects.dense import Bound
from pedigibbs.sampling.gibbs.effects.directions import draw_step
from pedigibbs.sampling.gibbs.effects.links import Links
from pedigibbs.sampling.gibbs.effects.sweep import Sweep
from pedigibbs.sampling.gibbs.planner import Planner

_MOST_DIRECTIONS = 8
_POWER_ITERATIONS = 2
_TYPICAL_RATIO = 3.0
"""A guess at the residual variance over the genetic, which only chooses some directions."""


class _Space(Protocol):
    """What these steps read of a `MarkerSpace`."""

    components: AsStored
    counts: Array
    spectrum: Array
    levels: dict[str, np.ndarray]
    sparse_sums: sp.csr_array


@pytree
class Marked:
    """The effects α of the components, (components, effects), and Mα, (animals, effects)."""

    components: Array
    values: Array

    def plus(self, effects: tuple[int, ...], components: Array, values: Array) -> "Marked":
        """Add steps in α and in Mα to the columns of some `effects`."""
        spread = np.eye(self.values.shape[1], dtype=values.dtype)[list(effects)][None].mT
        return Marked(
            self.components + small.times_rows(spread, components),
            self.values + small.times_rows(spread, values),
        )


@pytree
class _Components:
    """The draw of α for the `effects` that act through one id column.

    Like the leaves of a pedigree, they are not over-relaxed, which would slow the variances.
    """

    links: Links
    effects: tuple[int, ...] = static()
    wide: bool = static()

    def __call__(
        self, key: Array, marked: Marked, current: Current, given: Given, term: int
    ) -> tuple[Marked, Current]:
        bound_key, noise_key = jax.random.split(key)
        space = cast(_Space, given.model.terms[term].relationship)
        prior = small.pick(given.term_precisions[term], self.effects)
        bound = Bound.of(bound_key, self.links.information(given), space.counts)
        on_animals = stored(self.links.gradient(current.weighted) + bound.remainders)
        precision = small.pick(prior, self.effects, 1)[..., None]
        precision += bound.information[..., None] * space.spectrum[None, None]

        # The new α is linear in the records' gradient, so all else can be worked out before that.
        before = small.pick(marked.components, self.effects, 1).T
        normal = noise(noise_key, before.shape, before.dtype)
        of_prior = -small.mix(prior, marked.components.T)
        offsets = before + sum(small.gaussian(precision, of_prior, normal))
        gains, offsets = stored((small.invert(precision)[0], offsets))
        after, values = round_trip(space.components.values, on_animals, gains, offsets, self.wide)
        step = stored((after - before).T)
        # Mα is made afresh, so no rounding builds up.
        change = stored(values.T - small.pick(marked.values, self.effects, 1))
        weighted = self.links.moved(current.weighted, change, given)
        return marked.plus(self.effects, step, change), replace(current, weighted=weighted)


@pytree
class _Confounded:
    """A move of one `effect` in the few directions of α that fixed effects can best make up for.

    The genetic mean and trend are among them. Drawn apart from the fixed effects, they would crawl.

    Attributes:
        on_components: Those directions, as orthonormal rows.
        on_animals, on_fixed: The changes in Mα and in the `trait`'s fixed effects along each.
        on_records: What is then left for the records.
    """

    on_components: Array
    on_animals: Array
    on_fixed: Array
    on_records: Array
    effect: int = static()
    trait: int = static()

    @staticmethod
    def of(planner: Planner, index: int, effect: int) -> "_Confounded":
        term = planner.model.terms[index]
        space = cast(_Space, term.relationship)
        trait = term.traits[effect]
        incidence = planner.incidences[index][effect][:, space.levels["animals"]]
        spreads = (space.spectrum[:, None] + _TYPICAL_RATIO) ** -0.5

        def changes(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            on_animals = space.components.transposed_times(directions)
            on_records = (incidence @ on_animals).T
            mimics, left = planner.model.fixed[trait].least_squares(
                on_records, planner.observed[trait]
            )
            return on_animals.T, -mimics, left

        size = len(spreads), min(len(spreads), _MOST_DIRECTIONS)
        basis = np.random.default_rng(0).normal(size=size)
        for _ in range(_POWER_ITERATIONS):
            on_animals, _, left = changes(spreads * basis)
            mimicked = incidence.T @ (incidence @ on_animals.T - left.T)
            basis = np.linalg.qr(spreads * space.components.times(mimicked))[0]
        directions = np.linalg.qr(spreads * basis)[0]
        return _Confounded(directions.T, *changes(directions), effect, trait)

    def __call__(
        self, key: Array, marked: Marked, current: Current, given: Given, term: int
    ) -> tuple[Marked, Current]:
        slot = given.plan.slots.slot[self.trait]
        columns = self.on_fixed.shape[1]
        prior = given.term_precisions[term][self.effect]
        precisions = rows_at(given.precisions[:, :, slot], given.kind)
        gradient = self.on_records @ current.weighted[:, slot]
        gradient -= self.on_components @ (marked.components @ prior)
        information = (self.on_records * precisions[None, :, slot]) @ self.on_records.T
        information += prior[self.effect] * jnp.eye(len(gradient), dtype=gradient.dtype)

        step = draw_step(key, information, gradient, self.on_fixed, self.trait, current, given)
        changes = (step @ self.on_components)[:, None], (step @ self.on_animals)[:, None]
        return marked.plus((self.effect,), *changes), replace(
            current,
            fixed=current.fixed.at[:columns, self.trait].add(step @ self.on_fixed),
            weighted=current.weighted - precisions * (step @ self.on_records)[:, None],
        )


MarkerMove = Callable[[Array, Marked, Current, Given, int], tuple[Marked, Current]]
"""A draw of α, given a key and the term's position. It is a pytree."""


def moves_of_components(planner: Planner, index: int) -> list[MarkerMove]:
    """The moves of principal components under a normal prior."""
    term = planner.model.terms[index]
    animals = cast(_Space, term.relationship).levels["animals"]
    moves: list[MarkerMove] = []
    for column in dict.fromkeys(term.links):
        effects = tuple(effect for effect, link in enumerate(term.links) if link == column)
        incidences = [planner.incidences[index][effect] for effect in effects]
        traits = [term.traits[effect] for effect in effects]
        links = Links.of(planner, incidences, traits, animals)
        moves.append(_Components(links, effects, planner.wide))
    if planner.interweave:
        moves += [_Confounded.of(planner, index, effect) for effect in range(len(term.traits))]
    return moves


@pytree
class PartsInTurn(EffectStep):
    """Draws the components α, then the polygenic part and the errors, and at last their sum u.

    Attributes:
        animals, components: The levels of u and of α.
        sparse_sums: Each animal's p + ε, from all levels.
    """

    moves: tuple[MarkerMove, ...]
    sweeps: tuple[Sweep, ...]
    animals: Places
    components: Places
    sparse_sums: Bundles
    term: int = static()

    @staticmethod
    def of(planner: Planner, index: int, moves: Sequence[MarkerMove]) -> "PartsInTurn":
        """Plan the draw, given the `moves` of α."""
        space = cast(_Space, planner.model.terms[index].relationship)
        levels = space.levels
        swept = np.concatenate([levels["groups"], levels["polygenic"], levels["errors"]])
        through_parts = [
            sp.csr_array(incidence @ space.sparse_sums) for incidence in planner.incidences[index]
        ]
        return PartsInTurn(
            moves=tuple(moves),
            sweeps=tuple(Sweep.of(planner, index, swept, [], through_parts) if len(swept) else ()),
            animals=Places.of(levels["animals"]),
            components=Places.of(levels["components"]),
            sparse_sums=Bundles.of(space.sparse_sums[levels["animals"]]),
            term=index,
        )

    def __call__(self, key: Array, current: Current, given: Given) -> Current:
        before = current.random[self.term]
        values = self.animals.read(before) - self.sparse_sums.times(before)
        marked = stored(Marked(self.components.read(before), values))
        for number, move in enumerate(self.moves):
            marked, current = move(
                jax.random.fold_in(key, number), marked, current, given, self.term
            )
        for number, sweep in enumerate(self.sweeps, len(self.moves)):
            current = sweep(jax.random.fold_in(key, number), current, given)

        def completed(parts: Array) -> Array:
            sums = marked.values + self.sparse_sums.times(parts)
            parts = self.animals.add(parts, sums - self.animals.read(parts))
            return self.components.write(parts, marked.components)

        parts = current.random[self.term], current.random_means[self.term]
        return current.with_term(self.term, *map(completed, parts))
