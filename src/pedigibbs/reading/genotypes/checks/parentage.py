"""Offspring whose markers cannot have come from the parents that the pedigree gives them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pedigibbs.errors import counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import Calls
from pedigibbs.reading.genotypes.checks.quality import Dropped, Reasons, count_apart
from pedigibbs.reading.genotypes.checks.sex_linkage import (
    HETEROZYGOUS,
    OPPOSING,
    chromosome_key,
    is_autosomal,
    sex_linked_region,
)
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_INBRED = 0.25
"""A line has under this share of the heterozygotes that random mating gives, as an F4 has."""


@dataclass(frozen=True)
class Families:
    """The genotyped offspring, and the samples of their sires and dams or −1, (2, offspring)."""

    offspring: np.ndarray
    parents: np.ndarray

    @staticmethod
    def of(dropped: Dropped, pedigree: Pedigree) -> "Families":
        """The families among the samples that are left. A maternal grandsire is no parent.

        Nor is a parent of the cross from which a line was selfed.
        """
        samples = dropped.samples_left()
        ids = pd.Index(dropped.ids[samples], dtype=object)
        named = pedigree.parents_of(dropped.ids[samples])
        positions = np.array([ids.get_indexer(pd.Index(side, dtype=object)) for side in named])
        if pedigree.rule != "sire_dam":
            positions[1] = -1
        kept = np.append(pedigree.heterozygosity_kept, 1)[pedigree.find(dropped.ids[samples])]
        positions[:, kept < 1] = -1
        return Families(samples, np.where(positions >= 0, samples[positions], -1))

    def pairs(self, chosen: np.ndarray) -> np.ndarray:
        """The samples of offspring and parent, (pairs, 2), for a mask in the shape of `parents`."""
        _, young = np.nonzero(chosen)
        return np.column_stack([self.offspring[young], self.parents[chosen]])

    def conflict_shares(self, calls: Calls, markers: np.ndarray) -> np.ndarray:
        """The share of conflicts with each parent, in the shape of `parents`.

        Half of an offspring's copies are the parent's. So a difference of over half the ploidy is a
        conflict, which in a diploid takes opposite homozygotes.
        """
        gap = 1 + (OPPOSING - 1) * 2 / calls.ploidy
        genotyped = self.parents >= 0
        conflicts, compared = count_apart(calls, self.pairs(genotyped), markers, gap)
        shares = np.zeros(self.parents.shape)
        shares[genotyped] = conflicts / np.maximum(compared, 1)
        return shares

    def reasons(self, ids: np.ndarray, shares: np.ndarray, limit: float) -> Reasons:
        """The offspring with a share of conflicts over the limit."""
        details: dict[int, list[str]] = {}
        for side, young in np.argwhere(shares > limit):
            parent = f"{('sire', 'dam')[side]} {ids[self.parents[side, young]]}"
            detail = f"{parent} at {shares[side, young]:.1%} of markers"
            details.setdefault(int(self.offspring[young]), []).append(detail)
        return {
            sample: f"conflict with a parent: {' and '.join(found)}"
            for sample, found in details.items()
        }


def parent_conflicts(dropped: Dropped, pedigree: Pedigree, notes: list[str]) -> Reasons:
    """Offspring that are too often homozygous for the allele that a parent lacks.

    preGSf90 drops the same. Conflicts that follow from selfing or from sex are no errors.
    """
    calls = dropped.calls
    limit = dropped.settings.max_conflicts
    families = Families.of(dropped, pedigree)
    markers = dropped.markers_left()
    markers = markers[is_autosomal(calls.markers, dropped.settings.sex_chromosomes)[markers]]
    notes += _absent_chromosomes(calls, dropped.settings.sex_chromosomes)
    shares = families.conflict_shares(calls, markers)
    if not (shares > limit).any() or calls.ploidy > 2:
        return families.reasons(dropped.ids, shares, limit)

    lines = _lines_of_crosses(calls, families, shares.max(axis=0) > limit, markers, limit)
    if lines.any():
        names = dropped.ids[families.offspring[lines]]
        text = (
            f"{calls.name}: kept {counted(len(names), 'line')} of inbred crosses, which need not "
            f"have an allele of each parent at every marker: {listing(names, 3)}."
        )
        notes.append(Note(text))
        shares[:, lines] = 0

    suspects = families.pairs(shares > limit)
    region = sex_linked_region(calls, suspects, markers, limit) if len(suspects) else None
    if region:
        text = (
            f"{calls.name}: offspring conflict with their parents only on {region.name}, as on a "
            "sex chromosome. Parents were checked by the other markers."
        )
        notes.append(Note(text))
        elsewhere = families.conflict_shares(calls, markers[~region.inside])
        shares = np.where(shares > limit, elsewhere, 0)

    notes += _suspect_parents(dropped, families, shares > limit)
    return families.reasons(dropped.ids, shares, limit)


def _absent_chromosomes(calls: Calls, sex_chromosomes: list[str]) -> Iterator[str]:
    present = {chromosome_key(marker.chromosome) for marker in calls.markers}
    if absent := [name for name in sex_chromosomes if chromosome_key(name) not in present]:
        yield (
            f"{calls.name}: no marker is on chromosome {listing(absent)} of "
            "genomic.sex_chromosomes. Correct the key, or give a format that has the markers' "
            "chromosomes, such as a .bed."
        )


def _lines_of_crosses(
    calls: Calls, families: Families, suspects: np.ndarray, markers: np.ndarray, limit: float
) -> np.ndarray:
    """Which `suspects` among the offspring may descend from their parents' cross by selfing.

    A doubled haploid or an F2 rightly lacks a parent's allele at many markers. It is wrong only if
    it has alleles that neither parent has, which cannot be seen unless both are genotyped.
    """
    inbred = np.zeros(len(calls.ids), bool)
    inbred[families.offspring] = _are_inbred(calls, families.offspring, markers)
    has_both = (families.parents >= 0).all(axis=0)
    of_inbred_parents = has_both & inbred[families.parents].all(axis=0)
    lines = suspects & (inbred[families.offspring] | of_inbred_parents)
    testable = lines & has_both
    if testable.any():
        trios = np.vstack([families.offspring[testable], families.parents[:, testable]])
        lines[testable] = _foreign_shares(calls, trios, markers) <= limit
    return lines


def _are_inbred(calls: Calls, samples: np.ndarray, markers: np.ndarray) -> np.ndarray:
    """Whether each sample has far fewer heterozygotes than Σ2pq, which random mating gives."""
    found = np.zeros(len(samples))
    expected = np.zeros(len(samples))
    for _, dosages in calls.blocks(samples, markers, "Looking for inbred lines"):
        present = ~np.isnan(dosages)
        frequencies = np.nansum(dosages, axis=0) / np.maximum(2 * present.sum(axis=0), 1)
        found += (np.abs(dosages - 1) < HETEROZYGOUS).sum(axis=1)
        expected += present @ (2 * frequencies * (1 - frequencies))
    return found < _INBRED * expected


def _foreign_shares(calls: Calls, trios: np.ndarray, markers: np.ndarray) -> np.ndarray:
    """For offspring, sire and dam, (3, trios), the share of markers with an allele of neither."""
    foreign = np.zeros(trios.shape[1])
    compared = np.zeros(trios.shape[1])
    for _, dosages in calls.blocks(trios.ravel(), markers, "Comparing lines with their parents"):
        young, sires, dams = np.split(np.rint(dosages), 3)
        called = ~np.isnan(young + sires + dams)
        alike_homozygotes = (sires == dams) & (sires != 1)
        foreign += (called & alike_homozygotes & (young != sires)).sum(axis=1)
        compared += called.sum(axis=1)
    return foreign / np.maximum(compared, 1)


def _suspect_parents(dropped: Dropped, families: Families, wrong: np.ndarray) -> Iterator[str]:
    """A warning of parents with whom most of their offspring conflict."""
    conflicts = np.bincount(families.parents[wrong], minlength=len(dropped.ids))
    offspring = np.bincount(families.parents[families.parents >= 0], minlength=len(dropped.ids))
    if len(suspects := dropped.ids[(conflicts > 1) & (2 * conflicts > offspring)]):
        yield (
            f"{dropped.calls.name}: most genotyped offspring of {listing(suspects)} conflict with "
            "that parent. If its own sample is the wrong one, remove it from the file. If they are "
            "later generations of its cross, set genomic.max_conflicts = 1."
        )
