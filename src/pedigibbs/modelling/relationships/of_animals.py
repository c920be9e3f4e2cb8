"""Relationships among the recorded animals, from their pedigree, their markers or both."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from pedigibbs.errors import counted
from pedigibbs.messages import Note
from pedigibbs.modelling.components.relationships import Dense, SparseInverse
from pedigibbs.modelling.model.relationship import OfAnimals
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.modelling.relationships.related import Related, lower_root, padded, with_strangers
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import Pedigree


@dataclass(frozen=True)
class AnimalTerm:
    """A term of some `kind`, under a config's `key`, with all that may relate its `recorded` ids.

    At least one of `pedigree` and `genotypes` is there. Markers are blended with the identity.
    """

    kind: type[OfAnimals]
    key: str
    recorded: np.ndarray
    pedigree: Pedigree | None
    genotypes: Genotypes | None
    blend: float
    notes: list[str]

    def recorded_among(self, ids: np.ndarray) -> np.ndarray:
        """The positions of those ids that have records."""
        return np.flatnonzero(pd.Index(ids, dtype=object).isin(self.recorded))

    def of_markers(self, animals: np.ndarray) -> np.ndarray:
        """The blended matrix of the animals at some positions of the genotypes."""
        assert self.genotypes
        matrix = self.kind.from_markers(self.genotypes, animals)
        return (1 - self.blend) * matrix + self.blend * np.eye(len(animals))

    def related(self, ids: np.ndarray, matrix: np.ndarray, source: str) -> Related:
        """The relationships, from the matrix of some ids. Other recorded ids are unrelated."""
        levels = with_strangers(ids, self.recorded, self.key, self.notes)
        matrix = padded(matrix, len(levels))
        sparse = SparseInverse.of_families(matrix)
        relationship = sparse or Dense.of(lower_root(matrix, self.key, self.notes))
        return Related(relationship, levels, f"{self.kind.title} by {source}")


def relate_animals(term: AnimalTerm) -> Related:
    """Markers relate the genotyped animals, and any pedigree carries that on to the others."""
    pedigree, genotypes = term.pedigree, term.genotypes
    ids = genotypes.ids if genotypes else np.array([], object)
    genotyped = term.recorded_among(ids)
    lacking = term.recorded[~pd.Index(term.recorded, dtype=object).isin(ids)]
    if genotypes and not (pedigree and (pedigree.find(lacking) >= 0).any()):
        return term.related(ids[genotyped], term.of_markers(genotyped), "markers")
    assert pedigree
    pedigree = pedigree.with_founders(ids[genotyped][pedigree.find(ids[genotyped]) < 0])
    animals = term.recorded_among(pedigree.ids)
    matrix = term.kind.from_pedigree(pedigree, animals)
    if genotypes:
        count = counted((~is_stand_in(lacking)).sum(), "recorded animal")
        term.notes.append(Note(f"{term.key}: the pedigree relates {count} without genotypes."))
    if not len(genotyped):
        return term.related(pedigree.ids[animals], matrix, "the pedigree")
    places = np.searchsorted(animals, pedigree.find(ids[genotyped]))
    joined = _with_block(matrix, places, term.of_markers(genotyped))
    return term.related(pedigree.ids[animals], joined, "markers and the pedigree")


def _with_block(matrix: np.ndarray, places: np.ndarray, block: np.ndarray) -> np.ndarray:
    """K + B (M − K₂₂) B′, with B = K₍.₂₎ K₂₂⁻¹, as in single-step (Legarra et al. 2009).

    The levels at some `places` then have the `block` M, and the others keep their law given those.
    """
    expected = matrix[np.ix_(places, places)]
    regression = scipy.linalg.solve(expected, matrix[places], assume_a="sym")
    return matrix + regression.T @ (block - expected) @ regression
