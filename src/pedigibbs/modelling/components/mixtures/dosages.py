"""The matrix M′ of a mixture, with one byte for each dosage, in blocks of markers."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import lax

from pedigibbs.numerics.trees import Array, AsStored, pytree

BLOCK = 128
"""The markers in a block. Its dosages stay in a core's cache while it is swept."""
STEPS = 60
"""The codes between a heterozygote and a homozygote. Whole dosages are then exact at any usual
ploidy, and imputed ones are within 1/120 of a copy."""
MARKER, BASE = 1, 2
"""The kinds of row. The base is what tuning adds to all genotyped animals. Padding is 0."""


@pytree
class Dosages:
    """Row j of M′ is `scales`ⱼ × (`codes`ⱼ − `centres`ⱼ).

    Attributes:
        codes: (blocks, markers of a block, animals).
        centres, scales, kinds: (blocks, markers of a block).
    """

    codes: AsStored
    centres: Array
    scales: Array
    kinds: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.kinds.size, self.codes.values.shape[-1]

    @property
    def nbytes(self) -> int:
        return self.codes.values.nbytes

    def block(self, number: Array) -> Array:
        """The rows of one block in single precision, on the host or in a kernel."""
        codes, centres, scales = (
            self.codes.values[number],
            self.centres[number],
            self.scales[number],
        )
        centred = codes.astype("float32") - centres.astype("float32")[:, None]
        return centred * scales.astype("float32")[:, None]

    def row(self, marker: Array) -> Array:
        """One marker's row."""
        at = marker // self.kinds.shape[1], marker % self.kinds.shape[1]
        return self.scales[at] * (
            self.codes.values[at].astype(self.scales.dtype) - self.centres[at]
        )

    def blocks(self) -> Iterable[np.ndarray]:
        """The rows of each block in turn, on the host."""
        return map(self.block, range(len(self.kinds)))

    def times(self, columns: Array) -> Array:
        """M′ times (animals, columns)."""
        single = columns.astype("float32")
        if isinstance(columns, np.ndarray):
            return np.vstack([block @ single for block in self.blocks()]).astype(columns.dtype)
        products = lax.map(lambda number: self.block(number) @ single, jnp.arange(len(self.kinds)))
        return products.reshape(-1, columns.shape[1]).astype(columns.dtype)

    def transposed_times(self, columns: Array) -> Array:
        """M times (markers, columns)."""
        pieces = columns.astype("float32").reshape(*self.kinds.shape, -1)

        def with_block(number: Array, total: Array) -> Array:
            return total + (pieces[number].T @ self.block(number)).T

        total = np.zeros((self.shape[1], columns.shape[1]), columns.dtype)
        if not isinstance(columns, np.ndarray):
            return lax.fori_loop(0, len(pieces), with_block, jnp.asarray(total))
        for number in range(len(pieces)):
            total = with_block(number, total)
        return total

    def row_squares(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of M′NM, on the host."""
        return np.concatenate(
            [rows**2 @ weights.astype("float32") for rows in self.blocks()]
        ).astype(float)

    def column_squares(self) -> np.ndarray:
        """The diagonal of MM′, on the host."""
        return sum(
            (np.einsum("ma,ma->a", rows, rows) for rows in self.blocks()), np.zeros(self.shape[1])
        )

    def grams(self, counts: np.ndarray) -> np.ndarray:
        """M′NM within each block, for a diagonal N, on the host."""
        weights = counts.astype("float32")
        return np.stack([(rows * weights) @ rows.T for rows in self.blocks()])
