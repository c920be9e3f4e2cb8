"""A sparse matrix whose product with a vector is made of gathers.

A gather costs a quarter of what a scatter does on a CPU. On an accelerator, a scatter that adds
twice to one place does so in any order, and no run could be repeated. So the entries of each row
are laid out side by side, once, on the host. Appending zeros to any array here changes no product.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.sparse import Places, ranges, resized, rows_at
from pedigibbs.numerics.trees import Array, pytree

_DEPTHS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 48, 64)
_BUNDLE_SIZES = (4, 16, 64)
_SCATTER_COST = 4
_TAIL_COST = 3_000
_WIDE_TAIL_COST = 300_000
"""In gathers: adding one bundle to its row, and having a tail at all on a CPU and a device."""


@pytree
class Bundles:
    """Lists of equal length. Each is a column of `columns` and of `values`, (length, …)."""

    columns: Array
    values: Array

    @staticmethod
    def of(matrix: sp.sparray, shape: tuple[int, ...] | None = None) -> "Bundles":
        """A list for each row of a matrix whose rows are all short. They get some `shape`."""
        rows = sp.csr_array(matrix)
        lengths = np.diff(rows.indptr)
        row = np.repeat(np.arange(len(lengths)), lengths)
        rank = ranges(np.zeros_like(lengths), lengths)
        size = lengths.max(initial=0), len(lengths)
        lists = _placed(size, (rank, row), rows.indices, rows.data)
        return jax.tree.map(lambda part: part.reshape(len(part), *(shape or size[1:])), lists)

    def times(self, vector: Array) -> Array:
        """Σ value × vector[column] over each list. A `vector` with two axes is one of rows."""
        values = self.values if vector.ndim == 1 else self.values[..., None]
        return (values * rows_at(vector, self.columns)).sum(axis=0)


@pytree
class SparseRows:
    """A matrix whose rows are arranged in an array of any shape.

    Attributes:
        head: The first few entries of every row.
        tail: The other entries of long rows, in bundles.
        owners: On a CPU, the row of each bundle, (axes, bundles).
        merges: On an accelerator, the bundles of each long row, and then the long row of each row.
    """

    head: Bundles
    tail: Bundles
    owners: Array | None
    merges: tuple[Bundles, ...]

    @staticmethod
    def of(matrix: sp.sparray, shape: tuple[int, ...], wide: bool) -> "SparseRows":
        """Lay out a matrix whose rows fill `shape`. With `wide`, it suits an accelerator."""
        return jax.tree.map(lambda part: part[0], SparseRows.tiled(matrix, (1, *shape), wide))

    @staticmethod
    def tiled(matrix: sp.sparray, shape: tuple[int, ...], wide: bool) -> "SparseRows":
        """Cut a matrix's rows into a stack along the first axis of `shape`, for a `scan`."""
        rows = sp.csr_array(matrix)
        tiles, width = shape[0], math.prod(shape[1:])
        lengths = np.diff(rows.indptr)
        depth, size = _cheapest_layout(lengths, tiles, wide)
        tile, row = np.divmod(np.repeat(np.arange(len(lengths), dtype=np.int32), lengths), width)
        rank = ranges(np.zeros_like(lengths), lengths)

        early = rank < depth
        places = tile[early], rank[early], row[early]
        head = _placed((tiles, depth, width), places, rows.indices[early], rows.data[early])
        head = jax.tree.map(lambda part: part.reshape(tiles, depth, *shape[1:]), head)

        counts = _bundle_counts(lengths, depth, size).reshape(tiles, width)
        starts = np.cumsum(counts, axis=1) - counts
        tile, row = tile[~early], row[~early]
        bundle, place = np.divmod(rank[~early] - depth, size)
        bundle += starts[tile, row]
        room = tiles, size, counts.sum(axis=1).max()
        tail = _placed(room, (tile, place, bundle), rows.indices[~early], rows.data[~early])
        if wide:
            return SparseRows(head, tail, None, _merges(counts, starts, shape))
        owners = np.zeros((tiles, room[2]), np.int32)
        owners[tile, bundle] = row
        axes = np.unravel_index(owners, shape[1:]) if width else [owners] * len(shape[1:])
        return SparseRows(head, tail, np.stack(axes, axis=1), ())

    def times(self, vector: Array) -> Array:
        """The product, in the rows' shape. A `vector` with two axes is one of rows."""
        total = self.head.times(vector)
        if not self.tail.columns.size:
            return total
        sums = self.tail.times(vector)
        if self.owners is not None:
            return total.at[tuple(self.owners)].add(sums, wrap_negative_indices=False)
        for merge in self.merges:
            sums = merge.times(sums)
        return total + sums

    def with_values(self, change: Callable[[Array], Array]) -> "SparseRows":
        """Apply a function, which keeps zeros at zero, to each array of values."""
        head = replace(self.head, values=change(self.head.values))
        tail = replace(self.tail, values=change(self.tail.values))
        return replace(self, head=head, tail=tail)


@pytree
class Additions:
    """`array[targets] += values`, where a target may repeat, with one write to each.

    Attributes:
        sums: From the values to the total for each of the distinct `targets`.
    """

    targets: Places
    sums: SparseRows

    @staticmethod
    def tiled(targets: np.ndarray) -> "Additions":
        """Plan the additions for each row of `targets`, for a `scan`. Target 0 is dropped."""
        tiles, count = targets.shape
        tile, value = np.nonzero(targets)
        span = np.int64(targets.max(initial=0)) + 1
        keys, number = np.unique(tile * span + targets[tile, value], return_inverse=True)
        owner, target = np.divmod(keys, span)
        sizes = np.bincount(owner, minlength=tiles)
        distinct = np.full((tiles, max(sizes.max(), 1)), -1)
        places = owner * distinct.shape[1] + ranges(0 * sizes, sizes)
        distinct.flat[places] = target
        sums = sp.csr_array((np.ones(len(value)), (places[number], value)), (distinct.size, count))
        return Additions(Places.of(distinct), SparseRows.tiled(sums, distinct.shape, wide=True))

    def add(self, array: Array, values: Array) -> Array:
        totals = self.sums.times(values.reshape(len(values), -1))
        return self.targets.add(array, totals.reshape(-1, *values.shape[1:]))


@pytree
class WithTranspose:
    """A matrix whose products have a gradient that is made of gathers too."""

    matrix: SparseRows
    transposed: SparseRows

    @staticmethod
    def of(matrix: sp.sparray, shape: tuple[int, ...], wide: bool = True) -> "WithTranspose":
        """Lay out a matrix whose rows fill `shape`. With `wide`, it suits an accelerator."""
        transposed = SparseRows.of(matrix.T, matrix.shape[1:], wide)
        return WithTranspose(SparseRows.of(matrix, shape, wide), transposed)

    def times(self, vector: Array) -> Array:
        """The matrix times a vector, in the shape that its rows fill."""
        return _times(self, vector)


@jax.custom_vjp
def _times(both: WithTranspose, vector: Array) -> Array:
    return both.matrix.times(vector)


def _times_forward(both: WithTranspose, vector: Array) -> tuple[Array, Any]:
    return both.matrix.times(vector), (both.transposed, vector)


def _times_backward(saved: tuple[SparseRows, Array], cotangent: Array) -> tuple[None, Array]:
    transposed, vector = saved
    return None, resized(transposed.times(cotangent.reshape(-1)), len(vector))


_times.defvjp(_times_forward, _times_backward)


def _placed(
    shape: tuple[int, ...], places: tuple[np.ndarray, ...], columns: np.ndarray, values: Array
) -> Bundles:
    lists = Bundles(np.zeros(shape, np.int32), np.zeros(shape))
    lists.columns[places] = columns
    lists.values[places] = values
    return lists


def _bundle_counts(lengths: np.ndarray, depth: int, size: int) -> np.ndarray:
    return -(-np.maximum(lengths - depth, 0) // size)


def _cheapest_layout(lengths: np.ndarray, tiles: int, wide: bool) -> tuple[int, int]:
    """The depth of the head, and the size of the tail's bundles."""
    frequencies = np.bincount(lengths, minlength=1)
    distinct = np.flatnonzero(frequencies)
    frequencies = frequencies[distinct]

    def cost(layout: tuple[int, int]) -> float:
        depth, size = layout
        counts = _bundle_counts(distinct, depth, size)
        total = depth * len(lengths) + size * (counts @ frequencies)
        if not counts.any():
            return total
        if wide:
            return total + counts.max() * frequencies[counts > 0].sum() + tiles * _WIDE_TAIL_COST
        return total + _SCATTER_COST * (counts @ frequencies) + tiles * _TAIL_COST

    depths = [*_DEPTHS, int(distinct.max(initial=0))]
    return min(((depth, size) for depth in depths for size in _BUNDLE_SIZES), key=cost)


def _merges(counts: np.ndarray, starts: np.ndarray, shape: tuple[int, ...]) -> tuple[Bundles, ...]:
    """The sums that join a row's bundles, from their number and the first one, (tiles, rows)."""
    tile, row = np.nonzero(counts)
    number = (np.cumsum(counts > 0, axis=1) - 1)[tile, row]
    lengths = counts[tile, row]
    places = np.repeat(tile, lengths), ranges(0 * lengths, lengths), np.repeat(number, lengths)
    room = len(counts), lengths.max(initial=0), number.max(initial=-1) + 1
    of_long_rows = _placed(room, places, ranges(starts[tile, row], lengths), 1)
    of_rows = _placed(counts.shape, (tile, row), number, 1)
    return of_long_rows, jax.tree.map(lambda part: part.reshape(shape[0], 1, *shape[1:]), of_rows)
