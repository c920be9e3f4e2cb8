"""The one way to the columns of the records that a config names.

Whatever its key, a column has the user's missing codes, may be crossed as in "site:year", and is
searched for levels that look alike.
"""

import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Self

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError, counted, listing
from pedigibbs.messages import Note, RecurringNote, placed
from pedigibbs.reading.config import Data, Selection
from pedigibbs.reading.inputs.data_checks import kept_apart
from pedigibbs.reading.inputs.dates import read_dates
from pedigibbs.reading.inputs.spelling import lookalike_groups
from pedigibbs.reading.inputs.tables import MISSING, Table

_LETTERS = re.compile(r"[A-Za-z]{1,2}")
_NUMBERED = re.compile(r"([^\W\d_]+[ _.-]?)(\d{1,9})")
_FARTHEST_POSITION = 1e9
_ROUNDING_OF_A_STEP = 0.05


@dataclass(frozen=True)
class NamedColumns(Table):
    """A table of records.

    Attributes:
        codes: The user's codes for a missing value, without 0, which marks missing traits only.
        drops_incomplete: Whether a record that lacks a column is dropped, or else refused.
        notes: What the user should know is appended here.
    """

    codes: tuple[float | str, ...] = ()
    drops_incomplete: bool = False
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, table: Table, data: Data, notes: list[str]) -> Self:
        """Give a table the config's rules for missing values."""
        same = {member.name: getattr(table, member.name) for member in fields(Table)}
        codes = tuple(code for code in data.missing if code not in (0, "0"))
        return cls(**same, codes=codes, drops_incomplete=data.drop_incomplete, notes=notes)

    @property
    def _absent(self) -> set[str]:
        return {*MISSING, *map(str, self.codes)}

    def factor(self, column: str) -> np.ndarray:
        """Each row's level of a column or of crossed ones, with "" where it is missing."""
        for part in self.parts(column):
            if part not in self.ids:  # Ids were judged together with those of the other files.
                alike = lookalike_groups(pd.unique(self.labels(part, self._absent)))
                warnings = kept_apart(f"levels of {part!r}", alike)
                self.notes.extend(placed(self.name, warning) for warning in warnings)
        return self.labels(column, self._absent)

    def amounts(self, column: str) -> np.ndarray:
        """Each row's number, with NaN where it is missing."""
        return self.numbers(column, self.codes)

    def covariate(self, column: str) -> np.ndarray:
        """Each row's number, or its date in days, with NaN where it is missing."""
        days = read_dates(self, column, self._absent, self.notes)
        return self.amounts(column) if days is None else days

    def positions(self, column: str) -> np.ndarray:
        """A covariate that may also be lettered, as in A, B, C or R01, R02, R03."""
        codes, texts = self.distinct(column)
        present = [text for text in texts if text not in self._absent]
        if numbers := _numbered(present):
            first = min(numbers, key=numbers.__getitem__)
            last = max(numbers, key=numbers.__getitem__)
            read = f"{first} to {last} are read as {numbers[first]} to {numbers[last]}"
            self.notes.append(Note(f"{self.name}: in {column!r}, {read}."))
            return np.array([numbers.get(text, np.nan) for text in texts], float)[codes]
        if words := [text for text in present if not any(map(str.isdigit, text))]:
            raise InputError(
                f"{self.at(np.flatnonzero(codes == texts.index(words[0])))}: {column!r} is "
                f"{words[0]!r}, but a position must be a whole number. Number the rows, columns or "
                "years in steps of 1, and leave an unknown position blank."
            )
        return self.covariate(column)

    def steps(self, column: str, fields: np.ndarray) -> np.ndarray:
        """Each row's position as a whole number, which counts the steps that all positions share.

        `fields` has each row's field. Their origins may differ.
        """
        positions = self.positions(column)
        offsets = positions - pd.Series(positions).groupby(fields).transform("min").to_numpy()
        step = _common_step(np.unique(offsets)) if np.ptp(positions) < _FARTHEST_POSITION else None
        is_whole = (positions % 1 == 0) & (np.abs(positions) < _FARTHEST_POSITION)
        if step is None:
            rows = np.flatnonzero(~is_whole if not is_whole.all() else offsets == offsets.max())
            raise InputError(
                f"{self.at(rows)}: {column!r} is {positions[rows[0]]:g}, but a position must be a "
                "whole number of equal steps. Number the rows, columns or years in steps of 1."
            )
        if step == 1 and is_whole.all():
            return positions.astype(int)
        self.notes.append(
            Note(
                f"{self.name}: {column!r} goes in steps of {step:.4g}. Its places are numbered "
                "from 1, and its correlation is that of places one step apart."
            )
        )
        return np.round(offsets / step).astype(int) + 1

    def is_missing(self, column: str) -> np.ndarray:
        """A mask of the rows that have no value in a column."""
        return np.asarray(self.labels(column, self._absent) == "")

    def selected(self, subset: Mapping[str, Selection], key: Sequence[str]) -> np.ndarray:
        """A mask of the rows that a subset keeps. `key` is where the config sets it."""
        keep = np.ones(len(self), bool)
        for column, selection in subset.items():
            passed = self.rows(keep).passed(column, selection)
            if not passed.any():
                raise SettingError((*key, column), f"no row of {self.name} is left.")
            keep[keep] = passed
        return keep

    def passed(self, column: str, selection: Selection) -> np.ndarray:
        """A mask of the rows that one column's selection keeps."""
        passed = np.ones(len(self), bool)
        if selection.values is not None:
            levels = self.factor(column)
            wanted = [str(value) for value in selection.values]
            passed &= np.isin(levels, wanted)
            if passed.any() and (absent := sorted(set(wanted) - set(levels))):
                self.notes.append(
                    f"{self.name}: a subset names {listing(map(repr, absent))}, "
                    f"which no row has in {column!r}."
                )
        if selection.min is not None:
            passed &= self.amounts(column) >= selection.min
        if selection.max is not None:
            passed &= self.amounts(column) <= selection.max
        return passed

    def refuse_or_drop(self, lacking: np.ndarray, column: str, trait: str) -> None:
        """Refuse the records of a trait that lack a column, or note that the caller drops them."""
        rows = np.flatnonzero(lacking)
        if not len(rows):
            return
        count = counted(len(rows), "record")
        fault = f"{self.at(rows)}: {column!r} is missing on {count} of {trait}."
        if not self.drops_incomplete:
            raise InputError(
                f"{fault} Fill it in, or set data.drop_incomplete = true to drop them."
            )
        self.notes.append(RecurringNote(f"{fault} They were dropped.", f"no {column}", trait))


def _common_step(offsets: np.ndarray) -> float | None:
    """The longest step of which some rising distances from 0 are all multiples, if there is one.

    Fractions may have been rounded. They have a step only if most gaps are of that length.
    """
    if (offsets % 1 == 0).all():
        return float(np.gcd.reduce(offsets.astype(int))) or 1.0
    gaps = np.diff(offsets)
    gaps = gaps[gaps > _ROUNDING_OF_A_STEP * np.median(gaps)]
    step = offsets[-1] / np.round(gaps / np.median(gaps)).sum()
    errors = np.abs(offsets / step - np.round(offsets / step))
    return float(step) if errors.max() < _ROUNDING_OF_A_STEP else None


def _numbered(texts: list[str]) -> dict[str, int]:
    """The number of each text, if all are letters, or all are one word and a number."""
    if all(map(_LETTERS.fullmatch, texts)):
        return {text: _as_spreadsheets_count(text) for text in texts}
    matches = [match for text in texts if (match := _NUMBERED.fullmatch(text))]
    if len(matches) == len(texts) and len({match[1].casefold() for match in matches}) == 1:
        return {match[0]: int(match[2]) for match in matches}
    return {}


def _as_spreadsheets_count(letters: str) -> int:
    """1 for A, 26 for Z and 27 for AA."""
    alphabet = string.ascii_uppercase
    number = 0
    for letter in letters.upper():
        number = number * len(alphabet) + alphabet.index(letter) + 1
    return number
