"""PLINK's sets of files: .bed with .bim and .fam, .ped with .map, and .tped with .tfam."""

import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.genotypes.calls import (
    KEY,
    Calls,
    Marker,
    ReadOptions,
    allele_of,
    position_of,
    ragged,
)
from pedigibbs.reading.genotypes.formats.letter_calls import LetterStore
from pedigibbs.reading.genotypes.formats.number_calls import whose_in_column, whose_in_row
from pedigibbs.reading.inputs.text import first_bytes, stream_lines

_MAGIC = b"\x6c\x1b\x01"
_CALLS_A_BYTE = 4
_TO_BLANKS = str.maketrans('",;', "   ")
_ANIMAL_CELLS = 6
"""Family, animal, sire, dam, sex and phenotype."""
_MAP_CELLS = 4
"""Chromosome, name, centimorgans and position."""


def read_bed(path: Path, bim: Path, fam: Path, options: ReadOptions) -> Calls:
    """Open a .bed. Ids are the .fam's second column, and dosages count the .bim's fifth."""
    from bed_reader import open_bed

    if first_bytes(path, len(_MAGIC)) != _MAGIC:
        raise InputError(
            f"{path}: this is no .bed of PLINK 1.9 or later. Write it again with plink --make-bed."
        )
    ids, lines = _animals(fam, options)
    markers = []
    for _, cells in _rows(bim, options, widths=[_MAP_CELLS + 2]):
        allele, other_allele = map(allele_of, cells[_MAP_CELLS:])
        markers.append(_marker(cells)._replace(allele=allele, other_allele=other_allele))
    size = path.stat().st_size
    bytes_a_marker = math.ceil(len(ids) / _CALLS_A_BYTE)
    expected = len(_MAGIC) + len(markers) * bytes_a_marker
    if size != expected:
        raise InputError(
            f"{path} has {size:,} bytes, but {counted(len(ids), 'animal')} in {fam.name} and "
            f"{counted(len(markers), 'marker')} in {bim.name} need {expected:,}. Use three files "
            "that PLINK wrote together, and copy them again if one was cut short."
        )

    location = path.absolute()

    def read(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        with open_bed(location, iid_count=len(ids), sid_count=len(markers), num_threads=1) as bed:
            return bed.read(np.s_[rows, columns], dtype="float32")

    return Calls(str(path), ids, lines, markers, read)


def write_bed(path: Path, dosages: pd.DataFrame, markers: pd.DataFrame) -> None:
    """Write whole dosages of the allele A, a row for each animal, with the `markers`' map."""
    from bed_reader import to_bed

    properties = {
        "iid": dosages.index.astype(str),
        "sid": markers["marker"],
        "chromosome": markers["chromosome"].astype(str),
        "bp_position": markers["position"],
        "allele_1": ["A"] * len(markers),
        "allele_2": ["C"] * len(markers),
    }
    values = np.array(dosages, np.int8, order="F")
    to_bed(path, values, {name: list(column) for name, column in properties.items()}, num_threads=1)


def read_ped(path: Path, lines: Iterable[str], map_file: Path, options: ReadOptions) -> Calls:
    """Read a line for each animal, with a call for each marker of the .map."""
    rows = _rows(map_file, options, widths=[_MAP_CELLS, _MAP_CELLS - 1])
    markers = [_marker(cells) for _, cells in rows]
    store = LetterStore(options, as_plink=True)
    ids = []
    id_lines = []
    for number, cells in _split(lines):
        place = f"{path}, line {number}"
        animal = _name(cells)
        subject = f"{animal} to fit {map_file.name}"
        calls = _paired(cells, _ANIMAL_CELLS, len(markers), place, subject)
        store.add(calls, place, whose_in_row(animal, markers))
        ids.append(animal)
        id_lines.append(number)
    return store.calls(str(path), ids, id_lines, markers)


def read_tped(path: Path, lines: Iterable[str], tfam: Path, options: ReadOptions) -> Calls:
    """Read a line for each marker, with a call for each animal of the .tfam."""
    ids, id_lines = _animals(tfam, options)
    store = LetterStore(options, as_plink=True, by_marker=True)
    markers = []
    for number, cells in _split(lines):
        place = f"{path}, line {number}"
        subject = f"{_name(cells)} to fit {tfam.name}"
        calls = _paired(cells, _MAP_CELLS, len(ids), place, subject)
        markers.append(_marker(cells))
        store.add(calls, place, whose_in_column(markers[-1].name, ids))
    return store.calls(str(path), ids, id_lines, markers)


def _name(cells: list[str]) -> str:
    """The animal or marker of a line: its second cell, or the only one of a damaged line."""
    return cells[1] if len(cells) > 1 else cells[0]


def _paired(cells: list[str], start: int, count: int, place: str, name: str) -> list[str]:
    """The `count` calls of a line, which has a cell for each allele or for each call."""
    alleles = cells[start:]
    if len(alleles) == count and len(alleles[0]) == 2:
        return alleles
    if len(alleles) != 2 * count:
        raise ragged(place, len(cells), start + 2 * count, "cell", name)
    return list(map(" ".join, zip(alleles[::2], alleles[1::2], strict=True)))


def _animals(fam: Path, options: ReadOptions) -> tuple[list[str], list[int]]:
    rows = list(_rows(fam, options, widths=range(_ANIMAL_CELLS, sys.maxsize)))
    return [cells[1] for _, cells in rows], [line for line, _ in rows]


def _marker(cells: list[str]) -> Marker:
    """The marker in the first cells of a .map, .bim or .tped. A .map may lack the centimorgans."""
    chromosome, name = cells[:2]
    position = cells[:_MAP_CELLS][-1]
    name = f"{chromosome}:{position}" if name == "." else name
    return Marker(name, chromosome=chromosome, position=position_of(position))


def _rows(
    path: Path, options: ReadOptions, widths: Sequence[int]
) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each line, which must have one of some `widths`."""
    lines = stream_lines(path, options.format.encoding, KEY, options.notes)
    for number, line in enumerate(lines, 1):
        cells = line.split()
        if len(cells) in widths:
            yield number, cells
        elif cells:
            found = counted(len(cells), "cell")
            raise InputError(f"{path}, line {number}: {found} where PLINK writes {widths[0]}.")


def _split(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that is neither empty nor a comment."""
    for number, line in enumerate(lines, 1):
        # R and spreadsheets add quotation marks and other separators.
        cells = line.translate(_TO_BLANKS).split()
        if cells and cells[0] not in ("#", "##"):
            yield number, cells
