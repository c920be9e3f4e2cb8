"""A proposal that frees a variance from near zero, in the move of `regression.py`.

A row of a root L has the length of its effect's standard deviation. If the prior of that length r
is flat near zero, the density of a row with k entries has a spike there, of r^(1 − k). A normal
proposal then seldom leads out, and the deeper a chain is in it, the longer it stays.

So lengths are measured by the regression's information H, as r² = l′Hl for a row l. Below 1 a row
is *faint*: the records can hardly tell it from zero. Each faint row keeps its direction, and is
offered a length r* that is uniform on (0, 1). The Hastings factor is (r* / r)^(k − 1).
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pedigibbs.numerics.dense import product
from pedigibbs.numerics.draws import open_uniform
from pedigibbs.numerics.trees import Array


class Rows(NamedTuple):
    """The rows that have several moving entries.

    Attributes:
        membership: 1 where an entry is in a row, (rows, entries).
        information: H, with zeros between the entries of different rows.
    """

    membership: np.ndarray
    information: Array

    @staticmethod
    def of(row_of: Sequence[Hashable], information: Array) -> "Rows | None":
        """From a label for each entry's row. None if every row has one entry, and so no spike."""
        labels = [label for label in dict.fromkeys(row_of) if row_of.count(label) > 1]
        if not labels:
            return None
        members = [[row == label for row in row_of] for label in labels]
        membership = np.array(members, information.dtype)
        return Rows(membership, information * (membership.T @ membership))

    def any_faint(self, position: Array) -> Array:
        """Whether some row is faint, where the entries have these values."""
        return (self._lengths(position) < 1).any()

    def propose(self, key: Array, position: Array) -> tuple[Array, Array]:
        """The step in each entry, and the log of its Hastings factor."""
        lengths = self._lengths(position)
        offered = open_uniform(key, lengths.shape, lengths.dtype)
        factors = jnp.where(lengths < 1, offered / lengths, 1)
        step = position * product(factors - 1, self.membership)
        return step, product(jnp.log(factors), self.membership.sum(axis=1) - 1)

    def _lengths(self, position: Array) -> Array:
        return jnp.sqrt(product(self.membership, position * product(self.information, position)))
