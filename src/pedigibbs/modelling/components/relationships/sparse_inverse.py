"""Relationships that the user gives as a sparse inverse, as nadiv and BLUPF90 write them."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.numerics.sparse import Triplets, take
from pedigibbs.numerics.sparse_lu import SymmetricFactor
from pedigibbs.numerics.trees import Array, pytree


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
