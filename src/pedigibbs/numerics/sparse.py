"""Gathers, scatters and sparse products, for indices that the host has already checked."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.trees import Array, pytree

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_DISTINCT: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False, "unique_indices": True}
_MOST_COMPARISONS = 100_000


def take(array: Array, index: Array) -> Array:
    """`array[..., index]`."""
    return jnp.asarray(array).at[..., index].get(**_UNCHECKED)


def take_among_few(vector: Array, index: Array) -> Array:
    """`vector[index]`. If both are short its gradient is a plain sum, and not a scatter."""
    if len(vector) * index.size > _MOST_COMPARISONS:
        return take(vector, index)
    return _take_among_few(vector, index)


@jax.custom_jvp
def _take_among_few(vector: Array, index: Array) -> Array:
    return take(vector, index)


@_take_among_few.defjvp
def _take_among_few_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    vector, index = primals
    shape = (1,) * index.ndim + (-1,)
    chosen = index[..., None] == jnp.arange(len(vector)).reshape(shape)
    return take(vector, index), jnp.where(chosen, tangents[0].reshape(shape), 0).sum(axis=-1)


def resized(vector: Array, size: int) -> Array:
    """The last axis cut or filled up with zeros, where padding may have changed either length."""
    widths = [(0, 0)] * (vector.ndim - 1) + [(0, max(size - vector.shape[-1], 0))]
    return jnp.pad(vector[..., :size], widths)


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


def repeatable_sum_by(index: Array, values: Array, size: int) -> Array:
    """`sum_by` for a vector, with the same result in whatever order an accelerator adds.

    Each value is rounded to two whole digits in a large base, and whole numbers add up exactly.
    """
    whole = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    base = 2.0 ** (jnp.iinfo(whole).bits - 2 - len(values).bit_length())
    unit = jnp.maximum(jnp.abs(values).max(), 1e-20) / base
    high = jnp.round(values / unit)
    low = jnp.round((values / unit - high) * base)
    sums = sum_by(index, jnp.stack([high, low]).astype(whole), size).astype(values.dtype)
    return unit * (sums[0] + sums[1] / base)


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


def from_parts(parts: Sequence[tuple[Array, ...]], shape: tuple[int, int]) -> sp.csr_array:
    """A matrix from several lists of values, rows and columns. Entries at one place add up."""
    values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((values, (rows, columns)), shape)


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenation of `arange(start, start + count)` for each pair."""
    return np.arange(counts.sum()) + np.repeat(starts - np.cumsum(counts) + counts, counts)


@pytree
class Places:
    """Distinct rows of an array, which an accelerator can write to in any order.

    They are held as `numbers` that count from 1, so that 0 is no row at all, and can be padding.
    """

    numbers: Array

    @staticmethod
    def of(rows: np.ndarray) -> "Places":
        """Hold some positions, of which any that are −1 stand for no row."""
        return Places(np.asarray(rows, np.int32) + 1)

    @staticmethod
    def undoing(rows: np.ndarray, size: int) -> "Places":
        """For each of `size` rows, its position among some `rows`, if it has one."""
        positions = np.full(size, -1)
        positions[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
        return Places.of(positions)

    @property
    def live(self) -> Array:
        """False where there is no row."""
        return self.numbers > 0

    def read(self, array: Array) -> Array:
        """`array[rows]`, with the first row wherever there is none."""
        return rows_at(array, jnp.maximum(self.numbers - 1, 0))

    def add(self, array: Array, values: Array) -> Array:
        """`array[rows] += values`."""
        return jnp.asarray(array).at[self.numbers - 1].add(values, **_DISTINCT)

    def write(self, array: Array, values: Array) -> Array:
        """`array[rows] = values`."""
        return jnp.asarray(array).at[self.numbers - 1].set(values, **_DISTINCT)


def products_by_kind(
    left: sp.csr_array, right: sp.csr_array, kind: np.ndarray
) -> tuple[Triplets, np.ndarray]:
    """The entries of left′ right over the rows of each kind apart, and the kind of each entry."""
    entries = left.tocoo()
    count = int(kind.max(initial=0)) + 1
    keys = entries.col.astype(np.int64) * count + kind[entries.row]
    distinct, number = np.unique(keys, return_inverse=True)
    apart = sp.csr_array((entries.data, (number, entries.row)), (len(distinct), left.shape[0]))
    products = Triplets.of(apart @ right)
    rows, kinds = np.divmod(distinct[products.rows], count)
    return Triplets(rows, products.columns, products.values), kinds
