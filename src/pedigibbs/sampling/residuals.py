"""The sums of squares and products of the residuals, with the missing ones drawn."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.model import Model
from pedigibbs.modelling.model.slots import Slots
from pedigibbs.numerics import small
from pedigibbs.numerics.draws import Choose, alone, noise
from pedigibbs.numerics.fusion import stored
from pedigibbs.numerics.sparse import ranges, rows_at
from pedigibbs.numerics.sparse_rows import SparseRows
from pedigibbs.numerics.trees import Array, pytree

_CHUNK_SIZES = (4, 16, 64, 256, 1024)
_CHUNK_COST = 16
"""What starting a chunk costs, in records."""


def impute(
    key: Array, slots: Slots, residuals: Array, covariance: Array, choose: Choose = alone
) -> Array:
    """Draw the residuals that are missing, given those observed on the same record.

    With f a draw from N(0, R), and e the observed residuals, f + R R_observed⁻¹ (e − f) has the
    conditional's law. `residuals` are (records, slots), and `covariance` is the packed R.
    """
    if not slots.gaps:
        return residuals
    filled = slots.covariances(covariance, slots.filled)
    precisions = slots.precisions(covariance)[0]
    slopes = (filled[:, :, None] * precisions[None]).sum(axis=1)
    roots = small.roots(filled) * slots.filled[:, None]
    slopes, roots = stored((slopes, roots))
    seen = slots.on_records(slots.seen) > 0

    def draw(key: Array) -> Array:
        normal = noise(key, residuals.shape, residuals.dtype)
        free = stored(small.times_rows(slots.on_records(roots), normal))
        return free + small.times_rows(slots.on_records(slopes), residuals - free)

    def log_density(drawn: Array) -> Array:
        completed = jnp.where(seen, residuals, drawn)
        weighted = small.times_rows(slots.on_records(small.invert(filled)[0]), completed)
        return -(completed * weighted).sum() / 2

    return jnp.where(seen, residuals, choose(key, draw, log_density))


@pytree
class Chunks:
    """The records in chunks of one size, each within one pattern. A chunk is one dense product.

    Attributes:
        records: Those of each chunk, (chunks, size).
        live: 1, or 0 where a chunk is not full.
        of_patterns: Adds up the chunks of each pattern.
    """

    records: Array
    live: Array
    of_patterns: SparseRows

    @staticmethod
    def of(
        pattern: np.ndarray, patterns: int, wide: bool, sizes: Sequence[int] = _CHUNK_SIZES
    ) -> "Chunks":
        """From each record's pattern, with the cheapest of some `sizes`."""
        counts = np.bincount(pattern, minlength=patterns)
        size = min(sizes, key=lambda size: (size + _CHUNK_COST) * -(-counts // size).sum())
        chunks = -(-counts // size)
        places = ranges(size * (np.cumsum(chunks) - chunks), counts)
        records = np.zeros(size * chunks.sum(), np.int32)
        live = np.zeros(len(records))
        records[places] = np.argsort(pattern, kind="stable")
        live[places] = 1
        owners = np.repeat(np.arange(patterns), chunks)
        entries = np.ones(len(owners)), (owners, np.arange(len(owners)))
        adding = SparseRows.of(sp.csr_array(entries, (patterns, len(owners))), (patterns,), wide)
        return Chunks(records.reshape(-1, size), live.reshape(-1, size), adding)

    def gather(self, values: Array) -> Array:
        """Rows of (records, width) as (chunks, size, width)."""
        return rows_at(values, self.records) * self.live[..., None]

    def products(self, values: Array) -> Array:
        """Σ xx′ over each pattern's x in (chunks, size, width), as (patterns, width, width)."""
        return self.summed(self.each_product(values))

    @staticmethod
    def each_product(values: Array) -> Array:
        """Σ xx′ over each chunk's x."""
        return jnp.einsum("cri,crj->cij", values, values)

    def summed(self, each: Array) -> Array:
        """The sum over each pattern's chunks of some matrices."""
        return self.of_patterns.times(each.reshape(len(each), -1)).reshape(-1, *each.shape[1:])


@pytree
class ResidualScatter:
    """Σ ee′ over the records that inform each block of R, in the shape of the packed R.

    `onto_entries` takes each pattern's products there.
    """

    chunks: Chunks
    onto_entries: SparseRows

    @staticmethod
    def of(
        model: Model, slots: Slots, wide: bool, sizes: Sequence[int] = _CHUNK_SIZES
    ) -> "ResidualScatter":
        """For a model without padding. `sizes` are those that a chunk may have."""
        traits = len(model.records)
        block_of = np.zeros((model.classes, traits), int)
        informs = np.zeros(model.patterns.shape)
        for number, block in enumerate(model.blocks):
            if block.matrix >= len(model.terms):
                block_of[block.matrix - len(model.terms), block.members] = number
                informs[block.members, :] += model.patterns_of(block)
        blocks = block_of[model.pattern_class[None], slots.traits]
        counted = slots.filled * np.take_along_axis(informs, slots.traits, axis=0) > 0
        together = (blocks[:, None] == blocks[None]) & counted[:, None] & counted[None]
        products = np.flatnonzero(np.moveaxis(together, -1, 0))
        entries = np.moveaxis(slots.entries, -1, 0).ravel()[products]
        size = model.classes * traits**2
        matrix = sp.csr_array((np.ones(len(products)), (entries, products)), (size, together.size))
        shape = (model.classes,) * (model.classes > 1) + (traits, traits)
        chunks = Chunks.of(model.pattern, model.patterns.shape[1], wide, sizes)
        return ResidualScatter(chunks, SparseRows.of(matrix, shape, wide))

    def __call__(self, residuals: Array) -> Array:
        """From residuals that have been imputed, (records, slots)."""
        products = self.chunks.products(self.chunks.gather(residuals))
        return self.onto_entries.times(products.reshape(-1))
