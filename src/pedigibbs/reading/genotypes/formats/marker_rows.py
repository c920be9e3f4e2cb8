"""Tables with a row for each marker: HapMap, PLINK's .traw, BIMBAM, and any transposed table."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import (
    KEY,
    Calls,
    Marker,
    ReadOptions,
    allele_of,
    position_of,
)
from pedigibbs.reading.genotypes.formats.number_calls import whose_in_column
from pedigibbs.reading.genotypes.formats.sample_ids import header_ids, likeliest_ids
from pedigibbs.reading.genotypes.formats.table_cells import (
    column_names,
    column_of,
    describes,
    filled,
    has_letter_calls,
    refuse_ragged,
    store_for,
)
from pedigibbs.reading.inputs.companions import id_file, id_file_names, read_id_file
from pedigibbs.reading.inputs.grids import Grid, Row, is_word
from pedigibbs.reading.inputs.tables import MISSING, simple_name

_MARKER_HEADINGS = (
    "rs",
    "rsid",
    "snp",
    "snpid",
    "snpname",
    "marker",
    "markers",
    "markerid",
    "markername",
    "locus",
)
_HEADINGS = {
    "name": (*_MARKER_HEADINGS, "probesetid", "name", "id"),
    "chromosome": ("chr", "chrom", "chromosome", "lg"),
    "position": ("pos", "position", "bp", "mapinfo"),
    "alleles": ("alleles", "allele"),
    "counted": ("counted",),
    "alt": ("alt",),
    "ref": ("ref",),
}
_UNUSED_WORDS = """cm xcm strand assembly center protlsid assaylsid panellsid panel qccode maf freq
callrate index qual filter info"""
_UNUSED_HEADINGS = frozenset(_UNUSED_WORDS.split())
_DESCRIBING_HEADINGS = _UNUSED_HEADINGS.union(*_HEADINGS.values())
_ALLELE = re.compile(r"[A-Za-z]+|[0-4+-]")
_BIMBAM_CELLS = 3
"""A marker's name, its counted allele and its other allele."""


@dataclass(frozen=True)
class _Layout:
    """The columns of a table: of each fact under its key in `_HEADINGS`, and of the animals."""

    facts: dict[str, int]
    animals: list[int]
    width: int

    def marker(self, cells: list[Any], letters: bool) -> Marker:
        """The marker that a row describes."""
        typed = {key: str(cells[column]) for key, column in self.facts.items()}
        facts = {key: "" if text in MISSING else text for key, text in typed.items()}
        chromosome = facts.get("chromosome", "").removesuffix(".0")
        position = position_of(facts.get("position"))
        name = facts["name"] or f"{chromosome}:{position}"
        marker = Marker(name, chromosome=chromosome, position=position)
        alternative = allele_of(facts.get("alt", ""))
        if "counted" in facts:
            return marker._replace(allele=allele_of(facts["counted"]), other_allele=alternative)
        if "ref" in facts and "alt" in facts:
            return marker._replace(allele=alternative, other_allele=allele_of(facts["ref"]))
        # Where the calls are numbers, HapMap's `alleles` do not say which one is counted.
        declared = facts.get("alleles", "").upper().split("/") if letters else []
        if {"+", "-"}.intersection(declared):
            return marker._replace(fault="alleles written as + or -")
        if len(declared) == 2 and all(len(allele) == 1 for allele in declared):
            return marker._replace(allele=declared[1], other_allele=declared[0])
        return marker


def has_marker_rows(header: list[str], top: list[Row], options: ReadOptions) -> bool:
    """Whether a table's header holds the animals, and its rows the markers."""
    headings = [simple_name(name) for name in header]
    if all(set(_HEADINGS[key]).intersection(headings) for key in ("chromosome", "position")):
        return True
    if header[0].startswith("<") or options.count_known_markers(header):  # TASSEL's <Marker>.
        return False
    first_cells = column_of(top, 0)
    if options.count_known_markers(first_cells):
        return True
    is_marker_heading = headings[0] in _MARKER_HEADINGS
    id_columns = (column_of(top, 1), column_of(top, len(header) - 1))
    ids_in_rows = any(options.count_known_ids(cells) > 2 for cells in id_columns)
    if not is_marker_heading and (ids_in_rows or options.count_known_ids(first_cells)):
        return False
    return options.count_known_ids(likeliest_ids(header[1:], options)) > 1


def read_marker_rows(
    grid: Grid, header: list[str], top: list[Row], rest: Iterable[Row], options: ReadOptions
) -> Calls:
    """Read a table whose header names the animals, after any columns that describe the markers."""
    names = column_names(header, top)
    letters = has_letter_calls(top)
    layout = _layout(names, top, letters, options)
    _note_unused_columns(grid, names, layout, options)
    is_traw = "counted" in layout.facts
    headings = [names[column] for column in layout.animals]
    ids = header_ids(grid.name, headings, options, joined=is_traw)
    rows = (row for row in chain(top, rest) if row.cells != header)
    lines = [max(top[0].line - 1, 0)] * len(ids)
    return _read(grid, rows, layout, ids, lines, options, letters=letters, any_coding=not is_traw)


def _layout(names: list[str], top: list[Row], letters: bool, options: ReadOptions) -> _Layout:
    headings = [simple_name(name) for name in names]
    columns = range(len(names))
    worded = [column for column in columns if describes(column_of(top, column), letters, options)]
    describing = []
    for column, heading in enumerate(headings):
        could_describe = column in worded or heading in _DESCRIBING_HEADINGS or not heading
        if could_describe and not options.count_known_ids([names[column]]):
            describing.append(column)

    facts = {"name": worded[0] if worded else 0}
    for key, choices in _HEADINGS.items():
        found = [at for choice in choices for at in describing if headings[at] == choice]
        if found:
            facts[key] = found[0]
    taken = {*describing, facts["name"]}
    animals = [column for column in columns if column not in taken]
    return _Layout(facts, animals, len(names))


def _note_unused_columns(
    grid: Grid, names: list[str], layout: _Layout, options: ReadOptions
) -> None:
    used = {*layout.animals, *layout.facts.values()}
    unused = [name for column, name in enumerate(names) if column not in used]
    unknown = [name for name in unused if name and simple_name(name) not in _DESCRIBING_HEADINGS]
    if unknown:
        text = f"{grid.name}: left out columns without calls: {listing(map(repr, unknown))}."
        options.notes.append(Note(text))


def is_bimbam(top: list[Row], options: ReadOptions) -> bool:
    """Whether rows without a header are a marker, two alleles and then numbers."""
    if len(top[0].cells) <= _BIMBAM_CELLS or has_letter_calls(top):
        return False
    alleles = filled([*column_of(top, 1), *column_of(top, 2)])
    if not all(map(_ALLELE.fullmatch, alleles)):
        return False
    mostly_words = 2 * sum(map(is_word, alleles)) > len(alleles)
    return mostly_words and not options.count_known_ids(column_of(top, 0))


def read_bimbam(grid: Grid, top: list[Row], rest: Iterable[Row], options: ReadOptions) -> Calls:
    """Read GEMMA's mean genotypes, which count the first allele. Another file lists the ids."""
    path = Path(grid.name)
    width = len(top[0].cells)
    if all(row.cells[-1] == "" for row in top):  # Each line ends with a separator.
        width -= 1
    animals = width - _BIMBAM_CELLS
    listed = id_file(path)
    if listed is None:
        raise InputError(
            f"{path}: these are BIMBAM's mean genotypes, as GEMMA reads them, which name no "
            f"animal. List the ids of its {counted(animals, 'column')} of calls, one on each line, "
            f"in {id_file_names(path)[0]}. A copy of the .fam that they came from will do."
        )
    ids, lines = read_id_file(listed, options.format.encoding, KEY, options.notes)
    if len(ids) != animals:
        raise InputError(
            f"{grid.at(top[0].line)} has calls for {counted(animals, 'animal')}, but {listed} "
            f"lists {counted(len(ids), 'id')}. List one for each column, in their order."
        )
    options.notes.append(Note(f"{path}: took the animals, in order, from {listed.name}."))
    layout = _Layout(
        facts={"name": 0, "counted": 1, "alt": 2},
        animals=list(range(_BIMBAM_CELLS, width)),
        width=width,
    )
    rows = chain(top, rest)
    return _read(grid, rows, layout, ids, lines, options, letters=False, any_coding=True)


def _read(
    grid: Grid,
    rows: Iterable[Row],
    layout: _Layout,
    ids: list[str],
    lines: list[int],
    options: ReadOptions,
    *,
    letters: bool,
    any_coding: bool,
) -> Calls:
    store = store_for(letters, options, any_coding=any_coding, by_marker=True)
    markers = []
    for row in rows:
        refuse_ragged(grid, row, layout.width, layout.facts["name"])
        marker = layout.marker(row.cells, letters)
        if marker.fault:
            cells = [""] * len(ids)
        else:
            cells = [row.cells[column] for column in layout.animals]
        store.add_cells(grid, row.line, cells, whose_in_column(marker.name, ids))
        markers.append(marker)
    return store.calls(grid.name, ids, lines, markers)
