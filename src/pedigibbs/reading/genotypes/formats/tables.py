"""From a table of genotypes to the reader for its layout."""

from collections.abc import Iterator
from itertools import islice

from pedigibbs.errors import InputError
from pedigibbs.reading.genotypes.calls import Calls, ReadOptions
from pedigibbs.reading.genotypes.formats.animal_rows import read_animal_rows
from pedigibbs.reading.genotypes.formats.illumina import is_report_header, read_report
from pedigibbs.reading.genotypes.formats.letter_calls import are_letters
from pedigibbs.reading.genotypes.formats.marker_rows import (
    has_marker_rows,
    is_bimbam,
    read_bimbam,
    read_marker_rows,
)
from pedigibbs.reading.genotypes.formats.table_cells import TOP_ROWS, has_letter_calls
from pedigibbs.reading.inputs.grids import ID_HEADINGS, Grid, Row, is_word, is_wordy
from pedigibbs.reading.inputs.tables import simple_name

_LEAST_NUMBERED_MARKERS = 4
"""More distinct whole numbers than this cannot all be dosages or a missing code."""


def read_table(grid: Grid, rows: Iterator[Row], options: ReadOptions) -> Calls:
    """Read the `rows` of a table, whichever way round it is."""
    top = list(islice(rows, TOP_ROWS))
    for position, row in enumerate(top):
        if is_report_header(row.cells):
            data = _with_data(grid, top[position + 1 :], rows)
            return read_report(grid, row, data, rows, options)
    sections = [position for position, row in enumerate(top) if row.cells[0] == "[Data]"]
    top = top[sections[0] + 1 :] if sections else _without_preamble(top)
    top = _with_data(grid, top, rows)
    if not grid.headed and is_bimbam(top, options):
        return read_bimbam(grid, top, rows, options)
    headed = is_header(top[0].cells) if grid.headed is None else grid.headed
    if not headed:
        return read_animal_rows(grid, None, top, rows, options)
    header = top[0].cells
    top = _with_data(grid, top[1:], rows)
    if has_marker_rows(header, top, options):
        return read_marker_rows(grid, header, top, rows, options)
    return read_animal_rows(grid, header, top, rows, options)


def _with_data(grid: Grid, top: list[Row], rows: Iterator[Row]) -> list[Row]:
    """The first rows, made up to their usual number. There must be some."""
    top = [*top, *islice(rows, TOP_ROWS - len(top))]
    if not top:
        raise InputError(f"{grid.name}: there are no rows of data.")
    return top


def _without_preamble(top: list[Row]) -> list[Row]:
    """The first rows, less the counts with which PLINK starts a BIMBAM file, and less any title.

    Titles above numbers are gone already. Above letters, they are known by being short.
    """
    width = len(top[-1].cells)
    letters = has_letter_calls(top[-1:])
    for position, row in enumerate(top):
        filled = sum(cell != "" for cell in row.cells)
        is_short = filled < width - 1
        is_title = letters and (2 * filled < width or (is_short and not are_letters(row.cells[1:])))
        is_count = filled <= 1 and width > 2 and str(row.cells[0]).isdigit()
        if not is_title and not is_count:
            return top[position:]
    return top


def is_header(cells: list[str]) -> bool:
    """Whether a first row has names: words, or numbers after a heading or that are no dosages."""
    if simple_name(cells[0]) in ID_HEADINGS:
        return True
    if is_wordy(cells):
        return not are_letters(cells[len(cells) // 2 :]) or len(set(cells)) == len(cells)
    if len(cells) <= _LEAST_NUMBERED_MARKERS or len(set(cells)) < len(cells):
        return False
    return all(cell.isdigit() or is_word(cell) for cell in cells[1:]) and cells[-1].isdigit()
