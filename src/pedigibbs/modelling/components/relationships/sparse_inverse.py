"""Relationships with a sparse inverse, such as those that nadiv and BLUPF90 write."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.sparse import Triplets, take
from pedigibbs.numerics.sparse_lu import SymmetricFactor
from pedigibbs.numerics.trees import Array, pytree

SPARSE_SHARE = 0.05
"""An inverse with more of its entries filled is faster to hold densely."""
_LEAST_EIGENVALUE = 1e-6


@pytree
class SparseInverse(Relationship):
    """A relationship given by the `entries` of a sparse K⁻¹, in both triangles."""

    title: ClassVar[str] = "a sparse inverse of your own"
    conflicts: ClassVar[tuple[Feature, ...]] = (Feature.GENETIC_GROUPS,)
    entries: Triplets
    weights: Array

    @staticmethod
    def of(inverse: sp.csr_array) -> "SparseInverse":
        return SparseInverse(Triplets.of(inverse), np.sqrt(np.abs(inverse.diagonal())))

    @staticmethod
    def of_families(matrix: np.ndarray) -> "SparseInverse | None":
        """Invert a K that falls into small unrelated families, one by one.

        None if they are too large for a sparse inverse, or if one is not positive definite.
        """
        most_entries = SPARSE_SHARE * matrix.size
        if np.count_nonzero(matrix) >= most_entries:
            return None
        _, family_of = connected_components(sp.csr_array(matrix), directed=False)
        sizes = np.bincount(family_of)
        if sizes @ sizes >= most_entries:
            return None
        order = np.argsort(family_of, kind="stable")
        blocks = [matrix[np.ix_(family, family)] for family in np.split(order, sizes.cumsum()[:-1])]
        if any(np.linalg.eigvalsh(block)[0] < _LEAST_EIGENVALUE * block.max() for block in blocks):
            return None
        inverse = sp.csr_array(sp.block_diag([np.linalg.inv(block) for block in blocks]))
        back = np.argsort(order)
        return SparseInverse.of(inverse[back][:, back])

    def scatter(self, values: Array) -> Array:
        weighted = take(values, self.entries.rows) * self.entries.values[None]
        return weighted @ take(values, self.entries.columns).T

    def inverse(self) -> sp.csr_array:
        places = self.entries.rows, self.entries.columns
        return sp.csr_array((self.entries.values, places), (self.size, self.size))

    @cached_property
    def _factor(self) -> SymmetricFactor:
        return SymmetricFactor(self.inverse())

    def is_positive_definite(self) -> bool:
        try:
            return self._factor.is_positive_definite()
        except RuntimeError:
            return False

    def log_det(self) -> float:
        return -self._factor.log_det()

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._factor.solve(values)

    def simulate(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self._factor.simulate(rng, count)
