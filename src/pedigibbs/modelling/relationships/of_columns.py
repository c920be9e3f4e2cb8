"""The relationships of the kinds `genomic` and `product`.

Their levels are all that the records name, even on rows without a trait. So an untested line or
hybrid is predicted if it has such a row.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pedigibbs.errors import SettingError, counted
from pedigibbs.machine.memory import usable_memory
from pedigibbs.modelling.components.relationships import Dense, SparseInverse
from pedigibbs.modelling.model.relationship import Parametric
from pedigibbs.modelling.records.records import Records
from pedigibbs.modelling.relationships.genomic_dense import dense_gblup
from pedigibbs.modelling.relationships.related import Related, lower_root, with_strangers
from pedigibbs.reading.config import Config
from pedigibbs.reading.genotypes.genotypes import refuse_huge_relationship
from pedigibbs.reading.genotypes.reading import checked, read_dosages, read_options, remarks
from pedigibbs.reading.inputs.ids import spell_like

_MOST_VALUES_AT_ONCE = 10_000_000


def by_markers(
    config: Config, name: str, records: Records, recorded: np.ndarray, notes: list[str]
) -> Related:
    """G among a column's levels. A file of the term's own adds all its other lines."""
    table, data, key = config.relationships[name], config.data, f"relationships.{name}"
    if table.genotypes is not None:
        data = data.model_copy(
            update={"genotypes": table.genotypes, "genotypes_format": table.format}
        )
    if data.genotypes is None:
        cause = "this needs data.genotypes, or `genotypes` in its own table."
        raise SettingError(("relationships", name, "kind"), cause)
    named = pd.unique(np.append(recorded, records.subset.labels(table.column or name)))
    named = named[named != ""]
    options = read_options(data, config.genomic, named, notes, config.sampler.memory_gb)
    calls = read_dosages(data, options)
    if table.genotypes is None:
        ids = spell_like(named, calls.ids, calls.lines, calls.name, [])
        calls = calls.of_samples(np.flatnonzero(pd.Index(ids, dtype=object).isin(named)))
    calls = replace(calls, name=f"{calls.name}, for {name}")
    refuse_huge_relationship(key, len(calls.ids), usable_memory(config.sampler.memory_gb))
    genotypes = checked(calls, options, config.genomic, pedigree=None)
    notes += remarks(genotypes, config.genomic, named)
    levels = with_strangers(genotypes.ids, recorded, key, notes)
    related = dense_gblup(genotypes, config.genomic, levels)
    return replace(related, source=counted(len(genotypes.markers), "marker"))


def as_product(
    config: Config, name: str, records: Records, related: Mapping[str, Related], notes: list[str]
) -> Related:
    """The product, entry by entry. A column without relationships has the identity."""
    table, key = records.subset, f"relationships.{name}"
    columns = table.parts(name)
    if len(columns) < 2:
        cause = 'a product is of crossed columns. Name its table like [relationships."dent:flint"].'
        raise SettingError(("relationships", name, "kind"), cause)
    labels = table.factor(name)
    levels, rows = np.unique(labels, return_index=True)
    levels, rows = levels[levels != ""], rows[levels != ""]
    refuse_huge_relationship(key, len(levels), usable_memory(config.sampler.memory_gb))
    animals = {trait.direct or trait.sire for trait in config.traits.values()}
    parts = [
        related.get(one) or related.get("genetic" if one in animals else "") for one in columns
    ]
    if not any(parts):
        cause = f"none of {', '.join(columns)} has relationships. Give one a table, or remove this."
        raise SettingError(("relationships", name, "kind"), cause)
    matrix = np.ones((len(levels), len(levels)))
    for column, part in zip(columns, parts, strict=True):
        if part and isinstance(part.relationship, Parametric):
            cause = f"the correlations of {column} are sampled. Hold them with `correlations`."
            raise SettingError(("relationships", name, "kind"), cause)
        matrix *= _among(table.factor(column)[rows], part)
    relationship = SparseInverse.of_families(matrix) or Dense.of(lower_root(matrix, key, notes))
    return Related(relationship, levels, f"the product of those of {' and '.join(columns)}")


def _among(labels: np.ndarray, related: Related | None) -> np.ndarray:
    """K for a list of labels. One that `related` lacks is unrelated to the others."""
    codes, distinct = pd.factorize(labels)
    matrix = np.eye(len(distinct))
    if related:
        positions = pd.Index(related.levels, dtype=object).get_indexer(
            pd.Index(distinct, dtype=object)
        )
        known, size = np.flatnonzero(positions >= 0), related.relationship.size
        for some in np.array_split(known, 1 + len(known) * size // _MOST_VALUES_AT_ONCE):
            units = 1.0 * (np.arange(size)[:, None] == positions[some])
            matrix[np.ix_(known, some)] = related.relationship.times(units)[positions[known]]
    return matrix[np.ix_(codes, codes)]
