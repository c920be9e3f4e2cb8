"""Which columns of a pedigree hold animal, sire and dam, judged on header and values together.

The header proposes and the values decide: parents are found among the animals, and make no loop.
Position counts only where no name is understood. Whatever stays open is an error that asks for
`data.pedigree_columns`.
"""

import re
from collections.abc import Collection, Sequence
from itertools import product

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.messages import Note
from pedigibbs.reading.inputs.tables import Table, simple_name
from pedigibbs.reading.pedigrees import headings
from pedigibbs.reading.pedigrees.column_values import Columns, ColumnValues

_PLINK_SEXES = ("0", "1", "2", "-9", "NA")
_PLINK_WIDTHS = (5, 6)
"""A .fam has family, animal, sire, dam and sex, and mostly a phenotype."""
_ROW_NAMES = "(1)"
"""A table gives this name to a first column that has no heading."""
_MOST_COLUMNS_SHOWN = 12


def is_plink_name(path: object) -> bool:
    """Whether a file is named as PLINK's pedigrees are."""
    return bool(re.search(r"\.fam(\.(gz|bz2|xz|zip))?$", str(path), re.IGNORECASE))


def given_columns(table: Table, given: Sequence[str | int]) -> Columns:
    """The columns that the config gives, by name or by position from 1. A 0 means no column."""
    names: list[str | None] = [None, *table.cells.columns]
    if any(isinstance(column, int) and column >= len(names) for column in given):
        raise InputError(
            f"{table.name}: data.pedigree_columns goes past its {len(names) - 1} columns."
        )
    animal, sire, dam = (names[column] if isinstance(column, int) else column for column in given)
    if animal is None:
        raise InputError(
            f"{table.name}: data.pedigree_columns needs the animals' column first, not 0."
        )
    return Columns(animal, sire, dam)


def choose_columns(
    table: Table, unknown: Collection[str], by_grandsire: bool, notes: list[str]
) -> Columns:
    """The columns of animal, sire and dam, or with `by_grandsire` the maternal grandsire."""
    names = list(table.cells.columns)
    if len(names) < 2:
        raise InputError(
            f"{table.at(0)}: {counted(len(names), 'column')}, "
            "where a pedigree needs animals and parents."
        )
    values = ColumnValues(table, unknown)
    named = _named(names, by_grandsire)
    if any(named):
        columns = _by_name(values, *named)
        is_obvious = all(len(found) == 1 for found in named)
        families = headings.headed(names, ("fid", "famid"))
        family = next((name for name in families if name not in columns), None)
    elif _is_plink(values):
        columns = Columns(*names[1:4])
        is_obvious = is_plink_name(table.name)
        family = names[0]
    else:
        columns = _by_position(values, by_grandsire)
        is_obvious = not table.headed and len(names) == len(columns)
        family = None
    if family:
        _refuse_ids_within_families(table, family, columns.animal)
    if rival := _other_animal_column(values, columns):
        # Founders without rows often have small numbers, as a column that counts the rows has.
        if not (any(named) and values.counts_rows(rival)):
            doubt = f"the parents are found in column {rival!r}, and not in {columns.animal!r}"
            raise _open_question(table, doubt)
        is_obvious = False
    if not is_obvious:
        text = (
            f"{table.name}: read the columns {columns} as animal, sire and dam. "
            "Set data.pedigree_columns if that is wrong."
        )
        notes.append(Note(text))
    return columns


def _named(names: list[str], by_grandsire: bool) -> list[list[str]]:
    """The columns whose names could mean animal, sire and dam."""

    def headed(words: tuple[str, ...]) -> list[str]:
        return headings.headed(names, words)

    animals = headed(headings.ANIMALS) or headed(headings.FALLBACK_ANIMALS)
    sires = headed(headings.SIRES) or headed(headings.FALLBACK_SIRES)
    dams = headed(headings.DAMS) or headed(headings.FALLBACK_DAMS)
    if by_grandsire:
        dams = headed(headings.GRANDSIRES) or dams
    # FID is the father's id, but the family's in PLINK's header.
    if len(sires) > 1 or headed(("iid",)):
        sires = [name for name in sires if simple_name(name) != "fid"]
    return [animals, sires, dams]


def _by_name(
    values: ColumnValues, animals: list[str], sires: list[str], dams: list[str]
) -> Columns:
    """The choice among the columns with fitting names that finds the most parents."""
    table = values.table
    explained = (*animals, *sires, *dams, _ROW_NAMES)
    unexplained = [name for name in table.cells.columns if name not in explained]
    if not animals and len(unexplained) == 1 and _could_be_offspring(values, unexplained[0]):
        animals = [unexplained.pop()]
    if not animals or not (sires or dams) or (unexplained and not (sires and dams)):
        roles = {"animal": animals, "sire": sires, "dam": dams}
        lacking = [role for role, found in roles.items() if not found]
        raise _open_question(table, f"no column is named as that of the {' or the '.join(lacking)}")

    no_column: list[str | None] = [None]
    combinations = product(animals, sires or no_column, dams or no_column)
    choices = [Columns(*combination) for combination in combinations]
    if len(choices) == 1:
        return choices[0]
    choices = [choice for choice in choices if not values.has_unknowns(choice.animal)] or choices
    links = {
        choice: np.array([values.links(choice.animal, name) for name in (choice.sire, choice.dam)])
        for choice in choices
    }
    most = max(links.values(), key=np.sum)
    close = [choice for choice in choices if (2 * links[choice] >= most).all()]
    best, *rivals = [choice for choice in close if not values.has_loops(*choice)] or close[:1]
    for rival in rivals:
        if values.structure(rival) != values.structure(best):
            raise _open_question(
                table, f"animal, sire and dam could be the columns {best} or {rival}"
            )
    return best


def _could_be_offspring(values: ColumnValues, column: str) -> bool:
    """Whether the one column other than the named parents has ids, as `chick` has with `mother`.

    A year or a herd would repeat on most rows.
    """
    return column in values.names and 2 * values.count(column) > len(values.table)


def _is_plink(values: ColumnValues) -> bool:
    """Whether the columns are family, animal, sire, dam and sex, as in a `.fam` file."""
    table = values.table
    names = values.names
    if table.headed or len(names) < 4:
        return False
    if is_plink_name(table.name):
        return True
    if len(names) not in _PLINK_WIDTHS:
        return False
    animal, sire, dam, sex = names[1:5]
    if not table.cells[sex].isin(_PLINK_SEXES).all() or values.has_unknowns(animal):
        return False
    all_founders = all(pd.isna(values.keys(parent)).all() for parent in (sire, dam))
    linked = all(values.links(animal, parent) for parent in (sire, dam))
    return (all_founders or linked) and not values.has_loops(animal, sire, dam)


def _by_position(values: ColumnValues, by_grandsire: bool) -> Columns:
    """The first three columns after any row numbers, unless the values speak against them."""
    names = list(values.table.cells.columns)
    if len(names) == 2:
        animal, parent = names
        return Columns(animal, parent, None) if by_grandsire else Columns(animal, None, parent)
    if len(names) > 3 and _starts_with_row_numbers(values, names):
        names.pop(0)
    columns = Columns(*names[:3])
    doubt = _better_parent_column(values, columns, names[3:])
    doubt = doubt or _better_animal_column(values, columns, names[1:])
    if doubt:
        raise _open_question(values.table, doubt)
    return columns


def _starts_with_row_numbers(values: ColumnValues, names: list[str]) -> bool:
    """Ids may count the rows too, but then the next column repeats sires or has unknown ones."""
    if names[0] == _ROW_NAMES:
        return True
    return values.counts_rows(names[0]) and values.names_every_row(names[1])


def _better_parent_column(values: ColumnValues, columns: Columns, others: list[str]) -> str | None:
    """A doubt if another column looks more like parents than a chosen one does.

    It may have more of the animals, or only unknown ids where the chosen one has no animal at all.
    """
    for other, parent in product(others, columns.parents):
        ours = values.links(columns.animal, parent)
        theirs = values.links(columns.animal, other)
        emptier = not ours and values.count(parent) and not values.count(other)
        if emptier or (theirs > ours and not values.has_loops(columns.animal, other)):
            return f"column {other!r} looks more like parents than column {parent!r}"
    return None


def _better_animal_column(values: ColumnValues, columns: Columns, others: list[str]) -> str | None:
    """A doubt if another column of distinct ids holds as many parents as the chosen one does."""
    ours = values.links(*columns)
    for other in filter(values.names_every_row, others):
        if np.array_equal(values.keys(other), values.keys(columns.animal)):
            continue
        parents = [name for name in others if values.links(other, name) > values.count(name) / 2]
        parents = [name for name in parents if not values.has_loops(other, name)]
        if parents and values.links(other, *parents) >= ours:
            return f"column {other!r} could hold the animals as well as column {columns.animal!r}"
    return None


def _other_animal_column(values: ColumnValues, columns: Columns) -> str | None:
    """A column of distinct ids that holds most parents, where the chosen one holds hardly any."""
    taken = (*columns, _ROW_NAMES)
    others = [name for name in values.names if name not in taken and values.names_every_row(name)]
    if not others:
        return None
    for parent in columns.parents:
        count = values.count(parent)
        hardly_any = count / 10
        most = count / 2
        if values.links(columns.animal, parent) >= hardly_any:
            continue
        for other in others:
            if values.links(other, parent) > most and not values.has_loops(other, parent):
                return other
    return None


def _refuse_ids_within_families(table: Table, family: str, animal: str) -> None:
    """PLINK lets two families use one id for different animals."""
    pairs = table.cells[[family, animal]].reset_index(drop=True).drop_duplicates()
    shared = pairs[pairs[animal].duplicated(keep=False)]
    if len(shared):
        name = shared[animal].iloc[0]
        rows = shared.index[shared[animal] == name].to_numpy()
        raise InputError(
            f"{table.at(rows)}: the id {name} is used in several families. Give each animal an "
            "id of its own, or set data.pedigree_columns if these are one animal."
        )


def _open_question(table: Table, doubt: str) -> InputError:
    columns = listing(table.cells.columns, _MOST_COLUMNS_SHOWN)
    return InputError(
        f"{table.header_place()}: {doubt}. The columns are {columns}. Name those of animal, "
        "sire and dam in data.pedigree_columns, or give their positions, "
        "with 0 for a parent that has no column."
    )
