"""Warnings of data that are valid, and are used as they stand, but are probably a slip."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pedigibbs.errors import counted, listing
from pedigibbs.messages import Recurring, RecurringNote
from pedigibbs.reading.inputs.column_names import GROUPS, is_among
from pedigibbs.reading.inputs.tables import Table

_MISSING_NUMBERS = (-9.0, -99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9, 999.0, 9999.0, 99999.0)
_HIGHEST_IMPLAUSIBLE_CODE = -999
"""A code this far below 0 is hardly ever a true value of one record in a hundred."""
_LEAST_VALUES_FOR_A_SPREAD = 3
_DISTANCE_OF_A_CODE = 5
"""Standard deviations between zeros and all other records, beyond which zeros look like a code."""
_NEIGHBOURS = 10
"""How many of the nearest other values show how often a value should occur."""
_SPIKE_OF_A_CODE = 3
"""A customary code is suspect if it is this many times as common as any value near it."""
_SPIKE_OF_ANY_VALUE = 10
"""Any other value must stand out further, since people round to tens and hundreds."""
_LEAST_SHARE_OF_A_SPIKE = 0.05
"""A spike of fewer records than this hardly moves a variance, and may be such rounding."""
_MANY_VALUES = 10
"""With more distinct values than this, two records of one animal are seldom equal by chance."""


def missing_numbers(column: str, values: np.ndarray, is_trait: bool = False) -> list[str]:
    """A warning for each customary missing code that is unlike a column's other values."""
    values = values[np.isfinite(values)]
    return [
        _code_warning(column, values, code, is_trait)
        for code in _MISSING_NUMBERS
        if _looks_like_a_code(values, code)
    ]


def _looks_like_a_code(values: np.ndarray, code: float) -> bool:
    rest = values[values != code]
    count = len(values) - len(rest)
    if not count:
        return False
    is_common = count > max(1, len(values) / 100)
    if code <= _HIGHEST_IMPLAUSIBLE_CODE and is_common:
        return True
    if not len(rest):
        return False
    gap = max(rest.min() - code, code - rest.max())
    return bool(gap > rest.std()) or _times_as_common(values, code) >= _SPIKE_OF_A_CODE


def spike(trait: str, values: np.ndarray) -> list[str]:
    """A warning if one value amid a continuous trait's others is far commoner than those near it.

    Missing records that were filled with 0, with the mean or with a private code look like that.
    """
    values = values[np.isfinite(values)]
    distinct, counts = np.unique(values, return_counts=True)
    commonest = float(distinct[counts.argmax()])
    if commonest in _MISSING_NUMBERS or not distinct[0] < commonest < distinct[-1]:
        return []
    if counts.max() < _LEAST_SHARE_OF_A_SPIKE * len(values):
        return []
    if _times_as_common(values, commonest) < _SPIKE_OF_ANY_VALUE:
        return []
    return [_code_warning(trait, values, commonest, is_trait=True)]


def _times_as_common(values: np.ndarray, value: float) -> float:
    """The count of a value over the largest count among its neighbours, or 0 if it has too few."""
    others, counts = np.unique(values[values != value], return_counts=True)
    if len(others) < _NEIGHBOURS:
        return 0
    nearest = np.argsort(np.abs(others - value))[:_NEIGHBOURS]
    return float((values == value).sum() / counts[nearest].max())


def _code_warning(column: str, values: np.ndarray, code: float, is_trait: bool) -> str:
    records = counted(int((values == code).sum()), "record")
    everywhere = f"data.missing = [{code:.15g}] if no column has it as a true value or an id"
    remedy = f"missing = [{code:.15g}] for this trait, or {everywhere}" if is_trait else everywhere
    return Recurring(
        f"{column} is {code:.15g} on {records}, and these are used as they stand. "
        f"If that value means missing, set {remedy}.",
        kind=f"missing code {code:.15g}",
        subject=column,
    )


def distant_zeros(trait: str, values: np.ndarray) -> list[str]:
    """A warning if a trait's zeros lie far below all its other records, as a count's never do."""
    count = int((values == 0).sum())
    rest = values[np.isfinite(values) & (values != 0)]
    if not count or len(np.unique(rest)) < _LEAST_VALUES_FOR_A_SPREAD:
        return []
    if rest.min() == 1 or rest.min() < _DISTANCE_OF_A_CODE * rest.std():
        return []
    text = (
        f"{trait} is 0 on {counted(count, 'record')}, {rest.min() / rest.std():.0f} standard "
        "deviations below all others, and these are used as they stand. "
        "If 0 means missing, set missing = [0] for this trait."
    )
    return [Recurring(text, kind="distant zeros", subject=trait)]


def two_values(trait: str, values: np.ndarray) -> list[str]:
    """A warning if a trait that is modelled as Gaussian takes only two values."""
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) != 2 or len(values) == 2:
        return []
    text = (
        f"{trait} takes only the values {distinct[0]:g} and {distinct[1]:g}, and is modelled as "
        "Gaussian, so its heritability is on the observed scale. "
        'For a threshold model, set family = "binary" for this trait.'
    )
    return [Recurring(text, kind="two values", subject=trait)]


def repeated_records(
    trait: str,
    column: str,
    table: Table,
    values: np.ndarray,
    animals: np.ndarray,
    random: Iterable[np.ndarray],
) -> list[str]:
    """Messages if ids have several records, and no random column has a level for each id.

    Args:
        column: The column of the ids.
        table: The rows that record the trait.
        values, animals: The record and the id on each of those rows.
        random: The levels of each random column, on the same rows.
    """
    codes, distinct = pd.factorize(animals)
    repeats = len(animals) - len(distinct)
    if not repeats or any(np.array_equal(codes, pd.factorize(levels)[0]) for levels in random):
        return []
    if is_among(column, GROUPS):
        text = (
            f"the {len(distinct):,} ids of {column!r} share {len(animals):,} records of {trait}. "
            "Whatever the records of one id have in common counts as genetic, "
            f"unless {column!r} is also in `random`."
        )
        return [RecurringNote(text, kind="records of groups", subject=trait)]
    text = (
        f"an id of {column!r} is repeated on {counted(repeats, 'record')} of {trait}. "
        f"Add {column!r} to `random`, or heritability will include the permanent environment."
    )
    repeated = Recurring(text, kind="repeated records", subject=trait)
    return [repeated, *_copied_rows(trait, table, values, repeats)]


def _copied_rows(trait: str, table: Table, values: np.ndarray, repeats: int) -> list[str]:
    """A warning if most repeats are rows that equal an earlier one, which chance cannot explain."""
    if len(np.unique(values)) <= _MANY_VALUES:
        return []
    copies = np.flatnonzero(table.cells.duplicated())
    if 2 * len(copies) <= repeats:
        return []
    text = (
        f"each of these rows of {trait} equals an earlier row in every column: "
        f"{listing(table.lines[copies])}. See whether they were entered twice."
    )
    return [Recurring(text, kind="copied rows", subject=trait)]


def kept_apart(what: str, groups: list[list[str]]) -> list[str]:
    """A warning that shows groups of labels which look alike, if there are any."""
    alike = [" and ".join(map(repr, labels)) for labels in groups]
    if not alike:
        return []
    advice = "If they are one, spell them alike."
    return [f"these {what} look alike, and are kept apart: {listing(alike)}. {advice}"]
