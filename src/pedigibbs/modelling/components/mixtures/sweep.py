"""One pass of single-site draws over all markers, block by block.

One product gives the right sides r of a block, and its Gram matrix keeps them up to date. A marker
that is zero and stays zero changes nothing, so the steps in sequence are only those of the others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.components.mixtures.classes import Classes
from pedigibbs.modelling.components.mixtures.dosages import Dosages
from pedigibbs.modelling.components.mixtures.products import AllChains, Moved, OneChain
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array


class Likelihood(NamedTuple):
    """The log likelihood of a step s in the animals' values: s′g − `information` s′Ns / 2.

    Attributes:
        gradient, counts: g and N.
        grams: M′NM within each block.
    """

    gradient: Array
    information: Array
    counts: Array
    grams: Array

    def after(self, step: Array) -> "Likelihood":
        """The same, measured from the end of a step."""
        return self._replace(gradient=self.gradient - self.information * self.counts * step)

    def of_markers(self) -> Array:
        """The information c on each marker's effect."""
        return self.information * jnp.diagonal(self.grams, axis1=1, axis2=2).reshape(-1)


class Swept(NamedTuple):
    """Each marker's new effect and class, its r when it was drawn, and the change in Mα."""

    effects: Array
    classes: Array
    right: Array
    change: Array


def sweep(
    dosages: Dosages,
    likelihood: Likelihood,
    effects: Array,
    noisy: Classes,
    normal: Array,
    backward: Array,
    wide: bool,
) -> Swept:
    """Draw every marker in turn, from the last if `backward`.

    A marker takes the class that is highest under `noisy`, whose intercepts have Gumbel noise.
    """
    blocks, width = dosages.kinds.shape
    before = effects.astype("float32")
    own = likelihood.of_markers().astype("float32") * before
    thresholds = jnp.where(before == 0, noisy.thresholds(), -1)
    spreads = jnp.sqrt(2 * noisy.slopes) * normal[None]
    table = jnp.concatenate([before[None], noisy.intercepts, noisy.slopes, spreads])
    table, own, thresholds = stored((table.T, own, thresholds))
    information = likelihood.information.astype("float32")
    grams = likelihood.grams.reshape(-1, width)

    def draw_block(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        change, found = carry
        block = (AllChains if wide else OneChain)(dosages, turn, backward)
        first = block.number * width

        def part(array: Array) -> Array:
            return lax.dynamic_slice_in_dim(array, first, width)

        def row_of_gram(at: Array) -> Array:
            return information * _row(grams, first + at).astype("float32")

        gradient = stored(likelihood.after(change).gradient.astype("float32"))
        right = block.times(gradient) + part(own)
        right, moved = _in_turn(right, row_of_gram, part(table), part(thresholds), backward)
        steps = stored(_drawn(part(table).T, right)[0] - part(before))
        change += block.transposed_times(steps, moved)
        return change, lax.dynamic_update_slice_in_dim(found, right, first, 0)

    start = jnp.zeros_like(likelihood.gradient), jnp.zeros_like(before)
    change, right = lax.fori_loop(0, blocks, draw_block, start)
    drawn, classes = _drawn(table.T, right)
    return Swept(drawn.astype(effects.dtype), classes, right, change)


def _drawn(columns: Array, right: Array) -> tuple[Array, Array]:
    """The effect and class that r gives, for one marker's columns of the table or for many."""
    count = (len(columns) - 1) // 3
    intercepts, slopes, spreads = (columns[1 + at * count :] for at in range(3))
    best, effect, chosen = intercepts[0], jnp.zeros_like(right), jnp.zeros(right.shape, "int32")
    for number in range(1, count):
        score = intercepts[number] + slopes[number] * right**2
        wins = score > best
        effect = jnp.where(wins, 2 * slopes[number] * right + spreads[number], effect)
        best, chosen = jnp.maximum(score, best), jnp.where(wins, number, chosen)
    return effect, chosen


def _row(array: Array, at: Array) -> Array:
    return lax.dynamic_index_in_dim(array, at, 0, False, allow_negative_indices=False)


def _in_turn(
    right: Array,
    row_of_gram: Callable[[Array], Array],
    table: Array,
    thresholds: Array,
    backward: Array,
) -> tuple[Array, Moved]:
    """Each marker's r at its own turn, once the markers before it have moved, and which did."""
    width = len(right)
    places = np.arange(width, dtype="int32")
    turns = jnp.where(backward, width - 1 - places, places)

    def next_turn(right: Array, last: Array) -> Array:
        return jnp.where((turns > last) & (right**2 > thresholds), turns, width).min()

    def move(carry: tuple[Array, Array, Moved]) -> tuple[Array, Array, Moved]:
        turn, right, moved = carry
        at = jnp.where(backward, width - 1 - turn, turn)
        columns = _row(table, at)
        step = _drawn(columns, _row(right, at))[0] - columns[0]
        right = jnp.where(turns > turn, right - step * row_of_gram(at), right)
        moved = Moved(jnp.where(places == moved.count, at, moved.places), moved.count + 1)
        return next_turn(right, turn), right, moved

    start = next_turn(right, -1), right, Moved(jnp.zeros(width, "int32"), jnp.int32(0))
    return lax.while_loop(lambda carry: carry[0] < width, move, start)[1:]
