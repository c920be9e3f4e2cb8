"""The animals that records name: stand-ins for unknown parents, and places in the pedigree."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.reading.inputs.tables import Table
from pedigibbs.reading.pedigrees.parent_levels import names_fathers
from pedigibbs.reading.pedigrees.pedigree import Pedigree, unrelated
from pedigibbs.reading.pedigrees.reading import PedigreeFile

STAND_IN = "\0"
"""Starts the id of a stand-in for an unknown parent. No id from a file can hold it."""
_STRANGERS_SHOWN = 5


def is_stand_in(ids: np.ndarray) -> np.ndarray:
    return np.fromiter((name[:1] == STAND_IN for name in ids), bool, len(ids))


def read_parents(
    table: Table, column: str, unknown: set[str], dams: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    """A column of parents. Dams come from the pedigree if the records lack the column."""
    if column not in table and dams is not None and not names_fathers(column):
        notes.append(
            f"{table.name} has no column {column!r}, so it is each animal's dam in the pedigree."
        )
        return dams
    given = table.labels(column, unknown)
    if dams is None:
        return given
    known = given != ""
    are_the_dams = (known & (given == dams)).sum() >= known.sum() / 2
    if not are_the_dams:
        return given
    if filled := int((~known & (dams != "")).sum()):
        notes.append(
            f"{table.name}: took {column!r} from the pedigree for {counted(filled, 'record')}."
        )
    return np.where(known, given, dams)


def with_stand_ins(
    column: str, parents: np.ndarray, animals: np.ndarray, used: np.ndarray, notes: list[str]
) -> np.ndarray:
    """A column of parents, in which each animal's unknown parent is a stand-in related to none."""
    parents = parents.copy()
    rows = np.flatnonzero((parents == "") & used)
    if len(rows):
        parents[rows] = [STAND_IN + (animals[row] or f"{STAND_IN}{column}{row}") for row in rows]
        notes.append(
            f"{column!r} is unknown on {counted(len(rows), 'record')}, "
            "which get unrelated stand-ins."
        )
    return parents


def join_pedigree(
    table: Table, ids: Mapping[str, np.ndarray], file: PedigreeFile | None, notes: list[str]
) -> Pedigree:
    """The pedigree with every animal of some id columns, in which "" names none."""
    pedigree = file.pedigree if file else unrelated(np.array([], object))
    for column, labels in ids.items():
        distinct = pd.unique(labels[labels != ""])
        new = distinct[pedigree.find(distinct) < 0]
        stand_in = is_stand_in(new)
        strangers = new[~stand_in]
        if file and len(strangers):
            total = len(distinct) - stand_in.sum()
            shown = pd.Index(labels, dtype=object).isin(strangers[:_STRANGERS_SHOWN])
            fault = (
                f"{table.at(np.flatnonzero(shown))}: {len(strangers):,} of the {total:,} ids in "
                f"column {column!r} are not in {file.table.name} ({listing(strangers)})."
            )
            if len(strangers) > total / 2:
                raise InputError(
                    f"{fault} Its ids look like {listing(file.animals[-3:])}. "
                    "Write them alike in both files."
                )
            ungrouped = ", in no genetic group" if pedigree.groups else ""
            notes.append(f"{fault} They were added as founders{ungrouped}.")
        pedigree = pedigree.with_founders(new, _motherless_offspring(pedigree, new, stand_in))
    pedigree.refuse_singular()
    return pedigree


def _motherless_offspring(pedigree: Pedigree, new: np.ndarray, stand_in: np.ndarray) -> np.ndarray:
    """For each new id, the animal whose dam it becomes in the pedigree, or −1.

    That is the animal that a stand-in was made for, if it has no dam. No relationship between real
    animals changes.
    """
    if pedigree.rule != "sire_dam":
        return np.full(len(new), -1)
    made_for = np.array([name[1:] for name in new], object)
    offspring = np.where(stand_in, pedigree.find(made_for), -1)
    _, dams = pedigree.parents
    motherless = np.append(dams < 0, False)[offspring]
    return np.where(motherless, offspring, -1)
