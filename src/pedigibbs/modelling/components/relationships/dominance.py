"""The relationships D of dominance deviations, which two animals share through both their genes.

Only an animal whose two genes differ by descent has such a deviation, so D has 1 − F on its
diagonal. With Γ the chance that two genes are copies of one, animals with the genes a, b and a′, b′
have

    C = Γ[a, a′] Γ[b, b′] + Γ[a, b′] Γ[b, a′].

Without inbreeding that is exact, and is Cockerham's (1954) formula. With it, rows and columns are
scaled to the diagonal 1 − F. Selfing is exact: half the offspring have their parent's two genes, so
their deviation is half the parent's, plus a part of their own.

From markers, D = WW′ / Σ(2pq)², where W codes 2, 1 and 0 copies as −2q², 2pq and −2p² (Vitezica et
al. 2013).
"""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from pedigibbs.modelling.model.assumptions import Assumption, Evidence
from pedigibbs.modelling.model.relationship import OfAnimals
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import Pedigree
from pedigibbs.registry import Keys

_LEAST_VARIANCE = 1e-3
"""A fully inbred line has this much, which keeps D invertible."""
_NOTABLE_INBREEDING = 0.05


def _unfitted_inbreeding(evidence: Evidence) -> Iterator[str]:
    inbreeding = evidence.inbreeding
    if inbreeding.std() > _NOTABLE_INBREEDING and not evidence.fits_inbreeding:
        column = evidence.settings.column or evidence.name
        yield (
            f"relationships.{evidence.name}: inbreeding ranges from {inbreeding.min():.2g} to "
            f"{inbreeding.max():.2g}, and dominance usually shifts the mean with it. Add "
            f'"inbreeding({column})" to `covariates`, or that shift counts as variance.'
        )


def _homozygous_lines(evidence: Evidence) -> Iterator[str]:
    if evidence.inbreeding.min() > 1 - _NOTABLE_INBREEDING:
        yield (
            f"relationships.{evidence.name}: all recorded lines are nearly homozygous, so they "
            "show no dominance. Drop the term."
        )


class Dominance(OfAnimals):
    """Dominance relationships. Full sibs are related by ¼, and double first cousins by 1/16."""

    title: ClassVar[str] = "dominance"
    keys: ClassVar[Keys] = Keys(optional=("column",))
    assumes: ClassVar[tuple[Assumption, ...]] = (
        Assumption("Any inbreeding depression is fitted.", _unfitted_inbreeding),
        Assumption("Some recorded animals are heterozygous.", _homozygous_lines),
    )

    @staticmethod
    def from_pedigree(pedigree: Pedigree, animals: np.ndarray) -> np.ndarray:
        sires, dams = pedigree.parents
        is_selfed = (sires == dams) & (sires >= 0)
        needed = np.unique(animals)
        while len(more := np.setdiff1d(sires[needed[is_selfed[needed]]], needed)):
            needed = np.union1d(needed, more)
        kept = pedigree.heterozygosity_kept[needed]
        variances = 1 - pedigree.inbreeding[needed]

        matrix = _of_genes(pedigree, needed)
        scales = np.sqrt(kept * variances / matrix.diagonal()) * ~is_selfed[needed]
        matrix *= scales
        matrix *= scales[:, None]
        np.fill_diagonal(matrix, variances)
        for at in np.flatnonzero(is_selfed[needed]):  # Parents come before their offspring.
            row = kept[at] / 2 * matrix[np.searchsorted(needed, sires[needed[at]])]
            matrix[at], matrix[:, at] = row, row
            matrix[at, at] = variances[at]
        np.fill_diagonal(matrix, np.maximum(variances, _LEAST_VARIANCE))
        places = np.searchsorted(needed, animals)
        return matrix[np.ix_(places, places)]

    @staticmethod
    def from_markers(genotypes: Genotypes, animals: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(animals), len(animals)))
        heterozygosity = 2 * genotypes.frequencies * (1 - genotypes.frequencies)
        for part, dosages in genotypes.dosages(animals):
            frequencies = genotypes.frequencies[part]
            # This passes through the three codes, and so also serves imputed dosages.
            heterozygous = 1 - np.abs(dosages - 1)
            codes = heterozygous - (1 - 2 * frequencies) * dosages - 2 * frequencies**2
            codes = np.nan_to_num(codes)
            matrix += codes @ codes.T
        return matrix / (heterozygosity @ heterozygosity)


def _of_genes(pedigree: Pedigree, animals: np.ndarray) -> np.ndarray:
    """The chance C that two of some animals share both their genes by descent.

    Γ of two genes is half the relationship of the parents that gave them. To that comes the
    Mendelian sampling of either gene, as far as the other's parent descends from its carrier.
    """
    parents = pedigree.parents[:, animals]
    known = np.unique(parents[parents >= 0])
    # An unknown parent takes the last row or column, which is all zeros.
    kinships = np.pad(pedigree.relationship_among(known), (0, 1)) / 2
    descent = np.pad(pedigree.shares_of_genes(animals, known), ((0, 0), (0, 1))) / 2
    sires, dams = np.where(parents >= 0, np.searchsorted(known, parents), -1)

    def alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Γ between each animal's gene from one parent, and each one's from one parent."""
        chances = kinships[np.ix_(first, second)]
        chances += (1 - kinships[first, first])[:, None] * descent[:, second]
        chances += (1 - kinships[second, second]) * descent[:, first].T
        if first is second:
            np.fill_diagonal(chances, 1)
        return chances

    matrix = alike(sires, sires) * alike(dams, dams)
    across = alike(sires, dams)
    return matrix + across * across.T
