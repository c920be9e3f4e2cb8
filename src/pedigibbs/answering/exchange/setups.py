"""What the importers share: the result they give, and the way they find data files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pedigibbs.errors import InputError
from pedigibbs.reading.config import Data
from pedigibbs.reading.inputs.tables import sorted_levels
from pedigibbs.reading.pedigrees.reading import read_pedigree


@dataclass
class Setup:
    """The tables of a config, and what its user should know of the translation."""

    tables: dict[str, Any]
    notes: list[str] = field(default_factory=list)


def data_file(name: str, setup_file: Path, line: int) -> str:
    """Find a file that a set-up names: in its folder or the working one, in any case of letters."""
    written = Path(name.strip("'\"").replace("\\", "/"))
    for place in (setup_file.parent / written, written, setup_file.parent / written.name):
        alike = [path for path in place.parent.glob("*") if path.name.lower() == place.name.lower()]
        for path in (place, *sorted(alike)):
            if path.is_file():
                return str(path.resolve())
    raise InputError(
        f"{setup_file}, line {line}: the file {name} is not there. Put it beside {setup_file.name}."
    )


def parents_without_rows(data: dict[str, Any]) -> list[str]:
    """The parents that are not listed as animals, in order, in the pedigree of a `data` table."""
    file = read_pedigree(Data.model_validate(data), [])
    listed = set(file.animals)
    unlisted = [name for name in file.pedigree.ids if name not in listed]
    _, in_order = sorted_levels(np.array(unlisted, object))
    return list(in_order)


def fortran_number(text: str) -> float | None:
    """A number as Fortran reads it, such as 1.D-3, or None."""
    try:
        value = float(text.lower().replace("d", "e"))
    except ValueError:
        return None
    return value if abs(value) < float("inf") else None
