"""The values of one trait: its column, its subset of the rows, and its classes or transform."""

from collections.abc import Sequence

import numpy as np

from pedigibbs.errors import InputError, SettingError, counted, listing
from pedigibbs.reading.config import Trait
from pedigibbs.reading.inputs.named_columns import NamedColumns
from pedigibbs.reading.inputs.numbers import NUMBER
from pedigibbs.reading.inputs.tables import Table, sorted_levels
from pedigibbs.registry import FAMILIES

_DOMAINS = {
    "log": (np.greater, "A logarithm needs values above 0"),
    "sqrt": (np.greater_equal, "A square root needs values of 0 or more"),
    "weights": (np.greater, "A weight must be above 0"),
}
"""For each use of a column, how its values must compare with 0, and that rule in words."""
_MOST_CLASSES_SHOWN = 12


def read_trait(
    table: NamedColumns, name: str, trait: Trait, missing: Sequence[float | str]
) -> tuple[np.ndarray, list[str]]:
    """A trait on every row of a table, with NaN where it is missing, and the names of any classes.

    Classes are numbered from 0.
    """
    column = trait.column or name
    codes = [*missing, *trait.missing]
    rows = table.selected(trait.subset, ("traits", name, "subset"))
    subset = table.rows(rows) if trait.subset else table
    values = np.full(len(table), np.nan)
    levels: list[str] = []
    if FAMILIES[trait.family].categorical:
        texts = {f"{code:.15g}" if isinstance(code, float) else str(code) for code in codes}
        values[rows], levels = _classes(subset, name, trait, texts)
    else:
        values[rows] = subset.numbers(column, codes)
    if trait.transform:
        refuse_outside_domain(table, column, trait.transform, values)
        values = getattr(np, trait.transform)(values)
    return values, levels


def _classes(
    table: Table, name: str, trait: Trait, missing: set[str]
) -> tuple[np.ndarray, list[str]]:
    column = trait.column or name
    labels = table.labels(column, missing)
    seen = np.flatnonzero(labels != "")
    codes, found = sorted_levels(labels[seen])
    levels = trait.levels or list(found)
    most = FAMILIES[trait.family].most_classes
    if not trait.levels and most:
        commonest = np.argsort(-np.bincount(codes), kind="stable")[:most]
        levels = list(found[np.sort(commonest)])
    elif not trait.levels and not all(map(NUMBER.fullmatch, found)):
        raise SettingError(
            ("traits", name, "levels"),
            f"list the classes {listing(found, _MOST_CLASSES_SHOWN)} from lowest to highest.",
        )
    # A level of the config also stands for the same word in another letter case, as TRUE for true.
    place = {level.casefold(): at for at, level in enumerate(trait.levels or ())}
    place |= {level: at for at, level in enumerate(levels)}
    class_of = [place.get(label, place.get(label.casefold(), -1)) for label in found]
    classes = np.array(class_of, int)[codes]
    strays = seen[classes < 0]
    if len(strays):
        raise InputError(
            f"{table.at(strays)}: {labels[strays[0]]!r} in column {column!r} is not one of the "
            f"{trait.family} trait's values, {listing(map(repr, levels), _MOST_CLASSES_SHOWN)}. "
            "Correct it, or list it in `missing`."
        )
    values = np.full(len(table), np.nan)
    values[seen] = classes
    return values, levels


def refuse_outside_domain(table: Table, column: str, use: str, values: np.ndarray) -> None:
    """Refuse values that some use of a column cannot take. NaN passes."""
    if use not in _DOMAINS:
        return
    compare, rule = _DOMAINS[use]
    rows = np.flatnonzero(~(compare(values, 0) | np.isnan(values)))
    if len(rows):
        raise InputError(
            f"{table.at(rows)}: column {column!r} is {values[rows[0]]:g}. {rule}, and "
            f"{counted(len(rows), 'record')} of it cannot be used. "
            "Correct the values, or list a code in `missing`."
        )
