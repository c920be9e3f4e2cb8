"""The relationships A among the candidates.

Parents who give the shares c of the next generation's genes have the mean kinship c′Ac / 2. That is
the inbreeding that their offspring would have under random mating, selfing included.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.reading.pedigrees.inbreeding import parent_matrix
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_VALUES_AT_ONCE = 8_000_000
_MOST_ANIMALS_TO_FACTOR = 12_000
_MOST_PARENTS_TO_FACTOR = 2500
_MOST_TO_FACTOR_DENSELY = 400
_RIDGE = 1e-10


class Factor(NamedTuple):
    """c′Ac = |`root @ r`|², for the r with `contributions @ r` = c and `zeros @ r` = 0."""

    contributions: sp.csr_array
    zeros: sp.csr_array
    root: sp.csr_array


class Kinship(ABC):
    """A, with a row for each candidate. `source` says in words where it comes from."""

    source: str
    diagonal: np.ndarray

    @abstractmethod
    def times(self, values: np.ndarray) -> np.ndarray:
        """A times (candidates, …)."""

    @abstractmethod
    def factor(self) -> Factor | None:
        """A as a cone, or None if a solver would take too long to factor that."""

    def of(self, contributions: np.ndarray) -> float:
        """c′Ac / 2."""
        return float(contributions @ self.times(contributions) / 2)

    @abstractmethod
    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The kinship of some candidates with others, which is their offspring's inbreeding."""


class PedigreeKinship(Kinship):
    """A = TDT′, with T = (I − P)⁻¹, over the candidates and their ancestors.

    With r = T′c, each animal's contribution together with its descendants', c′Ac = Σ dᵢrᵢ², and
    c = (I − P)′r is sparse (Yamashita, Mullin and Safarina 2018).
    """

    source = "the pedigree"

    def __init__(self, pedigree: Pedigree, positions: np.ndarray) -> None:
        self._pedigree, self._positions = pedigree, positions
        needed = np.flatnonzero(pedigree.with_ancestors(positions))
        needed = needed[np.argsort(pedigree.generation[needed], kind="stable")]
        place = np.zeros(len(pedigree), int)
        place[needed] = np.arange(len(needed))
        self._rows = place[positions]
        self._inherit = parent_matrix(pedigree.parents, pedigree.shares)[needed][:, needed]
        self._variances = pedigree.mendelian_variance[needed]
        self._ends = np.cumsum(np.bincount(pedigree.generation[needed]))
        self.diagonal = 1 + pedigree.inbreeding[positions]

    @cached_property
    def _generations(self) -> list[tuple[slice, sp.csr_array, sp.csr_array]]:
        """Each generation's animals, with their rows of P and of P′."""
        bequeath = sp.csr_array(self._inherit.T)
        spans = map(slice, [0, *self._ends[:-1]], self._ends)
        return [(born, self._inherit[born], bequeath[born]) for born in spans]

    def times(self, values: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self._variances), *values.shape[1:]))
        totals[self._rows] = values
        for born, _, from_offspring in reversed(self._generations):
            totals[born] += from_offspring @ totals
        totals = np.ascontiguousarray((totals.T * self._variances).T)
        for born, from_parents, _ in self._generations:
            totals[born] += from_parents @ totals
        return totals[self._rows]

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if len(rows) < len(columns):
            return self.between(columns, rows).T
        among = PedigreeKinship(self._pedigree, self._positions[np.union1d(rows, columns)])
        rows, columns = (
            np.searchsorted(np.union1d(rows, columns), some) for some in (rows, columns)
        )
        width = max(_VALUES_AT_ONCE // len(among._variances), 1)
        units = sp.eye_array(len(among.diagonal), format="csc")
        parts = (columns[first : first + width] for first in range(0, len(columns), width))
        return np.hstack([among.times(units[:, part].toarray())[rows] for part in parts]) / 2

    def factor(self) -> Factor | None:
        size = len(self._variances)
        parents = len(np.unique(self._inherit.indices))
        if size > _MOST_ANIMALS_TO_FACTOR or parents > _MOST_PARENTS_TO_FACTOR:
            return None
        differences = sp.csr_array((sp.eye_array(size) - self._inherit).T)
        others = np.setdiff1d(np.arange(size), self._rows)
        root = sp.csr_array(sp.diags_array(np.sqrt(self._variances)))
        return Factor(differences[self._rows], differences[others], root)


class MatrixKinship(Kinship):
    """The relationships that a run took from markers or from a matrix, held densely."""

    def __init__(self, relationship: Relationship, levels: np.ndarray, source: str) -> None:
        width = max(_VALUES_AT_ONCE // relationship.size, 1)
        units = sp.eye_array(relationship.size, format="csc")
        self._matrix = np.empty((len(levels), len(levels)))
        for first in range(0, len(levels), width):
            some = slice(first, first + width)
            self._matrix[some] = relationship.times(units[:, levels[some]].toarray())[levels].T
        self.source = source
        self.diagonal = self._matrix.diagonal()

    def times(self, values: np.ndarray) -> np.ndarray:
        return self._matrix @ values

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._matrix[np.ix_(rows, columns)] / 2

    def factor(self) -> Factor | None:
        size = len(self._matrix)
        if size > _MOST_TO_FACTOR_DENSELY:
            return None
        root = np.linalg.cholesky(self._matrix + _RIDGE * np.eye(size)).T
        return Factor(sp.eye_array(size, format="csr"), sp.csr_array((0, size)), sp.csr_array(root))
