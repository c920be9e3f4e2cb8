"""From a file or a data frame to rows of text cells, each with its line number."""

import csv
import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import accumulate, chain, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, listing, suggestion
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.text import (
    ZIP_MARK,
    assumed_code_page,
    decode,
    first_bytes,
    read_bytes,
    stream_lines,
)

_PARQUET_MARK = b"PAR1"
_XLS_MARK = b"\xd0\xcf\x11\xe0"
_BYTES_A_CELL = 100
_BYTES_TO_JUDGE = 2**20
_LINES_TO_JUDGE = 200
_STREAMED_LINES_TO_JUDGE = 50
"""A streamed text is judged by fewer lines, since a line of genotypes may be very long."""
_CHARACTERS_TO_JUDGE = 100_000
"""The start of a line that is judged. It is within the longest cell that the `csv` module takes."""
_BLANKS = " "
_SEPARATORS = ("\t", ";", ",", "|", _BLANKS)
_NEAR_TIE = 0.6
"""Commas may be decimal marks and blanks may pad cells. So a separator that comes earlier in
`_SEPARATORS` wins with this share of the best one's lines."""
_QUOTED_OR_BARE = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_FLOAT32_BITS = 24
_FLOAT64_BITS = 53
"""A float with this many bits of precision holds every whole number below 2**bits."""


@dataclass(frozen=True)
class Rows:
    """Cells as typed, less surrounding blanks. Empty rows are gone."""

    cells: list[list[str]]
    lines: list[int]
    separator: str | None = None
    """None for a workbook, whose numbers were never text."""
    code_page: str | None = None
    """The encoding, if it had to be assumed."""


def read_rows(path: Path, options: Format, key: str) -> Rows | pd.DataFrame:
    """The rows of a text file or workbook, or the frame in a Parquet file.

    `key` is where the config sets the `options`.
    """
    data = read_bytes(path)
    if data.startswith(_PARQUET_MARK):
        return _parquet(data, path)
    if data.startswith(ZIP_MARK):
        return _workbook(data, path, options.sheet, key)
    if data.startswith(_XLS_MARK):
        raise InputError(f"{path}: this is an old .xls workbook. Save it as .xlsx or as CSV.")
    remedy = (
        f'Save it as UTF-8, or set {key}.encoding, for example to "cp1252" for Western Windows.'
    )
    code_page = None if options.encoding else assumed_code_page(data)
    lines = decode(data, str(path), options.encoding or code_page, remedy).split("\n")
    if options.widths:
        return replace(_fixed_width(lines, options.widths, path, key), code_page=code_page)
    separator = _take_separator(lines, options)
    rows = Rows([], [], separator, code_page)
    for number, cells in _split(lines, separator, path):
        _append(rows, cells, number)
    return rows


def is_text(path: Path) -> bool:
    """Whether a file is neither Parquet nor a workbook."""
    marks = (_PARQUET_MARK, ZIP_MARK, _XLS_MARK)
    return not first_bytes(path, max(map(len, marks))).startswith(marks)


def stream_rows(
    path: Path, options: Format, key: str, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row of a text that may be too large to hold."""
    lines = stream_lines(path, options.encoding, key, notes)
    top = list(islice(lines, _STREAMED_LINES_TO_JUDGE)) or [""]
    separator = _take_separator(top, options)
    for number, cells in _split(chain(top, lines), separator, path):
        cells = list(map(str.strip, cells))
        if any(cells):
            yield number, cells


def _take_separator(lines: list[str], options: Format) -> str:
    """The separator of some lines. A first line that declares it is blanked."""
    separator = options.separator
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):
        separator = separator or declared[1]
        lines[0] = ""
    return separator or _find_separator(lines)


def memory_to_read(path: Path) -> float:
    """About the bytes that reading a file takes, judged by its start. A packed file takes more."""
    with path.open("rb") as file:
        start = file.read(_BYTES_TO_JUDGE)
    has_separators = re.search(rb"[,;|\t]", start)
    cells = re.findall(rb"[^,;|\t\r\n]{2,}" if has_separators else rb"\S{2,}", start)
    return _BYTES_A_CELL * len(cells) * path.stat().st_size / max(len(start), 1)


def _find_separator(lines: list[str]) -> str:
    """The separator that cuts the most lines into one and the same number of cells."""
    sample = [line for line in lines[:_LINES_TO_JUDGE] if line.strip()]
    sample = [line for line in sample if not line.startswith("#")] or sample

    def lines_alike(separator: str) -> int:
        widths = [len(_cells(line, separator)) for line in sample]
        return max(Counter(width for width in widths if width > 1).values(), default=0)

    counts = {separator: lines_alike(separator) for separator in _SEPARATORS}
    enough = _NEAR_TIE * max(counts.values())
    close = [separator for separator in _SEPARATORS if counts[separator] >= enough]
    if close[0] == "," and _BLANKS in close and _commas_are_decimal_marks(sample):
        return _BLANKS
    return close[0]


def _commas_are_decimal_marks(lines: list[str]) -> bool:
    """Whether blanks part the cells of each line, and every comma stands between two digits."""
    if not all(re.search(r"[^\s,]\s+[^\s,]", line) for line in lines):
        return False
    commas = [match for line in lines for match in re.findall(r".?,.?", line)]
    return all(re.fullmatch(r"\d,\d", comma) for comma in commas)


def _cells(line: str, separator: str) -> list[str]:
    if separator != _BLANKS:
        start = line[:_CHARACTERS_TO_JUDGE]
        return next(csv.reader([start], delimiter=separator, skipinitialspace=True))
    if '"' not in line:
        return line.split()
    return [quoted.replace('""', '"') or bare for quoted, bare in _QUOTED_OR_BARE.findall(line)]


def _split(lines: Iterable[str], separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    if separator == _BLANKS:
        for number, line in enumerate(lines, 1):
            yield number, _cells(line, separator)
        return
    # A blank after a closing quote is harmless.
    # Any other stray quote could swallow rows, so it is an error.
    padded_quote = re.compile(rf'" +(?={re.escape(separator)}|$)')
    tidy = (padded_quote.sub('"', line) + "\n" if '"' in line else line for line in lines)
    reader = csv.reader(tidy, delimiter=separator, skipinitialspace=True, strict=True)
    number = 1
    try:
        for cells in reader:
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f'{path}, line {number}: a quotation mark (") is not closed. Mend the cell.'
        ) from None


def _fixed_width(lines: list[str], widths: list[int], path: Path, key: str) -> Rows:
    """Rows cut at fixed widths. The rest of a line is left out, unless that cuts a value in two."""
    rows = Rows([], [], _BLANKS)
    end = sum(widths)
    spans = list(pairwise(accumulate(widths, initial=0)))
    for number, line in enumerate(lines, 1):
        if line.startswith("# "):
            continue
        if "\t" in line or re.fullmatch(r"\S\S", line[end - 1 : end + 1]):
            raise InputError(
                f"{path}, line {number}: {line.strip()!r} does not fit {key}.widths, "
                f"which end at character {end}. "
                "Correct the widths, and write blanks in place of any tabs."
            )
        _append(rows, [line[start:stop] for start, stop in spans], number)
    return rows


def _append(rows: Rows, cells: list[str], line: int) -> None:
    cells = [cell.strip() for cell in cells]
    if any(cells):
        rows.cells.append(cells)
        rows.lines.append(line)


def _workbook(data: bytes, path: Path, sheet: str | None, key: str) -> Rows:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        as_typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
    except (KeyError, OSError, ValueError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: this archive is no .xlsx workbook. Save it as .xlsx or as CSV."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise InputError(
            f"{path}: there is no sheet {sheet!r}. {suggestion(sheet, book.sheetnames)}"
        )
    sheets = {}
    for page in book.worksheets:
        if sheet in (None, page.title):
            rows = _sheet(page, as_typed[page.title], path)
            if rows.cells:
                sheets[page.title] = rows
    if len(sheets) > 1:
        raise InputError(
            f"{path}: several sheets hold data ({listing(sheets)}). Name one in {key}.sheet."
        )
    return next(iter(sheets.values()), Rows([], []))


def _sheet(page: Any, as_typed: Any, path: Path) -> Rows:
    """A sheet's values. `as_typed` is the same sheet with its formulas.

    A program that writes formulas may leave out their results, which would pass for blanks.
    """
    rows = Rows([], [])
    page.reset_dimensions()
    as_typed.reset_dimensions()
    pairs = zip(page.iter_rows(), as_typed.iter_rows(), strict=True)
    for number, (cells, typed) in enumerate(pairs, 1):
        for cell, formula in zip(cells, typed, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise InputError(
                    f"{path}, cell {formula.coordinate}: this formula has no stored result. "
                    "Open the workbook in a spreadsheet program, and save it."
                )
        _append(rows, [_as_text(cell.value) for cell in cells], number)
    width = max(map(len, rows.cells), default=0)
    return Rows([row + [""] * (width - len(row)) for row in rows.cells], rows.lines)


def _parquet(data: bytes, path: Path) -> pd.DataFrame:
    try:
        return pd.read_parquet(io.BytesIO(data), dtype_backend="numpy_nullable")
    except ImportError:
        raise InputError(
            f"{path}: reading Parquet needs pyarrow. Run: pip install pyarrow"
        ) from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path}: the Parquet file is damaged ({error}). Write it again."
        ) from None


def frame_as_text(frame: Any, name: str) -> pd.DataFrame:
    """A pandas or polars frame with every cell as text, and blanks for missing values."""
    if not hasattr(frame, "columns"):
        raise InputError(f"{name}: expected a path or a data frame, not {type(frame).__name__}.")
    if isinstance(frame, pd.DataFrame) and any(frame.index.names):
        repeats_a_column = any(level in frame.columns for level in frame.index.names)
        frame = frame.reset_index(drop=repeats_a_column)
    if isinstance(frame, pd.DataFrame):  # Only pandas lets two columns share a name.
        columns = [column for _, column in frame.items()]
    else:
        columns = [frame[heading] for heading in frame.columns]
    texts = {}
    for position, column in enumerate(columns):
        bits = _FLOAT32_BITS if "float32" in str(column.dtype).lower() else _FLOAT64_BITS
        texts[position] = [_as_text(value, bits) for value in column.to_list()]
    headings = [str(heading).strip() for heading in frame.columns]
    return pd.DataFrame(texts, dtype=object).set_axis(headings, axis=1)


def _as_text(value: Any, bits: int = _FLOAT64_BITS) -> str:
    """A cell as text. `bits` is the precision with which it was stored, if it is a float."""
    if isinstance(value, str | int):
        return str(value).strip()
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float | np.floating):
        value = float(value)
        if math.isnan(value):
            return ""
        # So large a float may have lost digits. Scientific notation makes the id check refuse it.
        if abs(value) >= 2**bits:
            return f"{value:.16e}"
        return str(int(value)) if value.is_integer() else repr(value)
    return str(value).strip()
