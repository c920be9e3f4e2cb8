"""Wide tables of numbers with ids first, such as dosages and matrices, read a row at a time."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.numbers import parse_number
from pedigibbs.reading.inputs.rows import Rows, frame_as_text, is_text, read_rows, stream_rows
from pedigibbs.reading.inputs.tables import MISSING, simple_name

ID_HEADINGS = frozenset(
    ["id", "iid", "fid", "animal", "animalid", "individual", "sample", "line", "name", "taxa"]
)

MATRIX_FORMS = (
    "Correct it. A matrix has its ids and then only numbers on each row, "
    "or else just the three columns id, id and value."
)

_ROWS_TO_JUDGE = 8
"""This many rows at the top show a table's margin and its titles."""
_CELLS_TO_JUDGE = 100


class Row(NamedTuple):
    """A line's number and its cells as text. Those of a frame may be floats, from the third on."""

    line: int
    cells: list[Any]


@dataclass(frozen=True)
class Grid:
    """Rows to go through once, from any header on.

    Attributes:
        name: The file or frame, for messages.
        key: Where the config can say the file's form.
        headed: Whether the first row is a header, or None if nobody has said.
        decimal: The decimal mark, if it is known.
        unit: What a message calls a row.
    """

    name: str
    key: str
    rows: Iterator[Row]
    headed: bool | None
    decimal: str | None = None
    unit: str = "line"

    def at(self, line: int) -> str:
        """A place for a message, such as "markers.csv, line 4"."""
        return f"{self.name}, {self.unit} {line}" if line else self.name

    def numbers(
        self,
        cells: list[Any],
        line_of: Callable[[int], int],
        advice: Callable[[int], str] | None = None,
    ) -> np.ndarray:
        """Cells as numbers, with NaN where one is missing.

        Args:
            line_of: From a position among the cells to its line.
            advice: From the position of a cell that is no number to the end of the error.
        """
        with suppress(ValueError):
            values = np.array(cells, float)
            if not np.isinf(values).any():
                return values
        texts = set(map(str, cells)) - MISSING
        # These numbers are small, so a comma is a decimal mark unless a point stands near it.
        joined = "".join(texts)
        mark = self.decimal or ("," if "," in joined and "." not in joined else ".")
        known = {text: parse_number(text, mark) for text in texts}
        if wrong := {text for text, value in known.items() if not math.isfinite(value)}:
            position = next(position for position, cell in enumerate(cells) if str(cell) in wrong)
            remedy = advice(position) if advice else "Correct it, or write NA for a missing value."
            raise InputError(
                f"{self.at(line_of(position))}: {cells[position]!r} is not a number with a decimal "
                f"{'comma' if mark == ',' else 'point'}. {remedy}"
            )
        return np.array([known.get(str(cell), math.nan) for cell in cells])

    def after_id(self, row: Row, start: int = 1) -> np.ndarray:
        """The numbers of a row of a matrix."""
        return self.numbers(row.cells[start:], lambda _: row.line, lambda _: MATRIX_FORMS)


def read_grid(source: Any, what: str, options: Format, key: str, notes: list[str]) -> Grid:
    """The rows of a file or frame, less titles and comments.

    Args:
        what: The name of a frame, for messages.
        key: Where the config sets the `options`.
    """
    if not isinstance(source, str | os.PathLike):
        return frame_grid(source, f"the {what} frame", key)
    path = Path(source)
    unit = "line"
    numbered: Iterable[tuple[int, list[str]]]
    if is_text(path) and not options.widths:
        numbered = stream_rows(path, options, key, notes)
    else:
        whole = read_rows(path, options, key)
        if not isinstance(whole, Rows):
            return frame_grid(whole, str(path), key)
        numbered = zip(whole.lines, whole.cells, strict=True)
        unit = "line" if whole.separator else "row"

    rows = (Row(line, cells) for line, cells in numbered if not _is_comment(cells))
    top = list(islice(rows, _ROWS_TO_JUDGE))
    margin = min(map(_first_filled, top), default=0)
    top = _without_titles([_without_margin(row, margin) for row in top])
    rows = (_without_margin(row, margin) for row in rows)
    headed = options.header
    if options.columns:
        if options.header or (top and is_wordy(top[0].cells)):
            top = top[1:]
        top = [Row(0, list(options.columns)), *top]
        headed = True
    if not top:
        raise InputError(f"{path}: there are no rows of data.")
    return Grid(str(path), key, chain(top, rows), headed, decimal=options.decimal, unit=unit)


def frame_grid(frame: Any, name: str, key: str) -> Grid:
    """The rows of a pandas or polars frame. The ids are its first column or its index."""
    if not hasattr(frame, "columns"):
        raise InputError(f"{name}: expected a path or a data frame, not {type(frame).__name__}.")
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({column: frame[column].to_numpy() for column in frame.columns})
    if frame.empty:
        raise InputError(f"{name}: there are no rows of data.")
    headed = not _is_default(frame.columns)
    if _has_ids_in_index(frame):
        levels = [level or "" for level in frame.index.names]
        frame = frame.reset_index(allow_duplicates=True, names=levels)
    labels = frame_as_text(frame.iloc[:, :2], name).to_numpy()
    try:
        values = frame.iloc[:, 2:].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        values = frame_as_text(frame.iloc[:, 2:].reset_index(drop=True), name).to_numpy()
    header = [Row(0, [str(column).strip() for column in frame.columns])] if headed else []
    rows = (
        Row(index + 1, [*labels[index, -2:], *values[index].tolist()])
        for index in range(len(frame))
    )
    return Grid(name, key, chain(header, rows), headed, decimal=".", unit="row")


def _is_default(index: pd.Index) -> bool:
    """Whether an index only counts from 0, as that of a new frame does."""
    if not isinstance(index, pd.RangeIndex):
        return False
    return index.start == 0 and index.step == 1 and index.name is None


def _has_ids_in_index(frame: pd.DataFrame) -> bool:
    if any(frame.index.names):
        return not any(level in frame.columns for level in frame.index.names)
    if _is_default(frame.index) or simple_name(str(frame.columns[0])) in ID_HEADINGS:
        return False
    is_text_column = [dtype.kind not in "iuf" for dtype in frame.dtypes]
    has_letter_calls = all(is_text_column) and is_word(frame.index[0])
    return has_letter_calls or not is_text_column[0]


def is_word(cell: Any) -> bool:
    """Whether a cell is neither a number nor missing."""
    return (
        isinstance(cell, str)
        and cell not in MISSING
        and all(math.isnan(parse_number(cell, mark)) for mark in ".,")
    )


def is_wordy(cells: list[Any]) -> bool:
    """Whether most cells after a row's first are words."""
    filled = [cell for cell in cells[1:_CELLS_TO_JUDGE] if cell != ""]
    return 2 * sum(map(is_word, filled)) > len(filled)


def _is_comment(cells: list[str]) -> bool:
    return cells[0] == "#" or cells[0].startswith(("# ", "##", "```"))


def _first_filled(row: Row) -> int:
    return next(index for index, cell in enumerate(row.cells) if cell)


def _without_margin(row: Row, margin: int) -> Row:
    """A row less the empty columns to the left of a table."""
    return Row(row.line, row.cells[margin:]) if margin and not any(row.cells[:margin]) else row


def _without_titles(top: list[Row]) -> list[Row]:
    """The first rows less any title, which is a lone cell or words that fit no column."""
    while len(top) > 1 and not is_wordy(top[-1].cells):
        first = top[0].cells
        second = top[1].cells
        lone = is_word(first[0]) and not any(first[1:])
        fits = len(second) - sum(map(bool, first)) in (0, 1)
        if not lone and (fits or not (is_wordy(first) and is_wordy(second))):
            break
        top = top[1:]
    return top
