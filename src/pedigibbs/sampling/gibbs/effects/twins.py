"""Unrelated effects that belong to the levels of a related term, such as a permanent environment.

The records see only the sum of an animal's two effects. Drawn apart, each would pin the other.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pedigibbs.modelling.model.terms import Term


@dataclass(frozen=True)
class Twin:
    """An unrelated `term`, whose effects reach the records as some of its `partner`'s do.

    Attributes:
        levels: The partner's level behind each of its own.
        effects: The partner's effect behind each of its own.
    """

    term: int
    partner: int
    levels: np.ndarray
    effects: tuple[int, ...]

    def from_partner(self, size: int) -> sp.csr_array:
        """1 at the level behind each of its own, among the partner's `size` levels."""
        return sp.eye_array(size, format="csr")[self.levels]


def find_twins(terms: tuple[Term, ...], incidences: list[list[sp.csr_array]]) -> list[Twin]:
    """Every such term. `incidences` has Z for each effect of each term."""
    twins = []
    for index, term in enumerate(terms):
        if term.relationship.related or not term.distribution.normal:
            continue
        for partner, other in enumerate(terms):
            if not (other.relationship.related and other.distribution.normal):
                continue
            if found := _match(term, incidences[index], other, incidences[partner]):
                twins.append(Twin(index, partner, *found))
                break
    return twins


def _match(
    term: Term, incidences: list[sp.csr_array], other: Term, theirs: list[sp.csr_array]
) -> tuple[np.ndarray, tuple[int, ...]] | None:
    if term.free is not None or (term.relationship.weights != 1).any():
        return None
    levels = np.full(term.size, -1)
    effects: list[int] = []
    for trait, incidence in zip(term.traits, incidences, strict=True):
        for effect, candidate in enumerate(theirs):
            if other.traits[effect] != trait or effect in effects:
                continue
            if (extended := _extended(levels, incidence, candidate)) is not None:
                levels = extended
                effects.append(effect)
                break
        else:
            return None
    if levels.min() < 0 or len(np.unique(levels)) < len(levels):
        return None
    return levels, tuple(effects)


def _extended(levels: np.ndarray, first: sp.csr_array, other: sp.csr_array) -> np.ndarray | None:
    """A map between levels with what two incidences add to it, or None if they do not agree."""
    if not (np.array_equal(first.indptr, other.indptr) and np.array_equal(first.data, other.data)):
        return None
    extended = levels.copy()
    extended[first.indices] = other.indices
    kept = ((levels < 0) | (levels == extended)).all()
    return extended if kept and np.array_equal(extended[first.indices], other.indices) else None
