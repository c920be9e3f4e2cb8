"""Filling in the rows of ungenotyped animals from those of their relatives.

J leaves the genotyped animals' rows as they are, and gives the others −(Aⁿⁿ)⁻¹Aⁿᵍ times those.
Aⁿⁿ and Aⁿᵍ are blocks of A⁻¹ (Fernando et al. 2014).
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pedigibbs.machine.compiling import cores, single_threaded_lapack
from pedigibbs.numerics.sparse_lu import SymmetricFactor
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_COLUMNS_AT_ONCE = 16
"""So few stay in a core's cache while they are solved for."""


class Imputation:
    """J, which fills in every animal's row from those at a pedigree's `genotyped` positions."""

    def __init__(self, pedigree: Pedigree, genotyped: np.ndarray) -> None:
        self.size = len(pedigree)
        self.genotyped = genotyped
        self.others = np.setdiff1d(np.arange(self.size), genotyped)
        rows = pedigree.inverse_relationship()[self.others]
        self._across = -rows[:, genotyped]
        self._factor = SymmetricFactor(rows[:, self.others]) if self._across.nnz else None

    def fill(self, columns: np.ndarray, out: np.ndarray) -> None:
        """Write J times some columns to `out`, which has a row for every animal."""

        def fill_some(start: int) -> None:
            some = slice(start, start + _COLUMNS_AT_ONCE)
            out[self.genotyped, some] = columns[:, some]
            out[self.others, some] = self._of_others(columns[:, some])

        with single_threaded_lapack(), ThreadPoolExecutor(cores()) as pool:
            list(pool.map(fill_some, range(0, columns.shape[1], _COLUMNS_AT_ONCE)))

    def _of_others(self, columns: np.ndarray) -> np.ndarray | float:
        return self._factor.solve(self._across @ columns.astype(float)) if self._factor else 0.0

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `fill`: from a value for every animal to one for each genotyped."""
        if self._factor is None:
            return values[self.genotyped]
        return values[self.genotyped] + self._across.T @ self._factor.solve(values[self.others])
