"""Illumina's final report: a row for each call, which names its sample and its marker."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import Calls, Marker, ReadOptions, position_of
from pedigibbs.reading.genotypes.formats.letter_calls import NO_CALL, LetterStore
from pedigibbs.reading.genotypes.formats.table_cells import column_of, refuse_ragged
from pedigibbs.reading.inputs.grids import Grid, Row
from pedigibbs.reading.inputs.tables import simple_name

_MARKER_HEADINGS = ("snpname", "snp", "snpid", "marker")
_SAMPLE_HEADINGS = ("sampleid", "samplename", "sample", "animal", "id")
_CONVENTIONS = ("top", "plus", "forward", "ab", "design", "")
"""The ways in which a report names alleles. TOP comes first, as no genome assembly changes it."""
_CELLS_TO_JUDGE = 50


@dataclass
class _Sample:
    """An id, the line of its first call, and the code of its call at each marker so far."""

    name: str
    line: int
    codes: array = field(default_factory=lambda: array("H"))

    def has(self, marker: int) -> bool:
        return marker < len(self.codes) and self.codes[marker] != NO_CALL

    def put(self, marker: int, code: int) -> None:
        self.codes.extend([NO_CALL] * (marker + 1 - len(self.codes)))
        self.codes[marker] = code


def is_report_header(cells: list[object]) -> bool:
    """Whether a row names a column of markers, one of samples, and one of alleles."""
    headings = [simple_name(str(cell)) for cell in cells[:_CELLS_TO_JUDGE]]
    has_markers = bool(_columns(headings, _MARKER_HEADINGS))
    has_samples = bool(_columns(headings, _SAMPLE_HEADINGS))
    has_alleles = any(heading.startswith("allele1") for heading in headings)
    return has_markers and has_samples and has_alleles


def _columns(headings: list[str], choices: Iterable[str]) -> list[int]:
    return [headings.index(choice) for choice in choices if choice in headings]


def read_report(
    grid: Grid, header: Row, top: list[Row], rest: Iterable[Row], options: ReadOptions
) -> Calls:
    """Read the rows under a report's header. A call that it does not list is missing."""
    headings = [simple_name(str(cell)) for cell in header.cells]
    marker_column = _columns(headings, _MARKER_HEADINGS)[0]
    sample_column = max(
        _columns(headings, _SAMPLE_HEADINGS),
        key=lambda at: options.count_known_ids(column_of(top, at)),
    )
    first, second = _allele_columns(grid, header, headings, options)
    width = 1 + max(column for column, heading in enumerate(headings) if heading)

    store = LetterStore(options)
    positions: dict[str, int] = {}
    markers: list[Marker] = []
    samples = []
    current: dict[str, _Sample] = {}
    for row in chain(top, rest):
        cells = row.cells
        if cells == header.cells:
            continue
        refuse_ragged(grid, row, width, sample_column)
        animal = str(cells[sample_column])
        name = str(cells[marker_column])
        if name not in positions:
            positions[name] = len(markers)
            markers.append(_marker(name, dict(zip(headings, cells, strict=False))))
        if animal not in current or current[animal].has(positions[name]):  # It was typed again.
            current[animal] = _Sample(animal, row.line)
            samples.append(current[animal])
        call = f"{cells[first] or '-'}{cells[second] or '-'}".replace("NA", "-")
        code = store.code(call, grid.at(row.line), f"animal {animal}, marker {name}")
        current[animal].put(positions[name], code)
    for sample in samples:
        store.add_codes(np.frombuffer(sample.codes, np.uint16), grid.name)
    ids = [sample.name for sample in samples]
    lines = [sample.line for sample in samples]
    return store.calls(grid.name, ids, lines, markers)


def _marker(name: str, facts: dict[str, object]) -> Marker:
    chromosome = str(facts.get("chr", "")).removesuffix(".0")
    return Marker(name, chromosome=chromosome, position=position_of(facts.get("position")))


def _allele_columns(
    grid: Grid, header: Row, headings: list[str], options: ReadOptions
) -> list[int]:
    """The two columns of one convention: A and B if the run has those, and else the first found."""
    run_has_b = any("B" in (marker.allele, marker.other_allele) for marker in options.known_markers)
    conventions = ("ab", *_CONVENTIONS) if run_has_b else _CONVENTIONS
    for convention in conventions:
        columns = _columns(headings, (f"allele1{convention}", f"allele2{convention}"))
        if len(columns) == 2:
            names = " and ".join(repr(header.cells[column]) for column in columns)
            options.notes.append(Note(f"{grid.name}: read the calls from {names}."))
            return columns
    raise InputError(
        f"{grid.at(header.line)}: this report lacks a pair of columns such as 'Allele1 - Top' and "
        "'Allele2 - Top'. Export it again with both."
    )
