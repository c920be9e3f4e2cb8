"""Sparse block Cholesky factorisation in pure JAX, for a `Pattern` planned on the host.

C = (I + M) D (I + M)′, where D holds the pivot blocks and a dense core, and M the multipliers. A
matrix is an array of blocks, (blocks, width, width), and a vector is (nodes, width). Everything
works under `jit` and `vmap`, and `log_det_and_quadratic` under `grad`. An indefinite matrix gives
NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.elimination import Pattern
from pedigibbs.numerics.small import gaussian, invert
from pedigibbs.numerics.sparse import Places, add_at, add_rows, rows_at, take
from pedigibbs.numerics.trees import Array

# Each of `Pattern.levels` has a range of tiles for each of these.
_PIVOTS = 0
_ENTRIES = 1
_PAIRS = 2


class Factor(NamedTuple):
    """The multipliers, each node's pivot as (width, width, nodes), and the core's lower root."""

    multipliers: Array
    pivots: Array
    core: Array


def _subtract(
    pattern: Pattern, array: Array, name: str, tile: Array, index: Array, values: Array
) -> Array:
    """`array[index] −= values`, where `index` is one tile of the `Pattern.targets` of some name."""
    if pattern.wide:
        additions = jax.tree.map(lambda tiled: rows_at(tiled, tile), pattern.additions[name])
        return additions.add(array, -values)
    return add_rows(array, index, -values)


def _unless_padding(index: Array) -> Places:
    return Places(jnp.where(index > 0, index + 1, 0))


def _product(left: Array, right: Array) -> Array:
    """`left @ right` for a stack of tiny blocks, as a sum that XLA fuses with earlier gathers."""
    return (left[..., None] * right[:, None]).sum(axis=2)


def _times_transpose(left: Array, right: Array) -> Array:
    """`left @ right′`, without the copy that transposing would make."""
    return (left[:, :, None] * right[:, None]).sum(axis=3)


def _inverses(blocks: Array) -> Array:
    inverses, _ = invert(jnp.moveaxis(blocks, 0, -1))
    return jnp.moveaxis(inverses, -1, 0)


def _tile(pattern: Pattern, array: Array, tile: Array, axis: int = 0) -> Array:
    start = tile * pattern.tile
    return lax.dynamic_slice_in_dim(array, start, pattern.tile, axis, allow_negative_indices=False)


def _with_tile(pattern: Pattern, array: Array, tile: Array, values: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(array, values, tile * pattern.tile, axis=0)


def _over_tiles(
    pattern: Pattern, tiles: Array, visit: Callable[[Array, Array], Array], array: Array
) -> Array:
    """Let `visit` change an array for each of a range of `tiles`. A wide pattern has only one."""
    if pattern.wide:
        return visit(tiles[0], array)
    return lax.fori_loop(tiles[0], tiles[1], visit, array)


def factorise(pattern: Pattern, matrix: Array) -> Factor:
    """Factor a positive definite matrix."""
    pattern = jax.tree.map(jnp.asarray, pattern)
    blocks = pattern.vacancies.add(matrix.reshape(-1), 1).reshape(pattern.shape)

    def eliminate(carry: tuple[Array, ...], level: Array) -> tuple[tuple[Array, ...], None]:
        blocks, inverses, multipliers = carry

        # A tile of pivots may run into the next level, whose inverses are made again in their turn.
        def invert_pivots(tile: Array, inverses: Array) -> Array:
            pivots = rows_at(blocks, _tile(pattern, pattern.pivots, tile))
            return _with_tile(pattern, inverses, tile, _inverses(pivots))

        def divide(tile: Array, multipliers: Array) -> Array:
            entries = _tile(pattern, blocks, tile)
            columns = _tile(pattern, pattern.nodes, tile, axis=1)[1]
            divided = _product(entries, rows_at(inverses, columns))
            return _with_tile(pattern, multipliers, tile, divided)

        def update(tile: Array, blocks: Array) -> Array:
            target, left, right = pattern.pairs[tile]
            products = _times_transpose(rows_at(multipliers, left), rows_at(blocks, right))
            return _subtract(pattern, blocks, "target", tile, target, products)

        if pattern.wide:
            inverses = _inverses(rows_at(blocks, pattern.pivots))
        else:
            inverses = lax.fori_loop(level[_PIVOTS, 0], level[_PIVOTS, 1], invert_pivots, inverses)
        multipliers = _over_tiles(pattern, level[_ENTRIES], divide, multipliers)
        updated = _over_tiles(pattern, level[_PAIRS], update, blocks)
        return (updated, inverses, multipliers), None

    block_shape = (pattern.width, pattern.width)
    inverses = jnp.zeros((len(pattern.pivots), *block_shape), blocks.dtype)
    multipliers = jnp.zeros((len(pattern.entry_pivots), *block_shape), blocks.dtype)
    carry, _ = lax.scan(eliminate, (blocks, inverses, multipliers), pattern.levels)
    blocks, _, multipliers = carry

    # Padding points at block 0, the identity. That is right on the diagonal, and masked elsewhere.
    wanted = (pattern.core > 0) | jnp.eye(len(pattern.core), dtype=bool)
    core = jnp.where(wanted[:, :, None, None], rows_at(blocks, pattern.core), 0).swapaxes(1, 2)
    size = len(core) * pattern.width
    root = cholesky(core.reshape(size, size))
    pivots = jnp.moveaxis(rows_at(blocks, pattern.pivots), 0, -1)
    return Factor(multipliers, pivots, root)


def log_det(factor: Factor) -> Array:
    """The log determinant of the factored matrix."""
    _, of_pivots = invert(factor.pivots)
    return of_pivots.sum() + 2 * jnp.log(jnp.diagonal(factor.core)).sum()


def _substitute(pattern: Pattern, factor: Factor, vectors: Array, backward: bool) -> Array:
    """(I + M)⁻¹ or its transpose, times vectors of shape (nodes, width, count)."""

    # A CPU skips any padding. An accelerator would pay more for a loop of unknown length.
    tiles: Array = len(pattern.entry_pivots) // pattern.tile
    if not pattern.wide:
        tiles = jnp.max(pattern.levels[:, _ENTRIES, 1], initial=0)

    def visit(turn: Array, vectors: Array) -> Array:
        tile = tiles - 1 - turn if backward else turn
        rows, columns = _tile(pattern, pattern.nodes, tile, axis=1)
        multipliers = _tile(pattern, factor.multipliers, tile)
        if backward:
            products = _product(multipliers.mT, rows_at(vectors, rows))
            return _subtract(pattern, vectors, "columns", tile, columns, products)
        products = _product(multipliers, rows_at(vectors, columns))
        return _subtract(pattern, vectors, "rows", tile, rows, products)

    return lax.fori_loop(0, tiles, visit, vectors)


def sample(
    pattern: Pattern, factor: Factor, right: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """For N(C⁻¹r, C⁻¹): the mean, the exact draw that standard normal `noise` gives, and r′C⁻¹r."""
    forward = _substitute(pattern, factor, jnp.asarray(right)[..., None], backward=False)[..., 0]
    has_pivot = (pattern.pivots > 0)[:, None]
    in_core = (pattern.core_nodes > 0)[:, None]
    means, deviations = gaussian(factor.pivots, forward.T, noise.T)
    means = means.T * has_pivot
    deviations = deviations.T * has_pivot

    def of_core(vector: Array) -> Array:
        return (rows_at(jnp.asarray(vector), pattern.core_nodes) * in_core).reshape(-1)

    core_right = of_core(forward)
    core_noise = of_core(noise)
    whitened = solve_root(factor.core, core_right)
    core = solve_root(factor.core, jnp.stack([whitened, core_noise], axis=-1), transposed=True)

    # The mean and the deviation from it go backward together, on the last axis.
    both = jnp.stack([means, deviations], axis=-1)
    both = _unless_padding(pattern.core_nodes).add(both, core.reshape(-1, pattern.width, 2))
    both = _substitute(pattern, factor, both, backward=True)
    mean = both[..., 0]
    return mean, mean + both[..., 1], (means * forward).sum() + whitened @ whitened


def times_inverse(pattern: Pattern, factor: Factor, vectors: Array) -> Array:
    """C⁻¹ times vectors of shape (nodes, width, count)."""
    forward = _substitute(pattern, factor, vectors, backward=False)
    of_pivots = _product(_inverses(jnp.moveaxis(factor.pivots, -1, 0)), forward)
    of_core = rows_at(forward, pattern.core_nodes) * (pattern.core_nodes > 0)[:, None, None]
    whitened = solve_root(factor.core, of_core.reshape(-1, vectors.shape[-1]))
    of_core = solve_root(factor.core, whitened, transposed=True).reshape(of_core.shape)
    divided = of_pivots * (pattern.pivots > 0)[:, None, None]
    divided = _unless_padding(pattern.core_nodes).add(divided, of_core)
    return _substitute(pattern, factor, divided, backward=True)


def selected_inverse(pattern: Pattern, factor: Factor) -> Array:
    """The blocks of C⁻¹ that the pattern stores, by Takahashi's recurrences."""
    pattern = jax.tree.map(jnp.asarray, pattern)
    width = pattern.width
    size = len(pattern.core)
    half = solve_root(factor.core, jnp.eye(size * width, dtype=factor.core.dtype))
    core = solve_root(factor.core, half, transposed=True)
    inverse = jnp.zeros(pattern.shape, core.dtype)
    of_pivots = _inverses(jnp.moveaxis(factor.pivots, -1, 0))
    of_core = core.reshape(size, width, size, width).swapaxes(1, 2)
    inverse = _unless_padding(pattern.pivots).write(inverse, of_pivots)
    inverse = _unless_padding(pattern.core).write(inverse, of_core)

    def below(tile: Array, inverse: Array) -> Array:
        target, left, right = pattern.pairs[tile]
        known = rows_at(inverse, target)
        mirrored = _product(known.mT, rows_at(factor.multipliers, left))
        mirrored = mirrored * (left != right)[:, None, None]
        products = _product(known, rows_at(factor.multipliers, right))
        if not pattern.wide:
            return add_rows(
                inverse, jnp.append(left, right), -jnp.concatenate([products, mirrored])
            )
        inverse = _subtract(pattern, inverse, "left", tile, left, products)
        return _subtract(pattern, inverse, "right", tile, right, mirrored)

    def on_diagonal(tile: Array, inverse: Array) -> Array:
        transposed = _tile(pattern, factor.multipliers, tile).mT
        products = _product(transposed, _tile(pattern, inverse, tile))
        pivots = _tile(pattern, pattern.entry_pivots, tile)
        return _subtract(pattern, inverse, "pivots", tile, pivots, products)

    def restore(inverse: Array, level: Array) -> tuple[Array, None]:
        inverse = _over_tiles(pattern, level[_PAIRS], below, inverse)
        return _over_tiles(pattern, level[_ENTRIES], on_diagonal, inverse), None

    inverse, _ = lax.scan(restore, inverse, pattern.levels, reverse=True)
    return inverse


def _outer(pattern: Pattern, left: Array, right: Array) -> Array:
    """The stored blocks of left right′."""
    return rows_at(left, pattern.nodes[0])[:, :, None] * rows_at(right, pattern.nodes[1])[:, None]


def _as_gradient(pattern: Pattern, symmetric: Array) -> Array:
    """A block below the diagonal stands for its mirror image too."""
    rows, columns = pattern.nodes
    return symmetric * (jnp.where(rows == columns, 1, 2) * (rows > 0))[:, None, None]


def _log_det_and_quadratic(
    pattern: Pattern, matrix: Array, right: Array
) -> tuple[tuple[Array, Array], Any]:
    factor = factorise(pattern, matrix)
    solution, _, quadratic = sample(pattern, factor, right, jnp.zeros_like(right))
    return (log_det(factor), quadratic), (pattern, factor, solution)


@jax.custom_vjp
def log_det_and_quadratic(pattern: Pattern, matrix: Array, right: Array) -> tuple[Array, Array]:
    """log |C| and r′C⁻¹r. Their gradient costs about two more factorisations, and keeps no tape."""
    return _log_det_and_quadratic(pattern, matrix, right)[0]


def gradients(
    pattern: Pattern, inverse: Array, solution: Array, of_log_det: Array, of_quadratic: Array
) -> tuple[Array, Array]:
    """Of a log |C| + b r′C⁻¹r by C and by r, given the selected `inverse`, C⁻¹r, a and b."""
    of_matrix = of_log_det * inverse - of_quadratic * _outer(pattern, solution, solution)
    return _as_gradient(pattern, of_matrix), 2 * of_quadratic * solution


def _backward(
    saved: tuple[Pattern, Factor, Array], cotangents: tuple[Array, Array]
) -> tuple[None, Array, Array]:
    pattern, factor, solution = saved
    return None, *gradients(pattern, selected_inverse(pattern, factor), solution, *cotangents)


log_det_and_quadratic.defvjp(_log_det_and_quadratic, _backward)


def diagonal(pattern: Pattern, blocks: Array) -> Array:
    """The diagonal of a matrix that has the pattern's blocks, (nodes, width)."""
    zeros = jnp.zeros_like(pattern.pivots)
    on_diagonal = pattern.pivots + add_at(zeros, pattern.core_nodes, jnp.diagonal(pattern.core))
    return take(jnp.diagonal(blocks, axis1=1, axis2=2).T, on_diagonal).T
