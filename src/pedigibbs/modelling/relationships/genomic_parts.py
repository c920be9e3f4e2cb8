"""GBLUP and single-step in the space of markers. `marker_space.py` has the model."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from pedigibbs.errors import SettingError, counted
from pedigibbs.messages import Note
from pedigibbs.modelling.components.relationships import Additive, MarkerSpace
from pedigibbs.modelling.records.animals import STAND_IN
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.genomic_dense import source_of, tuned
from pedigibbs.modelling.relationships.imputation import Imputation
from pedigibbs.modelling.relationships.lower_rank import make_up
from pedigibbs.modelling.relationships.principal_components import (
    MarkerRows,
    basis_size,
    principal_components,
)
from pedigibbs.modelling.relationships.related import (
    Markers,
    Related,
    additive,
    with_groups,
    without_groups,
)
from pedigibbs.numerics.trees import AsStored
from pedigibbs.reading.config import Config, Genomic
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_AUTO_SHARE = 0.99
_MOST_AUTO_COMPONENTS = 8000
_MOST_AUTO_VALUES = 8e8
_MOST_EXACT_VALUES = 2e7
"""Up to so many animals × components, all are kept, and in double precision."""
_LEAST_VARIANCE = 1e-8
"""That of a part which has none, as under a blend of 0 or 1."""
_FAINTEST_COMPONENT = 1e-6
"""As a share of the first one's variance. The records say nothing of a fainter one."""
_OVERHEAD_BYTES = 1e9
_SAMPLED_ANIMALS = 2000


@dataclass(frozen=True)
class FromComponents(Markers):
    """Marker effects and base, as their prior deviations × `axes` diag(`stretches`) α.

    α has the components' effects.
    `beside_markers` takes all levels to the polygenic part of each. It is None in GBLUP.
    """

    axes: np.ndarray
    stretches: np.ndarray
    beside_markers: sp.csr_array | None
    space: MarkerSpace

    def effects(self, values: np.ndarray) -> np.ndarray:
        return (values * self.stretches).astype(self.axes.dtype) @ self.axes.T * self.deviations()

    def draws(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draws of the marker effects and base. Outside the components, they keep their prior."""
        drawn = rng.normal(size=(len(values), len(self.axes))).astype(self.axes.dtype)
        return drawn * self.deviations() + self.effects(values - drawn @ self.axes / self.stretches)

    def polygenic(self, values: np.ndarray) -> np.ndarray | None:
        return None if self.beside_markers is None else values @ self.beside_markers.T

    def realigned(self, values: np.ndarray) -> np.ndarray:
        """The effects, with those of the components moved to agree with those of the animals.

        Rounding decides the axes among components of nearly equal variance. So a run that resumes
        on another device or version has summed α along other axes, and u is not affected.
        """
        space = self.space
        gaps = (values.T - space.completed(values.T))[space.levels["animals"]]
        seen = space.spectrum > _FAINTEST_COMPONENT * space.spectrum.max()
        pulls = space.components.times(space.counts[:, None] * gaps)
        values = values.copy()
        values[:, self.levels[seen]] += (pulls[seen] / space.spectrum[seen, None]).T
        return values


@dataclass(frozen=True)
class Blend:
    """How markers and pedigree share the variance: `weight` G + `base`, p, and the errors ε."""

    weight: float
    base: float
    imputation: Imputation
    polygenic: Additive
    polygenic_variances: np.ndarray
    error_root: sp.csr_array

    @staticmethod
    def of(
        settings: Genomic, genotypes: Genotypes, pedigree: Pedigree, single_step: bool
    ) -> "Blend":
        genotyped = pedigree.find(genotypes.ids)
        diagonal = float(genotypes.diagonal.mean())
        weight, base = 1 - settings.blend, 0.0
        error_variance = weight * diagonal  # An animal without genotypes has the mean variance.
        if single_step:
            weight, base = tuned(settings, _pedigree_means(pedigree, genotyped), (diagonal, 0.0))
            error_variance = 1 - settings.blend
        imputation = Imputation(pedigree, genotyped)
        polygenic, variances = _polygenic(pedigree, max(settings.blend, _LEAST_VARIANCE))
        error_root = without_groups(pedigree).root()[:, imputation.others]
        error_root /= np.sqrt(max(error_variance, _LEAST_VARIANCE))
        return Blend(
            max(weight, _LEAST_VARIANCE), base, imputation, polygenic, variances, error_root
        )


def in_marker_space(
    config: Config, records: Records, genotypes: Genotypes, pedigree: Pedigree, notes: list[str]
) -> Related:
    """Relationships by the markers' principal components. In GBLUP all animals are founders."""
    settings = config.genomic
    single_step = records.pedigree_file is not None
    genotyped = pedigree.find(genotypes.ids)
    shape = len(genotyped), len(genotypes.markers) + 1
    most, share, dtype = _wanted(settings, shape, len(pedigree))

    blend = Blend.of(settings, genotypes, pedigree, single_step)
    weight, base, imputation, error_root = (
        blend.weight,
        blend.base,
        blend.imputation,
        blend.error_root,
    )
    counts = _record_counts(config, records, pedigree)
    scale = float(np.sqrt(weight / genotypes.divisor))
    rows = MarkerRows(genotypes, scale, np.sqrt(base), imputation, counts)
    found = principal_components(rows, most, share, dtype)

    with_errors = imputation.others
    stretches = np.ones(len(found.scores))
    if not found.complete:
        whole = weight * genotypes.diagonal + base
        stretches, remainders = make_up(found, genotyped, counts, whole)
        np.multiply(found.scores, stretches[:, None].astype(dtype), out=found.scores)
        error_root = sp.block_diag([error_root, sp.diags_array(remainders**-0.5)], "csr")
        with_errors = np.append(with_errors, genotyped)
    space = MarkerSpace.of(
        blend.polygenic,
        blend.polygenic_variances,
        with_errors,
        error_root,
        AsStored(found.scores),
        counts,
    )
    levels = space.levels
    markers = FromComponents(
        genotypes=genotypes,
        levels=levels["components"],
        weight=weight,
        base=base,
        blend=settings.blend,
        rank=len(levels["components"]),
        share=found.share,
        axes=found.axes,
        stretches=stretches,
        beside_markers=beside_markers(space, genotyped) if single_step else None,
        space=space,
    )
    source = source_of(genotypes, single_step)
    if not found.complete:
        count = counted(markers.rank, "principal component")
        extent = f"{count} with {found.share:.1%} of their variance"
        source += f", approximated by {extent}"
        text = f'The markers are approximated by {extent}. genomic.rank = "full" is exact.'
        notes.append(Note(text) if found.share >= _AUTO_SHARE else text)
    return with_hidden_parts(space, pedigree, source, markers)


def with_hidden_parts(
    space: MarkerSpace, pedigree: Pedigree, source: str, markers: Markers
) -> Related:
    """Label the groups and the animals. No user sees the other levels."""
    named = additive(pedigree)
    hidden = [f"{STAND_IN}part {number}" for number in range(space.size - len(named.levels))]
    labels = np.append(named.levels, np.array(hidden, object))
    return Related(space, labels, source, markers, named.groups)


def beside_markers(space: MarkerSpace, genotyped: np.ndarray) -> sp.csr_array:
    """The map from all levels to each one's polygenic part, with a genotyped animal's error."""
    levels = space.levels
    is_lost = np.isin(space.with_errors, genotyped)
    rows = [levels["groups"], levels["animals"], levels["animals"][space.with_errors[is_lost]]]
    columns = [levels["groups"], levels["polygenic"], levels["errors"][is_lost]]
    places = np.concatenate(rows), np.concatenate(columns)
    return sp.csr_array((np.ones(len(places[0])), places), (space.size, space.size))


def _wanted(
    settings: Genomic, shape: tuple[int, int], animals: int
) -> tuple[int, float | None, np.dtype]:
    """The most components, the share of variance that is enough, and their precision."""
    whole = min(shape)
    is_small = animals * whole <= _MOST_EXACT_VALUES
    rank = settings.rank
    dtype = np.dtype(float if is_small or rank == "full" else np.float32)
    if rank == "full" or (rank == "auto" and is_small):
        return whole, None, dtype
    if isinstance(rank, int):
        return min(rank, whole), None, dtype
    if isinstance(rank, float):
        return whole, rank, dtype
    return int(min(whole, _MOST_AUTO_COMPONENTS, _MOST_AUTO_VALUES / animals)), _AUTO_SHARE, dtype


def _bytes(shape: tuple[int, int], animals: int, most: int, dtype: np.dtype) -> float:
    """The most that is held at once, while the components are found or while chains run."""
    size = basis_size(shape, most)
    beside_scores = max(3 * size**2, shape[0] * size) + size**2
    finding = animals * size + beside_scores
    running = (2 * animals + shape[1]) * most
    return _OVERHEAD_BYTES + dtype.itemsize * max(finding, running)


def refuse_too_many(settings: Genomic, shape: tuple[int, int], animals: int, memory: float) -> None:
    """Refuse components that would not fit. `shape` has the genotyped animals and the markers."""
    most, _, dtype = _wanted(settings, shape, animals)
    if (needed := _bytes(shape, animals, most, dtype)) <= memory:
        return
    single = np.dtype(np.float32)
    ranks = range(100, most + 1, 100)
    fitting = [rank for rank in ranks if _bytes(shape, animals, rank, single) <= memory]
    advice = f"A rank of {max(fitting)} would fit." if fitting else "Use fewer markers or animals."
    raise SettingError(
        ("genomic", "rank"),
        f"{counted(most, 'component')} for {counted(animals, 'animal')} would need about "
        f"{needed / 1e9:,.1f} GB, and {memory / 1e9:,.1f} GB may be used. {advice}",
    )


def _pedigree_means(pedigree: Pedigree, genotyped: np.ndarray) -> tuple[float, float]:
    """The mean diagonal and the mean of A₂₂."""
    shares = np.zeros((len(pedigree), 1))
    shares[genotyped] = 1 / len(genotyped)
    mean = float((shares * without_groups(pedigree).times(shares)).sum())
    if not pedigree.ignore_inbreeding:
        return float(1 + pedigree.inbreeding[genotyped].mean()), mean
    some = genotyped[:: 1 + len(genotyped) // _SAMPLED_ANIMALS]
    return float(pedigree.relationship_among(some).diagonal().mean()), mean


def _polygenic(pedigree: Pedigree, blend: float) -> tuple[Additive, np.ndarray]:
    """The relationships of any groups and of p, and each animal's variance under them."""
    variances = blend * (1 + pedigree.inbreeding)
    whole = with_groups(pedigree)
    groups = whole.size - len(pedigree)
    is_animal = np.arange(whole.size) >= groups
    scaled = replace(whole, weights=whole.weights / np.where(is_animal, np.sqrt(blend), 1))
    for group in np.flatnonzero(whole.weights[:groups]).tolist():
        variances += whole.gene_shares(np.eye(1, whole.size, group)[0])[is_animal] ** 2
    return scaled, variances


def _record_counts(config: Config, records: Records, pedigree: Pedigree) -> np.ndarray:
    """For each animal, the most records, by weight, that it has through any genetic effect."""
    counts = np.zeros(len(pedigree))
    for index, trait in enumerate(config.traits.values()):
        columns, seen = records.of_trait(index), records.observed[index]
        weights = columns.numbers[trait.weights][seen] if trait.weights else np.ones(seen.sum())
        for column in trait.genetic.values():
            animals = pedigree.find(columns.labels[column][seen])
            known = animals >= 0
            through_column = np.bincount(
                animals[known], weights[known] / weights.mean(), len(pedigree)
            )
            counts = np.maximum(counts, through_column)
    return counts
