"""Matrices whose ids are in a file of their own, as GCTA, PLINK and GEMMA write them."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.grids import Grid, Row, is_word, is_wordy, read_grid
from pedigibbs.reading.inputs.text import read_bytes
from pedigibbs.reading.matrices.symmetric import from_entries, make_symmetric

_ROWS_AT_ONCE = 100_000
_ALWAYS_A_LIST = re.compile(r"\.grm(\.sp)?(\.gz)?$")
_NEVER_A_LIST = re.compile(r"\.(rel|king|mibs|cXX|sXX)(\.txt)?(\.gz)?$")


def is_unlabelled(path: Path) -> bool:
    """Whether a file is named as those are that never hold ids."""
    if path.suffix == ".bin":
        return True
    return bool(_ALWAYS_A_LIST.search(path.name) or _NEVER_A_LIST.search(path.name))


def read_unlabelled(
    path: Path, ids: np.ndarray, options: Format, key: str, notes: list[str]
) -> np.ndarray | sp.csr_array:
    """The matrix of a file whose rows are in the order of some `ids`."""
    if path.suffix == ".bin":
        return _from_binary(path, ids, key)
    grid = read_grid(path, key, options, key, notes)
    top = list(islice(grid.rows, 2))
    cells = top[0].cells
    has_header = is_wordy(cells) or is_word(cells[0]) or not cells[0]
    has_row_names = has_header and (not cells[0] or len(top[-1].cells) > len(cells))
    body = chain(top[1:] if has_header else top, grid.rows)
    first_column = 1 if has_row_names else 0
    rows = (Row(row.line, row.cells[first_column:]) for row in body)
    first = next(rows, None)
    if first is None:
        raise InputError(f"{path}: there are no rows of data.")
    reader = _from_list if _is_list(path, first) else _from_rows
    return reader(grid, chain([first], rows), ids)


def _is_list(path: Path, first: Row) -> bool:
    """Whether rows are two positions and a value. Such a list starts on the diagonal."""
    if _ALWAYS_A_LIST.search(path.name):
        return True
    if _NEVER_A_LIST.search(path.name):
        return False
    return len(first.cells) == 3 and first.cells[0] == first.cells[1]


def _from_list(grid: Grid, rows: Iterator[Row], ids: np.ndarray) -> sp.csr_array:
    """From rows of two positions and a value. GCTA puts a count of markers before the value."""
    batches = []
    while batch := list(islice(rows, _ROWS_AT_ONCE)):
        batches.append(_entries(grid, batch))
    entries = np.vstack(batches)
    lines = entries[:, 0].astype(int)
    positions = entries[:, 1:3]
    values = entries[:, 3]
    if np.nanmin(positions) != 0:  # Only GCTA's sparse list counts from 0.
        positions = positions - 1
    strays = np.flatnonzero(~np.isin(positions, np.arange(len(ids))).all(axis=1))
    if len(strays):
        raise InputError(
            f"{grid.at(lines[strays[0]])}: the first two cells are no positions among the "
            f"{counted(len(ids), 'id')} listed beside it. Use two files that belong together."
        )
    return from_entries(grid, ids, positions.astype(int), values, lines)


def _entries(grid: Grid, batch: list[Row]) -> np.ndarray:
    """The line, the two positions and the value of each row, (rows, 4)."""
    texts = []
    width = 4 if len(batch[0].cells) > 3 else 3
    for line, cells in batch:
        if len(cells) < width or any(cells[width:]):
            found = counted(len(cells), "cell")
            raise InputError(f"{grid.at(line)}: {found} where {width} are expected. Mend the line.")
        texts += [cells[0], cells[1], cells[width - 1]]
    numbers = grid.numbers(texts, lambda position: batch[position // 3].line)
    return np.column_stack([[row.line for row in batch], numbers.reshape(-1, 3)])


def _from_rows(grid: Grid, rows: Iterable[Row], ids: np.ndarray) -> np.ndarray:
    """From a square, a lower triangle, or PLINK's `square0`, which has zeros above the diagonal."""
    matrix = np.full((len(ids), len(ids)), np.nan)
    lines = []
    for position, row in enumerate(rows):
        values = grid.after_id(row, start=0)
        if position == len(ids) or not np.isnan(values[len(ids) :]).all():
            raise _other_size(grid.at(row.line), ids)
        matrix[position, : len(values)] = values[: len(ids)]
        lines.append(row.line)
    if len(lines) < len(ids):
        raise _other_size(grid.name, ids)
    _clear_upper_zeros(matrix)
    make_symmetric(grid, matrix, ids, lines)
    return matrix


def _from_binary(path: Path, ids: np.ndarray, key: str) -> np.ndarray:
    """From a lower triangle or a square of floats or doubles. Their sizes in bytes all differ."""
    data = read_bytes(path)
    size = len(ids)
    matrix = np.full((size, size), np.nan)
    for dtype in map(np.dtype, ("<f4", "<f8")):
        if len(data) == dtype.itemsize * size * (size + 1) // 2:
            matrix[np.tri(size, dtype=bool)] = np.frombuffer(data, dtype)
            break
        if len(data) == dtype.itemsize * size**2:
            matrix[:] = np.frombuffer(data, dtype).reshape(size, size)
            break
    else:
        raise _other_size(str(path), ids)
    _clear_upper_zeros(matrix)
    grid = Grid(str(path), key, rows=iter(()), headed=False, unit="row")
    make_symmetric(grid, matrix, ids, lines=range(1, size + 1))
    return matrix


def _clear_upper_zeros(matrix: np.ndarray) -> None:
    upper = ~np.tri(len(matrix), dtype=bool)
    if not matrix[upper].any():
        matrix[upper] = np.nan


def _other_size(place: str, ids: np.ndarray) -> InputError:
    return InputError(
        f"{place}: this is no square or lower triangle, with its diagonal, of the "
        f"{counted(len(ids), 'id')} listed beside it. Use two files that were written together. "
        "If the matrix has ids of its own, move the list away."
    )
