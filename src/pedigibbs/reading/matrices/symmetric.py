"""From the entries that a file gives of a relationship matrix to the whole, symmetric one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp

from pedigibbs.errors import InputError, listing
from pedigibbs.reading.inputs.grids import Grid

_ROUNDING = 1e-6
"""Two entries are the same if they differ by less than this share of their diagonal entries."""

Lines = Sequence[int] | np.ndarray


def from_entries(
    grid: Grid, ids: np.ndarray, pairs: np.ndarray, values: np.ndarray, lines: Lines
) -> sp.csr_array:
    """The matrix with some `values`, at `pairs` of positions among the `ids`, (entries, 2)."""
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps):
        place = grid.at(lines[gaps[0]])
        raise InputError(f"{place}: the value is missing. Fill it in, or remove a row that is 0.")
    first, second = pairs.T
    diagonal = np.full(len(ids), np.nan)
    diagonal[first[first == second]] = values[first == second]
    absent = np.flatnonzero(np.isnan(diagonal))
    if len(absent):
        first_mention = (pairs == absent[0]).any(axis=1).argmax()
        raise _no_diagonal(grid.at(lines[first_mention]), ids[absent])

    low = np.minimum(first, second)
    high = np.maximum(first, second)
    _, earliest, pair = np.unique(low * len(ids) + high, return_index=True, return_inverse=True)
    tolerance = _ROUNDING * np.sqrt(np.abs(diagonal[first] * diagonal[second]))
    unequal = np.flatnonzero(np.abs(values - values[earliest[pair]]) > tolerance)
    if len(unequal):
        entry = unequal[0]
        other = earliest[pair[entry]]
        in_same_order = first[other] == first[entry]
        fault = "a pair is listed twice" if in_same_order else "the matrix is not symmetric"
        raise InputError(
            f"{grid.at(lines[entry])}: {fault}. {ids[first[entry]]!r} with {ids[second[entry]]!r} "
            f"is {values[entry]:.10g} here, and {values[other]:.10g} on {grid.unit} "
            f"{lines[other]}. Keep one value."
        )
    places = (low[earliest], high[earliest])
    triangle = sp.csr_array((values[earliest], places), shape=(len(ids), len(ids)))
    return sp.csr_array(triangle + sp.triu(triangle, 1).T)


def make_symmetric(grid: Grid, matrix: np.ndarray, ids: np.ndarray, lines: Lines) -> None:
    """Mirror a triangle in place, and refuse any other gap and any asymmetry beyond rounding."""
    absent = np.flatnonzero(np.isnan(matrix.diagonal()))
    if len(absent):
        raise _no_diagonal(grid.at(lines[absent[0]]), ids[absent])
    gaps = np.isnan(matrix)
    pairs = len(ids) * (len(ids) - 1) // 2
    is_triangle = pairs in (np.triu(gaps).sum(), np.tril(gaps).sum())
    holes = np.argwhere(gaps & gaps.T if is_triangle else gaps)
    if len(holes):
        row, column = holes[0]
        raise InputError(
            f"{grid.at(lines[row])}: there is no value for {ids[row]!r} with {ids[column]!r}. "
            "Give the whole matrix, or exactly one triangle."
        )
    scale = np.sqrt(np.abs(matrix.diagonal()))
    for row in range(len(ids)):
        left = matrix[row, :row]
        above = matrix[:row, row]
        tolerance = _ROUNDING * scale[row] * scale[:row]
        unequal = np.flatnonzero(np.abs(left - above) > tolerance)
        if len(unequal):
            column = unequal[0]
            raise InputError(
                f"{grid.at(lines[row])}: the matrix is not symmetric. {ids[row]!r} with "
                f"{ids[column]!r} is {left[column]:.10g} here, and {above[column]:.10g} on "
                f"{grid.unit} {lines[column]}. Correct one, or leave the upper triangle empty."
            )
        left[:] = above[:] = np.where(np.isnan(left), above, left)


def first_repeat(ids: np.ndarray) -> int | None:
    """The position of the first id that has come before."""
    repeats = np.flatnonzero(pd.Index(ids, dtype=object).duplicated())
    return int(repeats[0]) if len(repeats) else None


def _no_diagonal(place: str, ids: np.ndarray) -> InputError:
    advice = "Give each id's relationship with itself."
    return InputError(f"{place}: the diagonal is missing for {listing(ids)}. {advice}")
