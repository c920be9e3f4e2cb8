"""Reading the candidates: who they are, their sexes, and the bounds on their offspring."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.modelling.records.subsets import AnimalRows, in_subset, table_with
from pedigibbs.reading.config import Data
from pedigibbs.reading.config.selecting import Bound, Candidates, Selecting
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.pedigrees import headings
from pedigibbs.reading.pedigrees.pedigree import Pedigree

SEXES = ("male", "female")
_WORDS_FOR_SEXES = {"male": {"m", "male", "♂", "1"}, "female": {"f", "female", "♀", "2"}}
_ID_HEADINGS = ("id", "animal")


@dataclass(frozen=True)
class Pool:
    """The candidates' `ids`, and the `tables` in which their columns are looked for, in turn."""

    ids: np.ndarray
    tables: Sequence[AnimalRows]

    @staticmethod
    def read(
        settings: Selecting, known: np.ndarray, tables: Sequence[AnimalRows], notes: list[str]
    ) -> "Pool":
        """Those of the file, or else all `known` animals, as far as any subset keeps them."""
        wanted, ids = settings.candidates, known
        if wanted.file is not None:
            listed = _read_file(settings, known, notes)
            ids, tables = listed.animals, [listed, *tables]
        if wanted.subset:
            ids = ids[in_subset(ids, wanted.subset, tables, ("candidates", "subset"))]
        if wanted.file is not None:
            _refuse_strangers(
                listed, ids, known, "pedigree" if settings.source.run is None else "run"
            )
        return Pool(ids, tables)

    def labels(self, column: str, key: Sequence[str]) -> np.ndarray:
        """Each candidate's text in a column that the config names under `key`."""
        rows = table_with(column, self.tables, key)
        texts = rows.table.labels(column, list(map(str, rows.table.codes)))
        return self._by_candidate(rows, column, np.where(texts == "", np.nan, texts))

    def numbers(self, column: str, key: Sequence[str], needed: np.ndarray | bool) -> np.ndarray:
        """Each candidate's number in a column. It may be NaN where it is not `needed`."""
        rows = table_with(column, self.tables, key)
        return self._by_candidate(rows, column, rows.table.amounts(column), needed).astype(float)

    def _by_candidate(
        self, rows: AnimalRows, column: str, values: np.ndarray, needed: np.ndarray | bool = True
    ) -> np.ndarray:
        pairs = pd.DataFrame({"animal": pd.Series(rows.animals, dtype=object), "value": values})
        pairs = pairs[pairs["animal"].isin(self.ids)].dropna().drop_duplicates()
        if len(unclear := pairs[pairs["animal"].duplicated(keep=False)]):
            place = rows.table.at(unclear.index.to_numpy())
            animals = listing(unclear["animal"].unique())
            raise InputError(f"{place}: {column!r} differs between the rows of {animals}.")
        found = pairs.set_index("animal")["value"].reindex(self.ids)
        if len(lacking := self.ids[found.isna() & needed]):
            at = np.flatnonzero(pd.Index(rows.animals, dtype=object).isin(lacking))
            raise InputError(
                f"{rows.table.at(at) if len(at) else rows.table.name}: {column!r} is missing for "
                f"{counted(len(lacking), 'candidate')} ({listing(lacking)}). "
                "Fill it in, or leave them out."
            )
        return found.to_numpy()


def _read_file(settings: Selecting, known: np.ndarray, notes: list[str]) -> AnimalRows:
    wanted = settings.candidates
    columns = [name for name in (wanted.sex, wanted.most, wanted.least) if isinstance(name, str)]
    words = [*headings.ANIMALS, *headings.FALLBACK_ANIMALS, *settings.index, *columns]
    typed = read_table(wanted.file, "candidates", wanted.format, words, notes, "candidates.format")
    table = NamedColumns.of(typed, Data(missing=settings.source.missing), notes)
    column = next((name for name in _ID_HEADINGS if name in table), None) or _first_column(table)
    codes, texts = table.distinct(column)
    ids = spell_like(known, [texts[code] for code in codes], table.lines, table.name, notes)
    if (repeated := pd.Index(ids, dtype=object).duplicated(keep=False)).any():
        raise InputError(
            f"{table.at(np.flatnonzero(repeated))}: {listing(pd.unique(ids[repeated]))} listed "
            "more than once. Keep one row for each candidate."
        )
    return AnimalRows(table, ids)


def _first_column(table: NamedColumns) -> str:
    """The first column, unless that only numbers the rows, as R and pandas do without a heading."""
    first, *others = table.cells.columns
    is_unnamed = first in ("", "(1)") and table.headed
    has_ids = headings.headed(others, (*headings.ANIMALS, *headings.FALLBACK_ANIMALS))
    return has_ids[0] if is_unnamed and has_ids else first


def _refuse_strangers(listed: AnimalRows, ids: np.ndarray, known: np.ndarray, source: str) -> None:
    strangers = ids[~pd.Index(ids, dtype=object).isin(known)]
    if len(strangers):
        rows = np.flatnonzero(pd.Index(listed.animals, dtype=object).isin(strangers))
        again = ", and evaluate again" if source == "run" else ""
        raise InputError(
            f"{listed.table.at(rows)}: the {source} does not know {listing(strangers)}. "
            f"Correct the ids, or add these animals to the pedigree{again}."
        )


def read_sexes(pool: Pool, column: str, pedigree: Pedigree | None, notes: list[str]) -> np.ndarray:
    """Each candidate's sex, as one of `SEXES`."""
    key = "candidates", "sex"
    texts = pool.labels(column, key)
    folded = pd.Series(texts, dtype=object).str.casefold()
    sexes = np.select([folded.isin(_WORDS_FOR_SEXES[sex]) for sex in SEXES], SEXES, "")
    if (unclear := sexes == "").any():
        raise SettingError(
            key,
            f"{column!r} is {listing(map(repr, pd.unique(texts[unclear])))} for "
            f"{listing(pool.ids[unclear])}. Write M and F, male and female, or 1 and 2.",
        )
    if folded.isin(["1", "2"]).any():
        notes.append(Note(f"In {column!r}, 1 is read as male and 2 as female."))
    if pedigree and pedigree.rule == "sire_dam":
        positions = pedigree.find(pool.ids)
        for sex, role, parents in zip(
            SEXES, ("dams", "sires"), pedigree.parents[::-1], strict=True
        ):
            is_wrong = (sexes == sex) & (positions >= 0) & np.isin(positions, parents)
            if is_wrong.any():
                wrong = listing(pool.ids[is_wrong])
                notes.append(f"Some {sex} candidates are {role} in the pedigree: {wrong}.")
    return sexes


@dataclass(frozen=True)
class Limits:
    """What the candidates' numbers of offspring must keep to.

    Attributes:
        least, most: For each candidate.
        groups: The positions of the males and of the females, or of all if there are no sexes.
        parentages: Twice the offspring, since each has two parents. The groups share them equally.
    """

    least: np.ndarray
    most: np.ndarray
    groups: list[np.ndarray]
    parentages: int

    @property
    def each_group(self) -> int:
        """The parentages of one group."""
        return self.parentages // len(self.groups)

    @staticmethod
    def read(pool: Pool, wanted: Candidates, sexes: np.ndarray | None, offspring: int) -> "Limits":
        """Read the bounds, and refuse those that cannot add up to so many `offspring`."""
        groups = {"candidate": np.arange(len(pool.ids))}
        if sexes is not None:
            groups = {f"{sex} candidate": np.flatnonzero(sexes == sex) for sex in SEXES}
        total = 2 * offspring // len(groups)
        least = _bound(pool, "least", wanted.least, sexes, 0)
        most = _bound(pool, "most", wanted.most, sexes, np.inf)
        if (crossed := least > most).any():
            cause = f"this is over `most` for {listing(pool.ids[crossed])}."
            raise SettingError(("candidates", "least"), cause)
        needed = f"{offspring:,} offspring need {total:,}"
        for name, group in groups.items():
            if not len(group):
                raise SettingError(("candidates", "sex"), f"there is no {name}.")
            if (count := int(most[group].clip(max=total).sum())) < total:
                cause = f"the {name}s can be a parent {count:,} times in all, and {needed}."
                raise SettingError(("candidates", "most"), f"{cause} Raise it, or plan fewer.")
            if (count := int(least[group].sum())) > total:
                cause = f"the {name}s must be a parent {count:,} times in all, and {needed} only."
                raise SettingError(("candidates", "least"), f"{cause} Lower it, or plan more.")
        return Limits(least, most.clip(max=total), list(groups.values()), 2 * offspring)


def _bound(
    pool: Pool, name: str, bound: Bound | None, sexes: np.ndarray | None, default: float
) -> np.ndarray:
    """Each candidate's bound, from a number, a column, or a table of those by sex."""
    key = "candidates", name
    values = np.full(len(pool.ids), float(default))
    parts = [] if bound is None else [(np.ones(len(values), bool), bound)]
    if isinstance(bound, dict):
        parts = [(np.asarray(sexes == sex), part) for sex, part in bound.items()]
    for applies, part in parts:
        values[applies] = (
            pool.numbers(part, key, applies)[applies] if isinstance(part, str) else part
        )
    if (wrong := (values < 0) | (values != np.floor(values))).any():
        cause = f"this must be a whole number from 0, and is not for {listing(pool.ids[wrong])}."
        raise SettingError(key, cause)
    return values
