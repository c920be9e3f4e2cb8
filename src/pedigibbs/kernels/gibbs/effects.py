"""Gaussian updates of the effects.

Every update reads and keeps up the `score`: the weighted residuals R⁻¹e, (traits, records), with the
residuals of missing traits at their imputed values.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.kernels.gibbs.plan import FixedBlock
from pedigibbs.kernels.gibbs.tiles import Tiles
from pedigibbs.model.model import FixedDesign, Term
from pedigibbs.numerics.draws import Choose, noise
from pedigibbs.numerics.small import gaussian, mix
from pedigibbs.numerics.sparse import add_at, add_rows, rows_at, stored, take
from pedigibbs.numerics.trees import Array


class Given(NamedTuple):
    """What stays constant while effects are drawn: R⁻¹, any records' weights, and how to draw."""

    precision: Array
    weights: Array | None
    observed: Array
    complete: bool
    relaxation: Array
    choose: Choose

    def weigh(self, values: Array) -> Array:
        """Values for each record, times the records' weights."""
        return values if self.weights is None else values * self.weights[None]

    def relaxed(self, to_mean: Array, deviation: Array) -> Array:
        """An over-relaxed step, from the step to the conditional mean and a draw about that mean."""
        return (1 - self.relaxation) * to_mean + jnp.sqrt(1 - self.relaxation**2) * deviation

    def log_density(self, gain: Array, curvature: Array) -> Array:
        """The log density of an over-relaxed step s, from s′b and s′Ps."""
        return ((1 - self.relaxation) * gain - curvature / 2) / (1 - self.relaxation**2)


def draw_fixed(
    key: Array, design: FixedDesign, block: FixedBlock, trait: int, effects: Array, score: Array, given: Given
) -> tuple[Array, Array, Array]:
    """Draw one block of a trait's fixed effects. Returns the effects, their conditional means, and the score."""
    observed, precision, own = given.observed[trait], given.precision[trait, trait], score[trait]
    if given.weights is not None:
        # Split each residual into a part as precise as the heaviest record and a remainder. Given the
        # remainders, all records weigh the same, so the factor of X′X still serves.
        key, split_key = jax.random.split(key)
        heaviest = (given.weights * observed).max()
        own = own + jnp.sqrt(precision * jnp.abs(heaviest - given.weights)) * noise(split_key, own.shape, own.dtype)
        precision = precision * heaviest
    gradient = design.transposed_times(own * observed)
    wide, dense = take(gradient, block.wide), take(gradient, block.dense)

    def unwhiten(wide: Array, dense: Array) -> Array:
        dense = dense @ block.dense_root
        steps = jnp.concatenate([block.wide_root * wide - dense @ block.coupling, dense])
        return add_at(jnp.zeros_like(effects), jnp.concatenate([block.wide, block.dense]), steps)

    to_mean = unwhiten(block.wide_root * wide, block.dense_root @ (dense - block.coupling @ wide)) / precision

    def draw(key: Array) -> Array:
        deviation = noise(key, (len(wide) + len(dense),), effects.dtype) * lax.rsqrt(precision)
        return effects + given.relaxed(to_mean, unwhiten(deviation[: len(wide)], deviation[len(wide) :]))

    def log_density(drawn: Array) -> Array:
        step = drawn - effects
        return given.log_density(step @ gradient, precision * (design.times(step) ** 2 * observed).sum())

    drawn = given.choose(key, draw, log_density)
    change = (design.times(drawn - effects) * observed)[None]
    return drawn, effects + to_mean, score - given.precision[:, trait, None] * given.weigh(change)


def draw_levels(
    key: Array, term: Term, tiles: Tiles, precision: Array, effects: Array, expected: Array, score: Array, given: Given
) -> tuple[Array, Array, Array]:
    """Draw a stage of a term, tile after tile, each level's effects as one block.

    `precision` is the inverse of the term's covariance. Returns the effects, `expected` with the stage's
    conditional means added, and the score.
    """
    acts_on = jnp.array(term.traits)
    onto_score = given.precision[:, acts_on]
    between = onto_score[acts_on][..., None]

    def update(carry: tuple[Array, Array], inputs: tuple[Array, Tiles]) -> tuple[tuple[Array, Array], Array]:
        (effects, score), (key, tile) = carry, inputs
        live, current = (tile.diagonal > 0)[None], rows_at(effects, tile.levels).T
        pull = tile.diagonal[None] * current
        if len(term.parents):
            pull = pull + tile.relatives.sums(lambda index, entries: entries * rows_at(effects, index).T)
        gradient = _record_sums(tile, score, term.traits) - mix(precision, pull)
        block = (
            between * _counts(tile, given.weights)
            + precision[..., None] * jnp.where(live, tile.diagonal[None], 1)[None]
        )

        def draw(key: Array) -> tuple[Array, Array]:
            to_mean, deviation = gaussian(block, gradient, noise(key, current.shape, current.dtype))
            return current + live * given.relaxed(to_mean, deviation), live * (current + to_mean)

        def log_density(drawn: tuple[Array, Array]) -> Array:
            step = live * (drawn[0] - current)
            return given.log_density((step * gradient).sum(), (step * mix(block, step)).sum())

        drawn, mean = given.choose(key, draw, log_density)
        step = stored(live * (drawn - current))
        return (add_rows(effects, tile.levels, step.T), _moved(tile, score, step, onto_score, given.weights)), mean

    # Inside the scan a level's effects lie side by side, so that a relative costs one cache miss.
    (effects, score), means = lax.scan(update, (effects.T, score), (jax.random.split(key, len(tiles.levels)), tiles))
    return (
        effects.T,
        add_at(expected, tiles.levels.reshape(-1), means.swapaxes(0, 1).reshape(len(expected), -1)),
        score,
    )


def _record_sums(tile: Tiles, score: Array, traits: tuple[int, ...]) -> Array:
    """Z′R⁻¹e for the tile's levels."""

    def term(index: Array, loads: Array) -> Array:
        taken = take(score, index)
        return loads * (taken if len(taken) == 1 else taken[jnp.array(traits)])

    return tile.records.sums(term)


def _counts(tile: Tiles, weights: Array | None) -> Array:
    """The tile's counts of records, or their total weights."""
    if weights is None:
        return tile.counts
    return tile.records.sums(lambda index, loads: loads[:, None] * loads[None] * take(weights, index)[None, None])


def _moved(tile: Tiles, score: Array, step: Array, onto_score: Array, weights: Array | None) -> Array:
    """The score after the tile's effects have taken a step."""
    lists = tile.records
    parts = [(lists.head, lists.head_coefficients, step)]
    if lists.owners.size:
        parts.append((lists.tail, lists.tail_coefficients, take(step, lists.owners)))
    for index, loads, steps in parts:
        change = mix(onto_score, (loads * steps[:, None]).reshape(len(step), -1))
        if weights is not None:
            change = change * take(weights, index.reshape(-1))[None]
        score = add_at(score, index.reshape(-1), -change)
    return score
