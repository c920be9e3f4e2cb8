"""Which relationships each term has, and those from the user's matrices."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.sparse as sp

from pedigibbs.errors import InputError, SettingError, suggestion
from pedigibbs.machine.memory import usable_memory
from pedigibbs.modelling.components.relationships import Dense, SparseInverse
from pedigibbs.modelling.components.relationships.of_levels import ByMarkers, Product
from pedigibbs.modelling.components.relationships.sparse_inverse import SPARSE_SHARE
from pedigibbs.modelling.conventions import Conventions
from pedigibbs.modelling.model.component import Subject
from pedigibbs.modelling.model.relationship import OfAnimals, Parametric
from pedigibbs.modelling.priors import is_of_markers
from pedigibbs.modelling.records.columns import id_columns
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.genomic import from_genotypes
from pedigibbs.modelling.relationships.matrix_checks import check_dense, check_sparse
from pedigibbs.modelling.relationships.of_animals import AnimalTerm
from pedigibbs.modelling.relationships.of_columns import as_product, by_markers
from pedigibbs.modelling.relationships.phylogeny import from_tree
from pedigibbs.modelling.relationships.related import (
    Markers,
    Related,
    additive,
    lower_root,
    padded,
    with_strangers,
)
from pedigibbs.reading.config import Config, RelationshipFile
from pedigibbs.reading.genotypes.genotypes import refuse_huge_relationship
from pedigibbs.reading.matrices.reading import read_relationship
from pedigibbs.reading.matrices.trees import is_tree
from pedigibbs.reading.pedigrees.pedigree import Pedigree, unrelated
from pedigibbs.registry import RELATIONSHIPS


def refuse_unrelated_animals(config: Config) -> None:
    """Refuse an animal model that has nothing to relate its animals by."""
    if not {"pedigree", "genotypes", "relationships.genetic"} & set(config.sources()):
        for name, trait in config.traits.items():
            if trait.direct:
                needs = "data.pedigree, data.genotypes or a matrix under [relationships.genetic]"
                raise SettingError(("traits", name, "direct"), f"an animal model needs {needs}.")


def relate(
    config: Config, records: Records, conventions: Conventions, notes: list[str]
) -> tuple[dict[str, Related], Pedigree | None]:
    """The related terms, under "genetic" or a random column, and the genetic levels' pedigree."""
    _refuse_clashes(config, records)
    related = {}
    of_animals = {}
    for name, table in config.relationships.items():
        recorded = _recorded(config, records, name)
        kind = RELATIONSHIPS[table.kind] if table.kind else None
        if is_tree(table.file):
            related[name] = from_tree(table, f"relationships.{name}", recorded, notes)
        elif kind is None:
            related[name] = _from_matrix(config, name, recorded, conventions, notes)
        elif kind is ByMarkers:
            related[name] = by_markers(config, name, records, recorded, notes)
        elif issubclass(kind, OfAnimals):
            of_animals[name] = recorded
        elif issubclass(kind, Parametric):
            related[name] = _parametric(name, table, recorded)

    pedigree = records.pedigree
    if pedigree and config.data.genotypes is not None:
        related["genetic"], pedigree = from_genotypes(config, records, conventions, notes)
    elif "genetic" in related:
        pedigree = unrelated(related["genetic"].levels)
    elif pedigree:
        related["genetic"] = additive(pedigree)
    markers = related["genetic"].markers if pedigree else None
    for name, recorded in of_animals.items():
        term = _animal_term(config, name, recorded, records, markers)
        related[name] = conventions.relate_animals(term)
    for name in _of_kind(config, Product):
        related[name] = as_product(config, name, records, related, notes)
    return related, pedigree


def _of_kind(config: Config, kind: type) -> list[str]:
    tables = config.relationships.items()
    return [name for name, table in tables if table.kind and RELATIONSHIPS[table.kind] is kind]


def _animal_term(
    config: Config, name: str, recorded: np.ndarray, records: Records, markers: Markers | None
) -> AnimalTerm:
    key = f"relationships.{name}"
    kind = RELATIONSHIPS[str(config.relationships[name].kind)]
    file = records.pedigree_file
    pedigree = file.pedigree if file and file.pedigree.rule == "sire_dam" else None
    if not (markers or pedigree):
        cause = f"{kind.title} needs data.genotypes, or a data.pedigree of sires and dams."
        raise SettingError(("relationships", name, "kind"), cause)
    refuse_huge_relationship(key, len(recorded), usable_memory(config.sampler.memory_gb))
    genotypes = markers.genotypes if markers else None
    if genotypes and genotypes.calls.ploidy > 2:
        raise SettingError(("relationships", name, "kind"), f"{kind.title} is of diploids only.")
    blend = config.genomic.blend
    return AnimalTerm(kind, key, recorded, pedigree, genotypes, blend, records.table.notes)


def _parametric(name: str, table: RelationshipFile, recorded: np.ndarray) -> Related:
    """A term's relationships of a kind with parameters. Held ones give one sparse matrix."""
    kind: type[Parametric] = RELATIONSHIPS[str(table.kind)]
    levels = kind.all_levels(name, table, recorded)
    sampled = kind.from_levels(table, levels)
    if not getattr(table, kind.held_by, None):
        return Related(sampled, levels, kind.describe(table))
    named = sampled.named({"position": np.asarray(sampled.position)}, Subject(name))
    constants = tuple((parameter, float(value)) for parameter, value in named.items())
    held = SparseInverse.of(sampled.inverse())
    return Related(held, levels, kind.describe(table), constants=constants)


def _refuse_clashes(config: Config, records: Records) -> None:
    known = ["genetic"] if records.pedigree else []
    known += [column for trait in config.traits.values() for column in trait.random]
    for name in config.relationships:
        if name not in known:
            raise SettingError(
                ("relationships", name), f"no trait has this effect. {suggestion(name, known)}"
            )
    genetic = config.relationships.get("genetic")
    if genetic and genetic.kind and RELATIONSHIPS[genetic.kind].makes_levels:
        raise SettingError(
            ("relationships", "genetic"),
            f"the genetic term cannot be {RELATIONSHIPS[genetic.kind].title}. Give that a name of "
            "its own, both here and in the trait's `random`.",
        )
    genotyped = config.data.genotypes is not None
    if genotyped and "genetic" in config.relationships:
        raise SettingError(
            ("relationships", "genetic"), "give this matrix or data.genotypes, not both."
        )
    if is_of_markers(config.priors.genetic) and not genotyped:
        raise SettingError(
            ("priors", "genetic"), "a mixture of marker effects needs data.genotypes."
        )
    of_columns = [config.relationships[name] for name in _of_kind(config, ByMarkers)]
    if genotyped and not records.pedigree and all(one.genotypes is not None for one in of_columns):
        raise SettingError(
            ("data", "genotypes"), "no trait has a genetic effect. Name its column as `direct`."
        )
    if config.genetic_groups and "genetic" in config.relationships:
        raise SettingError(
            ("genetic_groups",),
            "these cannot be used with a genetic matrix. Make origin a fixed factor.",
        )


def _recorded(config: Config, records: Records, name: str) -> np.ndarray:
    """The levels that the records name for a term."""
    named = []
    for index, trait in enumerate(config.traits.values()):
        columns, seen = records.of_trait(index).labels, records.predicted[index]
        sources = trait.genetic.values() if name == "genetic" else {name} & set(trait.random)
        for source in sources:
            named += [columns[column][seen] for column in id_columns(source, config.members)]
    labels = pd.unique(np.concatenate(named))
    return labels[labels != ""]


def _from_matrix(
    config: Config, name: str, recorded: np.ndarray, conventions: Conventions, notes: list[str]
) -> Related:
    settings = config.relationships[name]
    key = f"relationships.{name}"
    memory = usable_memory(config.sampler.memory_gb)
    ids, matrix = read_relationship(
        settings,
        key,
        recorded,
        notes,
        use_id_file=conventions.reads_id_files,
        check_size=lambda size: refuse_huge_relationship(key, size, memory),
    )
    levels = with_strangers(ids, recorded, key, notes)
    no_inverse = InputError(
        f"{key}: with inverse = true the matrix must be positive definite, and it is not."
    )
    most_entries = SPARSE_SHARE * len(ids) ** 2
    if settings.inverse and isinstance(matrix, sp.csr_array) and matrix.nnz < most_entries:
        strangers = sp.eye_array(len(levels) - len(ids))
        sparse = SparseInverse.of(sp.csr_array(sp.block_diag([matrix, strangers])))
        if not sparse.is_positive_definite():
            raise no_inverse
        notes += check_sparse(key, sparse, len(ids))
        return Related(sparse, levels, "a sparse inverse")
    refuse_huge_relationship(key, len(levels), memory)
    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    if settings.inverse:
        try:
            dense = scipy.linalg.cho_solve(scipy.linalg.cho_factor(dense), np.eye(len(dense)))
        except np.linalg.LinAlgError:
            raise no_inverse from None
    whole = padded(dense, len(levels))
    if by_families := SparseInverse.of_families(whole):
        notes += check_sparse(key, by_families, len(ids))
        return Related(by_families, levels, "a matrix")
    factored = Dense.of(lower_root(whole, key, notes))
    notes += check_dense(key, dense, factored)
    return Related(factored, levels, "a matrix")
