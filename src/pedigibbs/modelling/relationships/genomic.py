"""The genetic relationships of a model with genotypes, by one of two routes.

Few genotyped animals get a dense matrix, which every kernel and solver takes. Many get the space of
markers, which only the Gibbs kernel and BLUP do. So does a mixture.
"""

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError
from pedigibbs.machine.memory import usable_memory
from pedigibbs.modelling.conventions import Conventions
from pedigibbs.modelling.model.family import Family
from pedigibbs.modelling.model.features import Feature
from pedigibbs.modelling.priors import is_of_markers
from pedigibbs.modelling.records.animals import is_stand_in
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.every_marker import (
    refuse_too_many_dosages,
    with_every_marker,
)
from pedigibbs.modelling.relationships.genomic_dense import dense_gblup, dense_single_step
from pedigibbs.modelling.relationships.genomic_parts import in_marker_space, refuse_too_many
from pedigibbs.modelling.relationships.related import Related, with_strangers
from pedigibbs.reading.config import Config, Genomic
from pedigibbs.reading.genotypes.calls import Calls
from pedigibbs.reading.genotypes.checks.quality import summaries
from pedigibbs.reading.genotypes.genotypes import Genotypes, dense_bytes, refuse_huge_relationship
from pedigibbs.reading.pedigrees.pedigree import Pedigree, unrelated
from pedigibbs.registry import FAMILIES


def from_genotypes(
    config: Config, records: Records, conventions: Conventions, notes: list[str]
) -> tuple[Related, Pedigree]:
    """The genetic term's genomic relationships, and the pedigree of the animals that they cover."""
    assert records.pedigree
    settings = config.genomic
    ids = records.pedigree.ids
    parents = records.pedigree if records.pedigree_file else None
    memory_gb = config.sampler.memory_gb
    memory = usable_memory(memory_gb)
    if (is_mixture := is_of_markers(config.priors.genetic)) and _needs_a_matrix(config):
        cause = Feature.MEMBERS_OR_DISPERSION.refusal("a mixture of marker effects")
        raise SettingError(("priors", "genetic"), f"{cause}.")

    def check_size(calls: Calls) -> None:
        animals = len(set(calls.ids))
        if is_mixture:
            refuse_too_many_dosages(calls.name, max(animals, len(ids)), len(calls.markers), memory)
        elif _is_dense(config, animals, memory, conventions):
            refuse_huge_relationship(calls.name, animals, memory)
        else:
            refuse_too_many(settings, (animals, len(calls.markers)), max(animals, len(ids)), memory)

    columns = {trait.direct for trait in config.traits.values()} & set(records.subset.ids)
    named = [ids, *(records.subset.labels(str(column)) for column in sorted(columns, key=str))]
    known_ids = pd.unique(np.concatenate(named))  # Animals whose traits are missing count too.
    genotypes = conventions.read_genotypes(
        config.data,
        settings,
        known_ids[known_ids != ""],
        parents,
        notes,
        memory_gb=memory_gb,
        check_size=check_size,
    )
    if parents:
        pedigree = parents.with_founders(genotypes.ids[parents.find(genotypes.ids) < 0])
    else:
        pedigree = unrelated(_gblup_levels(genotypes, settings, ids, notes))
    if is_mixture:
        return with_every_marker(config, records, genotypes, pedigree), pedigree
    if not _is_dense(config, len(genotypes.ids), memory, conventions):
        return in_marker_space(config, records, genotypes, pedigree, notes), pedigree
    if parents:
        return dense_single_step(genotypes, settings, pedigree), pedigree
    return dense_gblup(genotypes, settings, pedigree.ids), pedigree


def _needs_a_matrix(config: Config) -> bool:
    """Whether the genetic term has members or a dispersion, which no space of markers takes."""
    traits = config.traits.values()
    columns = {column for trait in traits for column in trait.genetic.values()}
    has_members = not columns.isdisjoint(config.members)
    has_dispersion = not all(
        issubclass(FAMILIES[trait.family], Family) for trait in traits if trait.genetic
    )
    return has_members or has_dispersion


def _is_dense(config: Config, animals: int, memory: float, conventions: Conventions) -> bool:
    asked = config.genomic.rank != "auto" or config.genetic_groups is not None
    if asked and _needs_a_matrix(config):
        cause = Feature.MEMBERS_OR_DISPERSION.refusal("a `rank`, or genetic groups with genotypes,")
        raise SettingError(("genomic", "rank"), f"{cause}.")
    if asked:
        return False
    if _needs_a_matrix(config) or config.sampler.kernel not in ("auto", "gibbs"):
        return True
    return animals <= conventions.most_dense_genotypes and dense_bytes(animals) <= memory


def _gblup_levels(
    genotypes: Genotypes, settings: Genomic, recorded: np.ndarray, notes: list[str]
) -> np.ndarray:
    dropped = genotypes.dropped[genotypes.dropped["kind"] == "animal"]
    lost = dropped[dropped["name"].isin(recorded) & ~dropped["name"].isin(genotypes.ids)]
    _refuse_losing_most(genotypes, lost, recorded, settings)
    name = genotypes.calls.name
    return with_strangers(genotypes.ids, recorded, name, notes, dropped=set(lost["name"]))


def _refuse_losing_most(
    genotypes: Genotypes, lost: pd.DataFrame, recorded: np.ndarray, settings: Genomic
) -> None:
    """Refuse GBLUP if quality control is why most of the recorded animals have no genotypes."""
    real = recorded[~is_stand_in(recorded)]
    kept = int(pd.Index(real, dtype=object).isin(genotypes.ids).sum())
    if 2 * kept < len(real) <= 2 * (kept + lost["name"].nunique()):
        raise InputError(
            f"{genotypes.calls.name}: only {kept:,} of the {len(real):,} recorded animals keep "
            f"their genotypes. Quality control {' It '.join(summaries(lost, settings))} "
            "Mend their genotypes, change the limit, or subset the records."
        )
