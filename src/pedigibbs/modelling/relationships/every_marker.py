"""The genetic term of a mixture, whose parts are all markers and no principal components."""

from dataclasses import dataclass

import numpy as np

from pedigibbs.errors import InputError, counted
from pedigibbs.modelling.components.mixtures.dosages import BASE, BLOCK, MARKER, STEPS, Dosages
from pedigibbs.modelling.components.mixtures.space import EveryMarker
from pedigibbs.modelling.components.relationships import Additive, MarkerSpace
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.genomic_dense import source_of
from pedigibbs.modelling.relationships.genomic_parts import Blend, beside_markers, with_hidden_parts
from pedigibbs.modelling.relationships.imputation import Imputation
from pedigibbs.modelling.relationships.related import Markers, Related
from pedigibbs.numerics.large_dense import aligned_zeros
from pedigibbs.numerics.trees import AsStored
from pedigibbs.reading.config import Config
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_LARGEST_CODE = 127
_OVERHEAD_BYTES = 1.5e9
_COPIES = 2
"""Of the dosages: on the host, and where the chains run."""
_KEPT_VALUES = 2e7
_KEPT_DRAWS = (256, 1000)


@dataclass(frozen=True)
class SampledMarkers(Markers):
    """The marker effects and the base are levels of the term. `dosages` has them in that order."""

    space: EveryMarker
    is_single_step: bool

    @property
    def kept_draws(self) -> int:
        return int(np.clip(_KEPT_VALUES / len(self.levels), *_KEPT_DRAWS))

    def effects(self, values: np.ndarray) -> np.ndarray:
        return values * self.deviations()

    def draws(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.effects(values)

    def polygenic(self, values: np.ndarray) -> np.ndarray | None:
        if not self.is_single_step:
            return None
        return values @ beside_markers(self.space, np.arange(0)).T


def refuse_too_many_dosages(name: str, animals: int, markers: int, memory: float) -> None:
    """Refuse a mixture whose dosages, with those imputed for a pedigree, would not fit."""
    if (needed := _OVERHEAD_BYTES + _COPIES * animals * markers) > memory:
        raise InputError(
            f"{name}: a mixture of {counted(markers, 'marker')} on {counted(animals, 'animal')} "
            f"would need about {needed / 1e9:,.1f} GB, and {memory / 1e9:,.1f} GB may be used. "
            "Use fewer markers, or leave out old animals of the pedigree."
        )


def with_every_marker(
    config: Config, records: Records, genotypes: Genotypes, pedigree: Pedigree
) -> Related:
    """Without a pedigree nothing is blended in, since no matrix has to be inverted."""
    single_step = records.pedigree_file is not None
    settings = config.genomic if single_step else config.genomic.model_copy(update={"blend": 0.0})
    blend = Blend.of(settings, genotypes, pedigree, single_step)
    polygenic, variances = blend.polygenic, blend.polygenic_variances
    if not single_step:
        none = np.zeros((2, 0))
        polygenic, variances = Additive(none.astype(int), none, np.zeros(0)), np.zeros(0)
    dosages = _dosages(genotypes, blend.imputation, blend.weight, blend.base)
    counts = np.ones(len(pedigree))
    others = blend.imputation.others
    space = EveryMarker.from_space(
        MarkerSpace.of(polygenic, variances, others, blend.error_root, dosages, counts)
    )
    markers = SampledMarkers(
        genotypes=genotypes,
        levels=space.levels["components"][: len(genotypes.markers) + 1],
        weight=blend.weight,
        base=blend.base,
        blend=settings.blend,
        rank=len(genotypes.markers),
        share=1.0,
        space=space,
        is_single_step=single_step,
    )
    source = source_of(genotypes, single_step).replace("GBLUP", "a mixture")
    return with_hidden_parts(space, pedigree, source, markers)


def _dosages(genotypes: Genotypes, imputation: Imputation, weight: float, base: float) -> Dosages:
    """Every animal's codes. An ungenotyped one's are filled in from its relatives'."""
    count, animals = len(genotypes.markers), imputation.size
    rows = -(-(count + 1) // BLOCK) * BLOCK
    codes = aligned_zeros((rows, animals), np.dtype(np.int8))
    steps_a_copy = 2 * STEPS / genotypes.calls.ploidy
    centres = np.append(STEPS * (2 * genotypes.frequencies - 1), 0)
    scale = np.sqrt(weight / genotypes.divisor) / steps_a_copy

    def fill(part: slice, centred: np.ndarray) -> None:
        whole = centred
        if not np.array_equal(imputation.genotyped, np.arange(animals)):
            whole = np.empty((animals, centred.shape[1]), np.float32)
            imputation.fill(centred, whole)
        shifted = whole.T + centres[part, None].astype(np.float32)
        codes[part] = np.rint(shifted).clip(-_LARGEST_CODE, _LARGEST_CODE)

    for part, centred in genotypes.blocks(np.float32):
        fill(part, centred * np.float32(steps_a_copy))
    fill(slice(count, count + 1), np.full((len(genotypes.ids), 1), STEPS, np.float32))
    scales = np.append(np.full(count, scale), np.sqrt(base) / STEPS)
    kinds = np.append(np.full(count, MARKER), BASE * (base > 0))

    def in_blocks(values: np.ndarray) -> np.ndarray:
        return np.pad(values, (0, rows - len(values))).reshape(-1, BLOCK)

    stored = AsStored(codes.reshape(-1, BLOCK, animals))
    return Dosages(stored, in_blocks(centres), in_blocks(scales), in_blocks(kinds))
