"""What the readers of tables share: judging a column by its first cells, and a store to suit."""

from collections.abc import Sequence
from typing import Any

from pedigibbs.reading.genotypes.calls import ReadOptions, ragged
from pedigibbs.reading.genotypes.formats.letter_calls import LetterStore, are_letters, is_no_call
from pedigibbs.reading.genotypes.formats.number_calls import NumberStore
from pedigibbs.reading.inputs.grids import Grid, Row, is_word
from pedigibbs.reading.inputs.numbers import parse_number
from pedigibbs.reading.inputs.tables import MISSING

TOP_ROWS = 40
"""The rows by which a table's layout is judged."""
_SAMPLED_COLUMNS = 200


def column_of(rows: Sequence[Row], column: int) -> list[Any]:
    """The cells of some rows in one column."""
    return [row.cells[column] for row in rows if column < len(row.cells)]


def filled(cells: Sequence[Any]) -> list[str]:
    """The cells that are not missing, as text."""
    return [text for text in map(str, cells) if text not in MISSING]


def has_letter_calls(rows: Sequence[Row]) -> bool:
    """Whether a table's calls are letters, judged by the later half of its rows' cells."""
    halves = (row.cells[len(row.cells) // 2 :] for row in rows)
    return are_letters(cell for half in halves for cell in half[-_SAMPLED_COLUMNS:])


def describes(cells: Sequence[Any], letters: bool, options: ReadOptions) -> bool:
    """Whether most of a column's cells are words, other than calls and codes of a missing call.

    Args:
        letters: Whether the table's calls are letters.
    """
    if all(isinstance(cell, float) or cell.isdigit() for cell in cells):
        return False
    if letters and are_letters(cells):
        return False
    codes = {*options.missing, *options.shared_missing}
    texts = [text for text in filled(cells) if text not in codes]
    if letters:
        texts = [text for text in texts if not is_no_call(text)]
    return 2 * sum(map(_is_label, texts)) > len(texts)


def _is_label(text: str) -> bool:
    """Whether a cell is a word, and neither a mark such as ? nor a dosage with a remark."""
    return any(map(str.isalnum, text)) and is_word(text) and not could_be_dosage(text.split()[0])


def could_be_dosage(text: str) -> bool:
    """Whether a cell is a number that some coding has."""
    return any(-1 <= parse_number(text, mark) <= 2 for mark in ".,")


def store_for(
    letters: bool, options: ReadOptions, *, any_coding: bool, by_marker: bool = False
) -> LetterStore | NumberStore:
    if letters:
        return LetterStore(options, by_marker=by_marker)
    return NumberStore(options, any_coding=any_coding, in_table=True, by_marker=by_marker)


def refuse_ragged(grid: Grid, row: Row, width: int, name_column: int) -> None:
    """Refuse a row that is short, or has something beyond the table's last column."""
    if len(row.cells) < width or any(cell != "" for cell in row.cells[width:]):
        name = str(row.cells[min(name_column, len(row.cells) - 1)])
        raise ragged(grid.at(row.line), len(row.cells), width, "cell", name)


def column_names(header: list[str], top: Sequence[Row]) -> list[str]:
    """A heading for each column. R's write.table gives its row names none."""
    names = list(header)
    while names and not names[-1] and not filled(column_of(top, len(names) - 1)):
        names.pop()
    first = top[0].cells
    if len(first) == len(names) + 1 and first[-1] != "" and names[0]:
        return ["", *names]
    return names
