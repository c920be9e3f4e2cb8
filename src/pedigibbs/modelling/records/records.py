"""From a user's records table to checked columns: traits, factors, covariates and animals."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError, counted
from pedigibbs.messages import Note, placed
from pedigibbs.modelling.model.family import Family
from pedigibbs.modelling.records.animals import join_pedigree, read_parents, with_stand_ins
from pedigibbs.modelling.records.checks import RawRecords
from pedigibbs.modelling.records.columns import Columns
from pedigibbs.modelling.records.covariates import Covariates
from pedigibbs.modelling.records.traits import read_trait
from pedigibbs.reading.config import Config
from pedigibbs.reading.inputs.data_checks import missing_numbers
from pedigibbs.reading.inputs.ids import IdColumns, unknown_codes
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.pedigrees.parent_levels import holds_parents
from pedigibbs.reading.pedigrees.pedigree import Pedigree
from pedigibbs.reading.pedigrees.reading import PedigreeFile, read_pedigree_with_records
from pedigibbs.registry import FAMILIES, RELATIONSHIPS


@dataclass(frozen=True)
class Records:
    """The records that the model uses.

    Attributes:
        table: Their rows. `subset` also has the rows that record no trait.
        read: The traits as read, with NaN where missing, (traits, records).
        values: The traits, with NaN also where a record says nothing of a trait's latent value.
        levels: The classes of each binary or ordinal trait, which `values` number from 0.
        labels: Each factor and id column, with "" where a record does not need it.
        numbers: Each numeric column of covariates and weights.
        pedigree: The pedigree with all recorded animals and stand-ins, if there is a genetic term.
        views: Where records are made of several rows, the same records with each trait's own rows.
            The columns above are then those of each record's first row.
    """

    table: NamedColumns
    subset: NamedColumns
    read: np.ndarray
    values: np.ndarray
    levels: tuple[list[str], ...]
    labels: Mapping[str, np.ndarray]
    numbers: Mapping[str, np.ndarray]
    covariates: Covariates
    pedigree: Pedigree | None
    pedigree_file: PedigreeFile | None
    views: tuple["Records", ...] = ()

    @property
    def observed(self) -> np.ndarray:
        """Whether each record has each trait."""
        return np.isfinite(self.values)

    @property
    def predicted(self) -> np.ndarray:
        """Whether each trait's predictor applies to each record, as a hurdle's does to a zero."""
        return np.isfinite(self.read)

    def of_trait(self, index: int) -> "Records":
        """The records, with the columns that go with one trait."""
        return self.views[index] if self.views else self

    def merged(self, record_of: np.ndarray) -> "Records":
        """Join rows into records, given each row's record number. None may get a trait twice."""
        _, firsts = np.unique(record_of, return_index=True)
        rows = np.tile(firsts, (len(self.read), 1))
        for of_trait, seen in zip(rows, self.predicted, strict=True):
            of_trait[record_of[seen]] = np.flatnonzero(seen)
        read, values = (
            np.take_along_axis(array, rows, axis=1) for array in (self.read, self.values)
        )

        def with_columns_of(chosen: np.ndarray) -> Records:
            covariates = self.covariates.at(chosen)
            return replace(
                self,
                table=self.table.rows(chosen),
                read=read,
                values=values,
                labels=covariates.labels,
                numbers=covariates.numbers,
                covariates=covariates,
            )

        return replace(with_columns_of(firsts), views=tuple(map(with_columns_of, rows)))

    def of_whole_records(
        self, read: Callable[[NamedColumns], np.ndarray], key: tuple[str, ...]
    ) -> np.ndarray:
        """Read a value for each record, and refuse one that differs between its paired rows."""
        found = read(self.table)
        for view in self.views:
            if len(rows := np.flatnonzero(read(view.table) != found)):
                raise SettingError(
                    key,
                    f"this parts rows of one individual ({view.table.at(rows)}), which make one "
                    "record. Use a column that they share, or set data.individual = false.",
                )
        return found


def records_table(config: Config, kind: type[NamedColumns], notes: list[str]) -> NamedColumns:
    """The rows that the analysis keeps. What the user should know goes to `notes`."""
    data = config.data
    traits = config.traits
    if data.records is None:
        raise SettingError(("data", "records"), "name the file of records.")
    has_genetic_effect = any(trait.genetic for trait in traits.values())
    if config.genetic_groups and (data.pedigree is None or not has_genetic_effect):
        raise SettingError(
            ("genetic_groups",), "these need data.pedigree, and a trait with a genetic effect."
        )
    header_words = []
    for name, trait in traits.items():
        header_words += [trait.column or name, *trait.genetic.values(), *trait.fixed, *trait.random]
    typed = read_table(data.records, "records", data.records_format, header_words, notes)
    table = kind.of(typed, data, notes)
    return table.rows(table.selected(data.subset, ("data", "subset"))) if data.subset else table


def read_records(config: Config, table: NamedColumns, fills_gaps: bool = True) -> Records:
    """Read the model's columns and the pedigree, and match them.

    With `fills_gaps`, a hurdle's zero may lack the columns that only its count needs.
    """
    return _Reader(table, config, fills_gaps).records()


class _Reader:
    """Reads the columns of all traits, and drops records as it learns which are not needed.

    Attributes:
        columns: Each trait's columns. `all_columns` has those of all traits together.
        animals: The columns of the recorded animals.
        parents: The columns of parents, which may also be known by their values.
    """

    def __init__(self, table: NamedColumns, config: Config, fills_gaps: bool) -> None:
        self.data = config.data
        self.traits = config.traits
        self.members = config.members
        self.relationships = config.relationships
        self.fills_gaps = fills_gaps
        self.notes = table.notes
        self.columns = [
            Columns.of(name, trait, self.members, config.residuals.classes, table)
            for name, trait in self.traits.items()
        ]
        self.all_columns = Columns.of_all(self.columns)
        self.animals = list(
            dict.fromkeys(columns.animal for columns in self.columns if columns.animal)
        )
        self.parents = sorted(self.all_columns.parents)

        groups = config.genetic_groups
        self.unknown = unknown_codes([*self.data.missing, *(groups.names if groups else ())])
        relatives = list(self.parents)
        for columns in self.columns:
            relatives += [*columns.genetic, *columns.inbred]
        relatives += [
            settings.column for settings in self.relationships.values() if settings.column
        ]
        relatives = [name for name in relatives if name in table and name not in self.animals]
        ids = IdColumns(table, self.animals, relatives)
        spelled, self.file = read_pedigree_with_records(ids, self.data, groups, self.notes)
        self.table = self.subset = replace(table, ids=spelled.ids)

        read: list[tuple[np.ndarray, list[str]]] = []
        for name, trait in self.traits.items():
            family = FAMILIES[trait.family]
            if trait.part_of:
                read.append((family.from_first(read[-1][0]), list(family.part_levels)))
            else:
                read.append(read_trait(self.table, name, trait, self.data.missing))
        self.values = np.stack([values for values, _ in read])
        self.levels = tuple(levels for _, levels in read)
        self.labels: dict[str, np.ndarray] = {}
        self.numbers: dict[str, np.ndarray] = {}

    def records(self) -> Records:
        """Read and check the ids, factors and covariates, and join the animals to the pedigree."""
        self._drop_unrecorded()
        self._label_related_terms()
        self._read_ids()
        self._read_predictors()
        self._drop_incomplete()
        self._drop_unrecorded()
        self._check()
        self._add_stand_ins()
        pedigree = self._pedigree()
        return Records(
            table=self.table,
            subset=self.subset,
            read=self.values,
            values=np.where(self._informative(), self.values, np.nan),
            levels=self.levels,
            labels=self.labels,
            numbers=self.numbers,
            covariates=self._covariates(),
            pedigree=pedigree,
            pedigree_file=self.file,
        )

    def _informative(self) -> np.ndarray:
        """False where a record says nothing of a trait's latent value, as a hurdle's zero."""
        by_trait = zip(self.traits.values(), self.values, strict=True)
        return np.array([FAMILIES[trait.family].informative(row) for trait, row in by_trait])

    def _with_any(self, traits: list[bool]) -> np.ndarray:
        """A mask of the records that have any of the traits in a mask."""
        return np.isfinite(self.values[traits]).any(axis=0)

    def _used_values(self, covariate: str) -> np.ndarray:
        """A covariate's values on the records that need it."""
        used = self._with_any([covariate in columns.covariates for columns in self.columns])
        return self.numbers[covariate][used]

    def _drop_unrecorded(self) -> None:
        for name, row in zip(self.traits, self.values, strict=True):
            if np.isnan(row).all():
                raise InputError(f"{self.table.name}: the trait {name!r} has no records.")
        used = np.isfinite(self.values).any(axis=0)
        self.table = self.table.rows(used)
        self.values = self.values[:, used]
        self.labels = {name: column[used] for name, column in self.labels.items()}
        self.numbers = {name: column[used] for name, column in self.numbers.items()}

    def _label_related_terms(self) -> None:
        """A kind of relationship may make its levels of other columns, such as row and column."""
        for name, settings in self.relationships.items():
            users = [name in trait.random for trait in self.traits.values()]
            if not (settings.kind and any(users)):
                continue
            kind = RELATIONSHIPS[settings.kind]
            for column, gap in kind.gaps(settings, self.table).items():
                for index in np.flatnonzero(users).tolist():
                    self._drop(index, column, gap)
            used = self._with_any(users)
            if (made := kind.record_labels(name, settings, self.table.rows(used))) is not None:
                labels = np.full(len(self.table), "", object)
                labels[used] = made
                self.table = self.table.with_ids(name, labels)

    def _read_ids(self) -> None:
        table = self.table
        pedigree = self.file.pedigree if self.file else None
        self.labels |= {column: table.labels(column) for column in self.animals}
        if pedigree and self.animals:
            self.parents += self._parents_by_their_values(pedigree)
        for columns in self.columns:
            dams = None
            if pedigree and columns.animal and pedigree.rule == "sire_dam":
                _, dams = pedigree.parents_of(self.labels[columns.animal])
            as_levels = [column for column in columns.levels if column in self.parents]
            for column in (*columns.parents, *columns.inbred, *as_levels):
                if column not in self.labels:
                    parents = read_parents(table, column, self.unknown, dams, self.notes)
                    self.labels[column] = parents
        for column in self.all_columns.members:
            if column not in self.labels:
                self.labels[column] = table.labels(column, self.unknown)

    def _parents_by_their_values(self, pedigree: Pedigree) -> Iterator[str]:
        """The random columns that have unknown levels, and whose others are parents."""
        table = self.table
        animals = self.labels[self.animals[0]]
        random = {column for trait in self.traits.values() for column in trait.random}
        for column in sorted(random - {*table.ids, *self.members}):
            if column in table:
                levels = table.labels(column, self.unknown)
                if (levels == "").any() and holds_parents(levels, animals, pedigree):
                    yield column

    def _read_predictors(self) -> None:
        table = self.table
        for name in self.all_columns.levels:
            if name not in self.labels:
                self.labels[name] = table.factor(name)
        for column in self.all_columns.covariates:
            self.numbers[column] = table.covariate(column)
        for column in (*self.all_columns.numbers, *self._member_weights().values()):
            self.numbers.setdefault(column, table.amounts(column))

    def _member_weights(self) -> dict[str, str]:
        """The column of weights for each member's column that has one."""
        weights: dict[str, str] = {}
        for table in self.members.values():
            if table.weights and table.columns[0] in self.labels:
                weights.update(zip(table.columns, table.weights, strict=True))
        return weights

    def _gaps(self, columns: Columns) -> dict[str, np.ndarray]:
        """For each column that a trait needs, a mask of the records that lack it."""
        needed = [*columns.levels, columns.animal] if columns.animal else columns.levels
        gaps = {name: self.labels[name] == "" for name in needed if name not in self.parents}
        for name in (*columns.covariates, *columns.numbers):
            gaps[name] = np.isnan(self.numbers[name])
        for member, name in self._member_weights().items():
            if member in columns.members:
                unweighted = np.isnan(self.numbers[name]) & (self.labels[member] != "")
                gaps[name] = gaps.get(name, False) | unweighted
        return gaps

    def _drop(self, index: int, column: str, gap: np.ndarray) -> None:
        """Drop or refuse the records of a trait that lack a column."""
        lacking = gap & np.isfinite(self.values[index])
        self.table.refuse_or_drop(lacking, column, list(self.traits)[index])
        self.values[index, lacking] = np.nan

    def _drop_incomplete(self) -> None:
        """A trait and its second predictor keep the same records."""
        had_zeros = (self.values == 0).any(axis=1)
        informative = self._informative()
        for index, trait in enumerate(self.traits.values()):
            columns = self.columns[index]
            needed = informative[index] | (not self.fills_gaps) | bool(trait.part_of)
            for column, gap in self._gaps(columns).items():
                self._drop(index, column, gap & (needed | (column == columns.animal)))
        for index, trait in enumerate(self.traits.values()):
            if trait.part_of:
                both = self.values[index - 1 : index + 1]
                both[:, np.isnan(both).any(axis=0)] = np.nan
                has_zero_part = issubclass(FAMILIES[trait.family], Family)
                if has_zero_part and had_zeros[index - 1] and not (both[0] == 0).any():
                    raise InputError(
                        f"{self.table.name}: data.drop_incomplete dropped every zero of "
                        f"{trait.part_of}. Give its `zero` table only columns that the zeros have."
                    )
        for name, columns, values in zip(self.traits, self.columns, self.values, strict=True):
            for column, gap in self._gaps(columns).items():
                if (unneeded := gap & np.isfinite(values)).any():
                    self._fill(name, column, unneeded, ~gap & np.isfinite(values))

    def _fill(self, name: str, column: str, rows: np.ndarray, known: np.ndarray) -> None:
        """Give some rows the mean, or the commonest level, of those where a column is `known`."""
        if not known.any():
            raise InputError(f"{self.table.name}: {column!r} is missing on all records of {name}.")
        if column in self.numbers:
            self.numbers[column][rows] = self.numbers[column][known].mean()
        if column in self.labels:
            self.labels[column][rows] = pd.Series(self.labels[column][known]).mode()[0]
        self.notes.append(
            Note(
                f"{self.table.name}: {column!r} is missing on {counted(rows.sum(), 'zero')} of "
                f"{name}, whose likelihood does not need it. Their expected counts take its mean, "
                "or its commonest level."
            )
        )

    def _check(self) -> None:
        """Refuse values that cannot be used, and warn of those that are probably slips."""
        raw = RawRecords(self.table, self.labels, self.numbers)
        by_trait = list(zip(self.traits, self.columns, self.values, strict=True))
        for name, columns, values in by_trait:
            raw.refuse_faulty_values(self.traits[name], columns, np.isfinite(values))

        warnings: list[str] = []
        for name, columns, values in by_trait:
            if not self.traits[name].part_of:
                warnings += raw.trait_warnings(name, self.traits[name], columns.animal, values)
        for column in self.all_columns.covariates:
            if column not in self.traits:
                warnings += missing_numbers(column, self._used_values(column))
        self.notes += [placed(self.table.name, warning) for warning in warnings]
        if self.file:
            self.notes += raw.parent_warnings(self.traits, self.all_columns, self.file.pedigree)

    def _add_stand_ins(self) -> None:
        animal = self.all_columns.animal
        animals = self.labels[animal] if animal else np.full(len(self.table), "", object)
        for column in self.parents:
            used = self._with_any(
                [column in (*columns.parents, *columns.levels) for columns in self.columns]
            )
            parents = self.labels[column]
            self.labels[column] = with_stand_ins(column, parents, animals, used, self.notes)

    def _pedigree(self) -> Pedigree | None:
        """The pedigree with every animal that has a genetic effect, if any has."""
        ids = {}
        for column in self.all_columns.genetic:
            used = self._with_any([column in columns.genetic for columns in self.columns])
            ids[column] = np.where(used, self.labels[column], "")
        return join_pedigree(self.table, ids, self.file, self.notes) if ids else None

    def _covariates(self) -> Covariates:
        inbreeding = {}
        for column in self.all_columns.inbred:
            if self.file is None:
                raise SettingError(("data", "pedigree"), f"inbreeding({column}) needs a pedigree.")
            pedigree = self.file.pedigree
            positions = pedigree.find(self.labels[column])
            inbreeding[column] = np.append(pedigree.inbreeding, 0)[positions]
        ranges = {}
        for column in self.all_columns.covariates:
            values = self._used_values(column)
            ranges[column] = values.min(), values.max()
        return Covariates(self.all_columns.formulas, self.numbers, self.labels, inbreeding, ranges)
