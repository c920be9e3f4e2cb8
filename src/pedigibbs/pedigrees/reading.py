"""From a user's pedigree table to a checked `Pedigree`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.inputs.config import Data
from pedigibbs.inputs.suspicions import lookalikes, missing_ids
from pedigibbs.inputs.tables import Table, read_table, simple_name
from pedigibbs.pedigrees.inbreeding import parent_matrix
from pedigibbs.pedigrees.pedigree import Pedigree, generations

UNKNOWN = (*("0" * width for width in range(1, 33)), "-", "?", "None", "none", "unknown", "Unknown", "UNKNOWN")
"""Codes for an unknown animal, beside those for any missing value."""

_HEADINGS = (
    ("animal", "id", "individual", "indiv", "ind", "progeny", "offspring", "calf", "lamb", "tag", "tier"),
    ("sire", "father", "dad", "fid", "sid", "pat", "bull", "ram", "vater", "padre", "pere", "père"),
    ("dam", "mother", "mum", "mom", "mid", "did", "mat", "ewe", "mutter", "madre", "mere", "mère"),
)
_GRANDSIRE_HEADINGS = ("mgs", "maternalgrandsire", "grandsire", "damsire")


@dataclass(frozen=True)
class PedigreeFile:
    """A pedigree beside the table it came from, which may have further columns such as birth years."""

    pedigree: Pedigree
    table: Table
    animals: np.ndarray


def unknown_codes(data: Data) -> set[str]:
    """Every text that stands for an unknown animal."""
    return {*UNKNOWN, *(f"{code:.15g}" if isinstance(code, float) else str(code) for code in data.missing)}


def read_pedigree(data: Data, notes: list[str]) -> PedigreeFile:
    """Read, check and order a pedigree. What the user should know is appended to `notes`."""
    headings = _HEADINGS if data.pedigree_rule == "sire_dam" else (*_HEADINGS[:2], _GRANDSIRE_HEADINGS + _HEADINGS[2])
    words = [form for role in headings for word in role for form in _forms(word)]
    words += [column for column in data.pedigree_columns or () if isinstance(column, str)]
    table = read_table(data.pedigree, "pedigree", data.pedigree_format, words)
    columns = _columns(table, data, headings, notes)
    rows = np.stack([table.labels(column, unknown_codes(data)) for column in columns])
    _refuse_faulty_rows(table, rows)

    codes, ids = pd.factorize(np.concatenate([[""], rows.ravel()]))
    animal, *both_parents = codes[1:].reshape(rows.shape) - 1
    ids = ids[1:]
    parents = np.full((2, len(ids)), -1)
    parents[:, animal] = both_parents
    generation = generations(parents)
    if (generation < 0).any():
        raise InputError(_loops(table, ids, parents, animal))

    listed = animal.max() + 1
    if listed < len(animal):
        notes.append(f"{table.name}: merged {counted(len(animal) - listed, 'repeated row')}.")
    if listed < len(ids):
        notes.append(f"{table.name}: {counted(len(ids) - listed, 'parent')} without a row, added as founders.")
        doubts = [*missing_ids(ids[listed:]), *lookalikes("ids", ids[listed:], ids[:listed])]
        notes += [f"{table.name}: {doubt}" for doubt in doubts]
    if data.pedigree_rule == "sire_dam" and len(both := np.setdiff1d(np.intersect1d(*parents), [-1])):
        notes.append(f"{table.name}: used both as sire and as dam, as in selfing: {listing(ids[both])}.")

    order = np.argsort(generation, kind="stable")
    position = np.append(np.argsort(order), -1)
    pedigree = Pedigree(ids[order], position[parents[:, order]], generation[order], data.pedigree_rule)
    return PedigreeFile(pedigree, table, rows[0])


def _forms(word: str) -> tuple[str, ...]:
    return word, f"{word}id", f"id{word}", f"{word}no"


def _columns(table: Table, data: Data, headings: tuple[tuple[str, ...], ...], notes: list[str]) -> list[str]:
    """The columns of animal, sire and dam: as the config says, else by name, else by position."""
    names = list(table.cells.columns)
    if data.pedigree_columns:
        if any(isinstance(column, int) and column > len(names) for column in data.pedigree_columns):
            raise InputError(f"{table.name}: data.pedigree_columns goes past its {len(names)} columns.")
        return [names[column - 1] if isinstance(column, int) else column for column in data.pedigree_columns]
    if len(names) < 3:
        raise InputError(
            f"{table.at(0)}: {counted(len(names), 'column')}, where a pedigree needs animal, sire and dam."
        )
    simple = {simple_name(name): name for name in reversed(names)}
    named = [
        next((simple[form] for word in role for form in _forms(word) if form in simple), None) for role in headings
    ]
    rest = [name for name in names if name not in named]
    if len(names) > 3 and None in named and _numbers_the_rows(table, rest):
        rest.pop(0)
    columns = [name or rest.pop(0) for name in named]
    if None in named and (table.headed or len(names) > 3):
        notes.append(
            f"{table.name}: read the columns {listing(columns)} as animal, sire and dam. "
            "Set data.pedigree_columns if that is wrong."
        )
    return columns


def _numbers_the_rows(table: Table, columns: list[str]) -> bool:
    """Whether the first column counts rows. Ids may count too, but then the next column repeats sires."""
    if len(columns) < 2:
        return False
    if columns[0] == "(1)":
        return True
    first, second = table.cells[columns[0]], table.cells[columns[1]]
    counting = first.iloc[0] in ("0", "1") and first.str.isdigit().all() and (np.diff(first.astype(int)) == 1).all()
    return bool(counting and second.is_unique and not second.isin([*UNKNOWN, "NA", ""]).any())


def _refuse_faulty_rows(table: Table, rows: np.ndarray) -> None:
    faults = []
    if len(nameless := np.flatnonzero(rows[0] == "")):
        faults.append(f"{table.at(nameless)}: the animal has no id. Give it one, or remove the row.")
    frame = pd.DataFrame(rows.T, dtype=object)
    variants = frame[frame[0].duplicated(keep=False) & (frame[0] != "")].drop_duplicates()
    conflicts = variants[variants[0].duplicated(keep=False)].groupby(0, sort=False)
    faults += [
        f"{table.at(versions.index.to_numpy())}: animal {animal} is listed with different parents. Keep one row."
        for animal, versions in conflicts
    ]
    if faults:
        more = [f"… and {len(faults) - 20:,} more animals."] if len(faults) > 20 else []
        raise InputError("\n".join(faults[:20] + more))


def _loops(table: Table, ids: np.ndarray, parents: np.ndarray, animal: np.ndarray) -> str:
    """A message that lists the members of every loop, and none of their descendants."""
    ancestry = parent_matrix(parents, (parents >= 0).astype(int))
    _, component = connected_components(ancestry, connection="strong")
    looped = (np.bincount(component)[component] > 1) | (ancestry.diagonal() > 0)
    row_of = np.unique(animal, return_index=True)[1]
    lines = []
    for label in pd.unique(component[looped]):
        members = np.flatnonzero(component == label)
        cause = f"animal {ids[members[0]]} is its own parent"
        if len(members) > 1:
            cause = f"animals {listing(ids[members], 200)} are their own ancestors"
        lines.append(f"{table.at(row_of[members])}: {cause}.")
    return "\n".join(
        [*lines, f"Correct a parent in each of these ({counted(len(lines), 'loop')}), or make it unknown."]
    )
