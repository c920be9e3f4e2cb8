"""Linear algebra on many small matrices at once, with the batch on the last axis.

LAPACK pays a call for each matrix. Here each step of an elimination is one loop over the batch.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.dense import cholesky, solve_root
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.trees import Array

_MOST_FUSED = 3
"""Up to this size XLA may fuse the steps. Beyond it, each would be worked out again many times."""
_MOST_UNROLLED = 12
"""Beyond this size, LAPACK is about as fast, and compiles in a tenth of the time."""
_MOST_SLICED = 4


def mix(matrix: Array, rows: Array) -> Array:
    """`matrix @ rows` for (a, b) or (a, b, n) times (b, n)."""
    if matrix.ndim == 2:
        if len(rows) > _MOST_SLICED:
            return matrix @ rows
        matrix = matrix[..., None]
    return sum(matrix[:, j] * rows[j][None] for j in range(len(rows)))


def times_rows(matrices: Array, rows: Array) -> Array:
    """Each row times its own matrix, for (n or 1, a, b) and (n, b). Here the batch comes first."""
    if len(matrices) == 1 and rows.shape[1] > _MOST_SLICED:
        return rows @ matrices[0].T
    return sum(matrices[..., j] * rows[:, j, None] for j in range(rows.shape[1]))


def pick(array: Array, index: Sequence[int] | np.ndarray, axis: int = 0) -> Array:
    """`array.take(index, axis)`, for an index on the host. A few slices fuse, unlike a gather."""
    if np.array_equal(index, np.arange(array.shape[axis])):
        return array
    if len(index) > _MOST_SLICED:
        return jnp.take(array, np.array(index), axis)
    return jnp.stack([lax.index_in_dim(array, int(at), axis, keepdims=False) for at in index], axis)


def _kept(values: Array, size: int) -> Array:
    return stored(values) if size > _MOST_FUSED else values


def _eliminate(matrices: Array) -> list[Array]:
    """The columns of LD in P = LDL′, each from its diagonal down. Rows below P follow suit."""
    size = matrices.shape[1]
    columns = []
    for _ in range(size):
        column = matrices[:, 0]
        columns.append(column)
        multipliers = column[1 : matrices.shape[1]] / column[:1]
        matrices = _kept(matrices[1:, 1:] - column[1:, None] * multipliers[None], size)
    return columns


def gaussian(precision: Array, linear: Array, noise: Array) -> tuple[Array, Array]:
    """The mean of N(P⁻¹b, P⁻¹), and a deviation from it made of standard normal `noise`.

    P is (k, k, n), and b and the noise are (k, n).
    """
    size = len(linear)
    if size > _MOST_UNROLLED:
        return jax.vmap(_gaussian_by_lapack, -1, -1)(precision, linear, noise)
    if size <= _MOST_FUSED:
        return _gaussian_by_entries(precision, linear, noise)
    columns = _eliminate(jnp.concatenate([precision, linear[None]]))
    solved: list[Array] = []
    for row in reversed(range(size)):
        pivot = columns[row][0]
        both = jnp.stack([columns[row][-1], noise[row] * jnp.sqrt(pivot)])
        for entry, later in zip(columns[row][1:-1], solved, strict=True):
            both -= entry[None] * later
        solved.insert(0, _kept(both / pivot[None], size))
    mean, deviation = jnp.stack(solved, axis=1)
    return mean, deviation


def _gaussian_by_entries(precision: Array, linear: Array, noise: Array) -> tuple[Array, Array]:
    """Every value here has the shape of the batch, so XLA makes one kernel of them all."""
    size = len(linear)
    root: dict[tuple[int, int], Array] = {}
    scales: list[Array] = []
    whitened: list[Array] = []
    for row in range(size):
        for column in range(row + 1):
            known = sum(root[row, at] * root[column, at] for at in range(column))
            left = precision[row, column] - known
            if column < row:
                root[row, column] = left * scales[column]
            else:
                scales.append(lax.rsqrt(left))
        known = sum(root[row, at] * whitened[at] for at in range(row))
        whitened.append((linear[row] - known) * scales[row])

    def backward(values: Sequence[Array]) -> Array:
        solved: dict[int, Array] = {}
        for row in reversed(range(size)):
            known = sum(root[later, row] * value for later, value in solved.items())
            solved[row] = (values[row] - known) * scales[row]
        return jnp.stack([solved[row] for row in range(size)])

    return backward(whitened), backward(noise)


def _gaussian_by_lapack(precision: Array, linear: Array, noise: Array) -> tuple[Array, Array]:
    root = cholesky(precision)
    both = solve_root(root, jnp.stack([solve_root(root, linear), noise], axis=1), transposed=True)
    return both[:, 0], both[:, 1]


def roots(matrices: Array) -> Array:
    """The lower Cholesky roots of (k, k, n)."""
    if len(matrices) > _MOST_FUSED:
        return jax.vmap(cholesky, -1, -1)(matrices)
    columns = (column * lax.rsqrt(column[:1]) for column in _eliminate(matrices))
    return jnp.stack([jnp.pad(column, ((at, 0), (0, 0))) for at, column in enumerate(columns)], 1)


def eliminate(matrices: Array, vectors: Array) -> tuple[Array, list[Array]]:
    """x′V⁻¹x, and the pivots whose product is |V|, for matrices (k, k, n) and vectors (k, n)."""
    squares, pivots = 0, []
    for _ in range(len(vectors)):
        pivot, line, first = matrices[0, 0], matrices[1:, 0], vectors[0]
        squares += first**2 / pivot
        pivots.append(pivot)
        slopes = line / pivot[None]
        matrices = stored(matrices[1:, 1:] - line[:, None] * slopes[None])
        vectors = stored(vectors[1:] - slopes * first[None])
    return squares, pivots


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants of positive definite matrices, (k, k, n), by sweeping.

    The log determinant of an indefinite matrix is NaN.
    """
    size = len(matrices)
    row = lax.broadcasted_iota(jnp.int32, matrices.shape, 0)
    column = lax.broadcasted_iota(jnp.int32, matrices.shape, 1)

    def sweep(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, log_det = carry
        line = swept[j]
        pivot = swept[j, j]
        scaled = line / pivot[None]
        swept = swept - line[:, None] * scaled[None]
        swept = jnp.where(column == j, scaled[:, None], swept)
        swept = jnp.where(row == j, scaled[None], swept)
        swept = jnp.where((row == j) & (column == j), -1 / pivot[None, None], swept)
        return swept, log_det + jnp.log(pivot)

    carry = jnp.asarray(matrices), jnp.zeros_like(matrices[0, 0])
    if size > 2:
        carry = lax.fori_loop(0, size, sweep, carry)
    else:
        for j in range(size):
            carry = sweep(j, carry)
    swept, log_det = carry
    return -swept, log_det
