"""A choice of a pedigree's columns, and what their values say for or against it."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.reading.inputs.spelling import match_key
from pedigibbs.reading.inputs.tables import MISSING, Table
from pedigibbs.reading.pedigrees.pedigree import generations


class Columns(NamedTuple):
    """The names of a pedigree's columns. One of the parents may have none."""

    animal: str
    sire: str | None
    dam: str | None

    @property
    def parents(self) -> list[str]:
        """The parents' columns that there are."""
        return [column for column in (self.sire, self.dam) if column]

    def __str__(self) -> str:
        return ", ".join(column or "none" for column in self)


class ColumnValues:
    """What the values say of a choice of columns. A column is read when it is first needed."""

    def __init__(self, table: Table, unknown: Collection[str]) -> None:
        self.table = table
        self.unknown = {*MISSING, *unknown}
        self.names = table.unique_columns
        self._keys: dict[str, np.ndarray] = {}

    def keys(self, column: str) -> np.ndarray:
        """A column's cells without differences of spelling, and None where they are unknown."""
        if column not in self._keys:
            codes, texts = self.table.distinct(column)
            self._keys[column] = np.array(list(map(self._key, texts)), object)[codes]
        return self._keys[column]

    def _key(self, text: str) -> str | None:
        if text in self.unknown:
            return None
        key = match_key(text)
        return None if key in self.unknown else key

    def has_unknowns(self, column: str) -> bool:
        return bool(pd.isna(self.keys(column)).any())

    def count(self, column: str) -> int:
        """How many different ids a column has."""
        return len(pd.factorize(self.keys(column))[1])

    def rows_of(self, animal: str, parent: str | None) -> np.ndarray:
        """The first row that has each row's parent as its animal, or −1."""
        if parent is None:
            return np.full(len(self.table), -1)
        codes, _ = pd.factorize(np.concatenate([self.keys(animal), self.keys(parent)]))
        animals, parents = np.split(codes, 2)
        first = np.full(codes.max() + 2, -1)  # The spare last entry takes the unknown ids.
        first[animals[::-1]] = np.arange(len(animals))[::-1]
        return np.where(parents >= 0, first[parents], -1)

    def links(self, animal: str, *parents: str | None) -> int:
        """How many different parents in these columns are animals of other rows."""
        rows = np.stack([self.rows_of(animal, parent) for parent in parents])
        return len(np.unique(rows[(rows >= 0) & (rows != np.arange(len(self.table)))]))

    def has_loops(self, animal: str, sire: str | None, dam: str | None = None) -> bool:
        """Whether some animal would be its own ancestor."""
        parents = np.stack([self.rows_of(animal, sire), self.rows_of(animal, dam)])
        return bool((generations(parents) < 0).any())

    def structure(self, columns: Columns) -> bytes:
        """A value that is equal for choices that give the same relationships under other names."""
        keys = np.concatenate([self.keys(column) for column in columns if column])
        codes, _ = pd.factorize(keys)
        return codes.tobytes()

    def names_every_row(self, column: str) -> bool:
        """Whether a column could hold the animals: no id is unknown, and none is repeated."""
        return self.table.cells[column].is_unique and not self.has_unknowns(column)

    def counts_rows(self, column: str) -> bool:
        """Whether a column numbers the rows, from 0 or from 1."""
        cells = self.table.cells[column]
        if cells.iloc[0] not in ("0", "1"):
            return False
        return all(cell == str(number) for number, cell in enumerate(cells, int(cells.iloc[0])))
