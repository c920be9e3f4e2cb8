"""Rows of one individual that hold different traits become one record, as in a wide layout.

Only then can their residuals covary. `data.individual` says which rows belong together. Where it is
not set, and `by` or subsets have put traits on separate rows, the columns' names and values say so.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import counted, listing
from pedigibbs.messages import Caution, Note
from pedigibbs.modelling.records.records import Records
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.column_names import (
    GROUPS,
    INDIVIDUALS,
    OCCASIONS,
    PLACES,
    has_word_of,
    is_among,
)

_LEAST_SHARE_PAIRED = 0.9
"""A column is taken for the individual if it pairs this share of its ids that recur."""
_MOST_TRAITS = 20
"""Beyond this, so large a residual matrix is the user's own choice."""


def with_rows_paired(config: Config, records: Records, notes: list[str]) -> tuple[Config, Records]:
    """The config with `data.individual` set if it was found, and the records that it gives."""
    rows = _Rows(config, records)
    individual = config.data.individual
    if individual is None and rows.are_split:
        individual = rows.likely_individual()
        if individual is None:
            notes += rows.warnings_of_unpaired_ids()
    if not individual:
        return config, records

    units = rows.units(individual)
    is_clear = rows.is_clear(units)[units]
    record_of = pd.factorize(np.where(is_clear, units, -1 - np.arange(len(units))))[0]
    notes += rows.account(individual, record_of)
    return config.with_data(individual=individual), records.merged(record_of)


@dataclass(frozen=True)
class _Rows:
    """The rows as they were read. A *unit* is a set of them, given as each row's number of it."""

    config: Config
    records: Records

    @cached_property
    def _part(self) -> np.ndarray:
        """For each row, the number of its set of traits. No row has traits of two sets."""
        observed = self.records.predicted
        _, part_of_trait = connected_components(observed.astype(float) @ observed.T)
        return part_of_trait[observed.argmax(axis=0)]

    @cached_property
    def _splitting(self) -> list[str]:
        """The columns by which traits take their rows."""
        named = (column for trait in self.config.traits.values() for column in trait.subset)
        return _distinct([part for column in named for part in self.records.table.parts(column)])

    @property
    def are_split(self) -> bool:
        """Whether subsets keep some traits from ever sharing a row."""
        return bool(self._splitting and self._part.any())

    @cached_property
    def _factors(self) -> list[str]:
        traits = self.config.traits.values()
        named = [column for trait in traits for column in (*trait.fixed, *trait.random)]
        made = *self.config.relationships, *self.config.members
        return _distinct(
            [column for column in named if column in self.records.table and column not in made]
        )

    @cached_property
    def _animals(self) -> list[str]:
        """The columns of the recorded animals, unless they are named as lines or families."""
        direct = _distinct([trait.direct for trait in self.config.traits.values()])
        return [
            column
            for column in direct
            if column in self.records.table and not is_among(column, GROUPS)
        ]

    @cached_property
    def _ids(self) -> list[str]:
        """The columns that say whose genes a row shows."""
        named = [trait.direct or trait.sire for trait in self.config.traits.values()]
        named += [column for column in self._factors if is_among(column, GROUPS)]
        return [column for column in _distinct(named) if column in self.records.table]

    def _alike_in(self, columns: list[str]) -> np.ndarray:
        """The units whose rows agree in some columns. A row without the first is alone."""
        table = self.records.table
        codes = pd.factorize(table.labels(columns[0]))[0]
        codes = np.where(table.is_missing(columns[0]), -1 - np.arange(len(codes)), codes)
        for column in columns[1:]:
            codes = codes * len(codes) + pd.factorize(table.labels(column))[0]
            codes = pd.factorize(codes)[0]
        return pd.factorize(codes)[0]

    def units(self, individual: str) -> np.ndarray:
        """Number the rows alike that have one `individual`, and the same ids and residual class."""
        return self._alike_in(_distinct([individual, *self._ids, self.config.residuals.classes]))

    def is_clear(self, units: np.ndarray) -> np.ndarray:
        """For each unit, whether it has no trait twice."""
        return np.max([np.bincount(units, seen) for seen in self.records.predicted], axis=0) <= 1

    def _recurs(self, units: np.ndarray) -> np.ndarray:
        """For each unit, whether it has traits that no row has together."""
        return pd.Series(self._part).groupby(units).nunique().to_numpy() > 1

    def likely_individual(self) -> str | None:
        """The first column, or crossing, that pairs nearly all rows of its recurring ids."""
        if len(self.config.traits) > _MOST_TRAITS:
            return None
        places = [column for column in self._splitting if has_word_of(column, PLACES)]
        for columns in self._candidates():
            individual = ":".join(_distinct([*places, *columns]))
            units = self.units(individual)
            paired = (self._recurs(units) & self.is_clear(units)).sum()
            recurring = self._recurs(self._alike_in([individual])).sum()
            if paired and paired >= _LEAST_SHARE_PAIRED * recurring:
                return individual
        return None

    def _candidates(self) -> Iterator[list[str]]:
        yield from ([column] for column in self._animals)
        named = [name for name in self.records.table.unique_columns if is_among(name, INDIVIDUALS)]
        plots = [[column] for column in named if column not in self._animals]
        for field in self.config.relationships.values():
            if len(field.autoregressive or ()) > 1:
                plots.append(_distinct([field.within, *(field.autoregressive or ())]))
        others = [factor for factor in self._factors if factor not in self._ids]
        if self._ids and not self._animals and self._has_occasions:
            plots += [self._ids]
        # Plots may be numbered afresh in each block or site.
        for crossed in ([], *([column] for column in others), others):
            yield from ([*crossed, *columns] for columns in plots)

    @property
    def _has_occasions(self) -> bool:
        return any(has_word_of(column, OCCASIONS) for column in self._splitting)

    def warnings_of_unpaired_ids(self) -> Iterator[str]:
        """Warn of ids in several subsets, but not of lines at sites or permanent effects."""
        traits = self.config.traits.values()
        table = self.records.table
        random = {column for trait in traits for column in trait.random} - set(self._ids)
        has_plots = any(is_among(column, INDIVIDUALS) for column in random)
        for column in self._ids if self._has_occasions else self._animals:
            is_permanent = any(
                column == trait.direct and column in trait.random for trait in traits
            )
            units = self._alike_in([column])
            ids = pd.unique(table.labels(column)[self._recurs(units)[units]])
            if len(ids) and not (has_plots or is_permanent):
                yield Caution(
                    f"{table.name}: {counted(len(ids), 'id')} of {column!r} ({listing(ids, 3)}) "
                    f"have records at several levels of {listing(map(repr, self._splitting))}, and "
                    "those rows were not paired. If they are of the same individuals, what their "
                    "residuals share counts as genetic: set data.individual to the columns that "
                    "tell which rows belong together, or add the individual to `random`. "
                    "If they are not, set data.individual = false.",
                    kind="unpaired rows",
                    subject=column,
                )

    def account(self, individual: str, record_of: np.ndarray) -> Iterator[str]:
        """A note of the rows that were paired, and a warning of those that could not be."""
        table = self.records.table
        sizes = np.bincount(record_of)
        if paired := int((sizes > 1).sum()):
            yield Note(
                f"{table.name}: {sizes[sizes > 1].sum():,} rows were paired by {individual!r} into "
                f"{counted(paired, 'record')}, whose residuals covary between traits. "
                "If they are not of the same individuals, set data.individual = false."
            )
        units = self._alike_in([individual])
        is_apart = pd.Series(record_of).groupby(units).nunique().to_numpy() > 1
        left = np.flatnonzero((is_apart & self._recurs(units))[units])
        if len(left):
            ids = pd.unique(table.labels(individual)[left])
            yield (
                f"{table.at(left)}: the rows of {counted(len(ids), 'id')} of {individual!r} "
                f"({listing(ids, 3)}) could not be paired. They have a trait twice, or differ in "
                "another id or their residual class. Their residuals count as independent."
            )
        elif not paired:
            yield f"data.individual has no effect: no rows of one {individual!r} can be paired."


def _distinct(columns: list) -> list[str]:
    return [column for column in dict.fromkeys(columns) if column]
