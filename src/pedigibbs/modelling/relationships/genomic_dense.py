"""GBLUP and single-step with a dense matrix of the genotyped animals."""

from dataclasses import dataclass

import numpy as np

from pedigibbs.errors import counted
from pedigibbs.modelling.components.relationships import Dense, SingleStep
from pedigibbs.modelling.relationships.related import Markers, Related, additive, lower_root, padded
from pedigibbs.reading.config import Genomic
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import Pedigree


@dataclass(frozen=True)
class SolvedBack(Markers):
    """Marker effects a, from the genotyped animals' values u and `blended` relationships G*:

        E[a | u] = weight Z′G*⁻¹u / 2Σpq        (Strandén and Garrick 2009).

    `joint` has the relationships H of single-step, and is None in GBLUP.
    """

    blended: Dense
    joint: SingleStep | None

    def _solved(self, values: np.ndarray) -> np.ndarray:
        whitener = self.blended.whitener[: len(self.levels), : len(self.levels)]
        return values @ whitener.T @ whitener

    def effects(self, values: np.ndarray) -> np.ndarray:
        solved = self._solved(values).astype(values.dtype)
        sums = [solved @ block for _, block in self.genotypes.blocks(values.dtype)]
        return np.column_stack([*sums, solved.sum(axis=1)]) * self.deviations() ** 2

    def draws(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Effects from their prior, corrected for the gap between `values` and those they make."""
        drawn = rng.normal(size=(len(values), len(self.deviations()))) * self.deviations()
        drawn = drawn.astype(values.dtype)
        made = sum(drawn[:, part] @ block.T for part, block in self.genotypes.blocks(values.dtype))
        polygenic = rng.normal(size=values.shape)
        if self.joint:
            polygenic = self.joint.pedigree.simulate(rng, len(values))[self.levels].T
        made += drawn[:, -1:] + np.sqrt(self.blend) * polygenic
        return drawn + self.effects(values - made)

    def polygenic(self, values: np.ndarray) -> np.ndarray | None:
        """blend × AH⁻¹u, since the polygenic parts have the covariance blend × A with u."""
        if self.joint is None:
            return None
        spread = np.zeros((self.joint.size, len(values)))
        spread[self.levels] = self.joint.correction @ values[:, self.levels].T
        return self.blend * (values + self.joint.pedigree.times(spread).T)


def tuned(
    settings: Genomic, pedigree: tuple[float, float], genomic: tuple[float, float]
) -> tuple[float, float]:
    """The weight of G, and the base, from the mean diagonal and the mean of A₂₂ and of G.

    Tuning gives offset + slope G those of A₂₂.
    """
    slope, offset = 1.0, 0.0
    if settings.tune and genomic[0] > genomic[1]:
        slope = (pedigree[0] - pedigree[1]) / (genomic[0] - genomic[1])
        offset = pedigree[1] - slope * genomic[1]
    return (1 - settings.blend) * slope, (1 - settings.blend) * offset


def source_of(genotypes: Genotypes, single_step: bool) -> str:
    """Where the relationships came from, for `check` and the methods paragraph."""
    markers = counted(len(genotypes.markers), "marker")
    if not single_step:
        return f"GBLUP, from {markers}"
    return f"single-step, from {markers} on {counted(len(genotypes.ids), 'animal')}"


def dense_gblup(genotypes: Genotypes, settings: Genomic, levels: np.ndarray) -> Related:
    """(1 − blend) G + blend I. The genotyped animals are the first `levels`."""
    matrix = padded(genotypes.relationship(), len(levels))
    matrix *= 1 - settings.blend
    matrix[np.diag_indices(len(levels))] += settings.blend
    blended = Dense.of(lower_root(matrix, genotypes.calls.name))
    genotyped = np.arange(len(genotypes.ids))
    markers = _markers(genotypes, genotyped, settings, (1 - settings.blend, 0), blended, None)
    return Related(blended, levels, source_of(genotypes, single_step=False), markers)


def dense_single_step(genotypes: Genotypes, settings: Genomic, pedigree: Pedigree) -> Related:
    """H, in which weight G + base + blend A₂₂ stands for A₂₂."""
    levels = pedigree.find(genotypes.ids)
    genomic = genotypes.relationship()
    expected = pedigree.relationship_among(levels)
    means = ((matrix.diagonal().mean(), matrix.mean()) for matrix in (expected, genomic))
    weight, base = tuned(settings, *means)
    matrix = weight * genomic + base + settings.blend * expected
    blended = Dense.of(lower_root(matrix, genotypes.calls.name))
    of_pedigree = additive(pedigree).relationship
    relationship = SingleStep.of(of_pedigree, levels, expected, blended)
    markers = _markers(genotypes, levels, settings, (weight, base), blended, relationship)
    return Related(relationship, pedigree.ids, source_of(genotypes, single_step=True), markers)


def _markers(
    genotypes: Genotypes,
    levels: np.ndarray,
    settings: Genomic,
    tuning: tuple[float, float],
    blended: Dense,
    joint: SingleStep | None,
) -> SolvedBack:
    weight, base = tuning
    return SolvedBack(
        genotypes=genotypes,
        levels=levels,
        weight=weight,
        base=max(base, 0),
        blend=settings.blend,
        rank=min(len(levels), len(genotypes.markers)),
        share=1.0,
        blended=blended,
        joint=joint,
    )
