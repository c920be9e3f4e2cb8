"""A term's relationships with their labels, and what all sources of dense ones share."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.modelling.components.relationships import Additive, Unrelated
from pedigibbs.modelling.model.relationship import Relationship
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import SHARES, Pedigree

MARKER_DRAWS = 256
_RIDGE = 1e-6
"""What is added to the diagonal of a singular matrix, as a share of its mean."""
_CLEARLY_NEGATIVE = 0.01
"""An eigenvalue below 0 by this share of the mean diagonal is more than rounding explains."""


@dataclass(frozen=True)
class Markers(ABC):
    """Genotypes, and the way from the genetic term's effects back to those of the markers.

    The genotyped animals have the relationships `weight` G + `base` + `blend` A₂₂, where GBLUP has
    the identity for A₂₂. So each one's value is Za + b + a polygenic part, with Z its centred
    dosages, a ~ N(0, `weight` / 2Σpq) the marker effects, and b ~ N(0, `base`).

    Attributes:
        levels: The term's levels that tell of a and b.
        rank, share: The components that stand for G, and the share of its variance that they keep.
    """

    genotypes: Genotypes
    levels: np.ndarray
    weight: float
    base: float
    blend: float
    rank: int
    share: float

    @abstractmethod
    def effects(self, values: np.ndarray) -> np.ndarray:
        """The mean marker effects and base, (rows, markers + 1), given effects on the `levels`."""

    @abstractmethod
    def draws(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw marker effects and base, given effects on the `levels` whose variance is 1."""

    @abstractmethod
    def polygenic(self, values: np.ndarray) -> np.ndarray | None:
        """Each level's polygenic part, from rows of effects on all levels. GBLUP has none."""

    @property
    def kept_draws(self) -> int:
        """How many draws of the `levels` a run keeps."""
        return MARKER_DRAWS

    def realigned(self, values: np.ndarray) -> np.ndarray:
        """Effects on all levels, corrected for having been summed in an earlier process."""
        return values

    def deviations(self) -> np.ndarray:
        """The prior standard deviations of the marker effects, and then of the base."""
        each = self.weight / self.genotypes.divisor
        return np.sqrt(np.append(np.full(len(self.genotypes.markers), each), self.base))


@dataclass(frozen=True)
class Related:
    """A term's relationship, the labels of its levels, and its `source` unless that is a pedigree.

    The first levels are genetic `groups`, if there are any. `constants` has the name and the value
    of each parameter that it was made with.
    """

    relationship: Relationship
    levels: np.ndarray
    source: str = ""
    markers: Markers | None = None
    groups: int = 0
    constants: tuple[tuple[str, float], ...] = ()


def additive(pedigree: Pedigree) -> Related:
    """A pedigree's relationships and labels. Any genetic groups are levels before the animals."""
    relationship = with_groups(pedigree)
    if groups := pedigree.groups:
        levels = np.concatenate([groups.names, pedigree.ids])
        return Related(relationship, levels, groups=len(groups.names))
    if not pedigree.shares.any():
        return Related(Unrelated(relationship.weights), pedigree.ids)
    return Related(relationship, pedigree.ids)


def without_groups(pedigree: Pedigree) -> Additive:
    """The additive relationships among a pedigree's animals alone."""
    weights = pedigree.mendelian_variance**-0.5
    return Additive(np.maximum(pedigree.parents, 0), pedigree.shares, weights)


def with_groups(pedigree: Pedigree) -> Additive:
    """The additive relationships among a pedigree's genetic groups, if any, and its animals."""
    animals = without_groups(pedigree)
    if (groups := pedigree.groups) is None:
        return animals
    count = len(groups.names)
    parents = np.where(pedigree.parents >= 0, pedigree.parents + count, groups.of_parents)
    shares = np.array(SHARES[pedigree.rule])[:, None] * (parents >= 0)
    in_front = ((0, 0), (count, 0))
    return Additive(
        np.pad(np.maximum(parents, 0), in_front),
        np.pad(shares, in_front),
        np.concatenate([np.full(count, float(groups.random)), animals.weights]),
    )


def with_strangers(
    ids: np.ndarray,
    recorded: np.ndarray,
    name: str,
    notes: list[str],
    dropped: Collection[str] = (),
) -> np.ndarray:
    """The ids of a matrix, and then those recorded that it lacks, some of which were `dropped`."""
    lacking = recorded[~pd.Index(recorded, dtype=object).isin(ids)]
    if dropped:
        count = counted(len(dropped), "recorded animal")
        notes.append(Note(f"{name}: without genotypes, the {count} dropped are unrelated to all."))
    strangers = [label for label in lacking[~is_stand_in(lacking)] if label not in dropped]
    if strangers:
        total = int((~is_stand_in(recorded)).sum())
        share = f"{len(strangers):,} of the {total:,} recorded ids"
        fault = f"{name}: {share} are not in it ({listing(strangers)})."
        if len(strangers) > total / 2:
            advice = "Write them alike, or subset the records."
            raise InputError(f"{fault} Its ids look like {listing(ids[:3])}. {advice}")
        notes.append(
            f"{fault} They count as unrelated to all others. Add them, or subset the records."
        )
    return np.concatenate([ids, lacking])


def padded(matrix: np.ndarray, size: int) -> np.ndarray:
    """A copy with further levels, which are unrelated and have the mean variance."""
    padded = np.pad(matrix, (0, size - len(matrix)))
    further = np.arange(len(matrix), size)
    padded[further, further] = matrix.diagonal().mean()
    return padded


def lower_root(matrix: np.ndarray, name: str, notes: list[str] | None = None) -> np.ndarray:
    """The lower root, after adding to the diagonal whatever a singular matrix needs."""
    diagonal = np.diag_indices(len(matrix))
    typical = matrix.diagonal().mean()
    for ridge in (0, _RIDGE):
        matrix[diagonal] += ridge * typical
        root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=False)
        if not failed and root.diagonal().min() ** 2 > _RIDGE / 2 * typical:
            return root.T
    lowest = scipy.linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0]
    if not -lowest < _CLEARLY_NEGATIVE * typical:
        raise InputError(
            f"{name}: the matrix has an eigenvalue of {lowest:.3g}, so it cannot be a covariance. "
            "Check that it is no matrix of distances, and write it with more digits if it was "
            "rounded. Missing calls can do this to PLINK's and GCTA's: give data.genotypes instead."
        )
    if notes is not None:
        text = f"{name}: added {-lowest:.2g} to the diagonal, for a negative eigenvalue."
        notes.append(Note(text))
    matrix[diagonal] += _RIDGE * typical - lowest
    return np.linalg.cholesky(matrix)
