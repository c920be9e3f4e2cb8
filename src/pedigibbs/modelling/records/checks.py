"""Checks of the records' values: errors for what cannot be used, and warnings of likely slips."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.modelling.records.columns import Columns
from pedigibbs.modelling.records.traits import refuse_outside_domain
from pedigibbs.reading.config import Trait
from pedigibbs.reading.inputs import data_checks
from pedigibbs.reading.inputs.tables import Table
from pedigibbs.reading.pedigrees.parent_checks import sex_column, sires_as_dams, wrong_sexes
from pedigibbs.reading.pedigrees.parent_levels import names_fathers
from pedigibbs.reading.pedigrees.pedigree import Pedigree


@dataclass(frozen=True)
class RawRecords:
    """The columns of `Records` as they were read, before unknown parents get stand-ins."""

    table: Table
    labels: Mapping[str, np.ndarray]
    numbers: Mapping[str, np.ndarray]

    def refuse_faulty_values(self, trait: Trait, columns: Columns, observed: np.ndarray) -> None:
        """Refuse covariates, weights and dams that a trait's `observed` records cannot have."""
        parts = [part for formula in columns.formulas.values() for part in formula]
        uses = [(part.column, part.function) for part in parts if part.is_numeric]
        if trait.weights:
            uses.append((trait.weights, "weights"))
        for column, use in uses:
            values = np.where(observed, self.numbers[column], np.nan)
            refuse_outside_domain(self.table, column, use, values)

        if columns.animal and trait.maternal and trait.maternal in self.labels:
            animals = self.labels[columns.animal]
            rows = np.flatnonzero(observed & (animals == self.labels[trait.maternal]))
            if len(rows):
                raise InputError(
                    f"{self.table.at(rows)}: animal {animals[rows[0]]} is its own {trait.maternal}."
                )

    def trait_warnings(
        self, name: str, trait: Trait, animal: str | None, values: np.ndarray
    ) -> Iterator[str]:
        """Warnings of a trait's `values`, and of repeats in the column of its `animal`."""
        if not trait.transform:
            yield from data_checks.missing_numbers(name, values, is_trait=True)
        if animal:
            observed = np.isfinite(values)
            random = [column for column in trait.random if column in self.labels]
            yield from data_checks.repeated_records(
                trait=name,
                column=animal,
                table=self.table.rows(observed),
                values=values[observed],
                animals=self.labels[animal][observed],
                random=[self.labels[column][observed] for column in random],
            )

    def parent_warnings(
        self, traits: Mapping[str, Trait], columns: Columns, pedigree: Pedigree
    ) -> Iterator[str]:
        """Warnings of sexes and dams that the pedigree contradicts, in all traits' `columns`."""
        if not columns.animal:
            return
        table = self.table
        animals = self.labels[columns.animal]
        yield from wrong_sexes(table, sex_column(table), animals, pedigree)
        sires = {trait.sire for trait in traits.values()}
        for column in columns.parents:
            if column not in sires and not names_fathers(column):
                yield from sires_as_dams(table, column, self.labels[column], animals, pedigree)
