"""Columns that describe animals, which the pedigree or else the records may hold."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.errors import SettingError, suggestion
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config, Data, Selection
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.pedigrees.reading import PedigreeFile


class AnimalRows(NamedTuple):
    """A table, and the id of the animal on each of its rows."""

    table: NamedColumns
    animals: np.ndarray

    @staticmethod
    def of_pedigree(file: PedigreeFile, data: Data, notes: list[str]) -> "AnimalRows":
        return AnimalRows(NamedColumns.of(file.table, data, notes), file.animals)

    def has(self, column: str) -> bool:
        return all(part in self.table for part in self.table.parts(column))


def animal_tables(config: Config, records: Records, notes: list[str]) -> list[AnimalRows]:
    """The pedigree, if there is one, and then the records, by their animal or else their sire."""
    tables = []
    if records.pedigree_file:
        tables.append(AnimalRows.of_pedigree(records.pedigree_file, config.data, notes))
    traits = config.traits.values()
    columns = [*(trait.direct for trait in traits), *(trait.sire for trait in traits)]
    if column := next((name for name in columns if name and name in records.subset), None):
        tables.append(
            AnimalRows(replace(records.subset, notes=notes), records.subset.labels(column))
        )
    return tables


def table_with(column: str, tables: Sequence[AnimalRows], key: Sequence[str]) -> AnimalRows:
    """The first of some tables that has a column, which a config names under `key`."""
    for rows in tables:
        if rows.has(column):
            return rows
    names = " or ".join(rows.table.name for rows in tables) or "the pedigree"
    known = [name for rows in tables for name in rows.table.unique_columns]
    raise SettingError(
        key, f"there is no column {column!r} in {names}. {suggestion(column, known)}"
    )


def in_subset(
    ids: np.ndarray,
    subset: Mapping[str, Selection],
    tables: Sequence[AnimalRows],
    key: Sequence[str],
) -> np.ndarray:
    """A mask of the `ids` that a subset keeps. One row must meet all of a table's conditions."""
    homes = {column: table_with(column, tables, (*key, column)) for column in subset}
    kept = np.ones(len(ids), bool)
    for rows in tables:
        if conditions := {column: subset[column] for column in subset if homes[column] is rows}:
            chosen = rows.animals[rows.table.selected(conditions, key)]
            kept &= pd.Index(ids, dtype=object).isin(chosen)
    if not kept.any():
        raise SettingError(key, "no animal meets all these conditions.")
    return kept
