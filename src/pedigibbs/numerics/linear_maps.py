"""A matrix that is sparse but for one dense block, and whose products can be offloaded."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, AsStored, pytree, static


@pytree
class DenseBlock:
    """A dense matrix that stands at some `rows` and `columns` of a larger one.

    Attributes:
        values: The matrix, or its transpose if `is_transposed`.
    """

    values: AsStored
    rows: Array
    columns: Array
    is_transposed: bool = static(default=False)

    def times(self, values: Array) -> Array:
        """The block times its rows of some columns of `values`."""
        product = self.values.transposed_times if self.is_transposed else self.values.times
        is_numpy = isinstance(values, np.ndarray)
        return product(values[self.columns] if is_numpy else rows_at(values, self.columns))


@pytree
class LinearMap:
    """A `sparse` matrix plus a dense `block`, if it has one.

    The sparse part is a SciPy matrix on the host, and `SparseRows` for compiled code.
    """

    sparse: Any
    block: DenseBlock | None = None

    @staticmethod
    def dense_among(matrix: sp.csr_array, levels: np.ndarray) -> "LinearMap":
        """A square matrix, with its entries among some `levels` as a dense block."""
        if not len(levels):
            return LinearMap(matrix)
        is_dense = np.isin(np.arange(matrix.shape[0]), levels)
        is_inside = np.repeat(is_dense, np.diff(matrix.indptr)) & is_dense[matrix.indices]
        outside = np.flatnonzero(~is_inside)
        rows = np.searchsorted(matrix.indptr, outside, side="right") - 1
        rest = sp.csr_array((matrix.data[outside], (rows, matrix.indices[outside])), matrix.shape)
        values = AsStored(matrix[levels][:, levels].toarray())
        return LinearMap(rest, DenseBlock(values, levels, levels))

    def transposed(self) -> "LinearMap":
        """The transpose, on the host. It shares the values of the dense block."""
        block = self.block
        if block:
            block = DenseBlock(block.values, block.columns, block.rows, not block.is_transposed)
        return LinearMap(self.sparse.T, block)

    def for_compiling(self, wide: bool) -> "LinearMap":
        """Convert the map to arrays alone. With `wide`, it suits an accelerator."""
        return replace(self, sparse=SparseRows.of(self.sparse, self.sparse.shape[:1], wide))

    def times(self, values: Array) -> Array:
        """The matrix times some columns."""
        if isinstance(values, np.ndarray):
            product = self.sparse @ values
            if self.block:
                product[self.block.rows] += self.block.times(values)
            return product
        values = stored(values)
        product = self.sparse.times(values)
        if self.block:
            product = product.at[self.block.rows].add(self.block.times(values), unique_indices=True)
        return product
