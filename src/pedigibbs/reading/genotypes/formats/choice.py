"""From a file or frame of genotypes to its calls, by the reader that its contents ask for."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from pedigibbs.errors import InputError, listing
from pedigibbs.machine.display import showing_progress
from pedigibbs.reading.genotypes.calls import KEY, Calls, ReadOptions
from pedigibbs.reading.genotypes.formats.blupf90 import is_blupf90, read_blupf90
from pedigibbs.reading.genotypes.formats.plink import read_bed, read_ped, read_tped
from pedigibbs.reading.genotypes.formats.tables import read_table
from pedigibbs.reading.genotypes.formats.vcf import is_vcf, read_vcf
from pedigibbs.reading.inputs.companions import plink_companions
from pedigibbs.reading.inputs.grids import read_grid
from pedigibbs.reading.inputs.rows import is_text
from pedigibbs.reading.inputs.text import first_bytes, stream_lines

Line = TypeVar("Line")
_TOP_LINES = 12
_BYTES_TO_JUDGE = 20
_LINES_BETWEEN_UPDATES = 100
_BINARY_FORMATS = {
    rb"BCF\x02": "BCF. Convert it with bcftools view",
    rb"\x6c\x1b[\x00\x01]": "a .bed under another name. Name it NAME.bed, beside its .bim and .fam",
    rb"\x6c\x1b": "PLINK 2's .pgen. Convert it with plink2 --pfile NAME --make-bed",
    rb"...\x00.{12}bgen": "BGEN. Convert it with plink2 --bgen FILE ref-first --make-bed",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard. Unpack it with zstd -d",
    rb"\x89HDF": "HDF5. Export it from TASSEL as HapMap or VCF",
    rb"COREARRAY": "a GDS file. Convert it with SNPRelate's snpgdsGDS2BED",
    rb"RD[XA]\d\n|X\n\x00\x00\x00": "a file of R's. Load it there, and save it with write.csv",
}
"""The first bytes of what cannot be read, and what to do."""
_TEXT_FORMATS = {
    ".bim": "the markers of a .bed. Give the .bed",
    ".fam": "the animals of a .bed. Give the .bed",
    ".map": "the markers of a .ped. Give the .ped",
    ".tfam": "the animals of a .tped. Give the .tped",
    ".tped": "PLINK's .tped. Put its .tfam beside it, under the same name",
    ".pvar": "part of a .pgen. Convert that with plink2 --pfile NAME --make-bed",
    ".psam": "part of a .pgen. Convert that with plink2 --pfile NAME --make-bed",
    ".lgen": "PLINK's long format. Convert it with plink --lfile NAME --make-bed",
    ".gen": "Oxford's format. Convert it with plink --data NAME --make-bed",
    ".haps": "Oxford's haplotypes. Convert them with plink2 --haps FILE --sample FILE --make-bed",
    ".list": "PLINK's list of calls. Write the genotypes again with plink --make-bed",
    ".rlist": "PLINK's list of calls. Write the genotypes again with plink --make-bed",
    ".strct_in": "STRUCTURE's format. Write the genotypes again with plink --make-bed",
}
"""What a suffix stands for, if the file is no table of ours."""


def read_calls(source: Any, options: ReadOptions) -> Calls:
    """The genotypes of a file or frame, as they are typed."""
    if isinstance(source, str | os.PathLike):
        calls = _read_file(Path(source), options)
    else:
        calls = with_distinct_names(_read_table(source, options), options)
    if calls.ploidy != options.ploidy:
        raise InputError(
            f"{calls.name}: this format holds diploids, and genomic.ploidy is {options.ploidy}. "
            "Give a table of dosages or of letters, or a VCF."
        )
    return calls


def with_distinct_names(calls: Calls, options: ReadOptions) -> Calls:
    """Give each marker a name of its own. There must be some markers."""
    if not calls.ids or not calls.markers:
        raise InputError(
            f"{calls.name}: there are no genotypes. Each animal needs an id and then its dosages."
        )
    seen: Counter[str] = Counter()
    markers = []
    for marker in calls.markers:
        seen[marker.name] += 1
        copy = seen[marker.name]
        markers.append(marker._replace(name=f"{marker.name}#{copy}") if copy > 1 else marker)
    if repeated := [name for name, count in seen.items() if count > 1]:
        options.notes.append(
            f"{calls.name}: markers share a name ({listing(repeated)}), and later ones get #2, #3 "
            "and so on. Give each a name of its own, so that other files can be matched to them."
        )
    return replace(calls, markers=markers)


def _read_file(path: Path, options: ReadOptions) -> Calls:
    companions = plink_companions(path)
    if len(companions) == 2:
        bim, fam = companions
        return with_distinct_names(read_bed(path, bim, fam, options), options)
    _refuse_unreadable(path)
    try:
        return with_distinct_names(_read_text(path, companions, options), options)
    except InputError as error:
        suffix = Path(path.name.removesuffix(".gz")).suffix.lower()
        if companions or suffix not in _TEXT_FORMATS:
            raise
        guess = f"{path}: by its name, this is {_TEXT_FORMATS[suffix]}."
        raise InputError(f"{guess}\nRead as it is, it fails: {error}") from None


def _read_text(path: Path, companions: list[Path], options: ReadOptions) -> Calls:
    top = top_lines(path, options)
    if is_vcf(top):
        return read_vcf(str(path), all_lines(path, options), options)
    if is_blupf90(top):
        return read_blupf90(str(path), all_lines(path, options), options)
    if companions:
        reader = read_ped if companions[0].suffix.lower() == ".map" else read_tped
        return reader(path, all_lines(path, options), companions[0], options)
    return _read_table(path, options)


def _refuse_unreadable(path: Path) -> None:
    start = first_bytes(path, _BYTES_TO_JUDGE)
    for mark, what in _BINARY_FORMATS.items():
        if re.match(mark, start, re.DOTALL):
            raise InputError(f"{path}: this is {what}.")
    if path.suffix == ".012" and path.with_suffix(".012.indv").is_file():
        raise InputError(f"{path}: VCFtools starts each row with a count, not an id. Give its VCF.")


def _read_table(source: Any, options: ReadOptions) -> Calls:
    grid = read_grid(source, "genotypes", options.format, KEY, options.notes)
    return read_table(grid, with_progress(grid.rows), options)


def top_lines(path: Path, options: ReadOptions) -> list[str]:
    """The first lines of a text, and none of a workbook or of columns of fixed width."""
    if options.format.widths or not is_text(path):
        return []
    return list(islice(stream_lines(path, options.format.encoding, KEY, []), _TOP_LINES))


def all_lines(path: Path, options: ReadOptions) -> Iterator[str]:
    """The lines of a text, under a progress bar."""
    return with_progress(stream_lines(path, options.format.encoding, KEY, options.notes))


def with_progress(lines: Iterable[Line]) -> Iterator[Line]:
    """Pass lines on, under a progress bar."""
    with showing_progress(True) as show:
        for number, line in enumerate(lines):
            if number % _LINES_BETWEEN_UPDATES == 0:
                show(f"Reading genotypes, line {number:,}", 0, 0)
            yield line
