"""Matrices that hold their own ids: squares, and triplets of id, id and value."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.reading.inputs.companions import id_file_names
from pedigibbs.reading.inputs.grids import ID_HEADINGS, MATRIX_FORMS, Grid, Row, is_word, is_wordy
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.reading.inputs.r_names import before_r
from pedigibbs.reading.inputs.spelling import match_key
from pedigibbs.reading.inputs.tables import simple_name
from pedigibbs.reading.matrices.symmetric import first_repeat, from_entries, make_symmetric

Matrix: TypeAlias = np.ndarray | sp.csr_array

_TOP_ROWS = 7
"""More rows than a square of four animals has, so that triplets can be told from a small one."""
_TRIPLET = 3
"""The cells of a triplet: id, id and value."""
_MOST_ROWS_OF_A_SMALL_SQUARE = 4
"""A square with three cells in most rows has at most a header and three animals."""
_POSITION_HEADINGS = {("row", "column"), ("row", "col"), ("i", "j"), ("var1", "var2")}
"""As ASReml-R, and R's `which`, `summary` and `melt` head the positions in a matrix."""
_OUR_AINVERSE = "ainverse.csv"
"""The command `pedigree` writes this, with ids under `row` and `column`."""


def advice_to_list_ids(name: str) -> str:
    """Advice for a matrix that has positions in place of ids."""
    if not Path(name).is_file():
        return "Put the ids in their place."
    id_path = id_file_names(Path(name))[0]
    return f"List the ids in the matrix's order, one on each line, in {id_path}."


def read_labelled(grid: Grid, known_ids: np.ndarray, notes: list[str]) -> tuple[np.ndarray, Matrix]:
    """The ids and the matrix of a table, whose first rows show which form it has."""
    rows = map(_trimmed, grid.rows)
    top = list(islice(rows, _TOP_ROWS))
    if len(top) > 2 and _is_count(top[0], top[1]):
        top = top[1:]
    first = top[0].cells
    if _has_row_numbers_before_ids(top):
        header = Row(top[0].line, first if first[0] else first[1:])
        body = _without_first_cells(chain(top[1:], rows))
        return _from_square(grid, header, body, known_ids, notes)
    if _are_triplets_with_row_names(top):
        body = _without_first_cells(chain(top[1:], rows))
        return _from_triplets(grid, first[-_TRIPLET:], body, known_ids, notes)
    if _are_triplets(top, known_ids):
        headed = is_word(first[-1]) if grid.headed is None else grid.headed
        if headed:
            return _from_triplets(grid, first, chain(top[1:], rows), known_ids, notes)
        return _from_triplets(grid, [], chain(top, rows), known_ids, notes)
    return _from_square(grid, top[0], chain(top[1:], rows), known_ids, notes)


def _without_first_cells(rows: Iterable[Row]) -> Iterable[Row]:
    return (Row(line, cells[1:]) for line, cells in rows)


def _trimmed(row: Row) -> Row:
    """A row less the empty cells at its end."""
    end = len(row.cells)
    while end > 1 and row.cells[end - 1] == "":
        end -= 1
    return row if end == len(row.cells) else Row(row.line, row.cells[:end])


def _is_count(first: Row, second: Row) -> bool:
    """Whether a first row is the number of animals, which TASSEL writes above its kinship."""
    return first.cells == [str(len(second.cells) - 1)]


def _has_row_numbers_before_ids(top: list[Row]) -> bool:
    """Whether R has numbered the rows of a square that has a column of ids."""
    headings = [simple_name(str(cell)) for cell in top[0].cells]
    named = headings[1:] if not top[0].cells[0] else headings
    is_numbered = all(row.cells[0] == str(number) for number, row in enumerate(top[1:], 1))
    is_wider = all(len(row.cells) == len(named) + 1 for row in top[1:])
    has_columns = len(named) > _TRIPLET
    return len(top) > 1 and is_numbered and is_wider and has_columns and named[0] in ID_HEADINGS


def _are_triplets_with_row_names(top: list[Row]) -> bool:
    header, *body = top
    if len(body) <= _MOST_ROWS_OF_A_SMALL_SQUARE:
        return False
    has_no_first_heading = len(header.cells) == _TRIPLET or not header.cells[0]
    return has_no_first_heading and all(len(row.cells) == _TRIPLET + 1 for row in body)


def _are_triplets(top: list[Row], known_ids: np.ndarray) -> bool:
    """Whether the first rows are triplets, and not a square of two or three animals."""
    if 2 * sum(len(row.cells) == _TRIPLET for row in top) <= len(top):
        return False
    if len(top) > _MOST_ROWS_OF_A_SMALL_SQUARE:
        return True
    header = set(top[0].cells)
    body = top[1:]
    names_three = len(body) == 3 and len(header) == 3 and header <= set(known_ids)
    names_two = (
        len(body) == 2
        and not is_word(body[0].cells[1])
        and header >= {row.cells[0] for row in body}
    )
    has_diagonal = [len(row.cells) == _TRIPLET and row.cells[0] == row.cells[1] for row in top]
    return has_diagonal[0] or (any(has_diagonal) and not names_three and not names_two)


def _from_triplets(
    grid: Grid, header: list[Any], rows: Iterable[Row], known_ids: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, sp.csr_array]:
    lines = []
    typed = []
    texts = []
    for line, cells in rows:
        if len(cells) != _TRIPLET:
            found = counted(len(cells), "cell")
            raise InputError(f"{grid.at(line)}: {found} where two ids and a value are needed.")
        lines.append(line)
        typed += cells[:2]
        texts.append(cells[2])
    values = grid.numbers(texts, lines.__getitem__, lambda _: MATRIX_FORMS)
    headings = tuple(simple_name(str(cell)) for cell in header[:2])
    is_our_ainverse = Path(grid.name).name == _OUR_AINVERSE and header[:1] == ["row"]
    if headings in _POSITION_HEADINGS and not is_our_ainverse:
        what = f"{header[0]!r} and {header[1]!r}"
        notes += _doubt_positions(grid, typed, known_ids, what, "head the two columns id1 and id2")
    codes, ids = pd.factorize(spell_like(known_ids, typed, np.repeat(lines, 2), grid.name, notes))
    return ids, from_entries(grid, ids, codes.reshape(-1, 2), values, lines)


def _doubt_positions(
    grid: Grid, labels: Sequence[str], known_ids: np.ndarray, what: str, remedy: str
) -> list[str]:
    """A warning if labels only count 1, 2, 3, and an error if the animals are not so numbered."""
    distinct = set(labels)
    if not any(distinct == set(map(str, range(first, first + len(distinct)))) for first in (0, 1)):
        return []
    doubt = f"{grid.name}: {what} look like positions in the matrix, not ids"
    if distinct.isdisjoint(known_ids):
        raise InputError(f"{doubt}. {advice_to_list_ids(grid.name)}")
    return [
        f"{doubt}, but were read as ids. That is wrong unless the matrix is in the order of the "
        f"animals' numbers. {advice_to_list_ids(grid.name)} If they are ids, {remedy}."
    ]


def _from_square(
    grid: Grid, first: Row, rest: Iterable[Row], known_ids: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The ids and the matrix of a square, with ids in its header, its first column, or both."""
    lines = []
    leading = []
    numbers = []
    for row in rest:
        lines.append(row.line)
        leading.append(row.cells[0])
        numbers.append(grid.after_id(row))
    header = _column_ids(first.cells, leading) if grid.headed is not False else None
    width = 1 + len(numbers[-1]) if numbers else 1
    id_lines = lines
    if header is None and grid.headed is not False and len(first.cells) == len(leading) >= width:
        # Only the header has ids.
        starts = grid.numbers(leading, lines.__getitem__)
        numbers = [np.append(start, values) for start, values in zip(starts, numbers, strict=True)]
        starts_with_a_stranger = is_word(first.cells[0]) and first.cells[0] not in known_ids
        if _are_default_headings(first.cells) and starts_with_a_stranger:
            raise InputError(
                f"{grid.at(first.line)}: R's default names are no ids. "
                f"{advice_to_list_ids(grid.name)}"
            )
        leading = header = before_r(map(str, first.cells), known_ids)
        id_lines = [first.line] * len(lines)
    elif header is None and leading and _are_default_headings(first.cells[-len(leading) :]):
        # Only the rows have ids, under a header that counts the columns.
        if len(first.cells) - len(leading) not in (0, 1) or len(numbers[-1]) != len(leading):
            raise _not_square(grid, first, len(leading))
        remedy = "put them in the header too"
        notes += _doubt_positions(grid, leading, known_ids, "the rows' names", remedy)
    elif header is None:
        # There is no header, so the first row is an animal's.
        if grid.headed or is_wordy(first.cells) or max(width, len(first.cells)) != len(leading) + 2:
            raise _not_square(grid, first, len(leading))
        id_lines = lines = [first.line, *lines]
        leading = [first.cells[0], *leading]
        numbers = [grid.after_id(first), *numbers]
    ids = spell_like(known_ids, leading, id_lines, grid.name, notes)
    columns = ids
    if header is not None:
        columns = spell_like(ids, header, [first.line] * len(header), grid.name, notes=[])
    _refuse_other_ids(grid, ids, columns, lines, first.line)

    matrix = _filled_square(grid, ids, columns, numbers, lines)
    numbers.clear()  # This frees as much memory as the matrix takes.
    make_symmetric(grid, matrix, ids, lines)
    return ids, matrix


def _filled_square(
    grid: Grid, ids: np.ndarray, columns: np.ndarray, numbers: list[np.ndarray], lines: list[int]
) -> np.ndarray:
    """The `numbers` of each row, with columns in the order of the rows, and NaN in any gaps."""
    matrix = np.full((len(ids), len(ids)), np.nan)
    order = pd.Index(ids, dtype=object).get_indexer(pd.Index(columns, dtype=object))
    for position, values in enumerate(numbers):
        if len(values) > len(ids):
            raise InputError(
                f"{grid.at(lines[position])}: {counted(len(values), 'value')} in a matrix of "
                f"{counted(len(ids), 'id')}. Mend the row of {ids[position]!r}."
            )
        matrix[position, order[: len(values)]] = values
    return matrix


def _not_square(grid: Grid, first: Row, further_rows: int) -> InputError:
    return InputError(
        f"{grid.at(first.line)}: a table of {further_rows + 1:,} by {len(first.cells):,} cells is "
        "no square matrix with ids. Put the same ids in the header and in the first column, or "
        f"write triplets of id, id and value. Has it no ids at all? {advice_to_list_ids(grid.name)}"
    )


def _are_default_headings(cells: list[Any]) -> bool:
    """Whether headings only count the columns, as R's V1, V2 or X1, X2 and pandas' 0, 1 do."""
    texts = list(map(str, cells))
    patterns = (("V", 1), ("X", 1), ("", 0))
    return len(texts) > 1 and any(
        texts == [f"{prefix}{first + column}" for column in range(len(texts))]
        for prefix, first in patterns
    )


def _column_ids(cells: list[str], row_ids: list[str]) -> list[str] | None:
    """The ids of a first row that names the same animals as the first column, or None."""
    keys = set(map(match_key, row_ids))
    names = before_r(map(str, cells), row_ids)
    # R puts an X before a number, and some programs before every id.
    names = [
        name[1:] if name[:1] == "X" and match_key(name) not in keys and name[1:] in keys else name
        for name in names
    ]
    if 2 * len(keys.intersection(map(match_key, names))) <= len(row_ids) or not row_ids:
        return None
    if len(names) > len(row_ids) and NUMBER.fullmatch(names[0]) and names[0] != "0":
        return None  # With no ids at all, the first row equals the first column too.
    return names[1:] if len(names) > len(row_ids) or match_key(names[0]) not in keys else names


def _refuse_other_ids(
    grid: Grid, ids: np.ndarray, columns: np.ndarray, lines: list[int], header_line: int
) -> None:
    if (repeat := first_repeat(ids)) is not None:
        raise InputError(f"{grid.at(lines[repeat])}: {ids[repeat]!r} has a second row. Keep one.")
    if (repeat := first_repeat(columns)) is not None:
        raise InputError(
            f"{grid.at(header_line)}: {columns[repeat]!r} has a second column. Keep one."
        )
    in_columns = set(columns)
    for line, name in zip(lines, ids, strict=True):
        if name not in in_columns:
            raise InputError(f"{grid.at(line)}: {name!r} has a row but no column. Give it both.")
    in_rows = set(ids)
    if extra := [name for name in columns if name not in in_rows]:
        raise InputError(
            f"{grid.at(header_line)}: there is a column but no row for {listing(extra)}. Give both."
        )
