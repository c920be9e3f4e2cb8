"""From a file or a data frame to a `Table`: finding its header, its columns and its rows."""

import re
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.reading.inputs.rows import Rows, frame_as_text, read_rows
from pedigibbs.reading.inputs.tables import MISSING, Table, normalized, simple_name
from pedigibbs.reading.inputs.text import code_page_warning

_ROWS_FOR_THE_HEADER = 30
"""The header is looked for among this many rows at the top."""
_ROWS_FOR_TITLES = 200
"""This many rows show the usual width, which a title lacks."""
_ROWS_FOR_THE_WIDTH = 1000
_ID_CELLS = 3
"""The ids of a row of data are likely to be among this many first cells."""


def read_table(
    source: Any,
    role: str,
    options: Format,
    header_words: Collection[str],
    notes: list[str],
    key: str = "",
) -> Table:
    """Read a file or take a data frame.

    Args:
        source: A path, or a pandas or polars frame.
        role: Such as "records" or "pedigree", for messages.
        options: What the config says of the file's form.
        header_words: Column names that mark a row as the header, in any case.
        notes: What the user should know is appended here.
        key: Where the config can say the file's form, if that is not under `data`.
    """
    key = key or f"data.{role}_format"
    is_file = isinstance(source, str | Path)
    name = str(source) if is_file else f"the {role} frame"
    rows = read_rows(Path(source), options, key) if is_file else source
    if isinstance(rows, Rows):
        table = _from_rows(rows, name, options, key, header_words, notes)
    else:
        cells = frame_as_text(rows, name)
        table = Table(name, cells, np.arange(1, len(cells) + 1), key=key)
    if not len(table):
        raise InputError(f"{name}: there are no rows of data.")
    if table.code_page:
        notes.append(code_page_warning(name, table.code_page, key))
    return table


def _from_rows(
    rows: Rows, name: str, options: Format, key: str, words: Collection[str], notes: list[str]
) -> Table:
    first, header = _find_header(rows, options, words)
    body = [
        index for index in range(first, len(rows.cells)) if not _is_aside(rows.cells[index], header)
    ]
    if not body:
        raise InputError(f"{name}: there are no rows of data.")
    cells = [rows.cells[index] for index in body]
    lines = np.array(rows.lines)[body]

    sample = cells[:_ROWS_FOR_THE_WIDTH]
    width = _usual_width(sample)
    names = list(options.columns or header or [str(number) for number in range(1, width + 1)])
    if options.columns and rows.separator == " ":
        names += [""] * (width - len(names))
    elif header and width == len(names) + 1 and all(row[-1] for row in sample):
        names = _with_row_names(names, [row[0] for row in cells], name, notes)
    while names and not names[-1] and len(names) > width:
        names.pop()
    _even_out(cells, lines, names, name)

    columns = [column or f"({number})" for number, column in enumerate(names, 1)]
    return Table(
        name=name,
        cells=pd.DataFrame(cells, columns=columns, dtype=object),
        lines=lines,
        headed=bool(header or options.columns),
        separator=rows.separator,
        decimal=options.decimal,
        key=key,
        header_line=rows.lines[first - 1] if header else None,
        code_page=rows.code_page,
    )


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def _even_out(cells: list[list[str]], lines: np.ndarray, names: list[str], name: str) -> None:
    """Give each row a cell for each column, in place. Only what is empty may be added or cut."""
    for position, row in enumerate(cells):
        if len(row) == len(names):
            continue
        if any(row[len(names) :]) or any(names[len(row) :]):
            raise InputError(
                f"{name}, line {lines[position]}: {counted(len(row), 'cell')} where the table "
                f"has {counted(len(names), 'column')}. Write NA for a missing value, quote any "
                "cell that holds the separator, and remove notes from among the rows."
            )
        cells[position] = (row + [""] * len(names))[: len(names)]


def _find_header(
    rows: Rows, options: Format, words: Collection[str]
) -> tuple[int, list[str] | None]:
    """The index of the first row of data, and any header. A title may stand above that."""
    top = [_as_headings(row) for row in rows.cells[:_ROWS_FOR_THE_HEADER]]
    if not top or options.header is False:
        return 0, None
    width = _usual_width(rows.cells[:_ROWS_FOR_TITLES])
    untitled = (at for at, row in enumerate(top) if not _is_title(row, rows.cells[at], width))
    first = next(untitled, 0)
    known = {simple_name(word) for word in (*words, *(options.columns or ()))}
    hits = [len(known & {simple_name(cell) for cell in row if cell}) for row in top]

    def never_recurs(index: int) -> bool:
        candidate = rows.cells[index]
        later = {cell for row in rows.cells[index + 1 :] if row != candidate for cell in row}
        return not later.intersection(filter(None, top[index]))

    # A title can look like a row, so the header may be one further down.
    # No row of data is ever passed over.
    second = first + 1
    if not hits[first] and second < len(top) and hits[second] > 1 and never_recurs(second):
        first = second
    best = max(range(first + 1), key=lambda index: (hits[index], index))
    has_numbers = any(NUMBER.fullmatch(cell) for cell in top[best][:_ID_CELLS])
    if hits[best] > 1 or (hits[best] and not has_numbers):
        return best + 1, top[best]

    # With no known name to go by, a header is a row without digits whose words never come again.
    has_digits = re.search(r"\d", "".join(top[first]))
    has_gaps = MISSING.intersection(top[first][1:])
    wordy = not has_digits and not has_gaps and never_recurs(first)
    if options.header or (wordy and not options.columns):
        return first + 1, top[first]
    return first, None


def _as_headings(row: list[str]) -> list[str]:
    """A row's cells, less the # that some programs put before a header."""
    first, *rest = map(normalized, row)
    return rest if first == "#" else [first.lstrip("# "), *rest]


def _is_title(row: list[str], as_typed: list[str], width: int) -> bool:
    """Whether a row at the top is a comment, or words that do not fill the table's columns."""
    if as_typed[0].startswith("#"):
        return True
    if len(row) == width:
        half_empty = width > 1 and not any(row[width // 2 :])
        return half_empty and (" " in row[0] or row[0].endswith(":"))
    if all(NUMBER.fullmatch(cell) for cell in row):
        return False
    # R writes no heading over its row names.
    could_be_header = len(row) == width - 1 and len(row) > 1 and " " not in "".join(row)
    return not could_be_header


def _is_aside(row: list[str], header: list[str] | None) -> bool:
    """Whether a row is a comment, a code fence, or the header again where two files were joined."""
    return row == header or row[0] == "#" or row[0].startswith(("# ", "```"))


def _with_row_names(
    names: list[str], first_cells: list[str], name: str, notes: list[str]
) -> list[str]:
    """R writes a first column of row names, all different, that has no heading."""
    if len(set(first_cells)) < len(first_cells):
        raise InputError(f"{name}: the rows have one cell more than the header. Name every column.")
    if not all(cell.isdigit() for cell in first_cells):
        notes.append(
            f"{name}: the rows have one cell more than the header, so the first "
            f"({listing(first_cells, 2)}) was taken for a row name, as R writes it. "
            "Name every column if that is wrong."
        )
    return ["", *names]
