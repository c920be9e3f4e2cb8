"""A checked pedigree, with parents before their offspring."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve_triangular

from pedigibbs.errors import InputError, listing
from pedigibbs.reading.pedigrees.inbreeding import inbreeding_and_mendelian_variance, parent_matrix

SHARES = {"sire_dam": (0.5, 0.5), "sire_maternal_grandsire": (0.5, 0.25)}
"""The part of each listed ancestor's breeding value that an animal inherits."""
_ENTRIES_AT_ONCE = 8_000_000
VARIANCE_OF_UNIFORM_CROSSES = 1e-3
"""What the offspring of pure lines get in place of none, so that A has an inverse."""
_VARIANCE_OF_PURE_LINES = 1e-6
_LEAST_MENDELIAN_VARIANCE = 1e-9
"""Some thirty generations of selfing leave less than this."""


@dataclass(frozen=True, eq=False)
class Groups:
    """Genetic groups.

    Attributes:
        of_parents: The group of each unknown sire and dam, or else −1, (2, animals).
        random: Whether the groups' effects are random, and not fixed.
    """

    names: np.ndarray
    of_parents: np.ndarray
    random: bool


@dataclass(frozen=True, eq=False)
class Pedigree:
    """Animals in an order that puts parents first.

    Attributes:
        ids: The user's ids, (animals,).
        parents: Positions of sire and dam, or −1 where unknown, (2, animals).
        generation: 0 for founders, else one more than the later parent's, (animals,).
        rule: A key of `SHARES`.
        ignore_inbreeding: Whether Mendelian variances are those of parents that are not inbred.
        selfing: `heterozygosity_kept`, or None where no line has been selfed since its cross.
    """

    ids: np.ndarray
    parents: np.ndarray
    generation: np.ndarray
    rule: str = "sire_dam"
    ignore_inbreeding: bool = False
    groups: Groups | None = None
    selfing: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: np.ndarray) -> np.ndarray:
        """The position of each id, or −1 if it is not here."""
        return self._index.get_indexer(pd.Index(ids, dtype=object))

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self.ids, dtype=object)

    @property
    def shares(self) -> np.ndarray:
        """What each parent passes on, with 0 for an unknown one, (2, animals)."""
        return np.array(SHARES[self.rule])[:, None] * (self.parents >= 0)

    @property
    def heterozygosity_kept(self) -> np.ndarray:
        """Each line's share of its cross's heterozygosity: ½ for each selfing, or 0 if doubled."""
        return np.ones(len(self)) if self.selfing is None else self.selfing

    @cached_property
    def _inbreeding_and_variance(self) -> tuple[np.ndarray, np.ndarray]:
        return inbreeding_and_mendelian_variance(
            self.parents, self.shares, self.generation, self.heterozygosity_kept
        )

    @property
    def uniform_crosses(self) -> np.ndarray:
        """A mask of the offspring of pure lines, which are just the average of their parents."""
        _, variance = self._inbreeding_and_variance
        return (variance < _VARIANCE_OF_PURE_LINES) & (self.selfing is not None)

    @property
    def inbreeding(self) -> np.ndarray:
        inbreeding, _ = self._inbreeding_and_variance
        return inbreeding

    @property
    def mendelian_variance(self) -> np.ndarray:
        """The variance of each breeding value about its parents' average, in genetic variances."""
        if self.ignore_inbreeding:
            return 1 - (self.shares**2).sum(axis=0)
        _, variance = self._inbreeding_and_variance
        return np.where(self.uniform_crosses, VARIANCE_OF_UNIFORM_CROSSES, variance)

    def refuse_singular(self) -> None:
        """Refuse animals that have no Mendelian sampling left."""
        clones = self.ids[self.mendelian_variance < _LEAST_MENDELIAN_VARIANCE]
        if len(clones):
            raise InputError(
                f"The parents of {listing(clones)} are fully inbred, so A has no inverse. "
                "Cut the pedigree shorter."
            )

    def _differences(self) -> sp.sparray:
        """I − P, which takes breeding values to their Mendelian sampling terms."""
        return sp.eye_array(len(self)) - parent_matrix(self.parents, self.shares)

    def inverse_relationship(self) -> sp.csr_array:
        """A⁻¹ = (I − P)′ D⁻¹ (I − P), with P the parents' shares and D the Mendelian variances."""
        differences = self._differences()
        precisions = sp.diags_array(1 / self.mendelian_variance)
        return sp.csr_array(differences.T @ precisions @ differences)

    def relationship_among(self, positions: np.ndarray) -> np.ndarray:
        """A₂₂, the dense part of A for the animals at some positions, (positions, positions).

        Columns of A = (I − P)⁻¹ D (I − P)⁻ᵀ take two triangular solves over the animals' ancestors
        (Colleau 2002).
        """
        needed, lower = self._differences_above(positions)
        rows = np.searchsorted(needed, positions)
        variances = self.mendelian_variance[needed, None]
        among = np.empty((len(rows), len(rows)))
        for part, shares in _genes_of(rows, lower):
            among[part] = spsolve_triangular(lower, variances * shares, unit_diagonal=True)[rows].T
        return among

    def shares_of_genes(self, ancestors: np.ndarray, descendants: np.ndarray) -> np.ndarray:
        """The share of each descendant's genes that came through each ancestor, or 1 for itself."""
        needed, lower = self._differences_above(np.concatenate([ancestors, descendants]))
        found = np.empty((len(ancestors), len(descendants)))
        for part, shares in _genes_of(np.searchsorted(needed, descendants), lower):
            found[:, part] = shares[np.searchsorted(needed, ancestors)]
        return found

    def _differences_above(self, positions: np.ndarray) -> tuple[np.ndarray, sp.csc_array]:
        """The positions of some animals and of their ancestors, and I − P among them."""
        needed = np.flatnonzero(self.with_ancestors(positions))
        lower = sp.csc_array(sp.csr_array(self._differences())[needed][:, needed])
        lower.indices, lower.indptr = sp.safely_cast_index_arrays(lower, np.intc)
        return needed, lower

    def with_ancestors(self, animals: np.ndarray) -> np.ndarray:
        """A mask of the animals at some positions, and of all their ancestors."""
        found = np.zeros(len(self), bool)
        while True:
            animals = np.unique(animals[(animals >= 0) & ~found[animals]])
            if not len(animals):
                return found
            found[animals] = True
            animals = self.parents[:, animals]

    def parent_ids(self) -> np.ndarray:
        """The ids of sires and dams, with "" where unknown, (2, animals)."""
        return np.append(self.ids, "")[self.parents]

    def parents_of(self, ids: np.ndarray) -> np.ndarray:
        """The sire and dam of each id, with "" where it or its parent is unknown, (2, ids)."""
        unknown = np.full((2, 1), "", object)
        return np.hstack([self.parent_ids(), unknown])[:, self.find(ids)]

    def with_founders(self, ids: np.ndarray, dam_of: np.ndarray | None = None) -> "Pedigree":
        """The pedigree with new founders in front.

        `dam_of` gives each of them an animal without a dam, whose dam it becomes, or else −1.
        """
        if not len(ids):
            return self
        parents = np.where(self.parents >= 0, self.parents + len(ids), -1)
        dam_of = np.full(len(ids), -1) if dam_of is None else dam_of
        mothers = np.flatnonzero(dam_of >= 0)
        young = dam_of[mothers]
        parents[1, young] = mothers
        unknown = np.full((2, len(ids)), -1)
        parents = np.hstack([unknown, parents])
        groups = self.groups
        if groups:  # A dam comes from the group that she was unknown in.
            of_parents = np.hstack([unknown, groups.of_parents])
            of_parents[:, mothers] = groups.of_parents[1, young]
            groups = replace(groups, of_parents=np.where(parents >= 0, -1, of_parents))
        selfing = None if self.selfing is None else np.append(np.ones(len(ids)), self.selfing)
        ids = np.concatenate([ids, self.ids])
        generation = generations(parents)
        return replace(
            self, ids=ids, parents=parents, generation=generation, groups=groups, selfing=selfing
        )

    def frame(self) -> pd.DataFrame:
        """The pedigree as a table with the columns animal, sire, dam and inbreeding."""
        sire, dam = self.parent_ids()
        return pd.DataFrame(
            {"animal": self.ids, "sire": sire, "dam": dam, "inbreeding": self.inbreeding}
        )


def _genes_of(animals: np.ndarray, lower: sp.csc_array) -> Iterator[tuple[slice, np.ndarray]]:
    """The columns of (I − P)⁻ᵀ for some animals, a slice of them at a time. `lower` is I − P."""
    width = max(_ENTRIES_AT_ONCE // max(lower.shape[0], 1), 1)
    for start in range(0, len(animals), width):
        part = slice(start, start + width)
        chosen = animals[part]
        columns = np.zeros((lower.shape[0], len(chosen)), order="F")
        columns[chosen, np.arange(len(chosen))] = 1
        yield part, spsolve_triangular(lower.T, columns, lower=False, unit_diagonal=True)


def unrelated(ids: np.ndarray) -> Pedigree:
    return Pedigree(ids, np.full((2, len(ids)), -1), np.zeros(len(ids), int))


def generations(parents: np.ndarray) -> np.ndarray:
    """Each animal's generation, for any order of animals. It is −1 in and below a loop."""
    waiting = (parents >= 0).sum(axis=0)
    offspring = sp.csr_array(parent_matrix(parents, (parents >= 0).astype(int)).T)
    generation = np.full(len(waiting), -1)
    ready = np.flatnonzero(waiting == 0)
    number = 0
    while len(ready):
        generation[ready] = number
        born = offspring[ready]
        np.subtract.at(waiting, born.indices, born.data)
        ready = np.unique(born.indices[waiting[born.indices] == 0])
        number += 1
    return generation
