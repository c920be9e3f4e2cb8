"""Files that are read together with another, as a .bim and a .fam are with a .bed."""

import re
from pathlib import Path

from pedigibbs.errors import InputError, counted
from pedigibbs.reading.config import Format
from pedigibbs.reading.inputs.rows import stream_rows
from pedigibbs.reading.inputs.text import first_bytes

_PACKED = r"(\.gz|\.bz2|\.xz|\.zip)?"
_PLINK_TEXTS = {"ped": "map", "tped": "tfam"}
_LEAST_CELLS_OF_PLINK_TEXT = 6
"""A line of genotypes has more cells than this. A pedigree that is named .ped seldom has."""
_BYTES_TO_JUDGE_PLINK = 4096
_BYTES_TO_JUDGE_GEMMA = 200
_MATRIX_NAME = re.compile(rf"(.+\.(?:grm|rel|king|mibs))(\.bin|\.sp|\.txt)?{_PACKED}")
_GEMMA_NAME = re.compile(rf"(.+)\.(?:cXX|sXX|geno|mgf|bimbam)(\.txt)?{_PACKED}")
_GEMMA_START = re.compile(rb"-?\d*\.\d+(e-?\d+)?\t|[^\s,]+([\s,]+[A-Za-z]+){2}[\s,]+(\d|NA)")
"""A relationship, or a marker with two alleles and a dosage. Other files have ids of their own."""


def file_set(path: Path) -> list[Path]:
    """A file, and then those that are read with it."""
    if companions := plink_companions(path):
        return [path, *companions]
    ids = id_file(path)
    return [path, ids] if ids else [path]


def plink_companions(path: Path) -> list[Path]:
    """The .bim and .fam that a .bed needs, or the .map of a .ped or .tfam of a .tped if there."""
    if path.suffix in (".bed", ".BED"):
        return [_in_case_of(path, path.stem, suffix) for suffix in ("bim", "fam")]
    match = re.fullmatch(rf"(.+)\.(t?ped){_PACKED}", path.name, re.IGNORECASE)
    if not match or not path.is_file():
        return []
    companion = _in_case_of(path, match[1], _PLINK_TEXTS[match[2].lower()])
    if not companion.is_file():
        return []
    lines = first_bytes(path, _BYTES_TO_JUDGE_PLINK).splitlines()
    widest = max((len(re.split(rb"[\s,;]+", line.strip())) for line in lines), default=0)
    return [companion] if widest > _LEAST_CELLS_OF_PLINK_TEXT else []


def _in_case_of(path: Path, stem: str, suffix: str) -> Path:
    """A file in the folder of `path`, whose suffix is in capitals if that of `path` is."""
    return path.with_name(f"{stem}.{suffix.upper() if path.suffix.isupper() else suffix}")


def id_file(path: Path) -> Path | None:
    """The file that lists the ids for a matrix or for genotypes that have none, if there is one."""
    return next((place for place in id_file_names(path) if place.is_file()), None)


def id_file_names(path: Path) -> list[Path]:
    """Where the ids of a file are looked for. The first is the place to recommend."""
    names = [f"{path.name}.id"]
    if matrix := _MATRIX_NAME.fullmatch(path.name):
        names.insert(0, f"{matrix[1]}.id")
    gemma = _GEMMA_NAME.fullmatch(path.name)
    if gemma and path.is_file() and _GEMMA_START.match(first_bytes(path, _BYTES_TO_JUDGE_GEMMA)):
        names.append(f"{gemma[1]}.fam")
    return [path.parent / name for name in names]


def read_id_file(
    path: Path, encoding: str | None, key: str, notes: list[str]
) -> tuple[list[str], list[int]]:
    """The ids of a list, with the line of each: its only column, or the second as in a .fam."""
    rows = list(stream_rows(path, Format(encoding=encoding), key, notes))
    while rows and all(len(cells) > 1 and not cells[-1] for _, cells in rows):
        rows = [(line, cells[:-1]) for line, cells in rows]
    if not rows:
        raise InputError(f"{path}: there are no ids. List one on each line.")
    _, first = rows[0]
    _, last = rows[-1]
    header = [cell.lstrip("#").lower() for cell in first]
    column = 0 if header[0] == "iid" else min(len(last), 2) - 1
    if header[-1] in ("x", "id") or "iid" in header:  # R heads a vector with x.
        rows = rows[1:]
    for line, cells in rows:
        if len(cells) != len(last):
            raise InputError(
                f"{path}, line {line}: {counted(len(cells), 'cell')}, unlike the last line. "
                "List one id on each line, or a family and an id."
            )
    return [cells[column] for _, cells in rows], [line for line, _ in rows]
