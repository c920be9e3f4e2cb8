"""Relationships among all levels, from markers or from a matrix of the user's."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, solve_triangular

from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.model.relationship import Rooted
from pedigibbs.numerics.trees import Array, pytree


@pytree
class Dense(Rooted):
    """Relationships held as a dense `whitener`: the inverse of K's lower Cholesky root."""

    title: ClassVar[str] = "a matrix of your own"
    conflicts: ClassVar[tuple[Feature, ...]] = (Feature.GENETIC_GROUPS,)
    whitener: Array
    weights: Array

    @staticmethod
    def of(root: np.ndarray) -> "Dense":
        """Build the relationship from K's lower Cholesky root, which is overwritten."""
        whitener = _inverted(root, overwrite=True)
        return Dense(whitener, whitener.diagonal().copy())

    @property
    def dense_levels(self) -> np.ndarray:
        return np.arange(self.size)

    def whiten(self, values: Array) -> Array:
        return values @ self.whitener.T

    def root(self) -> sp.csr_array:
        return sp.csr_array(self.whitener)

    def unwhiten(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        return solve_triangular(
            self.whitener, values, trans=int(transposed), lower=True, check_finite=False
        )

    def inverse(self) -> sp.csr_array:
        return self._inverse

    @cached_property
    def _inverse(self) -> sp.csr_array:
        return stored_densely(self.whitener.T @ self.whitener)

    def matrix(self) -> np.ndarray:
        root = _inverted(self.whitener)
        return root @ root.T

    def diagonal(self) -> np.ndarray:
        root = _inverted(self.whitener)
        return np.einsum("ij,ij->i", root, root)


def _inverted(lower: np.ndarray, overwrite: bool = False) -> np.ndarray:
    return lapack.dtrtri(lower.T, overwrite_c=overwrite)[0].T


def stored_densely(matrix: np.ndarray) -> sp.csr_array:
    """A square matrix as a sparse one that shares its memory."""
    size = len(matrix)
    index = np.int32 if matrix.size < 2**31 else np.int64
    columns = np.tile(np.arange(size, dtype=index), size)
    starts = np.arange(size + 1, dtype=index) * size
    return sp.csr_array((matrix.ravel(), columns, starts), matrix.shape)
