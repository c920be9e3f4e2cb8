"""Two products with a large matrix, made while each few of its rows are in the cache.

For a matrix B with a row for each of some components, and values v,

    α = offsets + gains (vB′)        and then        αB,

where `gains` has a small matrix for each component. On a CPU such products take as long as the
memory needs to deliver B. Here it delivers B once, for both products and all chains of a batch.
"""

import math

import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.small import mix
from pedigibbs.numerics.trees import Array

_ROWS_AT_ONCE = 4
_FEWEST_VALUES_IN_PIECES = 1_000_000
"""A smaller matrix stays in the cache as a whole."""


def round_trip(
    matrix: Array, values: Array, gains: Array, offsets: Array, wide: bool
) -> tuple[Array, Array]:
    """α = offsets + gains (values B′), and αB, for the `matrix` B. If `wide`, B is taken whole.

    The shapes are (components, n), (k, n), (k, k, components) and (k, components).
    """
    dtype = values.dtype
    values = values.astype(matrix.dtype)
    if wide or matrix.size < _FEWEST_VALUES_IN_PIECES or len(matrix) < _ROWS_AT_ONCE:
        components = offsets + mix(gains, values @ matrix.T)
        return components, (components.astype(matrix.dtype) @ matrix).astype(dtype)

    def add_piece(number: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        components, total = so_far
        # The last piece may overlap the one before it, whose rows must not count again.
        first = jnp.minimum(number * _ROWS_AT_ONCE, len(matrix) - _ROWS_AT_ONCE)
        is_new = first + jnp.arange(_ROWS_AT_ONCE) >= number * _ROWS_AT_ONCE

        def piece(array: Array, axis: int) -> Array:
            return lax.dynamic_slice_in_dim(array, first, _ROWS_AT_ONCE, axis)

        rows = stored(piece(matrix, 0))
        of_piece = piece(offsets, 1) + mix(piece(gains, 2), _onto_rows(rows, values))
        weights = stored((of_piece * is_new).astype(matrix.dtype))
        total += sum(weights[:, at, None] * rows[at][None] for at in range(_ROWS_AT_ONCE))
        return lax.dynamic_update_slice_in_dim(components, of_piece, first, 1), total

    pieces = math.ceil(len(matrix) / _ROWS_AT_ONCE)
    components, total = lax.fori_loop(0, pieces, add_piece, (offsets, jnp.zeros_like(values)))
    return components, total.astype(dtype)


# XLA multiplies a flat matrix by a few vectors twice as fast one at a time as together.
@sequential_vmap
def _onto_rows(rows: Array, vectors: Array) -> Array:
    return lax.map(lambda vector: rows @ vector, vectors)
