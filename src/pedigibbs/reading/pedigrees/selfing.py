"""Lines that were selfed, or made doubled haploids, since the cross that the pedigree gives.

Each generation of selfing halves a line's heterozygosity, and doubling leaves none. Neither changes
its relationships with any other than its descendants.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.inputs.tables import Table, simple_name

_DOUBLED = {"dh", "doubledhaploid", "doublehaploid", "dihaploidinduction"}
_SELFED = {"self", "selfed", "selfing"}
"""The offspring of one plant, which its row may name only once."""
_CROSSED = {
    "",
    "biparental",
    "open",
    "sib",
    "backcross",
    "polycross",
    "bulk",
    "cross",
    "reciprocal",
}
"""The other types of cross in plant databases such as Breedbase."""
_HEADINGS = {"fgen", "selfing", "selfings", "selfed", "selfgen", "dh", "doubledhaploid"}
_WHOLE_NUMBER = re.compile(r"\d{1,3}")


def read_selfing(
    table: Table, column: str, rows: np.ndarray, missing: set[str], notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The share of its cross's heterozygosity that each row's line keeps, and the rows' ids.

    `rows` has each row's animal, sire and dam. A selfed or doubled line with only one parent gets
    that as its other parent too.
    """
    labels = table.labels(column, missing)
    words = pd.Series(labels).map(simple_name)
    is_number = pd.Series(labels).map(_WHOLE_NUMBER.fullmatch).notna()
    strays = np.flatnonzero(~(is_number | words.isin(_DOUBLED | _SELFED | _CROSSED)))
    if len(strays):
        raise InputError(
            f"{table.at(strays)}: {column!r} is {labels[strays[0]]!r} for {rows[0, strays[0]]}. "
            "Write the generations of selfing since the cross, which are 0 for an F1 and 5 for an "
            "F6, or DH for a doubled haploid."
        )
    kept = 0.5 ** words.where(is_number, "0").to_numpy(float)
    kept[words.isin(_DOUBLED)] = 0

    animals, sires, dams = rows
    of_one = words.isin(_DOUBLED | _SELFED).to_numpy() & ((sires == "") != (dams == ""))
    if of_one.any():
        lines = f"{counted(of_one.sum(), 'line')} ({listing(animals[of_one], 3)})"
        notes.append(Note(f"{table.name}: {lines} come from their one parent alone."))
    _refuse_contradictions(table, column, rows, kept, words.isin(_SELFED).to_numpy() & ~of_one)
    return kept, np.array([animals, *np.where(of_one, sires + dams, rows[1:])])


def _refuse_contradictions(
    table: Table, column: str, rows: np.ndarray, kept: np.ndarray, selfed: np.ndarray
) -> None:
    animals, sires, dams = rows
    faults = {
        "is called selfed, but has two parents. Write its generations of selfing": (
            selfed & (sires != dams)
        ),
        f"is listed with different values of {column!r}. Keep one row": (
            pd.Series(kept).groupby(animals).transform("nunique").to_numpy() > 1
        ),
    }
    for fault, found in faults.items():
        if len(at := np.flatnonzero(found)):
            raise InputError(f"{table.at(at)}: {animals[at[0]]} {fault}.")


def unread_selfing(table: Table) -> Iterator[str]:
    """A warning for a column that seems to tell of selfing, in a pedigree that has no such key."""
    for column in table.unique_columns:
        name = simple_name(column)
        if name in _HEADINGS or "type" in name:
            words = set(map(simple_name, table.distinct(column)[1]))
            if words & (_DOUBLED | _SELFED) or (name in _HEADINGS and words - {"", "0"}):
                yield (
                    f"{table.name}: the column {column!r} seems to tell of selfing or doubled "
                    f'haploids, and is not used. Set data.selfing = "{column}", or those lines '
                    "count as no more inbred than their cross."
                )
