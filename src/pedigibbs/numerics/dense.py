"""Cholesky roots, triangular solves and eigenvectors of one dense matrix for each chain.

On a CPU, jaxlib splits a large batch of LAPACK calls between the threads of XLA's pool, and blocks
until they are done. If every thread of the pool does that at once, as chains on all cores can, the
process hangs. So under `vmap`, a batch that is large enough to be split runs as a loop of smaller
ones.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.trees import Array

_MOST_BATCHED_FLOPS = 50_000
_MOST_FUSED_TERMS = 6


def _never_split(
    routine: Callable[..., Array], most_flops: int = _MOST_BATCHED_FLOPS
) -> Callable[..., Array]:
    """Wrap a routine whose arguments are matrices with the same leading batch axes."""

    def most_at_once(*matrices: Array) -> int:
        *_, rows, columns = matrices[0].shape
        return max(most_flops // max(rows * columns * (rows + matrices[-1].shape[-1]), 1), 1)

    def in_turn(*matrices: Array) -> Array:
        batch = matrices[0].shape[:-2]
        sizes = range(1, most_at_once(*matrices) + 1)
        size = max(size for size in sizes if math.prod(batch) % size == 0)
        groups = [matrix.reshape(-1, size, *matrix.shape[-2:]) for matrix in matrices]
        results = lax.map(lambda group: routine(*group), groups)
        return results.reshape(*batch, *results.shape[2:])

    @jax.custom_batching.custom_vmap
    def wrapped(*matrices: Array) -> Array:
        if math.prod(matrices[0].shape[:-2]) <= most_at_once(*matrices):
            return routine(*matrices)
        return lax.platform_dependent(*matrices, cpu=in_turn, default=routine)

    @wrapped.def_vmap
    def batched(size: int, has_axis: list[bool], *matrices: Array) -> tuple[Array, bool]:
        stacks = (
            m if has else jnp.broadcast_to(m, (size, *m.shape))
            for m, has in zip(matrices, has_axis, strict=True)
        )
        return wrapped(*stacks), True

    return wrapped


def _values_over_vectors(matrix: Array) -> Array:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return jnp.concatenate([values[..., None, :], vectors], axis=-2)


# Eigenvectors take ten times the work of a root.
_decompose = _never_split(_values_over_vectors, _MOST_BATCHED_FLOPS // 10)
_factor = _never_split(partial(lax.linalg.cholesky, symmetrize_input=False))
_SOLVES = {
    transposed: _never_split(
        partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed)
    )
    for transposed in (False, True)
}


def product(left: Array, right: Array) -> Array:
    """`left @ right`. A few terms are summed one by one, which XLA fuses with their neighbours."""
    inner = left.shape[-1]
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    if not 0 < inner <= _MOST_FUSED_TERMS or max(left.ndim, right.ndim) > 2:
        return left @ right
    outer = _outer if min(left.ndim, right.ndim) > 1 else jnp.multiply
    return sum(outer(left[..., at], right[at]) for at in range(inner))


def diagonal(matrix: Array) -> Array:
    """The diagonal of a small matrix. Unlike JAX's own, its gradient needs no scatter."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0).sum(axis=1)


def _outer(column: Array, row: Array) -> Array:
    return column[:, None] * row[None]


def _root_entries(first: Array, across: Array, second: Array) -> tuple[Array, Array, Array]:
    """The entries of a 2 × 2 root. XLA makes one kernel of any work on single numbers."""
    below = across * lax.rsqrt(first)
    return jnp.sqrt(first), below, jnp.sqrt(second - below**2)


def _inverse_entries(first: Array, below: Array, second: Array) -> tuple[Array, Array, Array]:
    return 1 / first, -below / (first * second), 1 / second


def _triangle(first: Array, below: Array, second: Array) -> Array:
    return jnp.stack([first, jnp.zeros_like(first), below, second]).reshape(2, 2)


def cholesky(matrix: Array) -> Array:
    """The lower root of a matrix, or of a NumPy stack (…, k, k), from its lower triangle."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.cholesky(matrix)
    if matrix.shape == (1, 1):
        return jnp.sqrt(matrix)
    if matrix.shape == (2, 2):
        return _triangle(*_root_entries(matrix[0, 0], matrix[1, 0], matrix[1, 1]))
    return _factor(matrix)


def solve_root(root: Array, right: Array, transposed: bool = False) -> Array:
    """Solve Lx = `right` for a lower triangular `root` L, or L′x = `right` if `transposed`."""
    if root.shape == (1, 1):
        return right / root[0, 0]
    if root.shape == (2, 2):
        one, other = (1, 0) if transposed else (0, 1)
        solved = {one: right[one] / root[one, one]}
        solved[other] = (right[other] - root[1, 0] * solved[one]) / root[other, other]
        return jnp.stack([solved[0], solved[1]])
    return _SOLVES[transposed](root, right.reshape(len(root), -1)).reshape(right.shape)


def gaussian_step(precision: Array, gradient: Array, noise: Array) -> Array:
    """A draw from N(P⁻¹g, P⁻¹), made of standard normal noise."""
    root = cholesky(precision)
    return solve_root(root, solve_root(root, gradient) + noise, transposed=True)


def invert_root(root: Array) -> Array:
    """The inverse of a small lower triangular matrix, or of a NumPy stack. It is differentiable."""
    size = root.shape[-1]
    if size == 1:
        return 1 / root
    if isinstance(root, np.ndarray):
        return np.linalg.inv(root)
    if size == 2:
        return _triangle(*_inverse_entries(root[0, 0], root[1, 0], root[1, 1]))
    identity = jnp.eye(size, dtype=root.dtype)

    def substitute(row: Array, inverse: Array) -> Array:
        return inverse.at[row].set((identity[row] - root[row] @ inverse) / root[row, row])

    return lax.fori_loop(0, size, substitute, jnp.zeros_like(root))


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    if matrix.shape == (1, 1):
        return matrix[0], jnp.ones_like(matrix)
    both = _decompose(matrix)
    return both[0], both[1:]


def root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    """The lower root of a matrix, and the inverse of that root. It is differentiable."""
    if len(matrix) > 2:
        return _root_and_inverse(matrix)
    if len(matrix) == 1:
        return jnp.sqrt(matrix), lax.rsqrt(matrix)
    entries = _root_entries(matrix[0, 0], (matrix[1, 0] + matrix[0, 1]) / 2, matrix[1, 1])
    return _triangle(*entries), _triangle(*_inverse_entries(*entries))


@jax.custom_jvp
def _root_and_inverse(matrix: Array) -> tuple[Array, Array]:
    root = cholesky(matrix)
    return root, solve_root(root, jnp.eye(len(root), dtype=root.dtype))


@_root_and_inverse.defjvp
def _root_and_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    root, inverse = _root_and_inverse(*primals)
    halved = np.tri(len(root), dtype=root.dtype) - np.eye(len(root), dtype=root.dtype) / 2
    relative = inverse @ tangents[0] @ inverse.T * halved
    return (root, inverse), (root @ relative, -relative @ inverse)
