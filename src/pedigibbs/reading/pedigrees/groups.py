"""Genetic groups: the populations that unknown parents are taken from."""

from itertools import pairwise

import numpy as np
import pandas as pd

from pedigibbs.errors import InputError, SettingError, counted, listing
from pedigibbs.reading.config import GeneticGroups
from pedigibbs.reading.inputs.ids import UNKNOWN
from pedigibbs.reading.inputs.tables import Table, sorted_levels
from pedigibbs.reading.pedigrees.pedigree import Groups, Pedigree

MOST_GROUPS = 2000


def assign_groups(
    pedigree: Pedigree,
    table: Table,
    animals: np.ndarray,
    parents: np.ndarray,
    settings: GeneticGroups,
    missing: list,
) -> Groups:
    """The group of each unknown parent: the one that it is named as, or else that from `by`.

    Args:
        animals: The id on each row of the pedigree's table.
        parents: The sire and dam on each row, with the names of groups as typed, (2, rows).
        missing: The config's codes for a missing value.
    """
    names = list(settings.names)
    positions = pedigree.find(animals)
    of_parents = np.full(pedigree.parents.shape, -1)
    for side, labels in enumerate(parents):
        named = pd.Index(names, dtype=object).get_indexer(labels)
        of_parents[side, positions] = named
        rows = np.flatnonzero(of_parents[side, positions] != named)
        if len(rows):
            raise InputError(
                f"{table.at(rows)}: animal {animals[rows[0]]} is listed in different groups. "
                "Keep one row."
            )

    if settings.by:
        ungrouped = (pedigree.parents < 0) & (of_parents < 0)
        by_animal, levels = _groups_of_animals(pedigree, positions, table, settings, missing)
        lacking = ungrouped & (by_animal == len(levels))
        rows = np.flatnonzero(lacking.any(axis=0)[positions])
        if len(rows):
            raise InputError(
                f"{table.at(rows)}: {listing(settings.by)} is missing for "
                f"{counted(len(rows), 'animal')} with an unknown parent, and for their offspring. "
                "Fill it in."
            )
        kept = np.arange(len(levels)) if settings.breaks else np.unique(by_animal[ungrouped])
        of_parents[ungrouped] = len(names) + np.searchsorted(kept, by_animal[ungrouped])
        names += [levels[index] for index in kept]

    key = ("genetic_groups", "by" if settings.by else "names")
    if empty := [name for index, name in enumerate(names) if index not in of_parents]:
        raise SettingError(
            key,
            f"no animal of {table.name} descends from {listing(map(repr, empty))}. Drop the group.",
        )
    if len(names) > MOST_GROUPS or len(set(names)) < len(names):
        raise SettingError(
            key,
            f"this gives {len(names):,} groups. "
            f"They need different names, and at most {MOST_GROUPS:,}.",
        )
    return Groups(np.array(names, object), of_parents, settings.random)


def _groups_of_animals(
    pedigree: Pedigree, positions: np.ndarray, table: Table, settings: GeneticGroups, missing: list
) -> tuple[np.ndarray, list[str]]:
    """The group that `by` gives each animal's sire and dam, (2, animals), and the groups' names.

    An animal without a value goes by its offspring. Failing that, it gets the number of groups.
    """
    codes, names = _groups_of_rows(table, settings, missing)
    none = len(names)
    if settings.generation_interval:
        years = np.full(pedigree.parents.shape, np.nan)
        years[:, positions] = _years(table, settings, missing)
        years = dated_by_offspring(pedigree, years, settings.generation_interval)
        return np.where(np.isnan(years), none, _periods(years, settings)), names
    groups = np.full(pedigree.parents.shape, none)
    groups[:, positions] = np.where(codes < 0, none, codes)
    _fill_from_offspring(pedigree, groups, lacking=groups == none)
    return groups, names


def _groups_of_rows(
    table: Table, settings: GeneticGroups, missing: list
) -> tuple[np.ndarray, list[str]]:
    """The group that `by` gives each row's sire and dam or else −1, and the groups' names."""
    if settings.breaks:
        values = _years(table, settings, missing)
        edges = [f"{edge:.12g}" for edge in settings.breaks]
        names = [
            f"before {edges[0]}",
            *(f"{low} to {high}" for low, high in pairwise(edges)),
            f"from {edges[-1]}",
        ]
        return np.where(np.isnan(values), -1, _periods(values, settings)), names
    absent = {*UNKNOWN, *map(str, missing)} - {"0"}
    labels = np.stack([table.labels(column, absent) for column in _sire_and_dam_columns(settings)])
    if settings.by_sex:
        labels = np.where(labels == "", "", np.array([["sire "], ["dam "]], object) + labels)
    codes = np.full(labels.shape, -1)
    codes[labels != ""], levels = sorted_levels(labels[labels != ""])
    return codes, list(levels)


def _sire_and_dam_columns(settings: GeneticGroups) -> tuple[str, str]:
    """`by` names a column for each, or one for both."""
    return settings.by[0], settings.by[-1]


def _years(table: Table, settings: GeneticGroups, missing: list) -> np.ndarray:
    """For the sire and the dam of each row, the number that `breaks` cut, (2, rows)."""
    return np.stack([table.numbers(column, missing) for column in _sire_and_dam_columns(settings)])


def _periods(years: np.ndarray, settings: GeneticGroups) -> np.ndarray:
    return np.searchsorted(settings.breaks, years, side="right")


def dated_by_offspring(pedigree: Pedigree, years: np.ndarray, interval: float) -> np.ndarray:
    """Years of birth, in which an undated parent is `interval` older than its first offspring.

    Args:
        years: Each animal's year or NaN, once for its sire and once for its dam, (2, animals).
    """
    years = years.copy()
    _fill_from_offspring(pedigree, years, lacking=np.isnan(years), less=interval)
    return years


def _fill_from_offspring(
    pedigree: Pedigree, values: np.ndarray, lacking: np.ndarray, less: float = 0
) -> None:
    """Give each animal that lacks a value the lowest of its offspring's, `less` some amount."""
    if not lacking.any():
        return
    for generation in range(pedigree.generation.max(), 0, -1):
        young = np.flatnonzero(pedigree.generation == generation)
        for side, parents in enumerate(pedigree.parents[:, young]):
            for of_side, gaps in zip(values, lacking, strict=True):
                needed = (parents >= 0) & gaps[parents]
                np.fmin.at(of_side, parents[needed], values[side, young[needed]] - less)
