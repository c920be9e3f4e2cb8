"""Gathers, scatters and sparse products, for indices that the host has already checked."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax

from pedigibbs.numerics.trees import Array, pytree

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def stored(values: Any) -> Any:
    """Make XLA compute arrays once, in loops of their own.

    It would otherwise fuse them into each gather that reads them, where they are computed again for every
    use, and without vector instructions. A random draw would be compiled again for each of its uses.

    Keep it out of loops over a few numbers. XLA makes one kernel of such a loop, and fails on the barrier there.
    """
    return lax.optimization_barrier(values)


def take(array: Array, index: Array) -> Array:
    """`array[..., index]`."""
    return jnp.asarray(array).at[..., index].get(**_UNCHECKED)


def add_at(array: Array, index: Array, values: Array) -> Array:
    """`array[..., index] += values`, where an index may repeat."""
    return jnp.asarray(array).at[..., index].add(values, **_UNCHECKED)


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]`."""
    return jnp.asarray(array).at[index].get(**_UNCHECKED)


def add_rows(array: Array, index: Array, values: Array) -> Array:
    """`array[index] += values`, where an index may repeat."""
    return jnp.asarray(array).at[index].add(values, **_UNCHECKED)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """Sum the last axis of `values` into `size` bins."""
    return add_at(jnp.zeros((*values.shape[:-1], size), values.dtype), index, values)


@pytree
class Triplets:
    """A sparse matrix as (row, column, value) lists."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: sp.sparray) -> "Triplets":
        """The entries of a SciPy matrix, row by row."""
        entries = sp.csr_array(matrix).tocoo()
        return Triplets(entries.row, entries.col, entries.data)

    def times(self, vector: Array, size: int) -> Array:
        """The product with a vector, for a matrix of `size` rows."""
        return sum_by(self.rows, self.values * take(vector, self.columns), size)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, start + count)` for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)
