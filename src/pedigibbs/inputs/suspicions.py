"""Data that are valid, and so are used as they stand, but are probably not what their owner meant."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pedigibbs.errors import counted, listing

_MISSING_NUMBERS = (-9.0, -99.0, -999.0, -9999.0, -99999.0, -99.9, -999.9, 999.0, 9999.0, 99999.0)
_MISSING_ID = re.compile(r"-\d+|9{4,}|unk|unb\.?|missing|n\.?[adk]\.?|x+|\?+|-+", re.IGNORECASE)


def missing_numbers(column: str, values: np.ndarray) -> list[str]:
    """A note for each customary missing code that stands apart from a column's other values."""
    values, notes = values[np.isfinite(values)], []
    for code in _MISSING_NUMBERS:
        count, rest = int((values == code).sum()), values[values != code]
        apart = len(rest) and max(rest.min() - code, code - rest.max()) > rest.std()
        if count and (apart or (code <= -999 and count > max(1, len(values) / 100))):
            notes.append(
                f"{column} is {code:g} on {counted(count, 'record')}, and these are used as they stand. "
                f"If that value means missing, set data.missing = [{code:g}]."
            )
    return notes


def repeated_records(trait: str, column: str, animals: np.ndarray, random: Iterable[np.ndarray]) -> list[str]:
    """A note if animals have several records, and no random column has a level for each animal."""
    codes, distinct = pd.factorize(animals)
    if len(distinct) == len(animals) or any(np.array_equal(codes, pd.factorize(levels)[0]) for levels in random):
        return []
    return [
        f"an animal is repeated on {counted(len(animals) - len(distinct), 'record')} of {trait}. Remove any copies. "
        f"For repeated records add {column!r} to `random`, or heritability will include the permanent environment."
    ]


def missing_ids(parents: Iterable[str]) -> list[str]:
    """A note if some parents that have no row are named like codes."""
    if codes := [name for name in parents if _MISSING_ID.fullmatch(name)]:
        return [
            f"the parents {listing(codes)} are each taken for one real animal, which relates all their offspring. "
            "List them in data.missing if they mean an unknown parent or a genetic group."
        ]
    return []


def lookalikes(what: str, doubtful: Iterable[str], others: Iterable[str] = ()) -> list[str]:
    """A note if a doubtful label differs from any other only in letter case or leading zeros."""

    def plain(label: str) -> str:
        return label.casefold().lstrip("0")

    spellings: dict[str, list[str]] = {}
    for label in filter(None, doubtful):
        spellings.setdefault(plain(label), []).append(label)
    for label in others if spellings else ():
        spellings.get(plain(label), []).append(label)
    if alike := [" and ".join(map(repr, labels)) for labels in spellings.values() if len(labels) > 1]:
        return [f"these {what} look alike, and are kept apart: {listing(alike)}. If they are one, spell them alike."]
    return []
