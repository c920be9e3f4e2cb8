"""Genotypes as version 0.2 read them. Its runs go on with those, since their draws depend on them.

It took every column after the ids for a marker, and every number for copies of an allele. It
dropped an offspring for any conflicts outside the chromosomes that are named as sex-linked.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.config import Data, Genomic
from pedigibbs.reading.genotypes.calls import KEY, Calls, Marker, ReadOptions, numbered_markers
from pedigibbs.reading.genotypes.checks.parentage import Families
from pedigibbs.reading.genotypes.checks.quality import Dropped, Reasons
from pedigibbs.reading.genotypes.checks.sex_linkage import is_autosomal
from pedigibbs.reading.genotypes.formats.blupf90 import is_blupf90
from pedigibbs.reading.genotypes.formats.choice import (
    all_lines,
    read_calls,
    top_lines,
    with_distinct_names,
    with_progress,
)
from pedigibbs.reading.genotypes.formats.coding import in_copies
from pedigibbs.reading.genotypes.formats.number_calls import NumberStore, whose_in_row
from pedigibbs.reading.genotypes.formats.table_cells import refuse_ragged
from pedigibbs.reading.genotypes.formats.vcf import is_vcf, read_vcf
from pedigibbs.reading.genotypes.genotypes import Genotypes
from pedigibbs.reading.genotypes.matching.aligning import RunMarkers, read_new_dosages
from pedigibbs.reading.genotypes.reading import checked, read_dosages, read_options, remarks
from pedigibbs.reading.inputs.grids import ID_HEADINGS, is_wordy, read_grid
from pedigibbs.reading.inputs.tables import simple_name
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_PLINK_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX", "PHENOTYPE"]
_LEAST_NUMBERED_MARKERS = 4
"""More distinct whole numbers than this were taken for a header."""


def read_earlier_genotypes(
    data: Data,
    settings: Genomic,
    known_ids: np.ndarray,
    pedigree: Pedigree | None,
    notes: list[str],
    *,
    memory_gb: float | None = None,
    check_size: Callable[[Calls], None] = lambda calls: None,
) -> Genotypes:
    """As `read_genotypes`, with a warning if that would give other genotypes."""
    options = read_options(data, settings, known_ids, notes, memory_gb)
    calls = in_copies(read_earlier_calls(data.genotypes, options), "0/1/2")
    check_size(calls)
    genotypes = checked(calls, options, settings, pedigree, _all_conflicts)
    notes += remarks(genotypes, settings, known_ids)
    difference = _difference(genotypes, data, replace(options, notes=[]), settings, pedigree)
    if difference:
        notes.append(
            f"{calls.name}: this run goes on with the genotypes as it first read them, which was "
            f"probably wrong. Fit again in a new folder. A new fit {difference}"
        )
    return genotypes


def _difference(
    earlier: Genotypes,
    data: Data,
    options: ReadOptions,
    settings: Genomic,
    pedigree: Pedigree | None,
) -> str:
    """What today's reading does otherwise, as the end of a sentence, or ""."""
    try:
        today = checked(read_dosages(data, options), options, settings, pedigree)
    except InputError as error:
        return f"would stop: {error}"
    if today.calls.coding != earlier.calls.coding:
        return f"would read the coding as {today.calls.coding}."
    same_animals = np.array_equal(today.ids, earlier.ids)
    if same_animals and np.array_equal(today.frequencies, earlier.frequencies):
        return ""
    kept = f"{counted(len(today.ids), 'animal')} and {counted(len(today.markers), 'marker')}"
    return f"would keep {kept}, in place of {len(earlier.ids):,} and {len(earlier.markers):,}."


def _all_conflicts(dropped: Dropped, pedigree: Pedigree, notes: list[str]) -> Reasons:
    families = Families.of(dropped, pedigree)
    markers = dropped.markers_left()
    markers = markers[is_autosomal(dropped.calls.markers, ())[markers]]
    shares = families.conflict_shares(dropped.calls, markers)
    return families.reasons(dropped.ids, shares, dropped.settings.max_conflicts)


def read_earlier_calls(source: Any, options: ReadOptions) -> Calls:
    """As `read_calls`. Only tables and VCF were read otherwise."""
    if isinstance(source, str | Path):
        path = Path(source)
        if path.suffix.lower() == ".bed":
            return read_calls(path, options)
        top = top_lines(path, options)
        if is_blupf90(top):
            return read_calls(path, options)
        if is_vcf(top):
            lines = all_lines(path, options)
            calls = read_vcf(str(path), lines, replace(options, known_ids=()), trust_ds=True)
            return with_distinct_names(calls, options)
    return with_distinct_names(_read_table(source, options), options)


def _read_table(source: Any, options: ReadOptions) -> Calls:
    grid = read_grid(source, "genotypes", options.format, KEY, options.notes)
    rows = with_progress(grid.rows)
    top = list(islice(rows, 2))
    is_headed = _is_header(top[0].cells) if grid.headed is None else grid.headed
    header = top.pop(0).cells if is_headed else None
    if not top:
        raise InputError(f"{grid.name}: there are no rows of data.")
    id_column, start, markers = _columns(header, top[0].cells)
    width = start + len(markers)
    store = NumberStore(options, any_coding=False, in_table=True)
    ids = []
    lines = []
    for row in chain(top, rows):
        if row.cells != header:
            refuse_ragged(grid, row, width, id_column)
            ids.append(row.cells[id_column])
            lines.append(row.line)
            store.add_cells(grid, row.line, row.cells[start:width], whose_in_row(ids[-1], markers))
    return replace(store.calls(grid.name, ids, lines, markers), named=is_headed)


def _is_header(cells: list[str]) -> bool:
    if is_wordy(cells) or simple_name(cells[0]) in ID_HEADINGS:
        return True
    are_distinct = len(set(cells)) == len(cells) > _LEAST_NUMBERED_MARKERS
    return are_distinct and all(map(str.isdigit, cells[1:]))


def _columns(header: list[str] | None, first: list[str]) -> tuple[int, int, list[Marker]]:
    """The column of the ids, the column of the first dosage, and the markers."""
    if header is None:
        return 0, 1, numbered_markers(len(first) - 1)
    names = list(header)
    while names and not names[-1]:
        names.pop()
    if names[: len(_PLINK_COLUMNS)] == _PLINK_COLUMNS:
        return 1, len(_PLINK_COLUMNS), list(map(_plink_marker, names[len(_PLINK_COLUMNS) :]))
    lacks_a_heading = len(names) == len(first) - 1 and first[-1] != ""
    if lacks_a_heading and simple_name(names[0]) not in {"", *ID_HEADINGS}:
        names = ["", *names]
    has_row_names = len(names) > 2 and not names[0] and simple_name(names[1]) in ID_HEADINGS
    id_column = 1 if has_row_names else 0
    start = id_column + 1
    markers = [Marker(name or f"({number})") for number, name in enumerate(names[start:], 1)]
    return id_column, start, markers


def _plink_marker(name: str) -> Marker:
    match = re.fullmatch(r"(.+)_([^_(]+)(?:\(/.+\))?", name)
    if not match:
        return Marker(name)
    return Marker(match[1], allele="" if match[2] == "0" else match[2])


def read_earlier_new_dosages(
    data: Data, settings: Genomic, run: RunMarkers, options: ReadOptions
) -> Calls:
    """As `read_new_dosages`. New animals are read as the run's were, even where that was wrong."""
    if any(marker.allele == "HET" or marker.name.endswith("_HET") for marker in run.markers):
        options.notes.append(
            "This run took PLINK's _HET columns for markers, which is wrong. Fit it again."
        )
        return read_earlier_calls(data.genotypes, options)
    names_alleles = any(marker.allele for marker in run.markers)
    may_have_halved = not names_alleles and run.frequencies.max() <= 0.5
    if may_have_halved:
        calls = read_calls(data.genotypes, replace(options, notes=[]))
        if calls.within_zero_and_one:
            options.notes.append(
                f"{calls.name}: no dosage exceeds 1, and each was read as a number of copies, as "
                "the run's were. If 1 is a homozygote, the run's variances are wrong: fit it again."
            )
            return in_copies(calls, "0/1/2")
    return read_new_dosages(data, settings, run, options)
