"""A relationship matrix of the user's: square with ids, or as triplets of id, id and value."""

import os
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.messages import Note
from pedigibbs.reading.config import RelationshipFile
from pedigibbs.reading.inputs.companions import id_file, read_id_file
from pedigibbs.reading.inputs.grids import read_grid
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.inputs.text import first_bytes, stream_lines
from pedigibbs.reading.matrices.labelled import Matrix, advice_to_list_ids, read_labelled
from pedigibbs.reading.matrices.symmetric import first_repeat
from pedigibbs.reading.matrices.unlabelled import is_unlabelled, read_unlabelled

_BYTES_TO_JUDGE = 100
_OTHER_FORMATS = {
    rb"%%MatrixMarket": "in Matrix Market's format. Write triplets of id, id and value",
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard. Unpack it with zstd -d",
    rb"RD[XA]\d\n|X\n\x00\x00\x00": "a file of R's. Load it there, and save it with write.csv",
    rb"\s*#?(FID1\s+)?I?ID1\s+(FID2\s+)?I?ID2\s+(RT|N_?SNP)": (
        "a table of pairs from PLINK or KING, with no diagonal. Use plink --make-rel"
    ),
}
"""The first bytes of what cannot be read, and what to do."""


def read_relationship(
    settings: RelationshipFile,
    key: str,
    known_ids: np.ndarray,
    notes: list[str],
    *,
    use_id_file: bool = True,
    check_size: Callable[[int], None] | None = None,
) -> tuple[np.ndarray, Matrix]:
    """All ids of a file, spelled as in `known_ids`, and its matrix: sparse for a list of entries.

    Args:
        key: The config's table, such as "relationships.genetic".
        use_id_file: Whether a file that lists the ids counts. For a stored run it may not.
        check_size: Is given the number of listed ids before a dense matrix is read, to refuse it.
    """
    if settings.file is None:
        raise InputError(f"{key}.file: this key is required.")
    format_key = f"{key}.format"
    if isinstance(settings.file, str | os.PathLike):
        path = Path(settings.file)
        _refuse_other_formats(path)
        listed = id_file(path)
        if listed and use_id_file:
            ids = _listed_ids(listed, settings, format_key, known_ids, notes)
            if check_size and not settings.inverse:
                check_size(len(ids))
            notes.append(Note(f"{path}: took the ids, in order, from {listed.name}."))
            return ids, read_unlabelled(path, ids, settings.format, format_key, notes)
        if listed:
            notes.append(
                f"{path}: this run goes on without the ids in {listed.name}. Fit again to use them."
            )
        elif use_id_file and _never_holds_ids(path):
            raise InputError(f"{path}: this file holds no ids. {advice_to_list_ids(str(path))}")
    grid = read_grid(settings.file, key, settings.format, format_key, notes)
    return read_labelled(grid, known_ids, notes)


def _never_holds_ids(path: Path) -> bool:
    """Whether a file is named as GCTA's matrices and other binary ones are."""
    return (path.suffix == ".bin" or ".grm." in path.name) and is_unlabelled(path)


def _refuse_other_formats(path: Path) -> None:
    start = first_bytes(path, _BYTES_TO_JUDGE)
    for mark, what in _OTHER_FORMATS.items():
        if re.match(mark, start):
            raise InputError(f"{path}: this is {what}.")
    if re.search(r"\.king(\.bin|\.gz)?$", path.name) and _lacks_diagonal(path):
        raise InputError(
            f"{path}: this is a triangle of KING's kinships, which has no diagonal. "
            "Write relationships with plink2 --make-rel, or give data.genotypes."
        )
    if path.name.endswith((".grm.N.bin", ".grm.id", ".rel.id")):
        raise InputError(
            f"{path}: this file only goes with a matrix. Give the .grm.bin, .grm.gz or .rel."
        )


def _lacks_diagonal(path: Path) -> bool:
    """Whether a triangle has a row fewer than its ids, as that of plink2 --make-king has."""
    listed = id_file(path)
    if listed is None:
        return False
    count = len(read_id_file(listed, None, "format", [])[0])
    if path.suffix == ".bin":
        return path.stat().st_size in (size * count * (count - 1) // 2 for size in (4, 8))
    rows = [line for line in stream_lines(path, None, "format", []) if line.strip()]
    return len(rows) == count - 1 and len(rows[0].split()) == 1


def _listed_ids(
    path: Path, settings: RelationshipFile, key: str, known_ids: np.ndarray, notes: list[str]
) -> np.ndarray:
    typed, lines = read_id_file(path, settings.format.encoding, key, notes)
    ids = spell_like(known_ids, typed, lines, str(path), notes)
    if (repeat := first_repeat(ids)) is not None:
        raise InputError(
            f"{path}, line {lines[repeat]}: {ids[repeat]!r} comes again. Give each its own id."
        )
    return ids
