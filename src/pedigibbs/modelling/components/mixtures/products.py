"""A sweep's two products with a block B of M′: Bg before its draws, and B′s with their steps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.modelling.components.mixtures.dosages import Dosages
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

_AT_ONCE = 8
"""The terms that one loop adds up, straight from their bytes."""


class Moved(NamedTuple):
    """The first `count` of these `places` in a block are the markers that may have moved."""

    places: Array
    count: Array


class OneChain(NamedTuple):
    """For a CPU, where converting a whole block to floats would cost more than its products."""

    dosages: Dosages
    turn: Array
    backward: Array

    @property
    def number(self) -> Array:
        """The block whose turn it is."""
        return jnp.where(self.backward, len(self.dosages.kinds) - 1 - self.turn, self.turn)

    def _codes(self, first_marker: Array | int, first_animal: int, *shape: int) -> Array:
        start = [jnp.int32(at) for at in (self.number, first_marker, first_animal)]
        codes = lax.dynamic_slice(
            self.dosages.codes.values, start, (1, *shape), allow_negative_indices=False
        )
        return codes[0].astype("float32")

    def _scales_and_centres(self) -> tuple[Array, ...]:
        both = self.dosages.scales, self.dosages.centres
        return tuple(array[self.number].astype("float32") for array in both)

    def times(self, gradient: Array) -> Array:
        scales, centres = self._scales_and_centres()
        width = -(-len(gradient) // _AT_ONCE)
        sums = jnp.zeros((len(scales), width), "float32")
        for first in range(0, len(gradient), width):
            start = min(first, len(gradient) - width)  # The last piece overlaps the one before.
            piece = stored(gradient[start : start + width] * (np.arange(width) >= first - start))
            sums += self._codes(0, start, len(scales), width) * piece[None]
        return scales * (stored(sums) @ jnp.ones(width, "float32") - centres * gradient.sum())

    def transposed_times(self, steps: Array, moved: Moved) -> Array:
        scales, centres = self._scales_and_centres()
        animals = self.dosages.shape[1]
        is_listed = jnp.arange(len(steps)) < moved.count
        weights = stored((steps * scales)[moved.places] * is_listed)

        def add_some(group: Array, total: Array) -> Array:
            for at in range(_AT_ONCE):
                place, weight = (
                    lax.dynamic_index_in_dim(
                        array, group * _AT_ONCE + at, 0, False, allow_negative_indices=False
                    )
                    for array in (moved.places, weights)
                )
                total += weight * self._codes(place, 0, 1, animals)[0]
            return total

        start = jnp.full(animals, -(steps * scales) @ centres)
        return lax.fori_loop(0, -(-moved.count // _AT_ONCE), add_some, start)


class AllChains(OneChain):
    """For an accelerator. Whichever way a chain goes, it uses the blocks of both directions.

    These are then the same for all chains, which share each product.
    """

    def _rows(self) -> Array:
        numbers = self.turn, len(self.dosages.kinds) - 1 - self.turn
        return jnp.concatenate([self.dosages.block(number) for number in numbers])

    def times(self, gradient: Array) -> Array:
        forward, backward = jnp.split(self._rows() @ gradient, 2)
        return jnp.where(self.backward, backward, forward)

    def transposed_times(self, steps: Array, moved: Moved) -> Array:
        return jnp.concatenate([steps * ~self.backward, steps * self.backward]) @ self._rows()
