"""Whether the levels of a random column are parents. Among those, 0 means an unknown one."""

import numpy as np
import pandas as pd

from pedigibbs.reading.inputs.spelling import match_key
from pedigibbs.reading.pedigrees import headings
from pedigibbs.reading.pedigrees.pedigree import Pedigree

_SAMPLE = 20_000
"""The most records whose parents are looked up."""
_LEAST_SHARE_IN_PEDIGREE = 0.8


def names_parents(column: str) -> bool:
    """Whether a column's name is a word for a mother or a father."""
    return bool(headings.headed([column], headings.MOTHERS + headings.FATHERS))


def names_fathers(column: str) -> bool:
    return bool(headings.headed([column], headings.FATHERS))


def holds_parents(levels: np.ndarray, animals: np.ndarray, pedigree: Pedigree) -> bool:
    """Whether a column's values show that it holds parents.

    Pens and animals are often both numbered from 1, so it is not enough that numbers occur in the
    pedigree.

    Args:
        levels: The level of each record, with "" where it may be unknown.
        animals: The animal of each record.
    """
    known = np.flatnonzero(levels != "")
    if not len(known):
        return False
    keys = _keys(levels[known])
    distinct = set(keys)
    sample = slice(None, None, 1 + len(known) // _SAMPLE)
    parents = pedigree.parents_of(animals[known[sample]])
    if len(distinct) > 1 and any((keys[sample] == _keys(ids)).mean() > 0.5 for ids in parents):
        return True
    if not any(key.isdigit() for key in distinct):
        return _mostly_among(distinct, pedigree.ids)
    if distinct == {str(number) for number in range(1, len(distinct) + 1)}:
        return False
    # A foster mother is seldom the record's own dam, but she is mostly the dam of another.
    _, recorded_dams = parents
    dams = set(_keys(recorded_dams)) - {""}
    if len(distinct & dams) <= len(dams) / 2:
        return False
    _, all_dams = pedigree.parent_ids()
    return _mostly_among(distinct, all_dams)


def _keys(labels: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(labels)
    return np.array(list(map(match_key, distinct)), object)[codes]


def _mostly_among(keys: set[str], ids: np.ndarray) -> bool:
    found = keys.intersection(map(match_key, pd.unique(ids)))
    return len(found) >= _LEAST_SHARE_IN_PEDIGREE * len(keys)
