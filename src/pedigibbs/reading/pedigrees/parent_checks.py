"""Warnings of parents that are valid, and are used as they stand, but may be slips or codes."""

import re

import numpy as np
import pandas as pd

from pedigibbs.errors import counted, listing
from pedigibbs.reading.inputs.spelling import match_key
from pedigibbs.reading.inputs.tables import Table
from pedigibbs.reading.pedigrees import headings
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_CODE = re.compile(
    r"-\d+|9{4,}|unk|unb\.?|missing|n\.?[adk]\.?|x+|\?+|-+|wild|op|open|founder|base", re.IGNORECASE
)
_SEX_WORDS = ({"m", "male", "♂"}, {"f", "female", "♀"})
_IDS_TO_JUDGE = 1000
_LEAST_OFFSPRING_OF_A_CODE = 3
_LEAST_OFFSPRING_TO_DOMINATE = 10
_DOMINANCE = 5
"""A parent dominates with this many times the offspring of any other that has no row."""


def placeholder_parents(ids: np.ndarray, parents: np.ndarray, listed: int) -> list[str]:
    """A warning if parents without a row look like codes, by their names or their use.

    Args:
        ids: All animals, of which the first `listed` have a row.
        parents: Positions of sire and dam, or −1 where unknown, (2, animals).
    """
    parents = parents[:, :listed]
    sire, dam = parents
    founders = ((parents < 0) | (parents >= listed)).any(axis=0).sum()
    uses = np.concatenate([sire, dam[dam != sire]])
    offspring = np.bincount(uses[uses >= listed] - listed, minlength=len(ids) - listed)
    numbered = np.mean([_has_digit(name) for name in ids[:_IDS_TO_JUDGE]]) > 0.5

    def stands_out(position: int) -> bool:
        """Real sires may share the founders too, but are named like others and are alike in use."""
        count = offspring[position]
        if count < _LEAST_OFFSPRING_OF_A_CODE or count < founders / 10:
            return False
        in_both_roles = ((sire == dam) & (sire == listed + position)).sum() > count / 2
        runner_up = np.delete(offspring, position).max(initial=0)
        dominates = count >= max(_LEAST_OFFSPRING_TO_DOMINATE, founders / 3, _DOMINANCE * runner_up)
        oddly_named = numbered and not _has_digit(ids[listed + position])
        return bool(in_both_roles or dominates or oddly_named)

    codes = [
        name
        for position, name in enumerate(ids[listed:])
        if _CODE.fullmatch(name) or stands_out(position)
    ]
    if not codes:
        return []
    return [
        f"the parents {listing(codes)} are each taken for one real animal, which relates all "
        "their offspring. List them in data.missing if they mean an unknown parent, "
        "or in genetic_groups.names if they are groups."
    ]


def _has_digit(name: str) -> bool:
    return any(map(str.isdigit, name))


def wrong_sexes(
    table: Table, column: str | None, animals: np.ndarray, pedigree: Pedigree
) -> list[str]:
    """A warning if a table marks sires as female or dams as male.

    `animals` has the id of each of its rows. Codes such as 1 and 2 mean what they do for most sires
    and most dams.
    """
    if column is None or pedigree.rule != "sire_dam":
        return []
    codes, texts = table.distinct(column)
    sexes = pd.Series(np.array(list(map(match_key, texts)), object)[codes], dtype=object)
    positions = pedigree.find(animals)
    is_parent = [np.isin(positions, parents) & (positions >= 0) for parents in pedigree.parents]
    marked = [sexes.isin(words) for words in _SEX_WORDS]
    if not any(rows.any() for rows in marked):
        usual = [sexes[rows & sexes.isin(["0", "1", "2"])].mode().tolist() for rows in is_parent]
        if [len(modes) for modes in usual] != [1, 1] or usual[0] == usual[1]:
            return []
        marked = [sexes.isin(modes) for modes in usual]
    is_sire, is_dam = is_parent
    is_male, is_female = marked
    conflicts = [("sire", "female", is_sire & is_female), ("dam", "male", is_dam & is_male)]
    notes = []
    for role, sex, conflict in conflicts:
        rows = np.flatnonzero(conflict)
        if len(rows):
            wrong = pd.unique(animals[rows])
            notes.append(
                f"{table.at(rows)}: column {column!r} marks {counted(len(wrong), role)} as {sex} "
                f"({listing(wrong)}). "
                "Correct the sex, or see whether sire and dam are swapped in the pedigree."
            )
    return notes


def sex_column(table: Table) -> str | None:
    """The column that is named as the animals' sex, if any."""
    found = headings.headed(table.unique_columns, headings.SEXES)
    return found[0] if found else None


def sires_as_dams(
    table: Table, column: str, dams: np.ndarray, animals: np.ndarray, pedigree: Pedigree
) -> list[str]:
    """A warning if the dam on some records is that animal's sire in the pedigree."""
    sire, dam = pedigree.parents_of(animals)
    rows = np.flatnonzero((dams == sire) & (sire != "") & (sire != dam))
    if not len(rows):
        return []
    return [
        f"{table.at(rows)}: on {counted(len(rows), 'record')}, {column!r} is the animal's sire in "
        f"the pedigree, as {dams[rows[0]]} is of {animals[rows[0]]}. "
        "See whether sire and dam are swapped in one of the files."
    ]
