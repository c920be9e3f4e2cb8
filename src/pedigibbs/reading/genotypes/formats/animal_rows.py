"""Tables with a row for each animal: an id, a call for each marker, and perhaps other columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.genotypes.calls import (
    Calls,
    Marker,
    ReadOptions,
    allele_of,
    numbered_markers,
)
from pedigibbs.reading.genotypes.formats.number_calls import whose_in_row
from pedigibbs.reading.genotypes.formats.table_cells import (
    column_names,
    column_of,
    could_be_dosage,
    describes,
    filled,
    has_letter_calls,
    refuse_ragged,
    store_for,
)
from pedigibbs.reading.inputs.grids import ID_HEADINGS, Grid, Row
from pedigibbs.reading.inputs.tables import simple_name
from pedigibbs.reading.pedigrees.headings import FATHERS, MOTHERS

_ID_WORDS = """iid id animal animalid individual ind indiv sample sampleid tag taxa taxon gid
genotype accession name samplename line fid"""
_ID_HEADINGS = _ID_WORDS.split()
"""Headings of a column of ids, the likeliest first."""
_PARENT_HEADINGS = frozenset(["pat", "mat", *FATHERS, *MOTHERS])
_OTHER_WORDS = """sid sex gender phenotype pheno pheno1 age year generation family fam pop
population group breed herd batch plate chip callrate"""
_OTHER_HEADINGS = frozenset(_OTHER_WORDS.split())
"""Headings of columns that are no markers, even if their numbers could be dosages."""
_NO_MARKERS = frozenset([*_ID_HEADINGS, *_PARENT_HEADINGS, *_OTHER_HEADINGS])
_PLINK_HEADINGS = frozenset(["iid", "pat", "mat", "sex"])
_PLINK_MARKER = re.compile(r"(.+)_([^_(.]+|\.)(?:\(/(.+)\)|\.\.(.+)\.)?")
"""A name, the counted allele, and perhaps the other: `m1_G(/A)`, which R makes `m1_G..A.`."""
_DOMINANCE = re.compile(r"[_ .]HET$", re.IGNORECASE)
_SECOND_COLUMN = re.compile(r"([._-]?[12ab])?$", re.IGNORECASE)
_PED_CELLS = 6
"""A .ped has family, animal, sire, dam, sex and phenotype before its calls."""


def read_animal_rows(
    grid: Grid, header: list[str] | None, top: list[Row], rest: Iterable[Row], options: ReadOptions
) -> Calls:
    """Read a table whose first rows of data are `top`."""
    letters = has_letter_calls(top)
    names = _names(header, top)
    headings = [simple_name(name) for name in names]
    id_column, others = _other_columns(grid, headings, top, letters, options)
    columns = [
        column for column in range(len(names)) if column != id_column and column not in others
    ]
    from_plink = _PLINK_HEADINGS.issubset(headings)
    if header is None:
        _refuse_ped_without_map(grid, top, letters)
        markers = numbered_markers(len(columns))
    else:
        columns = _without_dominance_columns(grid, names, columns, options.notes)
        markers = [_marker(names[column] or f"({column})", from_plink) for column in columns]
    if letters:
        first_row = top[0].cells
        first_calls = [first_row[column] for column in columns if column < len(first_row)]
        _refuse_two_columns_a_marker(grid, markers, first_calls)
    as_plink_writes = from_plink and all(headings[at] in {"", *_NO_MARKERS} for at in others)
    if others and not as_plink_writes:
        options.notes.append(_columns_note(grid, names, id_column, others))

    store = store_for(letters, options, any_coding=not from_plink)
    ids = []
    lines = []
    for row in chain(top, rest):
        if row.cells == header:
            continue
        refuse_ragged(grid, row, len(names), id_column)
        animal = str(row.cells[id_column])
        cells = [row.cells[column] for column in columns]
        store.add_cells(grid, row.line, cells, whose_in_row(animal, markers))
        ids.append(animal)
        lines.append(row.line)
    if header and not names[id_column] and grid.headed is None and _are_row_numbers(ids):
        options.notes.append(
            f"{grid.name}: the first column has no heading and only counts the rows, and was read "
            "as the ids. If it is, head it `id`. If it is R's row numbers, write the ids in its "
            "place."
        )
    return replace(store.calls(grid.name, ids, lines, markers), named=header is not None)


def _names(header: list[str] | None, top: list[Row]) -> list[str]:
    """The heading of each column, or "" where it has none."""
    if header is None:
        return [""] * len(top[0].cells)
    names = column_names(header, top)
    # A header that starts with `id` lacks a heading for row names only if ids follow those.
    starts_with_ids = simple_name(header[0]) in ID_HEADINGS - {"fid"}
    dosages_follow = all(map(could_be_dosage, filled(column_of(top, 1))))
    return names[1:] if not names[0] and starts_with_ids and dosages_follow else names


def _other_columns(
    grid: Grid, headings: list[str], top: list[Row], letters: bool, options: ReadOptions
) -> tuple[int, set[int]]:
    """The column of the ids, and the further columns that hold no calls."""
    described = {0}
    for column, heading in enumerate(headings):
        cells = column_of(top, column)
        numbers_rows = not heading and _are_row_numbers(cells)
        if heading in _NO_MARKERS or numbers_rows or describes(cells, letters, options):
            described.add(column)
    # Numbered animals may have any heading, at either end or after R's row numbers.
    places = (1, len(headings) - 1)
    numbered = {at for at in places if _are_numbered_animals(column_of(top, at), options)}
    id_column = _id_column(grid, headings, top, sorted(described | numbered), options)
    others = described - {id_column}
    if id_column != 0 and _holds_calls(headings[0], column_of(top, 0), letters, options):
        others.discard(0)
    return id_column, others


def _could_be_ids(cells: list[object]) -> bool:
    """Whether a column's cells are mostly distinct, and not all dosages."""
    texts = filled(cells)
    return 2 * len(set(texts)) > len(cells) and not all(map(could_be_dosage, texts))


def _beyond_dosages(cells: list[object]) -> set[str]:
    """The distinct cells that are no dosage in any coding."""
    return {text for text in filled(cells) if not could_be_dosage(text)}


def _are_numbered_animals(cells: list[object], options: ReadOptions) -> bool:
    if not _could_be_ids(cells):
        return False
    return len(_beyond_dosages(cells)) > 1 or options.count_known_ids(cells) == len(cells)


def _holds_calls(heading: str, cells: list[object], letters: bool, options: ReadOptions) -> bool:
    """Whether a first column that is not the ids is a marker."""
    if heading in _NO_MARKERS or describes(cells, letters, options) or _are_row_numbers(cells):
        return False
    return letters or len(_beyond_dosages(cells)) <= len(cells) / 2


def _id_column(
    grid: Grid, headings: list[str], top: list[Row], candidates: list[int], options: ReadOptions
) -> int:
    """The column of the animals: PLINK's IID, the one with known ids, or the likeliest heading."""
    if "iid" in headings:
        return headings.index("iid")
    cells = {column: column_of(top, column) for column in candidates}
    # In a file of new animals, the ids that a run knows are those of their relatives.
    known = {
        column: 0 if options.are_new else options.count_known_ids(cells[column])
        for column in candidates
    }
    candidates = [column for column in candidates if _could_be_ids(cells[column])] or candidates
    for unlikely in (_PARENT_HEADINGS, _OTHER_HEADINGS):
        likelier = [column for column in candidates if headings[column] not in unlikely]
        candidates = likelier or candidates
    # R's row numbers are the ids only if no other column can be.
    unheaded = [column for column in candidates if headings[column] in ("", "x")]
    row_numbers = [column for column in unheaded if _are_row_numbers(cells[column])]
    others = [column for column in candidates if column not in row_numbers]
    if not any(known[column] for column in row_numbers):
        candidates = others or candidates
    elif any(known[column] or headings[column] in _ID_HEADINGS for column in others):
        candidates = others

    most_known = max(known[column] for column in candidates)
    likeliest = [column for column in candidates if 2 * known[column] >= most_known]
    if named := [column for column in likeliest if headings[column] in _ID_HEADINGS]:
        return min(named, key=lambda column: _ID_HEADINGS.index(headings[column]))
    chosen = likeliest[0]
    rivals = [column for column in likeliest if cells[column] != cells[chosen]]
    if rivals and most_known:
        raise InputError(
            f"{grid.at(top[0].line)}: columns {chosen + 1} and {rivals[0] + 1} both hold known "
            "ids. Head the animals' own column `id`, or remove the other."
        )
    return chosen


def _are_row_numbers(cells: Sequence[object]) -> bool:
    """Whether some cells are 1, 2, 3 and so on, or start at 0."""
    texts = list(map(str, cells))
    counts = ([str(first + row) for row in range(len(texts))] for first in (0, 1))
    return texts in counts and not all(map(could_be_dosage, texts))


def _columns_note(grid: Grid, names: list[str], id_column: int, others: set[int]) -> Note:
    def called(column: int) -> str:
        return repr(names[column]) if names[column] else str(column + 1)

    return Note(
        f"{grid.name}: read the ids from column {called(id_column)}, and left out "
        f"{counted(len(others), 'column')} without calls: {listing(map(called, sorted(others)))}."
    )


def _without_dominance_columns(
    grid: Grid, names: list[str], columns: list[int], notes: list[str]
) -> list[int]:
    """The columns less those that `plink --recode AD` adds, which mark the heterozygotes."""
    additive = [column for column in columns if not _DOMINANCE.search(names[column])]
    if len(additive) < len(columns):
        count = counted(len(columns) - len(additive), "column")
        notes.append(Note(f"{grid.name}: left out {count} ending in _HET, which are no dosages."))
    return additive


def _marker(name: str, from_plink: bool) -> Marker:
    match = _PLINK_MARKER.fullmatch(name) if from_plink else None
    if not match:
        return Marker(name)
    name, counted_allele, other_allele, other_allele_in_r = match.groups()
    other_allele = other_allele or other_allele_in_r or ""
    return Marker(name, allele_of(counted_allele), allele_of(other_allele))


def _refuse_ped_without_map(grid: Grid, top: list[Row], letters: bool) -> None:
    """Without a header, a column of sexes would pass for a marker, and one allele for a call."""
    parents = filled([*column_of(top, 2), *column_of(top, 3)])
    are_no_dosages = all(text == "0" or not could_be_dosage(text) for text in parents)
    has_parents = len(top[0].cells) > _PED_CELLS and are_no_dosages
    if letters or (has_parents and _could_be_ids(column_of(top, 1))):
        raise InputError(
            f"{grid.at(top[0].line)}: this looks like PLINK's .ped. Name it NAME.ped, and put "
            "NAME.map beside it. Any other such table needs a header that names its markers."
        )


def _refuse_two_columns_a_marker(
    grid: Grid, markers: list[Marker], first_calls: list[object]
) -> None:
    """A lone letter is a homozygote, unless the next column has the marker's other allele."""
    names = [marker.name for marker in markers]
    pairs = list(zip(names[::2], names[1::2], strict=False))
    if len(pairs) < 2 or not all(len(text) == 1 for text in filled(first_calls)):
        return
    stems = [(_stem(first), _stem(second)) for first, second in pairs]
    are_paired = all(second == first or second.startswith("(") for first, second in stems)
    are_repeats = all(second.startswith(first) for first, second in pairs)
    if are_paired or are_repeats:
        raise InputError(
            f"{grid.name}: each marker seems to have two columns, as {markers[0].name!r} and the "
            "next. Join each pair into one call, such as AG, or write a .ped with its .map."
        )


def _stem(name: str) -> str:
    """A heading less an ending such as _1 or .b, which may tell a marker's two columns apart."""
    return _SECOND_COLUMN.sub("", name, count=1)
