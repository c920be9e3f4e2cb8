"""Tables of text cells that know their file and lines, and give columns as labels or numbers."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing, suggestion
from pedigibbs.inputs.config import Format
from pedigibbs.inputs.rows import Rows, frame_as_text, read_rows

MISSING = frozenset(["", ".", "*", "NA", "na", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"])
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"-?\d+([.,]0+)?")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+\d\d")
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060"))


@dataclass(frozen=True)
class Table:
    """A table as its user typed it."""

    name: str
    cells: pd.DataFrame
    lines: np.ndarray
    headed: bool = True
    separator: str | None = None
    decimal: str | None = None
    key: str = "data.records_format"

    def __len__(self) -> int:
        return len(self.cells)

    def __contains__(self, column: str) -> bool:
        return self._heading(column) is not None

    def _heading(self, column: str) -> str | None:
        """The column of this name, or else the only one that differs from it in letter case alone."""
        alike = [name for name in self.cells.columns if name.casefold() == column.casefold()]
        return column if column in alike else alike[0] if len(alike) == 1 else None

    def rows(self, mask: np.ndarray) -> "Table":
        """The chosen rows."""
        return replace(self, cells=self.cells[mask], lines=self.lines[mask])

    def at(self, rows: int | Sequence[int] | np.ndarray) -> str:
        """A place for a message, such as "records.csv, lines 4, 9"."""
        lines = np.atleast_1d(self.lines[rows])
        return f"{self.name}, {'line' if self.separator else 'row'}{'s' * (len(lines) > 1)} {listing(lines)}"

    def labels(self, column: str, missing: Collection[str] = ()) -> np.ndarray:
        """A column of ids or levels, with "" where one is missing. "12.0" is read as "12"."""
        codes, texts = self._distinct(column)
        texts = ["" if text in MISSING or text in missing else text for text in texts]
        if rounded := next((text for text in texts if _ROUNDED_ID.fullmatch(text)), None):
            raise InputError(
                f"{self.at(int(np.argmax(codes == texts.index(rounded))))}: {rounded!r} in column {column!r} "
                "is a long id that has been rounded. Export the column again, as text."
            )
        # Among labels such as 12.0, 12.1 and 12.10, the decimals are part of the name.
        if all(_WHOLE.fullmatch(text) or not _NUMBER.fullmatch(text.replace(",", ".")) for text in texts):
            texts = [re.sub(r"[.,]0+$", "", text) if _WHOLE.fullmatch(text) else text for text in texts]
        return np.array(["" if text in missing else text for text in texts], dtype=object)[codes]

    def numbers(self, column: str, missing: Collection[str | float] = ()) -> np.ndarray:
        """A numeric column, with NaN where a value is missing."""
        codes, texts = self._distinct(column)
        present = {text for text in texts if text not in MISSING and text not in missing}
        comma = self._decimal_comma(column, present, codes, texts)
        values = np.full(len(texts), np.nan)
        for index, text in enumerate(texts):
            if text in present:
                plain = text.replace("−", "-").translate({44: 46, 46: 44} if comma else {})
                if _NUMBER.fullmatch(plain):
                    values[index] = float(plain.lower().replace("d", "e"))
                if not np.isfinite(values[index]):
                    raise InputError(
                        f"{self.at(np.flatnonzero(codes == index))}: {text!r} in column {column!r} is not a "
                        f"number with a decimal {'comma' if comma else 'point'}. Correct it, or add it to "
                        "data.missing if it stands for a missing value."
                    )
        values[np.isin(values, [float(code) for code in missing if _NUMBER.fullmatch(str(code))])] = np.nan
        return values[codes]

    def _distinct(self, column: str) -> tuple[np.ndarray, list[str]]:
        if column not in self:
            advice = suggestion(column, self.cells.columns)
            if not self.headed:
                advice = f"The file seems to have no header: list its columns in {self.key}.columns."
            raise InputError(f"{self.name}: there is no column {column!r}. {advice}")
        codes, texts = pd.factorize(self.cells[self._heading(column)].to_numpy())
        return codes, [_normal(text) for text in texts]

    def _decimal_comma(self, column: str, present: set[str], codes: np.ndarray, texts: list[str]) -> bool:
        """Whether a column uses decimal commas. Where a mark could group thousands, the config must say."""
        if self.decimal:
            return self.decimal == ","
        commas = [text for text in present if re.fullmatch(r"[-+−]?\d*,\d+([eE][-+]?\d+)?", text)]
        points = [text for text in present if "." in text]
        comma = len(commas) > len(points)
        marked = commas if comma else points
        if marked and comma != (self.separator == ";"):
            grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text) for text in marked)
            if grouped:
                raise InputError(
                    f"{self.at(int(np.argmax(codes == texts.index(min(marked)))))}: in column {column!r}, "
                    f"{min(marked)!r} could hold a decimal mark or a thousands separator. "
                    f'Set {self.key}.decimal to "." or ",", and remove any thousands separators.'
                )
        return comma


def _normal(text: str) -> str:
    """Make texts that look alike equal, and unwrap the ="007" with which spreadsheets keep zeros."""
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE).replace("\xa0", " ").strip()


def read_table(source: Any, role: str, options: Format, header_words: Collection[str]) -> Table:
    """Read a file or take a data frame.

    Args:
        source: A path, or a pandas or polars frame.
        role: "records" or "pedigree", for messages.
        options: What the config says of the file's form.
        header_words: Column names that mark a row as the header, in any case.
    """
    key = f"data.{role}_format"
    is_file = isinstance(source, str | Path)
    name = str(source) if is_file else f"the {role} frame"
    rows = read_rows(Path(source), options, key) if is_file else source
    if isinstance(rows, Rows):
        table = _from_rows(rows, name, options, key, {word.lower() for word in header_words})
    else:
        cells = frame_as_text(rows, name)
        table = Table(name, cells, np.arange(1, len(cells) + 1), key=key)
    if not len(table):
        raise InputError(f"{name}: there are no rows of data.")
    return table


def _from_rows(rows: Rows, name: str, options: Format, key: str, words: set[str]) -> Table:
    first, header = _find_header(rows, options, words)
    body = [index for index in range(first, len(rows.cells)) if not _is_aside(rows.cells[index], header)]
    if not body:
        raise InputError(f"{name}: there are no rows of data.")
    width = Counter(len(rows.cells[index]) for index in body[:1000]).most_common(1)[0][0]
    names = list(options.columns or header or [str(number) for number in range(1, width + 1)])
    if options.columns and rows.separator == " ":
        names += [""] * (width - len(names))
    elif header and width == len(names) + 1 and all(rows.cells[index][-1] for index in body[:1000]):
        names = _with_row_names(names, [rows.cells[index][0] for index in body], name)
    while names and not names[-1] and len(names) > width:
        names.pop()
    cells = [rows.cells[index] for index in body]
    for position, row in enumerate(cells):
        if len(row) != len(names):
            if any(row[len(names) :]) or any(names[len(row) :]):
                raise InputError(
                    f"{name}, line {rows.lines[body[position]]}: {counted(len(row), 'cell')} where the table "
                    f"has {counted(len(names), 'column')}. Write NA for a missing value, quote any cell that "
                    "holds the separator, and remove notes from among the rows."
                )
            cells[position] = (row + [""] * len(names))[: len(names)]
    if repeated := [column for column, count in Counter(names).items() if column and count > 1]:
        raise InputError(f"{name}, line {rows.lines[first - 1]}: the column {repeated[0]!r} appears twice.")
    columns = [column or f"({number})" for number, column in enumerate(names, 1)]
    lines = np.array(rows.lines)[body]
    frame = pd.DataFrame(cells, columns=columns, dtype=object)
    decimal = options.decimal or (None if rows.separator else ".")
    return Table(name, frame, lines, bool(header or options.columns), rows.separator, decimal, key)


def _find_header(rows: Rows, options: Format, words: set[str]) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and the header if there is one. A title may stand above."""
    top = [[_normal(cell) for cell in row] for row in rows.cells[:30]]
    top = [row[1:] if row[0] == "#" else [row[0].lstrip("# "), *row[1:]] for row in top]
    words = words | {column.lower() for column in options.columns or ()}
    if not top or options.header is False:
        return 0, None
    usual = Counter(len(row) for row in rows.cells[:200]).most_common(1)[0][0]
    first = next((index for index in range(len(top)) if not _is_title(top[index], rows.cells[index], usual)), 0)
    known = set(map(simple_name, words))
    hits = [len(known & {simple_name(cell) for cell in row if cell}) for row in top]

    def unique(index: int) -> bool:
        later = {cell for row in rows.cells[index + 1 :] if row != rows.cells[index] for cell in row}
        return not later.intersection(filter(None, top[index]))

    # A title can look like a row, so the header may be one further down. No row of data is ever passed over.
    if not hits[first] and hits[first + 1 : first + 2] > [1] and unique(first + 1):
        first += 1
    best = max(range(first + 1), key=lambda index: (hits[index], index))
    if hits[best] > 1 or (hits[best] and not any(_NUMBER.fullmatch(cell) for cell in top[best][:3])):
        return best + 1, top[best]
    # With no known name to go by, a header is a row without digits whose words never come again.
    wordy = not re.search(r"\d", "".join(top[first])) and not MISSING.intersection(top[first][1:]) and unique(first)
    if options.header or (wordy and not options.columns):
        return first + 1, top[first]
    return first, None


def _is_title(row: list[str], as_typed: list[str], width: int) -> bool:
    """Whether a row at the top is a comment, or words that do not fill the table's columns."""
    if as_typed[0].startswith("#"):
        return True
    if len(row) == width:
        return width > 1 and not any(row[max(width // 2, 1) :]) and (" " in row[0] or row[0].endswith(":"))
    return not all(_NUMBER.fullmatch(cell) for cell in row) and (
        len(row) != width - 1 or len(row) == 1 or " " in "".join(row)
    )


def simple_name(column: str) -> str:
    """A column name without case, blanks or punctuation."""
    return re.sub(r"[\W_]", "", column.lower())


def _is_aside(row: list[str], header: list[str] | None) -> bool:
    """Whether a row is a comment, or the header again where two files were joined."""
    return row == header or row[0] == "#" or row[0].startswith("# ")


def _with_row_names(names: list[str], first_cells: list[str], name: str) -> list[str]:
    """R writes a first column of row numbers that has no heading."""
    if len(set(first_cells)) < len(first_cells) or not all(cell.isdigit() for cell in first_cells):
        raise InputError(f"{name}: the rows have one cell more than the header. Name every column.")
    return ["", *names]
