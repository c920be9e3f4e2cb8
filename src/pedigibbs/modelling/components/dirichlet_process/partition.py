"""The clusters of a term's levels."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pedigibbs.numerics.sparse import rows_at
from pedigibbs.numerics.trees import Array


class Partition(NamedTuple):
    """Each level's cluster, which is named after its first member, and its whitened effect."""

    labels: Array
    values: Array

    @staticmethod
    def named(clusters: Array, values: Array, most: int) -> "Partition":
        """Name each cluster after its first member, given any numbers below `most` for them."""
        levels = jnp.arange(len(clusters), dtype=jnp.int32)
        first = jnp.full(most, len(clusters), jnp.int32).at[clusters].min(levels)
        return Partition(rows_at(first, clusters), values)


def first_members(labels: Array, live: Array) -> Array:
    """A mask of the levels that name a cluster. `live` is False in the padding."""
    return (labels == jnp.arange(len(labels))) & live


class Process(NamedTuple):
    """What the moves of a partition are conditional on: M, σ², and which levels are no padding."""

    precision: Array
    variance: Array
    live: Array

    @property
    def levels(self) -> Array:
        return self.live.sum().astype(self.variance.dtype)

    def clusters(self, partition: Partition) -> Array:
        return first_members(partition.labels, self.live).sum().astype(self.variance.dtype)


def roots_of(sources: Array) -> Array:
    """Where each entry's chain of copying ends. An entry that copies none is its own source."""

    def jump(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        reached, _ = carry
        further = rows_at(reached, reached)
        return further, (further != reached).any()

    return lax.while_loop(lambda carry: carry[1], jump, (sources, jnp.array(True)))[0]
