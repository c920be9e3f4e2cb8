"""From a user's pedigree table to a checked `Pedigree`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.config import Data, GeneticGroups
from pedigibbs.reading.inputs.data_checks import kept_apart
from pedigibbs.reading.inputs.ids import IdColumns, spell_ids, unknown_codes
from pedigibbs.reading.inputs.spelling import lookalike_groups
from pedigibbs.reading.inputs.table_reading import read_table
from pedigibbs.reading.inputs.tables import Table
from pedigibbs.reading.pedigrees import headings
from pedigibbs.reading.pedigrees.column_values import Columns
from pedigibbs.reading.pedigrees.columns import choose_columns, given_columns, is_plink_name
from pedigibbs.reading.pedigrees.groups import assign_groups
from pedigibbs.reading.pedigrees.inbreeding import parent_matrix
from pedigibbs.reading.pedigrees.parent_checks import placeholder_parents, sex_column, wrong_sexes
from pedigibbs.reading.pedigrees.pedigree import VARIANCE_OF_UNIFORM_CROSSES, Pedigree, generations
from pedigibbs.reading.pedigrees.selfing import read_selfing, unread_selfing

_SHARE_IN_BOTH_ROLES = 0.1
"""Slips of typing put fewer of the parents than this in both columns. Plants are there by right."""
_PLINK_COLUMNS = Columns(animal="2", sire="3", dam="4")
_PLINK_SEX_COLUMN = "5"
_MOST_FAULTS_SHOWN = 20
_MOST_OF_A_LOOP_SHOWN = 200


@dataclass(frozen=True)
class PedigreeFile:
    """A pedigree, with the table it came from and the animal on each row of that.

    The table may have further columns, such as years of birth.
    """

    pedigree: Pedigree
    table: Table
    animals: np.ndarray


def read_pedigree(data: Data, notes: list[str]) -> PedigreeFile:
    """Read, check and order a pedigree alone. What the user should know is appended to `notes`."""
    unknown = unknown_codes(data.missing)
    table, columns = _read_table(data, unknown, notes)
    (table,) = spell_ids([IdColumns(table, [columns.animal], columns.parents)], unknown, notes)
    return _build(table, columns, data, notes)


def read_pedigree_with_records(
    records: IdColumns, data: Data, groups: GeneticGroups | None, notes: list[str]
) -> tuple[Table, PedigreeFile | None]:
    """The records' table and any pedigree, with ids that are spelled alike in both."""
    unknown = unknown_codes([*data.missing, *(groups.names if groups else ())])
    if data.pedigree is None:
        return spell_ids([records], unknown, notes)[0], None
    typed, columns = _read_table(data, unknown, notes)
    if groups and groups.names:  # Some programs want a row for each group.
        typed = typed.rows(~np.isin(typed.labels(columns.animal), groups.names))
    of_pedigree = IdColumns(typed, [columns.animal], columns.parents)
    table, spelled = spell_ids([of_pedigree, records], unknown, notes)
    file = _build(table, columns, data, notes)
    if groups:
        mistyped = lookalike_groups(groups.names, file.pedigree.ids)
        warnings = kept_apart("genetic groups and animals", mistyped)
        notes += [f"{table.name}: {warning}" for warning in warnings]
        assigned = assign_groups(
            pedigree=file.pedigree,
            table=table,
            animals=file.animals,
            parents=_ids(typed, columns)[1:],
            settings=groups,
            missing=data.missing,
        )
        file = replace(file, pedigree=replace(file.pedigree, groups=assigned))
    return spelled, file


def _read_table(data: Data, unknown: set[str], notes: list[str]) -> tuple[Table, Columns]:
    by_grandsire = data.pedigree_rule != "sire_dam"
    words = list(headings.HEADER_WORDS)
    if by_grandsire:
        words += headings.GRANDSIRES
    if isinstance(data.pedigree, str | Path) and is_plink_name(data.pedigree):
        words = ["fid", "iid"]  # A first row of ids such as `kid dad mum` is no header here.
    words += [column for column in data.pedigree_columns or () if isinstance(column, str)]
    table = read_table(data.pedigree, "pedigree", data.pedigree_format, words, notes)
    if data.pedigree_columns:
        return table, given_columns(table, data.pedigree_columns)
    return table, choose_columns(table, unknown, by_grandsire, notes)


def _ids(table: Table, columns: Columns) -> np.ndarray:
    """The animal, sire and dam of each row, (3, rows)."""
    return np.stack(
        [table.labels(column) if column else np.full(len(table), "", object) for column in columns]
    )


def _build(table: Table, columns: Columns, data: Data, notes: list[str]) -> PedigreeFile:
    rows = _ids(table, columns)
    animals = rows[0]
    if data.selfing:
        kept, rows = read_selfing(table, data.selfing, rows, unknown_codes(data.missing), notes)
    else:
        notes += unread_selfing(table)
    _refuse_faulty_rows(table, rows)

    # The unknown id goes first, so that it gets the code −1. Animals with a row come next.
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
        notes.append(Note(f"{table.name}: merged {counted(len(animal) - listed, 'repeated row')}."))
    if listed < len(ids):
        unlisted = counted(len(ids) - listed, "parent")
        notes.append(Note(f"{table.name}: {unlisted} without a row, added as founders."))
        notes += [f"{table.name}: {note}" for note in placeholder_parents(ids, parents, listed)]
    if data.pedigree_rule == "sire_dam":
        both = np.setdiff1d(np.intersect1d(*parents), [-1])
        if len(both) and not data.selfing:
            notes.append(_in_both_roles(table, ids[both], parents))

    order = np.argsort(generation, kind="stable")
    position = np.append(np.argsort(order), -1)
    pedigree = Pedigree(
        ids=ids[order],
        parents=position[parents[:, order]],
        generation=generation[order],
        rule=data.pedigree_rule,
        ignore_inbreeding=data.ignore_inbreeding,
    )
    if data.selfing:
        selfing = np.ones(len(ids))
        selfing[position[animal]] = kept
        pedigree = replace(pedigree, selfing=selfing)
        notes += _uniform_crosses(table, pedigree)
    in_plink_order = not table.headed and columns == _PLINK_COLUMNS and _PLINK_SEX_COLUMN in table
    sex = _PLINK_SEX_COLUMN if in_plink_order else sex_column(table)
    notes += wrong_sexes(table, sex, animals, pedigree)
    return PedigreeFile(pedigree, table, animals)


def _uniform_crosses(table: Table, pedigree: Pedigree) -> Iterator[str]:
    if len(crosses := pedigree.ids[pedigree.uniform_crosses]):
        yield Note(
            f"{table.name}: the parents of {listing(crosses)} are pure lines. Such a cross gets a "
            f"Mendelian variance of {VARIANCE_OF_UNIFORM_CROSSES:g} in place of 0."
        )


def _in_both_roles(table: Table, both: np.ndarray, parents: np.ndarray) -> str:
    """Parents that are both sire and dam are routine where many are, and else probably a slip."""
    fact = f"{table.name}: used both as sire and as dam: {listing(both)}."
    if len(both) > max(1, _SHARE_IN_BOTH_ROLES * len(np.unique(parents[parents >= 0]))):
        return Note(fact)
    return f"{fact} Unless they are plants or hermaphrodites, correct the rows of their offspring."


def _refuse_faulty_rows(table: Table, rows: np.ndarray) -> None:
    faults = []
    frame = pd.DataFrame(rows.T, columns=list(Columns._fields), dtype=object)
    nameless = np.flatnonzero(rows[0] == "")
    if len(nameless):
        faults.append(
            f"{table.at(nameless)}: the animal has no id. Give it one, or remove the row."
        )
    repeated = frame["animal"].duplicated(keep=False) & (frame["animal"] != "")
    variants = frame[repeated].drop_duplicates()
    conflicts = variants[variants["animal"].duplicated(keep=False)]
    for animal, versions in conflicts.groupby("animal", sort=False):
        place = table.at(versions.index.to_numpy())
        faults.append(f"{place}: animal {animal} is listed with different parents. Keep one row.")
    hidden = len(faults) - _MOST_FAULTS_SHOWN
    if hidden > 0:
        faults = [*faults[:_MOST_FAULTS_SHOWN], f"… and {hidden:,} more animals."]
    if faults:
        raise InputError("\n".join(faults))


def _loops(table: Table, ids: np.ndarray, parents: np.ndarray, animal: np.ndarray) -> str:
    """A message that lists the members of every loop, and none of their descendants."""
    ancestry = parent_matrix(parents, (parents >= 0).astype(int))
    _, component = connected_components(ancestry, connection="strong")
    looped = (np.bincount(component)[component] > 1) | (ancestry.diagonal() > 0)
    _, row_of = np.unique(animal, return_index=True)
    lines = []
    for label in pd.unique(component[looped]):
        members = np.flatnonzero(component == label)
        cause = f"animal {ids[members[0]]} is its own parent"
        if len(members) > 1:
            shown = listing(ids[members], _MOST_OF_A_LOOP_SHOWN)
            cause = f"animals {shown} are their own ancestors"
        lines.append(f"{table.at(row_of[members])}: {cause}.")
    loops = counted(len(lines), "loop")
    return "\n".join([*lines, f"Correct a parent in each of these ({loops}), or make it unknown."])
