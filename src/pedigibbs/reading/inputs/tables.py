"""Tables of text cells that know their file and lines, and give columns as labels or numbers."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, listing, suggestion
from pedigibbs.reading.inputs.numbers import decimal_mark, numbers_among, parse_number
from pedigibbs.reading.inputs.spelling import (
    has_fractions,
    in_digits,
    whole_labels,
    without_zero_decimals,
)

MISSING = frozenset(
    ["", ".", "*", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Table:
    """A table as its user typed it.

    Attributes:
        name: The file or frame, for messages.
        lines: The number of each row in the file.
        separator: None for a workbook or a frame.
        key: Where the config can say the file's form.
        code_page: The encoding, if it had to be assumed.
        ids: The columns of ids whose spelling has been settled together with the other files'.
    """

    name: str
    cells: pd.DataFrame
    lines: np.ndarray
    headed: bool = True
    separator: str | None = None
    decimal: str | None = None
    key: str = "data.records_format"
    header_line: int | None = None
    code_page: str | None = None
    ids: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: object) -> bool:
        return self.heading(str(column)) is not None

    @property
    def unique_columns(self) -> list[str]:
        """The headings that only one column has."""
        return list(self.cells.columns.drop_duplicates(keep=False))

    def heading(self, column: str) -> str | None:
        """The column of this name, or else the only one that differs from it just in case."""
        folded = column.casefold()
        alike = [name for name in self.cells.columns.unique() if name.casefold() == folded]
        if column in alike:
            return column
        return alike[0] if len(alike) == 1 else None

    @property
    def _unit(self) -> str:
        return "line" if self.separator else "row"

    def parts(self, column: str) -> list[str]:
        """The columns that a name such as "site:year" crosses, or else the one that it names."""
        return [column] if column in self else [part.strip() for part in column.split(":")]

    def rows(self, mask: np.ndarray) -> Self:
        """The rows that a mask, or a list of positions, chooses."""
        ids = {column: labels[mask] for column, labels in self.ids.items()}
        return replace(self, cells=self.cells.iloc[mask], lines=self.lines[mask], ids=ids)

    def with_ids(self, column: str, labels: np.ndarray) -> Self:
        """The table with labels of our own making, under a name that it may lack."""
        cells = self.cells if column in self else self.cells.assign(**{column: labels})
        return replace(self, cells=cells, ids={**self.ids, column: labels})

    def at(self, rows: int | Sequence[int] | np.ndarray) -> str:
        """A place for a message, such as "records.csv, lines 4, 9"."""
        lines = np.atleast_1d(self.lines[rows])
        unit = f"{self._unit}s" if len(lines) > 1 else self._unit
        return f"{self.name}, {unit} {listing(lines)}"

    def header_place(self) -> str:
        """The file and the line of the header, for a message."""
        if not self.header_line:
            return self.name
        return f"{self.name}, {self._unit} {self.header_line}"

    def labels(self, column: str, missing: Collection[str] = ()) -> np.ndarray:
        """A column of ids or levels, with "" where one is missing. "12.0" is read as "12"."""
        if column in self.ids:
            return self.ids[column].copy()
        codes, texts = self.distinct_labels(column, missing)
        return np.array(texts if has_fractions(texts) else whole_labels(texts), object)[codes]

    def distinct_labels(
        self, column: str, missing: Collection[str]
    ) -> tuple[np.ndarray, list[str]]:
        """Each row's position among a column's labels, and those labels, with "" if missing."""
        if len(parts := self.parts(column)) > 1:
            codes, cells = pd.factorize(crossed([self.labels(part, missing) for part in parts]))
            return codes, cells.tolist()
        codes, texts = self.distinct(column)
        absent = {*MISSING, *missing}
        for index, text in enumerate(texts):
            if text in absent:
                texts[index] = ""
            elif not text.isalnum():
                label = in_digits(text)
                if label is None:
                    raise InputError(
                        f"{self.at(int(np.argmax(codes == index)))}: {text!r} in column {column!r} "
                        "is a long id that has been rounded. Export the column again, as text."
                    )
                texts[index] = "" if without_zero_decimals(label) in absent else label
        return codes, texts

    def numbers(self, column: str, missing: Collection[str | float] = ()) -> np.ndarray:
        """A numeric column, with NaN where a value is missing."""
        codes, texts = self.distinct(column)
        present = {
            index: text
            for index, text in enumerate(texts)
            if text not in MISSING and text not in missing
        }
        mark, unclear = self._decimal_mark(present.values())
        if unclear and not self.decimal:
            place = self.at(int(np.argmax(codes == texts.index(unclear))))
            raise InputError(
                f"{place}: in column {column!r}, {unclear!r} could hold a decimal mark or a "
                f'thousands separator. Set {self.key}.decimal to "." or ",".'
            )
        mark = self.decimal or mark
        values = np.full(len(texts), np.nan)
        values[list(present)] = [parse_number(text, mark) for text in present.values()]
        for index in np.flatnonzero(~np.isfinite(values)):
            if index in present:
                place = self.at(np.flatnonzero(codes == index))
                raise InputError(
                    f"{place}: {texts[index]!r} in column {column!r} is not a number with a "
                    f"decimal {'comma' if mark == ',' else 'point'}. Correct it, or add it to "
                    "data.missing if it stands for a missing value."
                )
        values[np.isin(values, numbers_among(missing))] = np.nan
        return values[codes]

    def _decimal_mark(self, texts: Collection[str]) -> tuple[str, str | None]:
        """The decimal mark of a column's texts, and any one of them that stays unclear."""
        usual = self.decimal or ("," if self.separator == ";" else ".")
        mark, unclear = decimal_mark(texts, usual)
        if mark == "," and not self.separator:
            # A workbook's or a frame's own numbers never group thousands.
            with_points = (text for text in texts if "." in text and "," not in text)
            unclear = next(with_points, unclear)
        return mark, unclear

    def distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        """Each row's position among a column's distinct texts, and those texts."""
        if column not in self:
            raise InputError(f"{self.name}: there is no column {column!r}. {self._advice(column)}")
        cells = self.cells[self.heading(column)].to_numpy()
        if cells.ndim > 1:
            raise InputError(
                f"{self.header_place()}: the column {column!r} appears twice. Rename one."
            )
        codes, texts = pd.factorize(cells)
        joined = "".join(texts)
        if joined.isascii() and '="' not in joined:
            return codes, texts.tolist()
        return codes, list(map(normalized, texts))

    def _advice(self, column: str) -> str:
        """What to do about a column that is not there."""
        if not self.headed:
            return f"The file seems to have no header: list its columns in {self.key}.columns."
        advice = suggestion(column, self.cells.columns)
        if self.code_page and not column.isascii():
            advice += (
                f" The file was read as {self.code_page}: set {self.key}.encoding if that is wrong."
            )
        return advice


def crossed(parts: list[np.ndarray]) -> np.ndarray:
    """The levels of an interaction, with "" where any of its parts is missing."""
    # A colon inside a level is escaped, so that ("a:b", "c") and ("a", "b:c") stay apart.
    levels = [
        ":".join(level.replace(":", "\\:") for level in cell) if all(cell) else ""
        for cell in zip(*parts, strict=True)
    ]
    return np.array(levels, object)


def normalized(text: str) -> str:
    """A text without invisible differences, or the ="…" with which spreadsheets keep zeros."""
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ").strip()


def simple_name(column: str) -> str:
    """A column name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", column.lower())


def sorted_levels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each label's position among the distinct ones, and those in order: by value if numbers."""
    codes, levels = pd.factorize(labels)
    try:
        order = np.argsort(levels.astype(float), kind="stable")
    except ValueError:
        order = np.argsort(levels, kind="stable")
    return np.argsort(order)[codes], levels[order]
