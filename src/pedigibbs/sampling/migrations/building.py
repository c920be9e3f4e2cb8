"""How a problem was built before format 3, where that gave other effects or records."""

from dataclasses import replace

import numpy as np

from pedigibbs.modelling.components.relationships.dominance import Dominance
from pedigibbs.modelling.relationships.of_animals import AnimalTerm, relate_animals
from pedigibbs.modelling.relationships.related import Related
from pedigibbs.reading.config import Selection
from pedigibbs.reading.inputs.named_columns import NamedColumns


class EarlierColumns(NamedColumns):
    """Positions were in steps of 1 whatever their spacing, and subsets knew no missing codes."""

    def steps(self, column: str, fields: np.ndarray) -> np.ndarray:
        return self.amounts(column).astype(int)

    def passed(self, column: str, selection: Selection) -> np.ndarray:
        return NamedColumns.passed(replace(self, codes=()), column, selection)


def relate_animals_as_before(term: AnimalTerm) -> Related:
    """Animals without genotypes were unrelated, and dominance ignored inbreeding."""
    if genotypes := term.genotypes:
        animals = term.recorded_among(genotypes.ids)
        return term.related(genotypes.ids[animals], term.of_markers(animals), "markers")
    if term.kind is not Dominance or not (pedigree := term.pedigree):
        return relate_animals(term)
    animals = term.recorded_among(pedigree.ids)
    parents = pedigree.parents[:, animals]
    known = np.unique(parents[parents >= 0])
    additive = np.pad(pedigree.relationship_among(known), (0, 1))
    sires, dams = np.where(parents >= 0, np.searchsorted(known, parents), -1)
    across = additive[np.ix_(sires, dams)]
    alongside = additive[np.ix_(sires, sires)] * additive[np.ix_(dams, dams)]
    matrix = (alongside + across * across.T) / 4
    np.fill_diagonal(matrix, 1)
    return term.related(pedigree.ids[animals], matrix, "the pedigree")
